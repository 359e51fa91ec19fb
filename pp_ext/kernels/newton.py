"""The polar Newton power flow, with one 2x2 Jacobian block per entry of the admittance matrix.

The mismatch at node i is

    F_i = V_i conj(sum_j Y_ij V_j) - (S0_i + S1_i |V_i| + S2_i |V_i|^2) - w_i slack,

where `power[i]` holds P0, Q0, P1, Q1, P2, Q2, generation positive. A held angle or magnitude turns its equation into
an identity row, so neither bus types nor outages change the pattern.
"""

from typing import NamedTuple

import numpy as np

from pp_ext.kernels.blocks import factor_lu, solve_lu
from pp_ext.kernels.compiler import Array, kernel
from pp_ext.kernels.fill import Fill

LARGEST_ANGLE_STEP = 1.5
LARGEST_VOLTAGE_STEP = 0.5


class Pattern(NamedTuple):
    """The admittance matrix by rows, and the block slot of each of its entries."""

    row_start: Array
    column: Array
    diagonal: Array
    slot: Array


class Sharing(NamedTuple):
    """A distributed slack: `weight` per node, and for each `island` the `reference` node, whose P balances too.

    With no references, the nodes that hold their angle take up the imbalance.
    """

    weight: Array
    island: Array
    reference: Array


@kernel
def fill_mismatch(pattern: Pattern, admittance: Array, voltage: Array, power: Array, mismatch: Array) -> None:
    """F without its slack term. `voltage[i]` is (Re V, Im V, |V|). Voltage and mismatch may be in lanes."""
    for node in range(len(pattern.diagonal)):
        real, imag, magnitude = voltage[node, 0], voltage[node, 1], voltage[node, 2]
        current_real = current_imag = 0.0 * magnitude
        for entry in range(pattern.row_start[node], pattern.row_start[node + 1]):
            other, y = pattern.column[entry], admittance[entry]
            current_real += y.real * voltage[other, 0] - y.imag * voltage[other, 1]
            current_imag += y.real * voltage[other, 1] + y.imag * voltage[other, 0]
        injected_p = power[node, 0] + magnitude * (power[node, 2] + magnitude * power[node, 4])
        injected_q = power[node, 1] + magnitude * (power[node, 3] + magnitude * power[node, 5])
        mismatch[node, 0] = real * current_real + imag * current_imag - injected_p
        mismatch[node, 1] = imag * current_real - real * current_imag - injected_q


@kernel
def fill_jacobian(pattern: Pattern, admittance: Array, voltage: Array, power: Array, jacobian: Array) -> None:
    """d(P, Q)_i / d(angle, |V|)_j for each entry of the pattern, by rows of the block.

    With T_ij = V_i conj(Y_ij V_j) and S_i = sum_j T_ij:
    dF_i/dangle_j = j (S_i [i = j] - T_ij) and dF_i/d|V_j| = (T_ij + S_i [i = j]) / |V_j| - (S1 + 2 S2 |V_i|) [i = j].
    """
    for node in range(len(pattern.diagonal)):
        own, magnitude = complex(voltage[node, 0], voltage[node, 1]), voltage[node, 2]
        total = 0j
        for entry in range(pattern.row_start[node], pattern.row_start[node + 1]):
            other = pattern.column[entry]
            term = own * (admittance[entry] * complex(voltage[other, 0], voltage[other, 1])).conjugate()
            total += term
            scale = 1.0 / voltage[other, 2]
            jacobian[entry, 0], jacobian[entry, 1] = term.imag, term.real * scale
            jacobian[entry, 2], jacobian[entry, 3] = -term.real, term.imag * scale
        entry = pattern.diagonal[node]
        jacobian[entry, 0] -= total.imag
        jacobian[entry, 1] += total.real / magnitude - power[node, 2] - 2.0 * magnitude * power[node, 4]
        jacobian[entry, 2] += total.real
        jacobian[entry, 3] += total.imag / magnitude - power[node, 3] - 2.0 * magnitude * power[node, 5]


@kernel
def factor_jacobian(pattern: Pattern, fill: Fill, jacobian: Array, free: Array, blocks: Array) -> None:
    """Factor the Jacobian, with an identity row wherever `free[i]` = (angle, magnitude) is 0 rather than 1."""
    for slot in range(len(blocks)):
        blocks[slot, 0] = blocks[slot, 1] = blocks[slot, 2] = blocks[slot, 3] = 0.0
    for node in range(len(pattern.diagonal)):
        angle_free, magnitude_free = free[node, 0], free[node, 1]
        for entry in range(pattern.row_start[node], pattern.row_start[node + 1]):
            slot = pattern.slot[entry]
            blocks[slot, 0], blocks[slot, 1] = jacobian[entry, 0] * angle_free, jacobian[entry, 1] * angle_free
            blocks[slot, 2], blocks[slot, 3] = jacobian[entry, 2] * magnitude_free, jacobian[entry, 3] * magnitude_free
        blocks[node, 0] += 1.0 - angle_free
        blocks[node, 3] += 1.0 - magnitude_free
    factor_lu(fill, blocks)


