"""The first limit met along each of several rays, by a bracketing search that advances them all together.

Each step goes to where the secant through the last two points says that the nearest limit lies. The secant of an
excess that rises and falls again overshoots it, so the search does not step over such a stretch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.physics.limits import TOLERANCE

Excess = Callable[[Array, Array], Array]
"""(rays, distances) to the excess of every limit, a row for each ray. A row with NaN has no power flow."""

COLLAPSE = -1
PRECISION = 1e-6  # in per unit, or relative beyond 1 pu
_NOISE = 5e-8  # what the power flow's tolerance can add to a quantity that rests on its limit
_SECANT_ROUNDS = 6  # inside a bracket; after that every other step bisects, which bounds the work


class Reach(NamedTuple):
    """Per ray: the last distance that holds every limit, and the column that breaks next, or `COLLAPSE`."""

    distance: Array
    column: Array


def first_limit(excess: Excess, at_start: Array, *, step: float = 0.1, precision: float = PRECISION) -> Reach:
    """Search from distance 0, where the limits hold with the excess `at_start`. Every ray must meet some limit.

    No step is longer than `step` or than the distance already covered.
    """
    count = len(at_start)
    allowed = np.minimum(np.maximum(at_start, 0.0) + _NOISE, TOLERANCE)
    low, high, column = np.zeros(count), np.full(count, np.inf), np.full(count, COLLAPSE)
    last, last_excess, aim = np.zeros(count), at_start - allowed, np.full(count, step / 100)
    rays, rounds = np.arange(count), np.zeros(count, dtype=int)
    while len(rays):
        distance = aim[rays]
        beyond = excess(rays, distance) - allowed[rays]
        worst = beyond.max(axis=1, initial=-np.inf)
        holds, solved = worst <= 0, ~np.isnan(worst)
        low[rays[holds]], high[rays[~holds]] = distance[holds], distance[~holds]
        column[rays[~solved]] = COLLAPSE

        with np.errstate(divide="ignore", invalid="ignore"):
            slope = (beyond - last_excess[rays]) / (distance - last[rays])[:, None]
            remaining = np.where(slope > 0, -beyond / slope, np.inf)
        if (broken := solved & ~holds).any():
            column[rays[broken]] = np.where(beyond > 0, np.minimum(remaining, 0.0), np.inf)[broken].argmin(axis=1)
        last[rays[solved]], last_excess[rays[solved]] = distance[solved], beyond[solved]

        lower, upper = low[rays], high[rays]
        width = precision * np.maximum(lower, 1.0)
        # The nudge lands the next point on the other side of a root that is already known, and so closes the bracket.
        secant = distance + remaining.min(axis=1, initial=np.inf) + np.where(holds, 0.4, -0.4) * width
        rounds[rays] += np.isfinite(upper)
        trusted = (lower < secant) & (secant < upper) & ((rounds[rays] <= _SECANT_ROUNDS) | (rounds[rays] % 2 == 0))
        onward = np.minimum(secant, lower + np.maximum(lower, step))
        aim[rays] = np.where(np.isinf(upper), onward, np.where(trusted, secant, (lower + upper) / 2))
        rays = rays[upper - lower > width]
    return Reach(low, column)
