"""Dense convex quadratic programs, as least-distance problems (Lawson and Hanson)."""

import numpy as np
from scipy.optimize import nnls

from pp_ext.kernels.compiler import Array


def solve_qp(root: Array, gradient: Array, matrix: Array, room: Array, likely: Array) -> tuple[Array, Array] | None:
    """The d that minimises d' B d / 2 + gradient' d with `matrix` d <= `room`, and the rows' multipliers.

    `root` root' is the inverse of B. Rows outside the mask `likely` join only once a solution breaks them. Returns
    None if the rows conflict.
    """
    unconstrained = -root @ (root.T @ gradient)
    room, chosen = room - matrix @ unconstrained, likely.copy()
    step, multipliers = np.zeros(len(gradient)), np.zeros(len(room))
    while True:
        if chosen.any():
            if (solved := _least_distance(matrix[chosen] @ root, room[chosen])) is None:
                return None
            step, multipliers[chosen] = root @ solved[0], solved[1]
        if not (broken := (matrix @ step > room + 1e-11) & ~chosen).any():
            return unconstrained + step, multipliers
        chosen |= broken


def _least_distance(matrix: Array, room: Array) -> tuple[Array, Array] | None:
    """The shortest u with `matrix` u <= `room`, from the residual of a non-negative least-squares problem."""
    length = np.maximum(np.linalg.norm(matrix, axis=1), 1e-12)
    size = max(-(room / length).min(), 1e-12)
    system = -np.vstack([matrix.T, room / size]) / length
    if not np.isfinite(system).all():
        return None
    target = np.append(np.zeros(len(system) - 1), 1.0)
    try:
        weights = nnls(system, target, maxiter=10 * len(room) + 100)[0]
    except RuntimeError:
        return None
    residual = system @ weights - target
    if -residual[-1] < 1e-10:
        return None
    return -size * residual[:-1] / residual[-1], -size * weights / (length * residual[-1])
