"""Dispatches as points in a box, for the random methods: each is priced and checked by a power flow of its own."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_ext.errors import InvalidNet
from pp_ext.kernels.compiler import Array
from pp_ext.kernels.population import solve_each
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.kkt import count_within
from pp_ext.optimize.pieces import Pieces
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import TOLERANCE, network_checks, unit_checks
from pp_ext.physics.powerflow import PowerFlow, injection_power, solve_dispatch
from pp_ext.physics.state import State, end_power, share_reactive

_UNLIMITED_MW = 1e8  # pandapower writes 1e9 for a missing limit


class Population(NamedTuple):
    """A row per candidate. The voltages of one that diverged are NaN, and its cost and violation infinite."""

    va: Array
    vm: Array
    power: Array
    positions: Array  # of the taps, and then of the shunts
    cost: Array
    violation: Array

    def rows(self, chosen: Array | int) -> "Population":
        return Population(*(column[chosen] for column in self))


class Candidates:
    """The controls, in the order P, Q, voltages, taps and shunts, between `lower` and `upper`.

    One unit per island balances it and is no control. A set-point inside a prohibited zone moves to the nearer edge,
    and a unit that reaches a Q limit takes the voltage that results as its set-point.
    """

    def __init__(self, grid: Grid, controls: Controls, pieces: Pieces, whole_steps: bool) -> None:
        self.grid, self.controls, self.pieces, self.whole_steps = grid, controls, pieces, whole_steps
        injections, links, live = grid.injections, grid.links, grid.live_injections
        self.held_va, held_vm = controls.held(grid)
        self.regulating, self.balancing = injections.regulates & live, _balancing(grid, controls)
        self.flow = PowerFlow(grid.with_injections(slack=self.balancing), tolerance=1e-9)
        limits = (injections.min_q, injections.max_q)
        self.q_range = np.column_stack([grid.sum_at_nodes(limit, self.regulating) for limit in limits])
        self.q_range[~np.isnan(held_vm)] = self.q_range[injections.node[self.balancing]] = -np.inf, np.inf

        self.running = controls.p[links.source] & controls.p[links.sink]
        sets_p = controls.p & ~self.balancing
        sets_p[links.sink] = sets_p[links.source[~self.running]] = False
        self.p, self.q = np.flatnonzero(sets_p), np.flatnonzero(controls.q & ~self.regulating)
        self.vm = np.intersect1d(np.flatnonzero(np.isnan(held_vm)), injections.node[self.regulating])
        bounds = [self._power_bounds(self.p, "p", "mw"), self._power_bounds(self.q, "q", "mvar"), self._vm_bounds()]
        for rows, on in ((grid.taps, grid.live_branches[grid.taps.branch]), (grid.steps, live[grid.steps.injection])):
            ends = np.array([rows.min_position, rows.max_position])
            whole = np.array([np.ceil(ends[0] - 1e-9), np.floor(ends[1] + 1e-9)])
            bounds.append(np.where(on, whole if whole_steps else ends, rows.position))
        self.kind = np.repeat(["power", "power", "voltage", "tap", "tap"], [pair.shape[1] for pair in bounds])
        self._lowest, highest = np.hstack(bounds)
        self._varied = highest > self._lowest
        self.kind, self.lower, self.upper = (each[self._varied] for each in (self.kind, self._lowest, highest))
        if whole_steps:  # so that rounding gives each position an equal share of the box
            self.lower, self.upper = (
                self.lower - 0.499 * (self.kind == "tap"),
                self.upper + 0.499 * (self.kind == "tap"),
            )

        self.central = Start.central(grid, controls)
        self._to_nodes = _node_power_map(grid)
        entries = np.append(grid.topology.self_entry, grid.topology.mutual_entry)
        on = np.tile(np.repeat(grid.live_branches, 2), 2)
        self._assembly = sparse.csr_array((on * 1.0, (entries, np.arange(len(on)))), (len(grid.admittance), len(on)))
        none, much = (share_reactive(grid, self.regulating, np.full(grid.size, total), *limits) for total in (0.0, 1e6))
        self._q_offset, self._q_share = none[self.regulating], (much - none)[self.regulating] / 1e6

    def evaluate(self, x: Array) -> Population:
        grid, flow, node = self.grid, self.flow, self.grid.injections.node
        power, vm, positions = self._set_points(x)
        moved = grid.with_taps(positions[:, : len(grid.taps.position)])
        admittance = grid.admittance[None]
        if moved is not grid:
            ends = np.hstack([y.reshape(len(x), -1) for y in (moved.branches.y_self, moved.branches.y_mutual)])
            admittance = np.ascontiguousarray((self._assembly @ ends.T).T)
        at_nodes = np.ascontiguousarray((self._to_nodes @ power.view(float).T).T).reshape(len(x), -1, 6)
        va, supplied = np.tile(self.central.va, (len(x), 1)), np.zeros((len(x), grid.size, 2))
        equations = (grid.topology.pattern, grid.topology.fill, flow.sharing, admittance, at_nodes, flow.free)
        solve_each(*equations, self.q_range, flow.tolerance, va, vm, supplied)
        power.real[:, self.balancing] += supplied[:, node[self.balancing], 0]
        power.imag[:, self.regulating] = self._q_offset + self._q_share * supplied[:, node[self.regulating], 1]

        with np.errstate(all="ignore"):
            metered = end_power(moved, vm * np.exp(1j * va), moved.branches.y_metered)
            checks = network_checks(moved, va, vm, metered) + unit_checks(grid, power, self.controls.p)
            excess = np.column_stack([*(check.excess for check in checks), self.pieces.zone_depth(power)])
            violation = np.where(excess > TOLERANCE / 2, excess, 0.0).sum(axis=1)
            scores = np.where(np.isnan(vm).any(axis=1), np.inf, [self.pieces.costs.total(power), violation])
        return Population(va, vm, power, positions, *scores)

    def start(self, one: Population) -> tuple[Grid, Start]:
        """The grid with one candidate's taps and shunts, and its point. If it diverged, only its powers count."""
        grid, taps = self.grid, len(self.grid.taps.position)
        moved = grid.with_taps(one.positions[:taps]).with_steps(one.positions[taps:])
        if np.isinf(one.cost):
            return moved, self.central._replace(power=np.where(self.balancing, self.central.power, one.power.real) + 0j)
        references = np.flatnonzero(~np.isnan(self.held_va) & grid.energised)
        turn = np.zeros(grid.island.max() + 2)  # the balancing unit need not be the one that sets the angle
        turn[grid.island[references]] = (self.held_va - one.va)[references]
        return moved, Start(one.va + turn[grid.island], one.vm, one.power)

    def state(self, one: Population) -> State | None:
        """The exact power flow of one candidate's set-points."""
        grid, (va, vm, power) = self.start(one)
        node = grid.injections.node
        return solve_dispatch(grid.with_injections(power=power, va=va[node], vm=vm[node]), va, vm)

    def _set_points(self, x: Array) -> tuple[Array, Array, Array]:
        grid, links, zones = self.grid, self.grid.links, self.pieces.zones
        values = np.tile(self._lowest, (len(x), 1))
        values[:, self._varied] = x
        p, q, set_vm, positions = np.split(values, np.cumsum([len(self.p), len(self.q), len(self.vm)]), axis=1)
        positions = np.round(positions) + 0.0 if self.whole_steps else positions
        power = np.tile(grid.injections.power, (len(x), 1))
        power.real[:, self.p], power.imag[:, self.q] = p, q
        at = power.real[:, zones.injection]
        candidate, zone = np.nonzero(zones.depth(at) > 0)
        edge, row = zones.nearest_edge(at)[candidate, zone], zones.injection[zone]
        beyond = (edge < grid.injections.min_p[row]) | (edge > grid.injections.max_p[row])
        power.real[candidate, row] = np.where(beyond, (zones.low + zones.high)[zone] - edge, edge)
        sent = -links.gain * power.real[:, links.source] - links.loss
        power.real[:, links.sink[self.running]] = sent[:, self.running]
        power[:, grid.steps.injection] = positions[:, len(grid.taps.position) :] * grid.steps.per_step
        vm = np.tile(self.central.vm, (len(x), 1))
        vm[:, self.vm] = set_vm
        return power, vm, positions

    def _power_bounds(self, rows: Array, part: str, unit: str) -> Array:
        injections = self.grid.injections
        bounds = np.array([getattr(injections, f"{side}_{part}")[rows] for side in ("min", "max")])
        for side, column in np.argwhere(np.abs(bounds) * self.grid.base_mva > _UNLIMITED_MW)[:1]:
            row = rows[column]
            name = "max" if (side == 1) == (injections.sign[row] > 0) else "min"
            raise _unbounded(str(injections.table[row]), f"{name}_{part}_{unit}", injections.index[row])
        return bounds

    def _vm_bounds(self) -> Array:
        nodes = self.grid.nodes
        bounds = np.array([nodes.min_vm[self.vm], nodes.max_vm[self.vm]])
        # pandapower fills in 0 and 2 pu for missing limits.
        for side, column in np.argwhere(np.array([bounds[0] <= 0, bounds[1] >= 2]))[:1]:
            raise _unbounded("bus", ("min_vm_pu", "max_vm_pu")[side], nodes.min_vm_bus[self.vm[column]])
        return bounds


