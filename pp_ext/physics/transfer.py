"""The power flow of a transfer: a sink's total load is given, and the source's units cover it and the losses.

A load is the complex P + jQ of the whole sink, in per unit and positive when drawn.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.physics.batch import BatchPowerFlow
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import Check, network_checks, unit_checks
from pp_ext.physics.powerflow import MAX_ITERATIONS, PowerFlow, node_power
from pp_ext.physics.state import State, end_power, share_reactive, unit_parts
from pp_ext.physics.topology import components

LIGHTER_LOADS = (1.0, 0.7, 0.4, 0.2, 0.1, 0.0)  # shares of the base load at which a first solution is sought


@dataclass(frozen=True, eq=False)
class Sides:
    """The injections of the source and of the sink, and how each side shares a change.

    `rise` and `fall` weigh the source's units. `p_share` and `q_share` split a change from the `base` load.
    """

    source: Array
    rise: Array
    fall: Array
    sink: Array
    p_share: Array
    q_share: Array
    base: complex

    def sink_change(self, change: Array | complex) -> Array:
        """In what the sink's rows inject, for one change of load or several."""
        change = np.asarray(change)[..., None]
        return -(change.real * self.p_share + 1j * change.imag * self.q_share)


class Solution(NamedTuple):
    """For one load, or with a leading axis for several. `supply` is the change in the source's output."""

    load: Array
    va: Array
    vm: Array
    supply: Array


def energised_from_source(grid: Grid, sides: Sides) -> Grid:
    """The grid, which has no slack, with one in the sink's island: its largest source unit, or any other machine."""
    injections = grid.injections
    island = components(grid.size, *grid.branches.node[grid.branches.in_service].T)[injections.node]
    able = injections.in_service & injections.regulates & (island == island[sides.sink[sides.p_share.argmax()]])
    rows = np.arange(len(able))
    first = np.lexsort((np.abs(injections.power.real), np.isin(rows, sides.source), able))[-1]
    return grid.with_injections(slack=able & (rows == first))


