"""PQVSI: a branch's flow as a fraction of the flow at its own nose, at the same angle and sending voltage.

A two-port has Vs = A Vr + B Ir, with A = -y_self / y_mutual and B = -1 / y_mutual at its receiving end. With
A conj(B) = u + jw, and S = P + jQ flowing into the branch at that end (Charoenphan, 2009),

    PQVSI = 2 (w Q - u P + |A| |B| |S|) / |Vs|^2.
"""

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid

SAME_POWER = 1e-7


def nose_coefficient(grid: Grid) -> Array:
    """A conj(B) for each end of each branch, taken as the receiving one."""
    mutual = np.abs(grid.branches.y_mutual) ** 2
    return np.divide(grid.branches.y_metered, mutual, out=np.zeros(mutual.shape, dtype=complex), where=mutual > 0)


def receiving_end(flow: Array) -> Array:
    """0 or 1 for each branch: the end at which active power leaves it, or at which less of it enters.

    Where both ends see the same active power, as on a lossless branch that carries none, reactive power decides.
    """
    surplus = flow[..., 0] - flow[..., 1]
    return (np.where(np.abs(surplus.real) > SAME_POWER, surplus.real, surplus.imag) >= 0).astype(np.int64)


def pqvsi(grid: Grid, vm: Array, flow: Array) -> Array:
    """The index of each branch, from magnitudes (..., nodes) and metered flows (..., branches, 2)."""
    coefficient, sending = nose_coefficient(grid), vm[..., grid.branches.node[:, ::-1]]
    by_end = 2 * (np.abs(coefficient) * np.abs(flow) - (coefficient * flow).real) / sending**2
    return np.where(receiving_end(flow) == 1, by_end[..., 1], by_end[..., 0])
