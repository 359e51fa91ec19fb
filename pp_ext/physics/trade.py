"""The power flow of a wheeling trade: the seller is the only slack, and the buyer adds a load."""

from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid
from pp_ext.physics.host import frozen, with_rows
from pp_ext.physics.limits import Check, network_checks
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.state import State, end_power


def with_seller(host: State, bus: int, node: int, vm: float, max_p: float) -> Grid:
    """The host at its solved dispatch, with the seller as its last injection.

    Machines at the seller's node keep their P and Q, so the seller is booked with every change there.
    """
    grid = frozen(host)
    grid = grid.with_injections(regulates=grid.injections.regulates & (grid.injections.node != node))
    held = {"regulates": True, "slack": True, "vm": vm, "va": host.va[node]}
    return with_rows(grid, "seller", np.array([bus]), np.array([node]), max_p=max_p, **held)


class Outcome(NamedTuple):
    """For several trades: their limits and what the seller injects, NaN where the power flow has no solution."""

    checks: list[Check]
    seller_p: Array


class Trades:
    """Trades of the seller in a grid from `with_seller`. `idle` is the state with none, if there is one."""

    def __init__(self, grid: Grid, start: State) -> None:
        self.grid, self.flow = grid, PowerFlow(grid, enforce_q_lims=True)
        self.idle = self.flow.solve(start)
        injections = grid.injections
        self._seller = np.array([len(injections.node) - 1])
        self._at_seller = grid.branches.node == injections.node[-1]
        held = np.full(grid.size, injections.vm[-1])
        self._host_p = grid.sum_at_nodes(injections.at_voltage(injections.power, held).real)[injections.node[-1]]

    def outcome(self, nodes: Array, loads: Array) -> Outcome:
        """Of one trade for each of the buyers' `nodes`."""
        grid = self.grid
        va, vm = np.full((2, len(nodes), grid.size), np.nan)
        for trade, (node, load) in enumerate(zip(nodes.tolist(), loads.tolist(), strict=True)):
            if (solution := self._iterate(node, load)) is not None:
                va[trade], vm[trade] = solution[:2]
        flow = end_power(grid, vm * np.exp(1j * va), grid.branches.y_metered)
        seller_p = flow[:, self._at_seller].real.sum(axis=1) - self._host_p
        # Finite even where there is no cap, so that a grid with no limits at all still shows which trades diverged.
        cap = Check("max_p", self._seller, seller_p[:, None], np.minimum(grid.injections.max_p[-1:], 1e30))
        return Outcome([*network_checks(grid, va, vm, flow), cap], seller_p)

    def state(self, node: int, load: complex) -> State | None:
        """With the buyer as the last injection, after the seller."""
        if (solution := self._iterate(node, load)) is None:
            return None
        grid = with_rows(self.grid, "buyer", np.array([0]), np.array([node]), power=-load, sign=-1)
        return State(grid, solution[0], solution[1], solution[3])

    def _iterate(self, node: int, load: complex) -> tuple[Array, ...] | None:
        if self.idle is None:
            return None
        power = self.flow.power.copy()
        power[node, 0] -= load.real
        power[node, 1] -= load.imag
        return self.flow.iterate(power, self.idle.va, self.idle.vm)
