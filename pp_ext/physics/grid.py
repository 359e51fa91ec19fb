"""The array model of a grid, in per unit and radians, with generation positive.

Every row of the net has its place, in service or not, so an outage changes values and never shapes. A missing limit
is infinite. `table` and `index` name the element that a row stands for.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pp_ext.kernels.compiler import Array
from pp_ext.physics.taps import Taps
from pp_ext.physics.topology import Topology, components


@dataclass(frozen=True, eq=False)
class Nodes:
    """Electrical nodes, in elimination order: fused buses, and the inner nodes of elements and open switches."""

    base_kv: Array
    is_bus: Array
    min_vm: Array
    max_vm: Array
    min_vm_bus: Array  # of the buses fused here, the one that sets the limit
    max_vm_bus: Array


@dataclass(frozen=True, eq=False)
class Branches:
    """Two-ports. Axis 1 is the end, from (or hv) first: I[end] = y_self[end] V[end] + y_mutual[end] V[other end]."""

    table: Array
    index: Array
    node: Array
    in_service: Array
    y_self: Array
    y_mutual: Array
    ratio: Array  # complex: V[from] / V[to] with no current
    charging: Array  # susceptance that shunts stand in for, and that counts in the branch's limits
    rated_current: Array  # per end, at 100 % loading
    rated_s: Array  # the net's own `max_s`, at 100 % loading
    max_loading: Array  # as a fraction; infinite where max_s is finite
    max_s: Array
    min_angle: Array
    max_angle: Array

    @property
    def y_metered(self) -> Array:
        """`y_self` as the limits see it."""
        return self.y_self + 1j * self.charging


@dataclass(frozen=True, eq=False)
class Injections:
    """Everything at a node, shunts included. A row injects P (zip_p . [1, V, V^2]) + j Q (zip_q . [1, V, V^2])."""

    table: Array
    index: Array
    node: Array
    in_service: Array
    power: Array  # complex and nominal, scaling included
    zip_p: Array
    zip_q: Array
    sign: Array  # -1 where the table counts consumption as positive
    scaling: Array
    regulates: Array  # holds its node at `vm`, whatever Q that takes
    slack: Array  # also holds its node at `va`, whatever P that takes
    vm: Array
    va: Array
    slack_weight: Array
    controllable: Array
    min_p: Array
    max_p: Array
    min_q: Array
    max_q: Array
    q_per_p: Array  # NaN unless a controllable row keeps its power factor

    def at_voltage(self, power: Array, vm: Array) -> Array:
        """What the rows inject at node voltages `vm`, given their nominal `power`."""
        powers = vm[self.node, None] ** np.arange(3)
        return power.real * (self.zip_p * powers).sum(axis=1) + 1j * power.imag * (self.zip_q * powers).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Links:
    """DC lines, as pairs of injections: P[sink] = -gain P[source] - loss."""

    source: Array
    sink: Array
    gain: Array
    loss: Array
    forward: Array  # whether that law is the one for power that enters at the source


@dataclass(frozen=True, eq=False)
class Steps:
    """Controllable shunts: the power of `injection` is `position * per_step`."""

    injection: Array
    per_step: Array
    position: Array
    min_position: Array
    max_position: Array


@dataclass(frozen=True, eq=False)
class Grid:
    base_mva: float
    f_hz: float
    bus_index: Array
    bus_node: Array
    nodes: Nodes
    branches: Branches
    injections: Injections
    links: Links
    taps: Taps
    steps: Steps
    topology: Topology
    max_pqvsi: float = np.inf

    @property
    def size(self) -> int:
        return len(self.nodes.base_kv)

    @cached_property
    def island(self) -> Array:
        """Each node's island, counted from 0, or -1 if no slack reaches it."""
        component = components(self.size, *self.branches.node[self.branches.in_service].T)
        slacks = self.injections.node[self.injections.slack & self.injections.in_service]
        supplied = np.unique(component[slacks])
        number = np.full(self.size, -1)
        number[supplied] = np.arange(len(supplied))
        return number[component]

    @cached_property
    def energised(self) -> Array:
        return self.island >= 0

    @cached_property
    def live_branches(self) -> Array:
        return self.branches.in_service & self.energised[self.branches.node[:, 0]]

    @cached_property
    def live_injections(self) -> Array:
        return self.injections.in_service & self.energised[self.injections.node]

    @cached_property
    def admittance(self) -> Array:
        """The branches' admittance matrix, as the values of `topology.pattern`."""
        live = self.live_branches[:, None]
        return self.topology.assemble(self.branches.y_self * live, self.branches.y_mutual * live)

    def sum_at_nodes(self, values: Array, rows: Array | None = None) -> Array:
        """Add up a real value per injection over the live rows, or over the mask `rows`."""
        rows = self.live_injections if rows is None else rows
        return np.bincount(self.injections.node[rows], values[rows], self.size).astype(float, copy=False)

    def without(self, branches: ArrayLike = (), injections: ArrayLike = ()) -> "Grid":
        """The grid after an outage of the rows at these positions."""
        branch_on, injection_on = self.branches.in_service.copy(), self.injections.in_service.copy()
        branch_on[np.asarray(branches, dtype=int)] = False
        injection_on[np.asarray(injections, dtype=int)] = False
        return replace(
            self,
            branches=replace(self.branches, in_service=branch_on),
            injections=replace(self.injections, in_service=injection_on),
        )

    def with_injections(self, **columns: Any) -> "Grid":
        changed = replace(self, injections=replace(self.injections, **columns))
        return changed if columns.keys() & {"node", "in_service", "slack"} else self._lend(changed, "admittance")

    def _lend(self, changed: "Grid", *more: str) -> "Grid":
        """Pass on what is already known of the islands, and `more`, to a grid that has the same."""
        for name in self.__dict__.keys() & {"island", "energised", "live_branches", "live_injections", *more}:
            changed.__dict__[name] = self.__dict__[name]
        return changed

    def with_taps(self, position: Array) -> "Grid":
        """The grid with its controllable taps moved. A winding at ratio t sees the voltage V / t.

        A leading axis of scenarios in `position` passes to the branches' admittances, for flows and limit checks.
        """
        taps, branches = self.taps, self.branches
        if not position.size:
            return self
        turns = np.ones(position.shape[:-1] + branches.node.shape, dtype=complex)
        turns[..., taps.branch, taps.end] = np.exp(taps.log_ratio(position)[0])
        moved = replace(
            branches,
            y_self=branches.y_self / np.abs(turns) ** 2,
            y_mutual=branches.y_mutual / (turns.conj() * turns[..., ::-1]),
            charging=branches.charging / np.abs(turns) ** 2,
            ratio=branches.ratio * turns[..., 0] / turns[..., 1],
        )
        return self._lend(replace(self, branches=moved, taps=replace(taps, position=position)))

    def with_steps(self, position: Array) -> "Grid":
        """The grid with its controllable shunts moved."""
        if not len(position):
            return self
        power = self.injections.power.copy()
        power[self.steps.injection] = position * self.steps.per_step
        return replace(self.with_injections(power=power), steps=replace(self.steps, position=position))
