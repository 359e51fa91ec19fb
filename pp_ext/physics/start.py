"""Starting voltages that respect ratios and phase shifts, for the power flow and the optimisers."""

import numpy as np

from pp_ext.kernels.blocks import solve_lu
from pp_ext.kernels.compiler import Array
from pp_ext.kernels.newton import factor_jacobian
from pp_ext.physics.grid import Grid


def smooth_voltages(
    grid: Grid, free: Array, va: Array, vm: Array, pull: Array | float = 0.0, p: Array | float = 0.0
) -> tuple[Array, Array]:
    """The `va` and `vm` that drive the least current, where `free[i]` = (angle, magnitude) lets them move.

    With u = ln V they minimise sum |y| (angle difference - shift)^2 / 2 - p . angle, which is a DC power flow with
    injections `p`, and sum |y| (u_from - u_to - ln ratio)^2 + pull (u - ln vm)^2.
    """
    topology, branches = grid.topology, grid.branches
    weight = np.abs(branches.y_mutual[:, 0]) * grid.live_branches
    both_ends = np.column_stack([weight, weight])
    matrix = np.zeros((len(topology.row), 4))
    matrix[:, 0] = matrix[:, 3] = topology.assemble(both_ends, -both_ends)
    matrix[topology.pattern.diagonal, 3] += pull
    offset = weight * np.log(branches.ratio)
    drive = np.zeros(grid.size, dtype=complex)
    np.add.at(drive, branches.node[:, 0], offset)
    np.add.at(drive, branches.node[:, 1], -offset)

    held = np.column_stack([va, np.log(vm)])
    solution = np.where(free > 0, np.column_stack([drive.imag + p, drive.real + pull * held[:, 1]]), held)
    blocks = topology.empty_blocks()
    factor_jacobian(topology.pattern, topology.fill, matrix, free, blocks)
    solve_lu(topology.fill, blocks, solution)
    return np.where(free[:, 0] > 0, solution[:, 0], va), np.where(free[:, 1] > 0, np.exp(solution[:, 1]), vm)
