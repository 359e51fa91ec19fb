"""A non-convex cost as smooth pieces between kinks, and the well-behaved costs that stand in for it in one solve."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.controls import Controls
from pp_ext.optimize.costs import Costs, Curve, Valves, Zones, minimise_cost
from pp_ext.optimize.network import Network
from pp_ext.optimize.problem import Polynomial, Program, Solution
from pp_ext.physics.grid import Grid

_SAMPLES_PER_ARC = 8
_MOST_ENVELOPE_POINTS = 60


class Hold(NamedTuple):
    """Keeps a unit near one point: its cost is exact from `low` to `high`, and overstated elsewhere.

    The convex `curve` and the `arcs`, whose amplitudes are signed, replace its curves and valve-point terms.
    """

    low: float
    high: float
    curve: Curve
    arcs: Valves


@dataclass(frozen=True, eq=False)
class Unit:
    """The P or Q of an injection that moves between `least` and `most`, for which `low` and `high` are finite."""

    injection: int
    part: int
    least: float
    most: float
    low: float
    high: float
    polynomial: Polynomial
    curves: tuple[Curve, ...]
    valves: Valves
    zones: Zones

    def cost(self, power: Array) -> Array:
        return self.smooth(power)[0] + self._linear(power) + self.valves.total(power[..., None])

    def smooth(self, power: Array) -> tuple[Array, ...]:
        """The polynomial's value, slope and curvature."""
        return tuple(part[..., 0] for part in self.polynomial.evaluate(power[..., None]))

    def slope(self, power: Array, side: float) -> Array:
        """Of the cost, just to the left (side -1) or to the right (side 1)."""
        beside = power + side * 1e-3 * self.tolerance
        phase = self.valves.phase(beside[..., None])
        ripple = self.valves.amplitude * self.valves.frequency * np.cos(phase) * np.sign(np.sin(phase))
        linear = sum(curve.slopes[curve.segment(beside)] for curve in self.curves)
        return self.smooth(power)[1] + linear + ripple.sum(axis=-1)

    def is_allowed(self, power: Array) -> Array:
        return np.asarray((self.zones.depth(power[..., None]) <= 1e-3 * self.tolerance).all(axis=-1))

    @cached_property
    def tolerance(self) -> float:
        """A power this near a kink is at it."""
        return 1e-6 * max(self.high - self.low, 1e-3)

    @cached_property
    def bends_down(self) -> bool:
        return bool(self.smooth(np.linspace(self.low, self.high, 33))[2].min() < 0)

    @cached_property
    def is_convex(self) -> bool:
        rough = len(self.valves.injection) or self.bends_down or not all(curve.is_convex for curve in self.curves)
        return not rough and not ((self.zones.low < self.high) & (self.zones.high > self.low)).any()

    @cached_property
    def kinks(self) -> Array:
        """The ends of the smooth pieces and of the zones, in rising order."""
        points = [np.array([self.low, self.high]), *self.zones[1:], *(curve.points for curve in self.curves)]
        for period, origin in zip(np.pi / self.valves.frequency, self.valves.origin, strict=True):
            first, last = np.ceil((np.array([self.low, self.high]) - origin) / period)
            points.append(origin + period * np.arange(first, last))
        return self.distinct(np.concatenate(points))

    def distinct(self, points: Array) -> Array:
        """Those that the unit may take, in rising order, without near repeats."""
        points = np.sort(np.clip(points, self.low, self.high))
        points = points[self.is_allowed(points)]
        return points[np.append(True, np.diff(points) > 0.01 * self.tolerance)]

    @cached_property
    def arc_width(self) -> float:
        """The shortest stretch over which the cost can rise to a hump and fall again."""
        bend = self.high - self.low if self.bends_down else np.inf
        return float((np.pi / self.valves.frequency).min(initial=bend))

    @cached_property
    def samples(self) -> Array:
        """The kinks, and enough points between them to follow each hump."""
        return self.distinct(subdivided(self.kinks, _SAMPLES_PER_ARC * np.diff(self.kinks) / self.arc_width))

    def valley(self, power: Array) -> Array:
        """4 k at the k-th kink and 4 k + 1 on the piece after it, or 4 k + 3 past the top of a hump."""
        position = np.interp(power, self.kinks, np.arange(len(self.kinks)))
        piece, nearest = position.astype(int), position.round().astype(int)
        between = 4 * piece + 1 + 2 * (nearest > piece) * np.isfinite(self.arc_width)
        return np.where(np.abs(self.kinks[nearest] - power) <= self.tolerance, 4 * nearest, between)

    def envelope(self) -> Curve:
        """The lower convex hull of the cost."""
        points = self.distinct(np.append(self.samples, np.linspace(self.low, self.high, 17)))
        values = self.cost(points)
        while (above := np.diff(np.diff(values) / np.diff(points)) <= 0).any():
            kept = np.concatenate([[True], ~above, [True]])
            points, values = points[kept], values[kept]
        kept = np.unique(np.linspace(0, len(points) - 1, _MOST_ENVELOPE_POINTS).round().astype(int))
        return Curve(self.injection, self.part, points[kept], values[kept])

    def hold(self, power: float, price: float, steep: float) -> Hold:
        """The hold around `power`. Beyond its reach the cost rises by a further `steep` per unit.

        At a kink that opens upwards it is the two tangents there. At one that opens downwards it is the side on which
        the network's `price` gains more.
        """
        kinks, reach = self.kinks, self.arc_width / 4
        power = float(np.clip(power, self.low, self.high))
        nearest = np.abs(kinks - power).argmin()
        if abs(kinks[nearest] - power) > self.tolerance and self.is_allowed(np.array(power)):
            above = np.searchsorted(kinks, power)
            return self._on_piece(max(kinks[above - 1], power - reach), min(kinks[above], power + reach), steep)
        power, neighbours = kinks[nearest], kinks[np.clip([nearest - 1, nearest + 1], 0, len(kinks) - 1)]
        low, high = np.where(
            self.is_allowed((neighbours + power) / 2), np.clip(neighbours, power - reach, power + reach), power
        )
        left, right = (float(self.slope(np.array(power), side)) for side in (-1, 1))
        if low < power < high and left > right:
            return self._on_piece(*((power, high) if price - right > left - price else (low, power)), steep)
        points, here = np.array([low, power, high]), np.array(power)
        smooth, smooth_slope, _ = self.smooth(here)
        values = self.cost(here) - smooth + (np.array([left, 0.0, right]) - smooth_slope) * (points - power)
        exact = (power, power) if len(self.valves.injection) else (low, high)
        return Hold(*exact, self._walled(points, values, steep), Valves())

    def _on_piece(self, low: float, high: float, steep: float) -> Hold:
        points, sign = np.array([low, high]), np.sign(np.sin(self.valves.phase(np.array((low + high) / 2))))
        arcs = self.valves._replace(amplitude=sign * self.valves.amplitude)
        return Hold(low, high, self._walled(points, self._linear(points), steep), arcs)

    def _walled(self, points: Array, values: Array, steep: float) -> Curve:
        """A curve through the points that rises steeply beyond them, except where a limit stops the unit anyway."""
        points, first = np.unique(points, return_index=True)
        values, width = values[first], self.high - self.low
        slopes = np.diff(values) / np.diff(points) if len(points) > 1 else np.zeros(1)
        if points[0] > self.least + self.tolerance:
            points, values = (
                np.append(points[0] - width, points),
                np.append(values[0] + (steep - slopes[0]) * width, values),
            )
        if points[-1] < self.most - self.tolerance:
            points, values = (
                np.append(points, points[-1] + width),
                np.append(values, values[-1] + (steep + slopes[-1]) * width),
            )
        return Curve(self.injection, self.part, points, values)

    def _linear(self, power: Array) -> Array:
        return sum((curve.at(power) for curve in self.curves), np.zeros(np.shape(power)))


