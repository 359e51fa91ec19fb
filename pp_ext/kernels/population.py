"""Power flows that differ in their admittances and voltage set-points as well as in their injections."""

import numpy as np

from pp_ext.kernels.compiler import Array, kernel
from pp_ext.kernels.fill import Fill
from pp_ext.kernels.newton import Pattern, Sharing, newton, saturate

MAX_ITERATIONS = 12


@kernel
def solve_each(
    pattern: Pattern,
    fill: Fill,
    sharing: Sharing,
    admittance: Array,
    power: Array,
    free: Array,
    q_range: Array,
    tolerance: float,
    va: Array,
    vm: Array,
    supplied: Array,
) -> None:
    """Solve each scenario in place, from its own `va` and `vm`, which become NaN if it diverges.

    `admittance` has a row per scenario or one for all. A node whose Q leaves `q_range` gives up its voltage.
    `supplied[scenario, node]` is the P and Q that the node needs beyond its `power`.
    """
    slack, saturated = np.zeros(0), np.zeros(len(free), np.int8)
    for scenario in range(len(va)):
        own_admittance, own_power, own_free = (
            admittance[scenario % len(admittance)],
            power[scenario].copy(),
            free.copy(),
        )
        angle, magnitude, mismatch = va[scenario], vm[scenario], supplied[scenario]
        # Most switches show after a rough solve, so only the last one is taken to the full tolerance.
        for goal in (1e7 * tolerance, tolerance):
            while True:
                equations = (pattern, fill, own_admittance, own_power, own_free, sharing)
                if newton(*equations, angle, magnitude, slack, mismatch, goal, MAX_ITERATIONS) < 0:
                    for node in range(len(free)):
                        angle[node] = magnitude[node] = np.nan
                    break
                if not saturate(mismatch, q_range, goal, own_power, own_free, saturated):
                    break
        for node in range(len(free)):
            mismatch[node, 1] += own_power[node, 1] - power[scenario, node, 1]
