"""What a screen reads from many solved cases, in one pass each. Cases lie along the last axis."""

from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array, kernel


class Circuits(NamedTuple):
    """Per branch and end. `nose` is the A conj(B) of `physics.pqvsi`, and `per_current` one over the rated current."""

    node: Array
    y_self: Array
    y_mutual: Array
    nose: Array
    per_current: Array


@kernel
def _end_power(y_self: complex, y_mutual: complex, magnitude: float, real: float, imag: float) -> tuple[float, float]:
    """P and Q into an end, where real + j imag is its voltage times the conjugate of the other's."""
    square = magnitude * magnitude
    return (
        y_self.real * square + y_mutual.real * real + y_mutual.imag * imag,
        y_mutual.real * imag - y_mutual.imag * real - y_self.imag * square,
    )


@kernel
def measure_branches(circuits: Circuits, voltage: Array, same_power: float, measures: Array) -> None:
    """From `voltage` (Re V, Im V, |V|), fill `measures` with each branch's larger |S|, its loading and its PQVSI.

    These are the values of `physics.limits.network_checks`, without the cost of storing the flows.
    """
    for branch in range(len(circuits.node)):
        first, second = circuits.node[branch, 0], circuits.node[branch, 1]
        y_first, y_second = circuits.y_self[branch, 0], circuits.y_self[branch, 1]
        y_forth, y_back = circuits.y_mutual[branch, 0], circuits.y_mutual[branch, 1]
        nose_first, nose_second = circuits.nose[branch, 0], circuits.nose[branch, 1]
        size_first, size_second = abs(nose_first), abs(nose_second)
        per_first, per_second = circuits.per_current[branch, 0], circuits.per_current[branch, 1]
        for case in range(voltage.shape[2]):
            real = (
                voltage[0, first, case] * voltage[0, second, case] + voltage[1, first, case] * voltage[1, second, case]
            )
            imag = (
                voltage[1, first, case] * voltage[0, second, case] - voltage[0, first, case] * voltage[1, second, case]
            )
            vm_first, vm_second = voltage[2, first, case], voltage[2, second, case]
            p_first, q_first = _end_power(y_first, y_forth, vm_first, real, imag)
            p_second, q_second = _end_power(y_second, y_back, vm_second, real, -imag)
            s_first = np.sqrt(p_first * p_first + q_first * q_first)
            s_second = np.sqrt(p_second * p_second + q_second * q_second)
            both = 1.0 / (vm_first * vm_second)
            over_first, over_second = vm_second * both, vm_first * both
            at_first = (size_first * s_first - nose_first.real * p_first + nose_first.imag * q_first) * over_second**2
            at_second = (
                size_second * s_second - nose_second.real * p_second + nose_second.imag * q_second
            ) * over_first**2
            surplus = p_first - p_second if abs(p_first - p_second) > same_power else q_first - q_second
            load_first, load_second = s_first * over_first * per_first, s_second * over_second * per_second
            measures[0, branch, case] = s_first if s_first > s_second else s_second
            measures[1, branch, case] = load_first if load_first > load_second else load_second
            measures[2, branch, case] = 2.0 * (at_second if surplus >= 0.0 else at_first)


@kernel
def largest(values: Array, live: Array, rows: Array, origin: Array, gain: Array) -> tuple[Array, Array]:
    """For each case the largest `gain[k] * (values[rows[k]] - origin[k])` among the live rows, and its k, or -1."""
    found, where = np.full(values.shape[1], -np.inf), np.full(values.shape[1], -1)
    for k in range(len(rows)):
        row, zero, factor = rows[k], origin[k], gain[k]
        for case in range(values.shape[1]):
            value = factor * (values[row, case] - zero)
            is_larger = live[row, case] & (value > found[case])
            found[case] = value if is_larger else found[case]
            where[case] = k if is_larger else where[case]
    return found, where


@kernel
def count_beyond(values: Array, live: Array, rows: Array, limit: Array, side: float, tolerance: float) -> Array:
    """For each case, how many live `values[rows[k]]` lie over `tolerance` beyond `limit[k]`, on the `side` 1 or -1."""
    count = np.zeros(values.shape[1], np.int64)
    for k in range(len(rows)):
        row, bound = rows[k], limit[k]
        for case in range(values.shape[1]):
            count[case] += live[row, case] & (side * (values[row, case] - bound) > tolerance)
    return count