@dataclass(eq=False)
class Archive:
    """Scores candidates for a random method, and keeps the best of each of the `size` best valleys, best first."""

    candidates: Candidates
    size: int
    best: Population | None = None

    def score(self, x: Array) -> tuple[Array, Array, Array]:
        """Cost, violation and valley."""
        population = seen = self.candidates.evaluate(x)
        if self.best is not None:
            seen = Population(*map(np.concatenate, zip(self.best, population, strict=True)))
        order, valley = (
            np.lexsort((seen.cost, seen.violation)),
            self.candidates.pieces.valley(np.nan_to_num(seen.power)),
        )
        self.best = seen.rows(order[count_within(valley[order]) == 0][: self.size])
        return population.cost, population.violation, valley[-len(x) :]


def _balancing(grid: Grid, controls: Controls) -> Array:
    """The units that take up the imbalance: those that hold an angle, or the widest if these cannot move."""
    injections = grid.injections
    span = np.where(
        controls.p & injections.regulates & (injections.table != "dcline"), injections.max_p - injections.min_p, -1.0
    )
    island, chosen = grid.island[injections.node], np.zeros(len(span), dtype=bool)
    for node in np.unique(injections.node[controls.holds_va]):
        here = (injections.node == node) & controls.holds_va & (span > 0)
        others = (island == grid.island[node]) & ~chosen & (span > 0)
        able = here if here.any() else others if others.any() else injections.node == node
        chosen[np.where(able, span, -2.0).argmax()] = True
    return chosen


def _node_power_map(grid: Grid) -> sparse.csr_array:
    """`node_power` as a matrix, on each injection's P and Q side by side."""
    node = grid.injections.node
    shares = injection_power(grid, np.full(len(node), 1 + 1j))
    row, part = np.nonzero(shares)
    entries = (6 * node[row] + part, 2 * row + part % 2)
    return sparse.csr_array((shares[row, part], entries), (6 * grid.size, 2 * len(node)))


def _unbounded(table: str, column: str, index: int) -> InvalidNet:
    cause = "a random method or start needs a bound on every control; set this one, and do not ignore it in Limits"
    return InvalidNet(cause, table, column, int(index))
