"""One grid's power flow and limits after each of many outages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pp_ext.kernels import compensation
from pp_ext.kernels.branch_power import end_power
from pp_ext.kernels.compiler import Array
from pp_ext.kernels.ranking import Circuits, measure_branches
from pp_ext.kernels.supply import Forest, cut_off
from pp_ext.physics.batch import TOLERANCE, factored
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import Check, angle_difference, check_limits
from pp_ext.physics.powerflow import PowerFlow, injection_power
from pp_ext.physics.pqvsi import SAME_POWER, nose_coefficient
from pp_ext.physics.state import State, share_reactive, unit_parts

_MOST_TOUCHED = 8  # nodes; each costs two solves, so a wider outage is solved sooner with factors of its own
_CHUNK_BRANCHES = 200_000  # branches times outages: enough to dwarf the time spent in Python


class Trip(Protocol):
    """Positions of the branches and injections that go out together."""

    @property
    def branches(self) -> Array: ...

    @property
    def injections(self) -> Array: ...


class Supply:
    """Tells what outages cut off from every slack, with no power flow.

    Here and below, a term is a branch end, numbered 2 branch + end, or an injection, numbered after all of those.
    """

    def __init__(self, grid: Grid) -> None:
        topology, injections, size = grid.topology, grid.injections, grid.size
        slack, live_ends = injections.slack & grid.live_injections, np.repeat(grid.live_branches, 2)
        self.grid, self.node = grid, np.concatenate([grid.branches.node.ravel(), injections.node])
        self.other = np.concatenate([grid.branches.node[:, ::-1].ravel(), injections.node])
        self.is_live = np.concatenate([live_ends, grid.live_injections])
        self._entry = np.concatenate([topology.mutual_entry.ravel(), topology.pattern.diagonal[injections.node]])
        self._is_tie = np.concatenate([live_ends & (self.node != self.other)[: len(live_ends)], slack])

        node, other = self.node[self._is_tie], self.other[self._is_tie]
        edges = (np.where(node == other, size, other), node)  # one further node feeds every slack
        graph = sparse.csr_array((np.ones(len(node)), edges), shape=(size + 1, size + 1))
        parent = breadth_first_order(graph, size)[1][:size]
        ties = np.bincount(self._entry[self._is_tie], minlength=len(topology.row))
        self._forest = Forest(np.where(parent == size, np.arange(size), parent), ties)

    def lost_terms(self, outages: Sequence[Trip]) -> tuple[Array, Array]:
        """Pairs of an outage and a live term that it loses, each once, sorted by outage and then by node."""
        numbers, none = np.arange(len(outages)), np.zeros(0, dtype=int)
        branches, injections = [each.branches for each in outages], [each.injections for each in outages]
        of_branch, of_injection = (np.repeat(numbers, list(map(len, part)) or 0) for part in (branches, injections))
        branch, injection = (np.concatenate([none, *part]).astype(int) for part in (branches, injections))
        term = np.concatenate([2 * branch, 2 * branch + 1, self.grid.branches.node.size + injection])
        keys = np.concatenate([of_branch, of_branch, of_injection]) * len(self.node) + term
        outage, term = np.divmod(np.unique(keys[self.is_live[term]]), len(self.node))
        order = np.lexsort((self.node[term], outage))
        return outage[order], term[order]

    def energised(self, count: int, outage: Array, term: Array) -> Array:
        """Shape (outages, nodes), from the `lost_terms` of `count` outages."""
        energised, tie = np.tile(self.grid.energised, (count, 1)), self._is_tie[term]
        start = np.searchsorted(outage[tie], np.arange(count + 1))
        lost = self.node[term[tie]], self._entry[term[tie]]
        cut_off(self.grid.topology.pattern, self._forest, start, *lost, energised)
        return energised

    def splits(self, outages: Sequence[Trip]) -> Array:
        """Whether each outage cuts off a bus."""
        parts = [outages[first : first + 1024] for first in range(0, max(len(outages), 1), 1024)]
        return np.concatenate([_splits(self.grid, self.energised(len(part), *self.lost_terms(part))) for part in parts])


@dataclass(frozen=True, eq=False)
class Aftermath:
    """The intact `grid`, whose limits are `intact_checks`, after some outages. Arrays have a leading axis of outages.

    What stays supplied is solved even where an outage splits the grid. Values are NaN where it did not converge, and
    mean nothing where the node, branch or injection is not live.
    """

    grid: Grid
    intact_checks: list[Check]
    converged: Array
    energised: Array
    live_branches: Array
    live_injections: Array
    real: Array
    imag: Array
    vm: Array
    apparent: Array
    loading: Array
    pqvsi: Array
    unit_p: Array  # of the injections at `units`: those that regulate
    unit_q: Array
    units: Array

    @cached_property
    def va(self) -> Array:
        return np.arctan2(self.imag, self.real)

    @cached_property
    def splits(self) -> Array:
        return _splits(self.grid, self.energised)

    def measured(self, family: str, position: Array) -> tuple[Array, Array, Array]:
        """The values that a family of limits bounds, whether each is live, and the columns of `position` in both."""
        quantity = family.partition("_")[2]
        if quantity in ("p", "q"):
            values = self.unit_p if quantity == "p" else self.unit_q
            return values, self.live_injections[:, self.units], np.searchsorted(self.units, position)
        if quantity == "vm":
            return self.vm, self.energised, position
        if quantity == "angle":
            return angle_difference(self.grid, self.va), self.live_branches, position
        return (
            {"s": self.apparent, "loading": self.loading, "pqvsi": self.pqvsi}[quantity],
            self.live_branches,
            position,
        )

    @cached_property
    def checks(self) -> list[Check]:
        """What an outage took out lies infinitely far inside its limit."""
        checks = []
        for check in self.intact_checks:
            values, live, columns = self.measured(check.family, check.position)
            value = values[:, columns]
            np.copyto(value, np.inf if check.family.startswith("min_") else -np.inf, where=~live[:, columns])
            checks.append(replace(check, value=value))
        return checks

    def checks_of(self, number: int) -> list[Check]:
        """The limits of what is live after one of the outages."""
        rows = (replace(check, value=check.value[number]) for check in self.checks)
        return [check.only(~np.isinf(check.value)) for check in rows]

    def state(self, number: int, outage: Trip) -> State | None:
        """One of the outages in full. It does not tell which units are at a Q limit or share the slack."""
        if not self.converged[number]:
            return None
        live, grid = self.energised[number], self.grid.without(outage.branches, outage.injections)
        va, vm = np.where(live, self.va[number], 0.0), np.where(live, self.vm[number], 1.0)
        return State(grid, va, vm, np.zeros(grid.size, dtype=np.int8))


class OutageFlow:
    """Solves outages of `flow.grid` from the voltages `va` and `vm`, which should solve the intact grid.

    Outages step on the intact grid's factors. One that stalls there gets a `PowerFlow` of its own, as do all of them
    under Q limits or a distributed slack. It can be pickled, and `solve` may run on several threads at once.
    """

    def __init__(self, flow: PowerFlow, va: Array, vm: Array) -> None:
        grid, injections = flow.grid, flow.grid.injections
        va, vm = np.where(flow.free[:, 0], va, flow.held_va), np.where(flow.free[:, 1], vm, flow.held_vm)
        self.flow, self.supply = flow, Supply(grid)
        self.intact = State(grid, va, vm, np.zeros(grid.size, dtype=np.int8))
        self.checks = check_limits(self.intact)
        self.chunk_size = 8 * int(np.clip(_CHUNK_BRANCHES // (8 * len(grid.live_branches) + 1), 4, 32))
        self.anchor = factored(flow, self.intact) if flow.q_range is None and flow.weights is None else None
        self.terms, branches = _terms(self.supply, va, vm), grid.branches
        circuits = (branches.node, branches.y_metered, branches.y_mutual, nose_coefficient(grid))
        self.circuits = Circuits(*map(np.ascontiguousarray, (*circuits, 1 / branches.rated_current)))

        # A regulating unit's power is its intact one plus a fixed part of the change in its node's mismatch.
        regulating, node = injections.regulates & grid.live_injections, injections.node
        self.units = np.flatnonzero(regulating)
        slack, (p_part, q_part) = injections.slack & regulating, unit_parts(grid)
        idle = share_reactive(grid, regulating, np.zeros(grid.size), injections.min_q, injections.max_q)
        supplied = grid.sum_at_nodes(self.intact.nominal_power.real - injections.power.real, slack)[node]
        self._parts = p_part[self.units, None], q_part[self.units, None]
        self._idle = (self.intact.nominal_power.real - p_part * supplied + 1j * idle)[self.units, None]
        alone = grid.sum_at_nodes(np.ones(len(node)), regulating)[node] == 1
        ends = np.zeros(grid.branches.node.size, dtype=bool)
        self._releases = np.concatenate([ends, regulating])
        self._changes_roles = np.concatenate([ends, slack | (regulating & ~alone)])

    def by_impact(self, outages: Sequence[Trip]) -> Array:
        """An order in which `solve` is faster: outages that move as much power take about as many steps."""
        outage, term = self.supply.lost_terms(outages)
        power = np.abs(np.concatenate([self.intact.flow.ravel(), self.intact.power]))
        return np.argsort(-np.bincount(outage, power[term], len(outages)), kind="stable")

    def solve(self, outages: Sequence[Trip]) -> Aftermath:
        """Fastest for about `chunk_size` outages. No answer depends on the other outages."""
        grid, count = self.flow.grid, len(outages)
        branches, injections = grid.branches, grid.injections
        outage, term = self.supply.lost_terms(outages)
        energised = self.supply.energised(count, outage, term)
        # Outages lie along the last axis in memory, so that picking nodes or branches copies whole rows.
        by_node = np.ascontiguousarray(energised.T)
        live = by_node[self.supply.node] & self.supply.is_live[:, None]
        live[term, outage] = False

        solved, measures, converged = self._on_intact_factors(outage, term, energised)
        mismatch = solved[3:, injections.node[self.units]]
        unit_power = self._idle + self._parts[0] * mismatch[0] + 1j * self._parts[1] * mismatch[1]
        for number in np.flatnonzero(~converged).tolist():
            state = self._on_own_factors(outages[number])
            converged[number] = state is not None
            solved[:3, :, number] = np.nan if state is None else (state.voltage.real, state.voltage.imag, state.vm)
            unit_power[:, number] = complex(np.nan, np.nan) if state is None else state.nominal_power[self.units]

        ends = branches.node.size
        measure_branches(self.circuits, solved, SAME_POWER, measures)
        arrays = (by_node, live[:ends:2], live[ends:], *solved[:3], *measures, unit_power.real, unit_power.imag)
        return Aftermath(grid, self.checks, converged, *(each.T for each in arrays), units=self.units)  # type: ignore[misc]

    def _on_intact_factors(self, outage: Array, term: Array, energised: Array) -> tuple[Array, Array, Array]:
        """The kernel's `solved`, room for the branches' measures, and which outages converged."""
        grid, count = self.flow.grid, len(energised)
        shapes, converged = ((5, grid.size, count), (3, len(grid.live_branches), count)), np.zeros(count, dtype=bool)
        if self.anchor is None:
            return np.zeros(shapes[0]), np.empty(shapes[1]), converged
        node = self.terms.node[term]
        place = np.unique(outage * grid.size + node, return_inverse=True)[1]
        place -= place[np.searchsorted(outage, outage)]
        unsuited = outage[(place >= _MOST_TOUCHED) | self._changes_roles[term]]
        outage, term, node, place = (column[~np.isin(outage, unsuited)] for column in (outage, term, node, place))
        touched = np.full((count, place.max(initial=0) + 1), -1)
        touched[outage, place] = node

        free = np.stack([energised & (column > 0) for column in self.flow.free.T], axis=2)
        released = outage[self._releases[term]], node[self._releases[term]]
        free[(*released, 1)] = energised[released]
        free[unsuited] = False
        losses = compensation.Losses(np.searchsorted(outage, np.arange(count + 1)), term, place, touched, free)
        work, (solved, measures) = compensation.workspace(grid.size, touched.shape[1], *shapes)
        tolerance = max(TOLERANCE, 10 * self.flow.tolerance)
        equations = (grid.topology.pattern, grid.topology.fill, self.anchor, self.terms)
        compensation.compensated_chord(*equations, losses, work, tolerance, solved, converged)
        converged[unsuited] = False
        solved[:, :, np.flatnonzero(~converged)] = 0.0
        return solved, measures, converged

    def _on_own_factors(self, outage: Trip) -> State | None:
        flow = self.flow
        grid = flow.grid.without(outage.branches, outage.injections)
        if not grid.energised.any():
            return replace(self.intact, grid=grid)
        weights = None if flow.weights is None else flow.weights * grid.live_injections
        return PowerFlow(grid, enforce_q_lims=flow.q_range is not None, weights=weights).solve(self.intact)


def _splits(grid: Grid, energised: Array) -> Array:
    return np.any(~energised & (grid.energised & grid.nodes.is_bus), axis=1)


def _terms(supply: Supply, va: Array, vm: Array) -> compensation.Terms:
    grid, node, other = supply.grid, supply.node, supply.other
    none = np.zeros(len(grid.live_injections))
    y_self, y_mutual = (np.concatenate([y.ravel(), none]) for y in (grid.branches.y_self, grid.branches.y_mutual))
    power = np.vstack([np.zeros((grid.branches.node.size, 6)), injection_power(grid, grid.injections.power)])
    columns = np.column_stack([node, other, grid.size + node, grid.size + other]).astype(np.uint32)
    gradient = end_power(np.concatenate([va, vm]), columns, y_self, y_mutual)[1]
    gradient[:, :, 2] -= power[:, 2:4] + 2 * vm[node, None] * power[:, 4:]
    return compensation.Terms(node, other, y_self, y_mutual, power, gradient)
