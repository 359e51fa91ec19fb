"""The constraint families of branches: current or apparent power, angle difference, and PQVSI."""

from collections.abc import Callable

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.network import Network
from pp_ext.optimize.problem import Solution
from pp_ext.optimize.terms import EndCone, Univariate
from pp_ext.physics.pqvsi import nose_coefficient, pqvsi, receiving_end
from pp_ext.physics.state import State

Prices = Callable[[Solution], dict[str, Array]]
"""Reads a family's savings per unit of wider limit from a solution, by family of `Check` and by position."""

_ROOT_2 = np.sqrt(2.0)


def limit_flows(network: Network, branches: Array | None = None) -> Prices:
    """|S| <= r, or |S| <= r V for a current, at both ends of all branches or of those in the mask.

    Written as sqrt(2 (|S|^2 + r^2)) <= r sqrt(2 (V^2 + 1)), the row is smooth at no flow, has slope 1 at the limit,
    and stays nearly linear far beyond it.
    """
    problem, grid, rated = network.problem, network.grid, network.grid.branches
    by_current = np.isinf(rated.max_s)
    rating = np.where(by_current[:, None], rated.max_loading[:, None] * rated.rated_current, rated.max_s[:, None])
    chosen = grid.live_branches if branches is None else grid.live_branches & branches
    branch, end = np.nonzero(np.isfinite(rating) & chosen[:, None])
    rating, current = rating[branch, end], by_current[branch]
    rows = problem.add_inequalities(-np.inf, np.where(current, 0.0, 2 * rating), near=0.1 * rating, price=1.0)
    problem.add_term(EndCone(rows, network.ends(branch, end, rated.y_metered), np.full(len(rows), _ROOT_2), rating))
    vm, gain = network.vm[rated.node[branch, end]], -_ROOT_2 * rating[current]

    def allowance(v: Array) -> tuple[Array, ...]:
        root = np.sqrt(v * v + 1)
        return gain * root, gain * v / root, gain / (root * root * root)

    problem.add_term(Univariate(rows[current], vm[current], allowance))

    def prices(solution: Solution) -> dict[str, Array]:
        v = solution.x[vm]
        per_limit = np.where(current, rated.rated_current[branch, end] * v**2 * np.sqrt(2 / (v**2 + 1)), 1.0)
        total = np.bincount(branch, solution.row_prices[rows] * per_limit, len(by_current))
        return {"max_s": total, "max_loading": total}

    return prices


def limit_angles(network: Network, branches: Array | None = None) -> Prices:
    """min_angle <= angle(from) - angle(to) <= max_angle, scaled by |y| so that the row weighs like a flow."""
    problem, grid, rated = network.problem, network.grid, network.grid.branches
    chosen = grid.live_branches if branches is None else grid.live_branches & branches
    branch = np.flatnonzero(chosen & (np.isfinite(rated.min_angle) | np.isfinite(rated.max_angle)))
    scale = np.clip(np.abs(rated.y_mutual[branch, 0]), 1.0, 1e3)
    low, high = rated.min_angle[branch], np.maximum(rated.max_angle[branch], rated.min_angle[branch] + 1e-7)
    near = 0.1 * np.minimum(np.abs(low), np.abs(high))
    rows = problem.add_inequalities(scale * low, scale * high, near=scale * near, price=1.0)
    problem.add_linear(rows[:, None], network.va[rated.node[branch]], scale[:, None] * np.array([1.0, -1.0]))

    def prices(solution: Solution) -> dict[str, Array]:
        total = np.bincount(branch, solution.row_prices[rows] * scale, len(chosen))
        return {"min_angle": np.maximum(-total, 0.0), "max_angle": np.maximum(total, 0.0)}

    return prices


def limit_pqvsi(network: Network, ends: Array) -> Prices:
    """PQVSI <= max_pqvsi, times |Vs|^2, for the receiving ends in the (branches, 2) mask of `watch_pqvsi`."""
    problem, grid = network.problem, network.grid
    branch, end = np.nonzero(ends & grid.live_branches[:, None])
    coefficient, limit = nose_coefficient(grid)[branch, end], grid.max_pqvsi
    rows = problem.add_inequalities(-np.inf, np.zeros(len(branch)), price=1.0)
    tilt = 2 * np.column_stack([-coefficient.real, coefficient.imag])
    cone = EndCone(
        rows, network.ends(branch, end, grid.branches.y_metered), 2 * np.abs(coefficient), np.array(1e-6), tilt
    )
    problem.add_term(cone)
    sending = network.end_vm[branch, 1 - end]
    problem.add_term(Univariate(rows, sending, lambda v: (-limit * v**2, -2 * limit * v, np.full(len(v), -2 * limit))))

    def prices(solution: Solution) -> dict[str, Array]:
        return {"max_pqvsi": np.bincount(branch, solution.row_prices[rows] * solution.x[sending] ** 2, len(ends))}

    return prices


def watch_pqvsi(state: State, watched: Array | None = None) -> Array:
    """The ends for `limit_pqvsi`: of the branches near the limit and of those `watched` before, the one that receives.

    The index jumps when a flow reverses, so directions are frozen for one solve and read again after it.
    """
    flow = state.metered_flow
    near = pqvsi(state.grid, state.vm, flow) > 0.7 * state.grid.max_pqvsi
    near |= False if watched is None else watched.any(axis=1)
    return near[:, None] & (receiving_end(flow)[:, None] == np.arange(2))