@kernel
def active_power_change(pattern: Pattern, jacobian: Array, node: int, step: Array) -> float:
    """The P row of `node` in the Jacobian, times a step that may be in lanes."""
    change = 0.0 * step[node, 0]
    for entry in range(pattern.row_start[node], pattern.row_start[node + 1]):
        other = pattern.column[entry]
        change += jacobian[entry, 0] * step[other, 0] + jacobian[entry, 1] * step[other, 1]
    return change


@kernel
def slack_response(fill: Fill, blocks: Array, free: Array, sharing: Sharing) -> Array:
    """How angles and magnitudes move per unit of distributed slack: J^-1 w."""
    response = np.zeros((len(free), 2))
    for node in range(len(free)):
        response[node, 0] = sharing.weight[node] * free[node, 0]
    solve_lu(fill, blocks, response)
    return response


@kernel
def newton(
    pattern: Pattern,
    fill: Fill,
    admittance: Array,
    power: Array,
    free: Array,
    sharing: Sharing,
    va: Array,
    vm: Array,
    slack: Array,
    mismatch: Array,
    tolerance: float,
    max_iterations: int,
) -> int:
    """Solve F = 0 for `va`, `vm` and `slack` in place. Returns the iterations taken, or -1 on divergence.

    On return `mismatch` holds F, which at a held node is what its regulating units supply.
    """
    size, islands = len(vm), len(sharing.reference)
    voltage, step = np.empty((size, 3)), np.empty((size, 2))
    jacobian, blocks = np.empty((len(admittance), 4)), np.empty((size + 2 * len(fill.row_of_entry), 4))
    slack_step = np.zeros(islands)
    for iteration in range(max_iterations + 1):
        for node in range(size):
            voltage[node, 0], voltage[node, 1] = vm[node] * np.cos(va[node]), vm[node] * np.sin(va[node])
            voltage[node, 2] = vm[node]
        fill_mismatch(pattern, admittance, voltage, power, mismatch)
        worst = total = 0.0
        for node in range(size):
            if islands:
                mismatch[node, 0] -= sharing.weight[node] * slack[sharing.island[node]]
            step[node, 0], step[node, 1] = -mismatch[node, 0] * free[node, 0], -mismatch[node, 1] * free[node, 1]
            worst = max(worst, abs(step[node, 0]), abs(step[node, 1]))
            total += step[node, 0] + step[node, 1]
        for reference in sharing.reference:
            worst = max(worst, abs(mismatch[reference, 0]))
        if not abs(total) < np.inf:
            break
        if worst < tolerance:
            return iteration
        if iteration == max_iterations:
            break

        fill_jacobian(pattern, admittance, voltage, power, jacobian)
        factor_jacobian(pattern, fill, jacobian, free, blocks)
        solve_lu(fill, blocks, step)
        if islands:  # the slack borders the Jacobian with a column, and the reference's P with a row
            response = slack_response(fill, blocks, free, sharing)
            for island in range(islands):
                reference = sharing.reference[island]
                remaining = mismatch[reference, 0] + active_power_change(pattern, jacobian, reference, step)
                supplied = sharing.weight[reference] - active_power_change(pattern, jacobian, reference, response)
                slack_step[island] = remaining / supplied
            for node in range(size):
                step[node, 0] += response[node, 0] * slack_step[sharing.island[node]]
                step[node, 1] += response[node, 1] * slack_step[sharing.island[node]]

        excess = 1.0  # a shortened step keeps a poor start from leaping to a low-voltage solution
        for node in range(size):
            angle, magnitude = abs(step[node, 0]), abs(step[node, 1]) / vm[node]
            excess = max(excess, angle / LARGEST_ANGLE_STEP, magnitude / LARGEST_VOLTAGE_STEP)
        if excess > 1e3:
            break
        for node in range(size):
            va[node] += step[node, 0] * free[node, 0] / excess
            vm[node] += step[node, 1] * free[node, 1] / excess
        for island in range(islands):
            slack[island] += slack_step[island] / excess
    return -1


@kernel
def saturate(mismatch: Array, q_range: Array, tolerance: float, power: Array, free: Array, saturated: Array) -> bool:
    """Turn each held node whose reactive supply is outside `q_range[i]` into a PQ node at that limit."""
    switched = False
    for node in range(len(free)):
        supplied, low, high = mismatch[node, 1], q_range[node, 0], q_range[node, 1]
        if free[node, 1] == 0.0 and not low - tolerance <= supplied <= high + tolerance:
            saturated[node] = 1 if supplied > high else -1
            power[node, 1] += high if supplied > high else low
            free[node, 1] = 1.0
            switched = True
    return switched
