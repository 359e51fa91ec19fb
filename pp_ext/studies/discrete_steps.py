"""From continuous taps and shunt steps to positions that the equipment has."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid
from pp_ext.studies.optimum import Optimum


def round_steps(grid: Grid, optimum: Optimum, solve: Callable[[Grid, Optimum], Optimum]) -> Optimum:
    """Round every position and solve again. If that is infeasible, fix them one at a time, nearest to whole first.

    `solve` optimises a grid with narrowed ranges, starting from an earlier optimum.
    """
    low = np.ceil(np.concatenate([grid.taps.min_position, grid.steps.min_position]) - 1e-9)
    high = np.floor(np.concatenate([grid.taps.max_position, grid.steps.max_position]) + 1e-9)
    nearest = np.clip(np.round(_positions(optimum)), low, high)
    if (rounded := solve(_within(grid, optimum, nearest, nearest), optimum)).feasible:
        return rounded
    while (low < high).any():
        position = _positions(optimum)
        chosen = np.where(low < high, np.abs(position - np.round(position)), np.inf).argmin()
        candidates = np.arange(low[chosen], high[chosen] + 1)
        for candidate in candidates[np.argsort(np.abs(candidates - position[chosen]))[:2]]:
            low[chosen] = high[chosen] = candidate
            if (rounded := solve(_within(grid, optimum, low, high), optimum)).feasible:
                break
        else:
            break
        optimum = rounded
    return rounded


def _positions(optimum: Optimum) -> Array:
    return np.concatenate([optimum.state.grid.taps.position, optimum.state.grid.steps.position])


def _within(grid: Grid, start: Optimum, low: Array, high: Array) -> Grid:
    count, position = len(grid.taps.position), np.clip(_positions(start), low, high)
    grid = grid.with_taps(position[:count]).with_steps(position[count:])
    taps = replace(grid.taps, min_position=low[:count].copy(), max_position=high[:count].copy())
    return replace(
        grid, taps=taps, steps=replace(grid.steps, min_position=low[count:].copy(), max_position=high[count:].copy())
    )
