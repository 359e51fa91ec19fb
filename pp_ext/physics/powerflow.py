"""The power flow of a grid, set up once and solved for any injections."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.kernels.newton import Sharing, newton, saturate
from pp_ext.physics.grid import Grid
from pp_ext.physics.start import smooth_voltages
from pp_ext.physics.state import State

MAX_ITERATIONS = 30
_NO_SHARING = Sharing(np.empty(0), np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64))


def injection_power(grid: Grid, power: Array) -> Array:
    """The kernel's (P0, Q0, P1, Q1, P2, Q2) per injection, for its nominal power.

    The Q of regulating units is left out: it is a result.
    """
    injections, live = grid.injections, grid.live_injections
    parts = np.empty((len(power), 6))
    parts[:, 0::2] = (power.real * live)[:, None] * injections.zip_p
    parts[:, 1::2] = (power.imag * (live & ~injections.regulates))[:, None] * injections.zip_q
    return parts


def node_power(grid: Grid, power: Array) -> Array:
    """`injection_power`, added up per node."""
    targets = 6 * grid.injections.node[:, None] + np.arange(6)
    return np.bincount(targets.ravel(), injection_power(grid, power).ravel(), 6 * grid.size).reshape(-1, 6)


class PowerFlow:
    """With `weights` per injection, each island's imbalance is shared by them and its first slack holds the angle."""

    def __init__(
        self, grid: Grid, *, enforce_q_lims: bool = False, weights: Array | None = None, tolerance: float = 1e-10
    ) -> None:
        injections, live = grid.injections, grid.live_injections
        regulating, slack = injections.regulates & live, np.flatnonzero(injections.slack & live)
        self.grid, self.weights, self.sharing = grid, weights, _NO_SHARING
        # Rounding alone leaves a mismatch in proportion to the largest admittance.
        self.tolerance = max(tolerance, 2e-15 * np.abs(grid.admittance).max(initial=0.0))
        if weights is not None:
            slack = slack[np.unique(grid.island[injections.node[slack]], return_index=True)[1]]
            self.sharing = Sharing(grid.sum_at_nodes(weights), np.maximum(grid.island, 0), injections.node[slack])

        self.power = node_power(grid, injections.power)
        self.free = np.repeat(grid.energised[:, None], 2, axis=1).astype(float)
        self.free[injections.node[slack], 0] = self.free[injections.node[regulating], 1] = 0.0
        self.held_va, self.held_vm = np.zeros(grid.size), np.ones(grid.size)
        self.held_va[injections.node[slack[::-1]]] = injections.va[slack[::-1]]  # an ext_grid comes first, and wins
        self.held_vm[injections.node[regulating]] = injections.vm[regulating]

        self.q_range: Array | None = None
        if enforce_q_lims:
            limits = (injections.min_q, injections.max_q)
            self.q_range = np.column_stack([grid.sum_at_nodes(limit, regulating) for limit in limits])
            self.q_range[injections.node[injections.slack & live]] = -np.inf, np.inf

    def solve(self, start: State | tuple[Array, Array] | None = None) -> State | None:
        """The solution, or None. `start`, a state or (va, vm), is tried first, and then starts of our own."""
        for va, vm in self._starts(start):
            if (state := self.solve_from(va, vm)) is not None:
                return state
        return None

    def solve_from(self, va: Array, vm: Array, max_iterations: int = MAX_ITERATIONS) -> State | None:
        """One attempt from these voltages."""
        solution = self.iterate(self.power, va, vm, max_iterations)
        if solution is None:
            return None
        va, vm, slack, saturated = solution
        shared = None if self.weights is None else self.weights * slack[self.sharing.island[self.grid.injections.node]]
        return State(self.grid, va, vm, saturated, shared)

    def iterate(
        self, power: Array, va: Array, vm: Array, max_iterations: int = MAX_ITERATIONS
    ) -> tuple[Array, Array, Array, Array] | None:
        """`va`, `vm`, each island's distributed slack and `saturated`, for any `node_power`; None on divergence.

        All units that pass a Q limit switch together and stay there, as in pandapower.
        """
        grid, free = self.grid, self.free
        va, vm = np.where(free[:, 0], va, self.held_va), np.where(free[:, 1], vm, self.held_vm)
        slack, saturated = np.zeros(len(self.sharing.reference)), np.zeros(grid.size, dtype=np.int8)
        mismatch = np.empty((grid.size, 2))
        if self.q_range is not None:
            power, free = power.copy(), free.copy()
        equations = (grid.topology.pattern, grid.topology.fill, grid.admittance, power, free, self.sharing)
        while newton(*equations, va, vm, slack, mismatch, self.tolerance, max_iterations) >= 0:
            if self.q_range is None or not saturate(mismatch, self.q_range, self.tolerance, power, free, saturated):
                return va, vm, slack, saturated
        return None

    def estimate(self, power: Array) -> tuple[Array, Array]:
        """`va` from a DC power flow, and `vm` between the set-points."""
        return smooth_voltages(self.grid, self.free, self.held_va, self.held_vm, p=power[:, 0::2].sum(axis=1))

    def _starts(self, given: State | tuple[Array, Array] | None) -> Iterator[tuple[Array, Array]]:
        if given is not None:
            yield (given.va, given.vm) if isinstance(given, State) else given
        grid = self.grid
        yield self.estimate(self.power)
        # A DC power flow sends the losses of a large grid through the slack's few branches. A start with the
        # imbalance spread over all generation avoids that.
        unloaded = smooth_voltages(grid, self.free, self.held_va, self.held_vm)
        if self.weights is None:
            injections = grid.injections
            weights = np.abs(injections.power.real) * injections.regulates + 1e-6 * injections.slack
            if (spread := PowerFlow(grid, weights=weights).solve_from(*unloaded)) is not None:
                yield spread.va, spread.vm
        yield unloaded


def solve_dispatch(grid: Grid, va: Array, vm: Array) -> State | None:
    """The exact power flow of set-points that an optimiser chose, from the voltages that it found."""
    state = PowerFlow(grid, tolerance=1e-8).solve_from(va, vm)
    return None if state is None else replace(state, dispatched=True)
