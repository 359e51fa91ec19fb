"""From continuous taps and shunt steps to positions that the equipment has."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pp_ext.errors import OptimizationNotConverged
from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid
from pp_ext.studies.optimum import Optimum

Solve = Callable[[Grid, Optimum], Optimum]
"""Optimises a grid with narrowed ranges, starting from an earlier optimum."""

_MOST_SECOND_TRIES = 6
_DOUBTFUL = 0.2  # of a step: a position that rounding moved further may be better off on its other side


def round_steps(grid: Grid, optimum: Optimum, solve: Solve, cost: Callable[[Optimum], float]) -> Optimum:
    """Round the positions, and try the most doubtful on their other side. `cost` is infinite if infeasible."""
    best, wanted = _rounded(grid, optimum, solve), _positions(optimum)
    if not best.feasible:
        return best
    error = np.clip(wanted, *_whole_range(grid)) - _positions(best)
    for chosen in np.argsort(-np.abs(error))[: min((np.abs(error) > _DOUBTFUL).sum(), _MOST_SECOND_TRIES)]:
        position = _positions(best)
        position[chosen] += np.sign(error[chosen])
        with suppress(OptimizationNotConverged):
            best = min(best, solve(_within(grid, best, position, position), best), key=cost)
    return best


def _whole_range(grid: Grid) -> tuple[Array, Array]:
    low = np.ceil(np.concatenate([grid.taps.min_position, grid.steps.min_position]) - 1e-9)
    return low, np.floor(np.concatenate([grid.taps.max_position, grid.steps.max_position]) + 1e-9)


def _rounded(grid: Grid, optimum: Optimum, solve: Solve) -> Optimum:
    """Round every position and solve again. If that is infeasible, fix them one at a time, nearest to whole first."""
    low, high = _whole_range(grid)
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
