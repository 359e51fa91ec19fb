"""Many power flows near one solved case: Newton steps on that case's factors, LANES scenarios per instruction."""

from typing import NamedTuple

import numpy as np

from pp_ext.kernels.blocks import solve_lu
from pp_ext.kernels.compiler import Array, kernel
from pp_ext.kernels.fill import Fill
from pp_ext.kernels.lanes import LANES, in_lanes, zeros_in_lanes
from pp_ext.kernels.newton import Pattern, Sharing, active_power_change, fill_mismatch

MAX_ITERATIONS = 30


class Anchor(NamedTuple):
    """The solved case, in the arrays of `newton`, with its Jacobian, factors and slack response."""

    admittance: Array
    power: Array
    free: Array
    voltage: Array
    slack: Array
    jacobian: Array
    blocks: Array
    response: Array


class Variation(NamedTuple):
    """Entry k adds `gain[k] * (inputs[:, source[k]] - origin[k])` to `power[node[k], part[k]]`."""

    source: Array
    node: Array
    part: Array
    gain: Array
    origin: Array


class Workspace(NamedTuple):
    voltage: Array
    added: Array
    step: Array
    slack: Array
    status: Array


def workspace(size: int, islands: int, variation: Variation) -> Workspace:
    parts = 6 if (variation.part > 1).any() else 2
    shapes = ((size, 3), (size, parts), (size, 2), (islands + 1, 3), (1, 2))
    return Workspace(*(zeros_in_lanes(*shape) for shape in shapes))


@kernel
def turn(voltage: Array, node: int, angle: float, rise: float) -> None:
    """Step a voltage by (1 + j a/2) / (1 - j a/2): of unit length, exp(j a) to second order, and free of sines."""
    half, real, imag, magnitude = 0.5 * angle, voltage[node, 0], voltage[node, 1], voltage[node, 2]
    scale = (magnitude + rise) / (magnitude * (1.0 + half * half))
    cosine, sine = (1.0 - half * half) * scale, 2.0 * half * scale
    voltage[node, 0], voltage[node, 1] = real * cosine - imag * sine, real * sine + imag * cosine
    voltage[node, 2] = magnitude + rise


@kernel
def chord(
    pattern: Pattern,
    fill: Fill,
    sharing: Sharing,
    anchor: Anchor,
    variation: Variation,
    inputs: Array,
    work: Workspace,
    tolerance: float,
    solved_voltage: Array,
    solved_slack: Array,
    converged: Array,
) -> None:
    """Solve each row of `inputs`. `solved_voltage` has shape (3, scenarios, nodes): Re V, Im V, |V|.

    A lane stops moving once it has converged, so its answer does not depend on its neighbours.
    """
    size, islands, free = len(anchor.free), len(sharing.reference), anchor.free
    voltage, added, step = in_lanes(work.voltage), in_lanes(work.added), in_lanes(work.step)
    slack, status = in_lanes(work.slack), in_lanes(work.status)  # (value, mismatch, step) and (error, moving)
    parts, first_error = work.added.shape[1], np.empty(LANES)
    for first in range(0, len(inputs), LANES):
        used = min(LANES, len(inputs) - first)
        for node in range(size):
            for part in range(3):
                voltage[node, part] = anchor.voltage[node, part]
            for part in range(parts):
                added[node, part] = 0.0
        for island in range(islands):
            slack[island, 0] = anchor.slack[island]
        for k in range(len(variation.source)):
            node, part, source = variation.node[k], variation.part[k], variation.source[k]
            for lane in range(used):
                work.added[node, part, lane] += variation.gain[k] * (inputs[first + lane, source] - variation.origin[k])

        status[0, 1] = 1.0
        for iteration in range(MAX_ITERATIONS + 1):
            fill_mismatch(pattern, anchor.admittance, voltage, anchor.power, step)
            error = 0.0 * status[0, 1]
            for island in range(islands):
                slack[island, 1] = step[sharing.reference[island], 0]
            for node in range(size):
                p, q = added[node, 0], added[node, 1]
                if parts > 2:
                    magnitude = voltage[node, 2]
                    p += magnitude * (added[node, 2] + magnitude * added[node, 4])
                    q += magnitude * (added[node, 3] + magnitude * added[node, 5])
                if islands:
                    island = sharing.island[node]
                    p += sharing.weight[node] * slack[island, 0]
                    if sharing.reference[island] == node:
                        slack[island, 1] -= p
                        error += slack[island, 1] * slack[island, 1]
                p, q = (p - step[node, 0]) * free[node, 0], (q - step[node, 1]) * free[node, 1]
                step[node, 0], step[node, 1] = p, q
                error += p * p + q * q
            status[0, 0] = error

            moving = 0
            for lane in range(used):
                norm = np.sqrt(work.status[0, 0, lane])
                if iteration == 0:
                    first_error[lane] = norm
                converged[first + lane] = norm < tolerance
                # A lane that falls behind this pace is solved sooner with a Jacobian of its own.
                if norm < tolerance or not norm < 4.0 * first_error[lane] * 0.6**iteration:
                    work.status[0, 1, lane] = 0.0
                moving += work.status[0, 1, lane] > 0.0
            if moving == 0 or iteration == MAX_ITERATIONS:
                break

            solve_lu(fill, anchor.blocks, step)
            for island in range(islands):
                reference = sharing.reference[island]
                remaining = slack[island, 1] + active_power_change(pattern, anchor.jacobian, reference, step)
                returned = active_power_change(pattern, anchor.jacobian, reference, anchor.response)
                slack[island, 2] = remaining / (sharing.weight[reference] - returned)
                slack[island, 0] += slack[island, 2] * status[0, 1]
            for node in range(size):
                angle, rise = step[node, 0], step[node, 1]
                if islands:
                    angle += anchor.response[node, 0] * slack[sharing.island[node], 2]
                    rise += anchor.response[node, 1] * slack[sharing.island[node], 2]
                turn(voltage, node, free[node, 0] * angle * status[0, 1], free[node, 1] * rise * status[0, 1])

        for node in range(size):
            for part in range(3):
                for lane in range(used):
                    solved_voltage[part, first + lane, node] = work.voltage[node, part, lane]
        for island in range(islands):
            for lane in range(used):
                solved_slack[first + lane, island] = work.slack[island, 0, lane]