class Arcs:
    """The `Cost` amplitude sin(phase) from `low` to `high`, continued along its tangents."""

    def __init__(self, columns: Array, terms: Valves, low: Array, high: Array) -> None:
        self.columns, self.terms, self.low, self.high = columns, terms, low, high
        self.convex = np.zeros(len(columns), dtype=bool)

    def evaluate(self, values: Array) -> tuple[Array, Array, Array]:
        inside, terms = np.clip(values, self.low, self.high), self.terms
        value = terms.amplitude * np.sin(terms.phase(inside))
        slope = terms.amplitude * terms.frequency * np.cos(terms.phase(inside))
        return value + slope * (values - inside), slope, -(terms.frequency**2) * value * (values == inside)


class Pieces:
    """The `units` that move and have a cost or a zone, beginning with those that are `rough`: not convex."""

    def __init__(self, grid: Grid, controls: Controls, costs: Costs, zones: Zones) -> None:
        self.grid, self.costs, self.zones, self.moving = grid, costs, zones, np.array([controls.p, controls.q])
        suspect = len(costs.valves.injection) or len(zones.injection) or costs.polynomial[:, :, 3:].any()
        suspect = suspect or (costs.polynomial[:, :, 2:] < 0).any() or not all(each.is_convex for each in costs.curves)
        units = [unit for unit in self.priced() if unit.low < unit.high] if suspect else []
        self.rough = [unit for unit in units if not unit.is_convex]
        self.units = self.rough + [unit for unit in units if unit.is_convex]

    def priced(self) -> list[Unit]:
        grid, costs, injections = self.grid, self.costs, self.grid.injections
        curves: dict[tuple[int, int], tuple[Curve, ...]] = {}
        chosen = np.count_nonzero(costs.polynomial, axis=2) > 0
        chosen[0, costs.valves.injection] = chosen[0, self.zones.injection] = True
        for curve in costs.curves:
            curves[curve.part, curve.injection] = (*curves.get((curve.part, curve.injection), ()), curve)
            chosen[curve.part, curve.injection] = True
        limits = np.array([[injections.min_p, injections.max_p], [injections.min_q, injections.max_q]])
        # A limit beyond all that the rest of the grid could give or take only says "unlimited".
        others = np.where(self.moving[:, None] & (np.abs(limits) * grid.base_mva < 1e5), np.abs(limits), 0.0)
        reach = 2 * np.abs(injections.power[grid.live_injections]).sum() + others.max(axis=(0, 1)).sum() or 1.0
        units = []
        for part, row in zip(*np.nonzero(chosen & self.moving), strict=True):
            least, most = limits[part, :, row]
            low, high = np.clip([-reach, reach], least, most)
            polynomial, rippled = Polynomial(np.zeros(1), costs.polynomial[part, row][None]), -1 if part else row
            shape = (polynomial, curves.get((part, row), ()), costs.valves.of(rippled), self.zones.of(rippled))
            units.append(Unit(row, part, least, most, low, high, *shape))
        return units

    @cached_property
    def steepest(self) -> float:
        """The largest slope of a non-convex unit, or the median of all units' if that is more."""
        slopes = {unit: np.abs(unit.slope(unit.samples, 1)).max() for unit in self.units}
        return float(max(np.median(list(slopes.values())), *(slopes[unit] for unit in self.rough))) or 1.0

    def relaxed(self) -> "Objective":
        """Each non-convex cost gives way to its convex envelope, and the zones are open."""
        if not self.rough:
            return Objective(self.costs, [])
        polynomial = self.costs.polynomial.copy()
        for unit in self.rough:
            polynomial[unit.part, unit.injection] = 0.0
        return Objective(self._with([unit.envelope() for unit in self.rough], polynomial), [])

    def held(self, power: Array, prices: Array, stiffness: float = 1.0) -> "Objective":
        """Each non-convex unit is held near its place in the complex `power`."""
        places = zip(self.rough, pick(self.rough, power), pick(self.rough, prices), strict=True)
        holds = [unit.hold(at, price, 2 * stiffness * self.steepest) for unit, at, price in places]
        return Objective(self._with([hold.curve for hold in holds], self.costs.polynomial), holds)

    def zone_depth(self, power: Array) -> Array:
        """How far complex powers (..., injections) lie inside zones, in all."""
        return np.maximum(self.zones.depth(power.real[..., self.zones.injection]), 0.0).sum(axis=-1)

    def valley(self, power: Array) -> Array:
        """A number that candidates share if their units are on the same pieces, or nearest the same cusps.

        Around one set of cusps there is a valley for each unit that may leave its cusp to balance the others.
        """
        number, strayed = np.zeros(len(power), dtype=np.int64), [np.zeros(len(power))]
        for unit, at in zip(self.rough, pick(self.rough, power).T, strict=True):
            kink = (unit.valley(at) + 2) // 4
            number = number * 1_000_003 + kink  # a hash, which may overflow
            strayed.append(np.abs(at - unit.kinks[kink]) / unit.arc_width)
        return number * 1_000_003 + np.argmax(strayed, axis=0)

    def _with(self, curves: list[Curve], polynomial: Array) -> Costs:
        replaced, valves = {(curve.part, curve.injection) for curve in curves}, self.costs.valves
        kept = [curve for curve in self.costs.curves if (curve.part, curve.injection) not in replaced]
        still = np.array([(0, row) not in replaced for row in valves.injection], dtype=bool)
        return Costs(polynomial, (*kept, *curves), Valves(*(column[still] for column in valves)))


