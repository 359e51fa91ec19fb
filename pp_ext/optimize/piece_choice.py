"""The integer program that chooses an output for every unit at once, from a fine list that includes its kinks.

It knows the network only through cuts. At any optimum z* with prices p, no feasible dispatch z saves anything to first
order, so p . (z - z*) >= 0. The first cut is the balance with marginal losses; later ones add the curvature of the
losses, congestion, outages and faults.

Under one cut this is a knapsack problem, which dynamic programming solves. Under all of them, a beam search goes from
unit to unit and ranks its partial choices by the largest of those single-cut costs. Among 54 units, branch and bound in
HiGHS found no choice in seconds; this takes a tenth of one.
"""

from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.kernels.knapsack import fill_bounds, fill_cost_to_go
from pp_ext.optimize.kkt import count_within
from pp_ext.optimize.pieces import Pieces, subdivided

_OPTIONS_IN_ALL, _OPTIONS_PER_UNIT = 2000, (12, 200)
_CELLS_IN_ALL, _CELLS_PER_UNIT = 2**18, (512, 4096)
_BEAM, _BEAM_PER_VALLEY = 600, 12
_MOST_CUTS = 24


class Choice(NamedTuple):
    power: Array  # per unit of `PieceChoice.units`
    cost: float  # of the units, as far as the cuts can tell


class _Options(NamedTuple):
    """Of all units, one after the other. Valleys have random tags, whose sum stands for a combination of them."""

    first: Array
    owner: Array
    power: Array
    cost: Array
    tag: Array
    spacing: float


class _Cut(NamedTuple):
    """In the terms of `kernels.knapsack`. Costs are net of earnings, and `paid` adds those back."""

    cost: Array
    supply: Array
    need: float
    paid: float
    table: Array


