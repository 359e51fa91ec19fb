"""One grid's power flow for many sets of injections."""

from typing import NamedTuple

import numpy as np

from pp_ext.kernels import chord
from pp_ext.kernels.compiler import Array
from pp_ext.kernels.newton import factor_jacobian, fill_jacobian, slack_response
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.state import State

TOLERANCE = 1e-8


class Solutions(NamedTuple):
    """A row per scenario, NaN where it diverged. `slack` is each island's distributed slack."""

    va: Array
    vm: Array
    slack: Array
    converged: Array


class BatchPowerFlow:
    """Input column k sets the nominal power of injection `rows[k]` to `input * unit[k]`, in P if `unit[k]` is real
    and in Q if it is imaginary.

    Scenarios start from `anchor`, a solution of `flow`, and step on its factors. Those that stall, and all of them
    when there is no anchor or Q limits are enforced, get Newton's method.
    """

    def __init__(self, flow: PowerFlow, anchor: State | None, rows: Array, unit: Array) -> None:
        grid, injections = flow.grid, flow.grid.injections
        self.flow, self.start = flow, None if anchor is None else (anchor.va, anchor.vm)
        reactive = np.imag(unit) != 0
        scale = np.where(reactive, np.imag(unit), np.real(unit))
        present = np.where(reactive, injections.power.imag[rows], injections.power.real[rows])
        shares = np.where(reactive[:, None], injections.zip_q[rows], injections.zip_p[rows])
        source, order = np.nonzero(shares * (scale * grid.live_injections[rows])[:, None])
        indices = (source, injections.node[rows[source]], 2 * order + reactive[source])
        gain, origin = shares[source, order] * scale[source], present[source] / scale[source]
        column, node, part = (index.astype(np.uint32) for index in indices)
        self.variation = chord.Variation(column, node, part, gain, origin)
        self.anchor = None if anchor is None or flow.q_range is not None else factored(flow, anchor)

    def solve(self, inputs: Array) -> Solutions:
        flow, grid, count = self.flow, self.flow.grid, len(inputs)
        islands = len(flow.sharing.reference)
        voltage, slack = np.zeros((3, count, grid.size)), np.zeros((count, islands))
        converged = np.zeros(count, dtype=bool)
        if self.anchor is not None:
            work = chord.workspace(grid.size, islands, self.variation)
            equations = (grid.topology.pattern, grid.topology.fill, flow.sharing, self.anchor, self.variation)
            tolerance = max(TOLERANCE, 10 * flow.tolerance)
            chord.chord(*equations, np.ascontiguousarray(inputs), work, tolerance, voltage, slack, converged)
        va, vm = np.arctan2(voltage[1], voltage[0]), voltage[2]
        for scenario in np.flatnonzero(~converged):
            solution = self._newton(inputs[scenario])
            converged[scenario] = solution is not None
            va[scenario], vm[scenario], slack[scenario] = (np.nan,) * 3 if solution is None else solution[:3]
        return Solutions(va, vm, slack, converged)

    def _newton(self, inputs: Array) -> tuple[Array, ...] | None:
        variation, power = self.variation, self.flow.power.copy()
        added = variation.gain * (inputs[variation.source] - variation.origin)
        np.add.at(power, (variation.node, variation.part), added)
        start = self.start or self.flow.estimate(power)
        return self.flow.iterate(power, *start)


def factored(flow: PowerFlow, state: State) -> chord.Anchor:
    grid, topology = flow.grid, flow.grid.topology
    voltage = np.column_stack([state.voltage.real, state.voltage.imag, state.vm])
    jacobian, blocks = np.empty((len(topology.row), 4)), topology.empty_blocks()
    fill_jacobian(topology.pattern, grid.admittance, voltage, flow.power, jacobian)
    factor_jacobian(topology.pattern, topology.fill, jacobian, flow.free, blocks)
    slack, response = np.zeros(len(flow.sharing.reference)), np.zeros((grid.size, 2))
    if state.shared is not None:
        response = slack_response(topology.fill, blocks, flow.free, flow.sharing)
        island = flow.sharing.island
        slack = np.bincount(island, grid.sum_at_nodes(state.shared)) / np.bincount(island, flow.sharing.weight)
    return chord.Anchor(grid.admittance, flow.power, flow.free, voltage, slack, jacobian, blocks, response)