@dataclass(eq=False)
class Objective:
    """Sets a problem's objective, and then reads from its solution what the network pays each injection."""

    costs: Costs
    holds: list[Hold]

    def __call__(self, network: Network) -> None:
        problem, first = network.problem, len(network.problem.rows.lower)
        minimise_cost(network, self.costs)
        self.network, self.own_rows = network, slice(first, len(problem.rows.lower))
        if self.holds:
            terms = Valves(*map(np.concatenate, zip(*(hold.arcs for hold in self.holds), strict=True)))
            ends = np.repeat([hold[:2] for hold in self.holds], [len(hold.arcs.injection) for hold in self.holds], 0)
            problem.minimise(Arcs(network.p[terms.injection], terms, *ends.T))

    def prices(self, solution: Solution) -> Array:
        """Per injection, for P and (imaginary) Q. Outages and faults count, and so it is more than the nodal price."""
        network, multipliers = self.network, solution.row_prices.copy()
        multipliers[self.own_rows] = 0.0
        paid = -(Program(network.problem).jacobian(solution.x, multipliers != 0).T @ multipliers)
        return np.where(network.p >= 0, paid[network.p], 0.0) + 1j * np.where(network.q >= 0, paid[network.q], 0.0)


def subdivided(points: Array, steps: Array) -> Array:
    """Each stretch between two points in at least that many equal steps."""
    places = np.append(0, np.cumsum(np.maximum(np.ceil(steps - 1e-6), 1)))
    return np.interp(np.arange(places[-1] + 1), places, points)


def pick(units: list[Unit], power: Array) -> Array:
    """Each unit's own part of complex values (..., injections)."""
    chosen = power[..., [unit.injection for unit in units]]
    return np.where([unit.part for unit in units], chosen.imag, chosen.real)


def place(units: list[Unit], values: Array, power: Array) -> Array:
    """A copy of the complex `power` with the units at these values."""
    parts = np.array([power.real, power.imag])
    parts[[unit.part for unit in units], [unit.injection for unit in units]] = values
    return parts[0] + 1j * parts[1]