class Transfer:
    """One case of a transfer, on a grid from `energised_from_source` in which both sides are live.

    `anchor` is a solution on the stable side, at the base load if that has one, and None if no load has.
    """

    def __init__(self, grid: Grid, sides: Sides, start: tuple[Array, Array]) -> None:
        self.grid, self.sides = grid, sides
        self.moving = np.isin(np.arange(len(grid.live_injections)), sides.source) & grid.live_injections
        self.rise, self.fall = self._weights(sides.rise), self._weights(sides.fall)
        self._rules = [self.rise] if np.array_equal(self.rise, self.fall) else [self.rise, self.fall]
        self.flows = [PowerFlow(grid, weights=weights) for weights in self._rules]
        self.per_load = np.array([node_power(grid, self._on_sink(unit)) for unit in (1 + 0j, 1j)])
        self._watched = self._with_leading_limits() if len(self._rules) > 1 else grid
        self._reactive = _ReactiveSupply(grid)
        tries = (self._first_solution(share * sides.base, start) for share in LIGHTER_LOADS)
        self.anchor = next((solution for solution in tries if solution is not None), None)

    def flow_for(self, supply: Array | float) -> PowerFlow:
        return self.flows[0 if supply >= 0 else -1]

    def node_power(self, load: complex) -> Array:
        change = load - self.sides.base
        return self.flows[0].power + change.real * self.per_load[0] + change.imag * self.per_load[1]

    def solve(self, load: complex, start: Solution, max_iterations: int = MAX_ITERATIONS) -> Solution | None:
        """By Newton's method, from the voltages of `start`."""
        power, flow = self.node_power(load), self.flow_for(start.supply + (load - start.load).real)
        found = flow.iterate(power, start.va, start.vm, max_iterations)
        if found is not None and self.flow_for(found[2][0]) is not flow:
            found = self.flow_for(found[2][0]).iterate(power, found[0], found[1], max_iterations)
        return None if found is None else Solution(np.asarray(load), found[0], found[1], found[2][0])

    def solve_many(self, loads: Array) -> Solution:
        """By the batch power flow, with NaN where a load has no solution."""
        assert self.anchor is not None
        sides, count = self.sides, len(loads)
        powers = self.grid.injections.power[sides.sink] + sides.sink_change(loads - sides.base)
        inputs = np.hstack([powers.real, powers.imag])
        va, vm, supply = np.empty((count, self.grid.size)), np.empty((count, self.grid.size)), np.empty(count)

        def solve(rule: int, chosen: Array) -> None:
            if chosen.any():
                found = self._batches[rule].solve(inputs[chosen])
                va[chosen], vm[chosen], supply[chosen] = found.va, found.vm, found.slack[:, 0]

        # Whether the source rises is known only after the losses, so a wrong guess is solved again.
        rising = (self.anchor.supply + (loads - self.anchor.load).real >= 0) | (len(self._rules) == 1)
        solve(0, rising)
        if len(self._rules) > 1:
            solve(1, ~rising)
            fell, rose = rising & (supply < 0), ~rising & ~(supply <= 0)
            solve(1, fell)
            solve(0, rose)
        return Solution(loads, va, vm, supply)

    def power(self, solution: Solution) -> Array:
        """The nominal power of each injection, without the Q that regulating units supply."""
        supply = np.asarray(solution.supply)[..., None]
        power = self.grid.injections.power + supply * np.where(supply >= 0, self.rise, self.fall)
        power[..., self.sides.sink] += self.sides.sink_change(solution.load - self.sides.base)
        return power

    def checks(self, solutions: Solution) -> list[Check]:
        """Every limit, for several solutions at once."""
        grid, voltage, power = self._watched, solutions.vm * np.exp(1j * solutions.va), self.power(solutions)
        self._reactive.fill_in(power, voltage)
        flow = end_power(grid, voltage, grid.branches.y_metered)
        return network_checks(grid, solutions.va, solutions.vm, flow) + unit_checks(grid, power, self.moving)

    def state(self, solution: Solution) -> State:
        grid = self.grid.with_injections(power=self.power(solution))
        return State(grid, solution.va, solution.vm, np.zeros(grid.size, dtype=np.int8))

    @cached_property
    def _batches(self) -> list[BatchPowerFlow]:
        assert self.anchor is not None
        sides, batches = self.sides, []
        grid = self.grid.with_injections(power=self.power(self.anchor._replace(supply=np.zeros(()))))
        rows, unit = np.tile(sides.sink, 2), np.repeat([1, 1j], len(sides.sink))
        for weights in self._rules:
            flow = PowerFlow(grid, weights=weights)
            batches.append(BatchPowerFlow(flow, flow.solve_from(self.anchor.va, self.anchor.vm), rows, unit))
        return batches

    def _first_solution(self, load: complex, start: tuple[Array, Array]) -> Solution | None:
        found = self.solve(load, Solution(np.asarray(self.sides.base), *start, np.zeros(())))
        if found is None:
            estimate = self.flows[0].estimate(self.node_power(load))
            found = self.solve(load, Solution(np.asarray(self.sides.base), *estimate, np.zeros(())))
        return found

    def _on_sink(self, change: complex) -> Array:
        power = np.zeros(len(self.moving), dtype=complex)
        power[self.sides.sink] = self.sides.sink_change(change)
        return power

    def _weights(self, given: Array) -> Array:
        """Per injection, with a sum of 1. Units that an outage has cut off hand their share to the others."""
        weights = np.zeros(len(self.moving))
        weights[self.sides.source] = given
        weights = weights * self.moving if weights[self.moving].any() else self.moving.astype(float)
        return weights / weights.sum()

    def _with_leading_limits(self) -> Grid:
        """Units that share by headroom reach their P limits together, so the one with most of it speaks for all.

        The others would mislead: one that starts at its maximum would seem to forbid any rise.
        """
        injections, rows = self.grid.injections, np.arange(len(self.moving))
        return self.grid.with_injections(
            max_p=np.where(rows == self.rise.argmax(), injections.max_p, np.inf),
            min_p=np.where(rows == self.fall.argmax(), injections.min_p, -np.inf),
        )


class _ReactiveSupply:
    """The Q of regulating units as `State.nominal_power` has it, for many solutions at once."""

    def __init__(self, grid: Grid) -> None:
        injections = grid.injections
        regulating = injections.regulates & grid.live_injections
        self.units = np.flatnonzero(regulating)
        self.nodes, self.unit_node = np.unique(injections.node[self.units], return_inverse=True)
        self.admittance = grid.topology.matrix(grid.admittance)[self.nodes]
        self.others = np.flatnonzero(grid.live_injections & ~regulating & np.isin(injections.node, self.nodes))
        vm = np.ones(grid.size)
        vm[injections.node[self.units]] = injections.vm[self.units]
        at_voltage = injections.at_voltage(np.full(len(regulating), 1j), vm).imag[self.others]
        self.to_nodes = at_voltage[:, None] * (injections.node[self.others, None] == self.nodes)
        idle = share_reactive(grid, regulating, np.zeros(grid.size), injections.min_q, injections.max_q)
        self.offset, self.part = idle[self.units], unit_parts(grid)[1][self.units]

    def fill_in(self, power: Array, voltage: Array) -> None:
        leaving = voltage[:, self.nodes] * (self.admittance @ voltage.T).T.conj()
        total = leaving.imag - power.imag[:, self.others] @ self.to_nodes
        power.imag[:, self.units] = self.offset + self.part * total[:, self.unit_node]
