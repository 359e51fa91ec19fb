"""What an optimiser may move, and where it starts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid
from pp_ext.physics.start import smooth_voltages
from pp_ext.physics.state import State


@dataclass(frozen=True, eq=False)
class Controls:
    """Masks over the injections: whose P and Q are variables, and who holds a node's magnitude and angle."""

    p: Array
    q: Array
    holds_vm: Array
    holds_va: Array
    taps_and_steps: bool = False

    @classmethod
    def of_power_flow(cls, grid: Grid) -> "Controls":
        """Every set-point stays: slack units supply the P and regulating units the Q."""
        slack, regulating = (
            grid.injections.slack & grid.live_injections,
            grid.injections.regulates & grid.live_injections,
        )
        return cls(slack, regulating, regulating, slack)

    @classmethod
    def of_dispatch(cls, grid: Grid) -> "Controls":
        """pandapower's rules. An ext_grid's `controllable` frees only its voltage, since its power always moves."""
        injections, live = grid.injections, grid.live_injections
        external, controllable = live & (injections.table == "ext_grid"), live & injections.controllable
        # One ext_grid sets each island's angle. A slack gen has no angle set-point, so it always stays at 0.
        holds_va = live & injections.slack & ~external
        island = grid.island[injections.node]
        candidates = np.flatnonzero(external & ~np.isin(island, island[holds_va]))
        holds_va[candidates[np.unique(island[candidates], return_index=True)[1]]] = True
        regulating = live & injections.regulates
        return cls(controllable | external, controllable | regulating, regulating & ~controllable, holds_va, True)

    def held(self, grid: Grid) -> tuple[Array, Array]:
        """Each node's held angle and magnitude, NaN where it is free."""
        injections = grid.injections
        va, vm = np.where(grid.energised, np.nan, 0.0), np.where(grid.energised, np.nan, 1.0)
        va[injections.node[self.holds_va][::-1]] = injections.va[self.holds_va][::-1]
        vm[injections.node[self.holds_vm]] = injections.vm[self.holds_vm]
        return va, vm


class Start(NamedTuple):
    """Voltages per node, and nominal powers per injection."""

    va: Array
    vm: Array
    power: Array

    @classmethod
    def at(cls, state: State) -> "Start":
        return cls(state.va, state.vm, state.nominal_power)

    @classmethod
    def central(cls, grid: Grid, controls: Controls) -> "Start":
        """Powers at mid-range, and voltages near mid-band that drive little current. It needs no power flow."""
        nodes, injections = grid.nodes, grid.injections
        held_va, held_vm = controls.held(grid)
        free = np.column_stack([np.isnan(held_va), np.isnan(held_vm)]).astype(float)
        banded = np.isfinite(nodes.min_vm) & (nodes.max_vm < 1.5)
        low, high = np.where(banded, nodes.min_vm, 0.5), np.where(banded, nodes.max_vm, 1.5)
        middle = np.where(banded, (low + high) / 2, np.clip(1.0, nodes.min_vm, nodes.max_vm))
        target, pull = np.where(free[:, 1], middle, held_vm), np.where(nodes.is_bus, 1.0, 1e-3)
        for _ in range(8):
            va, vm = smooth_voltages(grid, free, np.nan_to_num(held_va), target, pull)
            if not (stray := np.abs(vm - target) > 0.4 * (high - low)).any():
                break
            pull = np.where(stray, 4 * pull, pull)

        turnover = max(np.abs(injections.power[grid.live_injections]).sum(), 1.0)

        def mid_range(moves: Array, present: Array, low: Array, high: Array) -> Array:
            modest = high - low < 2 * turnover  # a wider range only says "unlimited"
            middle = (np.where(modest, low, 0.0) + np.where(modest, high, 0.0)) / 2
            return np.where(moves, np.where(modest, middle, np.clip(present, low, high)), present)

        p = mid_range(controls.p, injections.power.real, injections.min_p, injections.max_p)
        return cls(va, vm, p + 1j * mid_range(controls.q, injections.power.imag, injections.min_q, injections.max_q))