class PieceChoice:
    """`centre` and `prices`, per unit of `pieces.units`, are those of the optimum under the convex envelopes."""

    def __init__(self, pieces: Pieces, centre: Array, prices: Array) -> None:
        self.units, self.centre, self.prices, self.steepest = pieces.units, centre, prices, pieces.steepest
        self.rough = len(pieces.rough)  # they come first
        self.points = [
            unit.distinct(np.concatenate([unit.samples, np.linspace(unit.low, unit.high, 17), [at]]))
            for unit, at in zip(self.units, centre, strict=True)
        ]
        net = [unit.cost(at) - price * at for unit, at, price in zip(self.units, self.points, prices, strict=True)]
        self.excess = [each - each.min() for each in net]
        self.bound = float(prices @ centre + sum(each.min() for each in net))
        self.normals: list[Array] = []
        self.cuts: list[_Cut | None] = []
        self.visited: list[Array] = []
        self.tried: list[int] = []
        self.room: float | None = None
        self.learn(centre, prices)

    def learn(self, power: Array, prices: Array) -> None:
        """Take in an optimum that the network allows, whatever the costs were."""
        self.visited.append(power)
        if (largest := np.abs(prices).max()) > 1e-5 * self.steepest:
            self.normals.append(prices / largest)
            self.cuts.append(None)
        if len(self.normals) > _MOST_CUTS:
            del self.normals[1], self.cuts[1]

    def exclude(self, power: Array) -> None:
        """Never again propose this combination of valleys."""
        self.tried.append(sum(int(self._tags(k, power[k : k + 1])[0]) for k in range(self.rough)))

    def choose(self, best: float) -> Choice | None:
        """The cheapest choice not yet excluded, given that a dispatch of cost `best` is known."""
        room = max(best - self.bound, 0.0)
        if self.room is None or room < 0.6 * self.room:
            self.room, self.options, self.cuts = room, self._options(room), [None] * len(self.cuts)
        cuts = [cut or self._cut(normal) for cut, normal in zip(self.cuts, self.normals, strict=True)]
        self.cuts, options = list(cuts), self.options
        cuts = cuts or [self._cut(np.zeros(len(self.units)))]
        cost, supply = np.array([cut.cost for cut in cuts]), np.array([cut.supply for cut in cuts])
        spent, need = np.array([[cut.paid] for cut in cuts]), np.array([[cut.need] for cut in cuts])
        tags, steps = np.zeros(1, dtype=np.int64), []
        for k in range(len(self.units)):
            own = slice(options.first[k], options.first[k + 1])
            bounds = np.full((len(tags), own.stop - own.start), -np.inf)
            for j, cut in enumerate(cuts):
                fill_bounds(spent[j], need[j], cut.cost[own], cut.supply[own], cut.table[k + 1], bounds)
            tags = (tags[:, None] + options.tag[own]).ravel()
            bounds = (
                np.where(np.isin(tags, self.tried), np.inf, bounds.ravel()) if k == self.rough - 1 else bounds.ravel()
            )
            if not len(kept := _beam(bounds, tags)):
                return None
            state, option = np.divmod(kept, own.stop - own.start)
            tags, option = tags[kept], option + own.start
            spent, need = spent.take(state, 1) + cost.take(option, 1), need.take(state, 1) - supply.take(option, 1)
            steps.append((state, option))
        power, row = np.zeros(len(steps)), 0
        for k, (state, option) in reversed(list(enumerate(steps))):
            power[k], row = options.power[option[row]], state[row]
        return Choice(power, float(bounds[kept[0]]))

    def _options(self, room: float) -> _Options:
        """By the first cut, a dispatch costs at least `bound` plus each unit's excess. So none exceeds `room`."""
        lengths = []
        for unit, points, excess in zip(self.units, self.points, self.excess, strict=True):
            is_open = (np.minimum(excess[:-1], excess[1:]) <= room) & unit.is_allowed((points[:-1] + points[1:]) / 2)
            lengths.append(np.diff(points) * is_open)
        count = int(np.clip(_OPTIONS_IN_ALL / len(self.units), *_OPTIONS_PER_UNIT))
        spacing = max(sum(each.sum() for each in lengths) / (count * len(lengths)), 1e-9)
        powers, costs = [], []
        for unit, points, length, price in zip(self.units, self.points, lengths, self.prices, strict=True):
            power = subdivided(points, length / spacing)
            cost = unit.cost(power)
            excess = cost - price * power - (cost - price * power).min()
            kept = excess <= min(1.1 * room, np.sort(excess)[: 4 * count][-1] if np.isfinite(room) else np.inf)
            powers.append(power[kept])
            costs.append(cost[kept])
        sizes = [len(each) for each in powers]
        tags = [self._tags(k, each) for k, each in enumerate(powers)]
        power, cost, tag = map(np.concatenate, (powers, costs, tags))
        owner = np.repeat(np.arange(len(sizes)), sizes)
        return _Options(np.cumsum([0, *sizes]), owner, power, cost, tag, spacing)

    def _tags(self, k: int, power: Array) -> Array:
        if k >= self.rough:
            return np.zeros(len(power), dtype=np.int64)
        unit = self.units[k]
        return np.random.default_rng(k).integers(2**48, size=4 * len(unit.kinks))[unit.valley(power)]

    def _cut(self, normal: Array) -> _Cut:
        options, centre = self.options, self.centre
        moved = options.power - centre[options.owner]
        # The feasible set is not quite convex, so a cut yields to every point that has been seen.
        supply, need = normal[options.owner] * moved, float(((np.array(self.visited) - centre) @ normal).min())
        cells = int(np.clip(_CELLS_IN_ALL / len(self.units), *_CELLS_PER_UNIT))
        width = (4 * np.abs(supply).max() + 2 * abs(need) + 4 * options.spacing) / cells
        price = max(float(normal @ self.prices), 0.0) / max(float(normal @ normal), 1.0)
        # A cut against too much generation says little alone, so it borrows the prices of the first.
        earnings = price * supply if price else self.prices[options.owner] * moved
        table = np.empty((len(self.units) + 1, cells))
        left = (np.arange(cells) - cells // 2) * width
        unmet = np.maximum(np.abs(left) - options.spacing / 2, 0.0)  # finer than the options can tell apart
        table[-1] = unmet * np.where(left > 0, 4 * self.steepest, price)
        cost = options.cost - earnings
        fill_cost_to_go(options.first, cost, supply / width, table)
        return _Cut(cost, supply / width, need / width + cells // 2, price * need, table)


def _beam(bounds: Array, tags: Array) -> Array:
    """The positions of the lowest bounds, lowest first, with no combination of valleys crowding out the others."""
    order = np.flatnonzero(bounds < 1e20)
    if len(order) > 10 * _BEAM:
        order = order[bounds[order] <= np.partition(bounds[order], 10 * _BEAM)[10 * _BEAM]]
    order = order[np.argsort(bounds[order], kind="stable")]
    return order[count_within(tags[order]) < _BEAM_PER_VALLEY][:_BEAM]
