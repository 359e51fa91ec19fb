"""A solved operating point, and all that follows from its voltages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid

_UNLIMITED_MVAR = 1e9  # pandapower's stand-in for a missing limit, which decides how units share a bus


def end_power(grid: Grid, voltage: Array, y_self: Array) -> Array:
    """S into each branch at both ends, shape (..., branches, 2), for complex node voltages of shape (..., nodes)."""
    near = voltage[..., grid.branches.node]
    current = y_self * near + grid.branches.y_mutual * near[..., ::-1]
    return near * current.conj() * grid.live_branches[:, None]


def share_reactive(grid: Grid, rows: Array, total: Array, min_q: Array, max_q: Array) -> Array:
    """Split each node's `total` Q over the masked `rows` so that all stand equally far into their ranges."""
    unlimited, node = _UNLIMITED_MVAR / grid.base_mva, grid.injections.node
    low, high = np.maximum(min_q, -unlimited), np.minimum(max_q, unlimited)
    middle, span = (low + high) / 2, high - low
    count, spans = (grid.sum_at_nodes(values, rows)[node] for values in (np.ones(len(node)), span))
    part = np.where(spans > 0, span / np.where(spans > 0, spans, 1.0), 1 / np.maximum(count, 1))
    return np.where(count > 1, middle + part * (total - grid.sum_at_nodes(middle, rows))[node], total[node])


def unit_parts(grid: Grid) -> tuple[Array, Array]:
    """The part that each injection takes of a change in the P, and in the Q, that its node must supply."""
    injections, node = grid.injections, grid.injections.node
    slack, regulating = injections.slack & grid.live_injections, injections.regulates & grid.live_injections
    weight = np.where(grid.sum_at_nodes(injections.slack_weight, slack)[node] > 0, injections.slack_weight, 1.0)
    p_part = np.divide(weight, grid.sum_at_nodes(weight, slack)[node], out=np.zeros(len(node)), where=slack)
    idle, busy = (
        share_reactive(grid, regulating, np.full(grid.size, total), injections.min_q, injections.max_q)
        for total in (0.0, 1.0)
    )
    return p_part, (busy - idle) * regulating


@dataclass(frozen=True, eq=False)
class State:
    """Nodes that are not energised keep a placeholder of 1 pu."""

    grid: Grid
    va: Array
    vm: Array
    saturated: Array  # per node: 1 or -1 where its units left their voltage for the upper or lower Q limit
    shared: Array | None = None  # per injection: its part of a distributed slack
    dispatched: bool = False  # the grid's `power` comes from an optimiser, which has split each node's P and Q

    @cached_property
    def voltage(self) -> Array:
        return self.vm * np.exp(1j * self.va)

    @cached_property
    def flow(self) -> Array:
        """S into each branch at both ends."""
        return end_power(self.grid, self.voltage, self.grid.branches.y_self)

    @cached_property
    def metered_flow(self) -> Array:
        """`flow` as the limits see it."""
        branches = self.grid.branches
        return self.flow - 1j * branches.charging * self.vm[branches.node] ** 2 * self.grid.live_branches[:, None]

    @cached_property
    def nominal_power(self) -> Array:
        """Each injection's power before voltage dependence, with what slack and regulating units supply."""
        grid, injections = self.grid, self.grid.injections
        live, node = grid.live_injections, injections.node
        power = (injections.power if self.shared is None else injections.power + self.shared) * live
        missing = np.zeros(grid.size, dtype=complex)
        np.add.at(missing, grid.branches.node.ravel(), self.flow.ravel())
        np.subtract.at(missing, node, injections.at_voltage(power, self.vm))

        slack, regulating = injections.slack & live, injections.regulates & live
        weighted = grid.sum_at_nodes(injections.slack_weight, slack)[node] > 0
        weight = np.where(weighted, injections.slack_weight, 1.0)
        alone = slack & ~weighted  # with no weights, slack units split the whole, not the change
        if not self.dispatched and alone.any():
            missing += grid.sum_at_nodes(power.real, alone)
            power.real[alone] = 0.0
        power.real[slack] += (missing.real[node] * weight)[slack] / grid.sum_at_nodes(weight, slack)[node[slack]]

        if self.dispatched:
            count = grid.sum_at_nodes(np.ones(len(node)), regulating)
            power.imag[regulating] += missing.imag[node[regulating]] / count[node[regulating]]
        else:
            total = missing.imag + grid.sum_at_nodes(power.imag, regulating)
            shares = share_reactive(grid, regulating, total, injections.min_q, injections.max_q)
            power.imag[regulating] = shares[regulating]
        return power

    @cached_property
    def power(self) -> Array:
        """What each injection really injects."""
        return self.grid.injections.at_voltage(self.nominal_power, self.vm)
