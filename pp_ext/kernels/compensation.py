"""Power flows after outages, on the factors of the intact grid, LANES outages per instruction.

An outage changes only the Jacobian rows T of the nodes that it touches. With J the intact Jacobian, J' the new one and
Z = J^-1 restricted to the columns T, every x = J^-1 r + Z c meets the other rows of J' x = r, and

    c = (J'_T Z)^-1 (r_T - J'_T J^-1 r)

meets those too. A part that is cut off is pinned at its touched nodes and has no mismatch, so it stays still.
"""

import math
from typing import NamedTuple

import numpy as np

from pp_ext.kernels.blocks import solve_lu
from pp_ext.kernels.chord import MAX_ITERATIONS, Anchor, turn
from pp_ext.kernels.compiler import Array, kernel
from pp_ext.kernels.fill import Fill
from pp_ext.kernels.lanes import LANES, in_lanes
from pp_ext.kernels.newton import Pattern, fill_mismatch


class Terms(NamedTuple):
    """What an outage can take from a node's mismatch: V conj(y_self V + y_mutual V[other]) - `power`(|V|).

    `gradient` is that of P and Q at the anchor, by (angle, other angle, magnitude, other magnitude).
    """

    node: Array
    other: Array
    y_self: Array
    y_mutual: Array
    power: Array
    gradient: Array


class Losses(NamedTuple):
    """Outage k loses `term[start[k]:start[k + 1]]`, which are sorted by node. `place` numbers those nodes from 0, and
    `touched[k]` lists them, padded with -1. `free[k]` is as in `newton`."""

    start: Array
    term: Array
    place: Array
    touched: Array
    free: Array


class Workspace(NamedTuple):
    voltage: Array
    free: Array
    mismatch: Array
    step: Array
    status: Array
    amount: Array
    response: Array


def workspace(size: int, most_touched: int, *results: tuple[int, ...]) -> tuple[Workspace, list[Array]]:
    """Scratch for the kernel, and empty arrays of the shapes `results`.

    All lie in one block, which the allocator keeps for the next chunk. Several would be handed back to the system
    each time, and faulting them in again costs a third as much as the power flows.
    """
    rank = 2 * most_touched
    scratch = ((size, 3), (size, 2), (size, 2), (size, 2), (1, 2), (rank, 1), (rank, size, 2))
    shapes = [*((*shape, LANES) for shape in scratch), *results]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    block = np.empty(ends[-1] + LANES)
    aligned = block[-block.ctypes.data % (8 * LANES) // 8 :]
    arrays = [part.reshape(shape) for part, shape in zip(np.split(aligned, ends), shapes, strict=False)]
    return Workspace(*arrays[: len(scratch)]), arrays[len(scratch) :]


@kernel
def _touched_rows(
    pattern: Pattern, jacobian: Array, terms: Terms, losses: Losses, outage: int, x: Array, lane: int, product: Array
) -> None:
    """product = J'_T x, for the x in one lane."""
    for place, node in enumerate(losses.touched[outage]):
        if node >= 0:
            p = q = 0.0
            for entry in range(pattern.row_start[node], pattern.row_start[node + 1]):
                angle, rise = x[pattern.column[entry], 0, lane], x[pattern.column[entry], 1, lane]
                p += jacobian[entry, 0] * angle + jacobian[entry, 1] * rise
                q += jacobian[entry, 2] * angle + jacobian[entry, 3] * rise
            product[2 * place], product[2 * place + 1] = p, q
    for k in range(losses.start[outage], losses.start[outage + 1]):
        term = losses.term[k]
        node, other = terms.node[term], terms.other[term]
        for part in range(2):
            row = 2 * losses.place[k] + part
            for kind in range(2):
                product[row] -= terms.gradient[term, part, 2 * kind] * x[node, kind, lane]
                product[row] -= terms.gradient[term, part, 2 * kind + 1] * x[other, kind, lane]
            if not losses.free[outage, node, part]:
                product[row] = x[node, part, lane]


@kernel
def _invert(matrix: Array, rank: int) -> None:
    """Gauss-Jordan elimination with row pivoting turns [A, anything] into [I, A^-1]."""
    for row in range(rank):
        for column in range(rank):
            matrix[row, rank + column] = row == column
    for pivot in range(rank):
        best = pivot
        for row in range(pivot + 1, rank):
            if abs(matrix[row, pivot]) > abs(matrix[best, pivot]):
                best = row
        scale = 1.0 / matrix[best, pivot]
        for column in range(2 * rank):
            value = matrix[best, column] * scale
            matrix[best, column] = matrix[pivot, column]
            matrix[pivot, column] = value
        for row in range(rank):
            factor = matrix[row, pivot] * (row != pivot)
            for column in range(2 * rank):
                matrix[row, column] -= factor * matrix[pivot, column]


@kernel
def _remove_terms(terms: Terms, losses: Losses, outage: int, voltage: Array, lane: int, mismatch: Array) -> None:
    for k in range(losses.start[outage], losses.start[outage + 1]):
        term = losses.term[k]
        node, other, power = terms.node[term], terms.other[term], terms.power[term]
        near = complex(voltage[node, 0, lane], voltage[node, 1, lane])
        far, magnitude = complex(voltage[other, 0, lane], voltage[other, 1, lane]), voltage[node, 2, lane]
        flow = near * (terms.y_self[term] * near + terms.y_mutual[term] * far).conjugate()
        mismatch[node, 0, lane] -= flow.real - power[0] - magnitude * (power[2] + magnitude * power[4])
        mismatch[node, 1, lane] -= flow.imag - power[1] - magnitude * (power[3] + magnitude * power[5])


@kernel
def compensated_chord(
    pattern: Pattern,
    fill: Fill,
    anchor: Anchor,
    terms: Terms,
    losses: Losses,
    work: Workspace,
    tolerance: float,
    solved: Array,
    converged: Array,
) -> None:
    """Solve each outage. `solved` has shape (5, nodes, outages): Re V, Im V, |V|, and the P and Q of the mismatch.

    A lane stops moving once it has converged, so its answer does not depend on its neighbours.
    """
    size, most = len(anchor.free), len(work.response)
    voltage, free, mismatch = in_lanes(work.voltage), in_lanes(work.free), in_lanes(work.mismatch)
    step, status, amount = in_lanes(work.step), in_lanes(work.status), in_lanes(work.amount)  # status: error, moving
    inverse, product = np.empty((LANES, most, 2 * most)), np.empty(most)
    wanted, ranks, first_error = np.empty((LANES, most)), np.empty(LANES, np.int64), np.empty(LANES)
    for first in range(0, len(converged), LANES):
        used, rank = min(LANES, len(converged) - first), 0
        for node in range(size):
            for part in range(3):
                voltage[node, part] = anchor.voltage[node, part]
            free[node, 0] = free[node, 1] = 0.0
            for lane in range(used):
                work.free[node, 0, lane] = losses.free[first + lane, node, 0]
                work.free[node, 1, lane] = losses.free[first + lane, node, 1]
        for lane in range(used):
            ranks[lane] = 0
            for node in losses.touched[first + lane]:
                ranks[lane] += 2 * (node >= 0)
            rank = max(rank, ranks[lane])

        for column in range(rank):
            response = in_lanes(work.response[column])
            for node in range(size):
                response[node, 0] = response[node, 1] = 0.0
            for lane in range(used):
                if column < ranks[lane]:
                    work.response[column, losses.touched[first + lane, column // 2], column % 2, lane] = 1.0
            solve_lu(fill, anchor.blocks, response)
            for lane in range(used):
                _touched_rows(
                    pattern, anchor.jacobian, terms, losses, first + lane, work.response[column], lane, product
                )
                for row in range(ranks[lane]):
                    inverse[lane, row, column] = product[row]
        status[0, 1] = 0.0
        for lane in range(used):
            _invert(inverse[lane], ranks[lane])
            work.status[0, 1, lane] = 1.0

        for iteration in range(MAX_ITERATIONS + 1):
            fill_mismatch(pattern, anchor.admittance, voltage, anchor.power, mismatch)
            for lane in range(used):
                _remove_terms(terms, losses, first + lane, work.voltage, lane, work.mismatch)
            error = 0.0 * status[0, 1]
            for node in range(size):
                p, q = mismatch[node, 0] * free[node, 0], mismatch[node, 1] * free[node, 1]
                step[node, 0], step[node, 1] = p, q
                error += p * p + q * q
            status[0, 0] = error

            moving = 0
            for lane in range(used):
                norm = np.sqrt(work.status[0, 0, lane])
                first_error[lane] = norm if iteration == 0 else first_error[lane]
                converged[first + lane] = norm < tolerance
                # A lane that falls behind this pace is solved sooner with a Jacobian of its own.
                if norm < tolerance or not norm < 8.0 * first_error[lane] * 0.6**iteration:
                    work.status[0, 1, lane] = 0.0
                moving += work.status[0, 1, lane] > 0.0
                for row in range(ranks[lane]):
                    wanted[lane, row] = work.step[losses.touched[first + lane, row // 2], row % 2, lane]
            if moving == 0 or iteration == MAX_ITERATIONS:
                break

            solve_lu(fill, anchor.blocks, step)
            for column in range(rank):
                amount[column, 0] = 0.0
            for lane in range(used):
                _touched_rows(pattern, anchor.jacobian, terms, losses, first + lane, work.step, lane, product)
                for column in range(ranks[lane]):
                    for row in range(ranks[lane]):
                        gain = inverse[lane, column, ranks[lane] + row]
                        work.amount[column, 0, lane] += gain * (wanted[lane, row] - product[row])
            responses, backwards = in_lanes(work.response.reshape(-1, 2, LANES)), 0.0 - status[0, 1]
            for node in range(size):
                angle, rise = step[node, 0], step[node, 1]
                for column in range(rank):
                    angle += responses[column * size + node, 0] * amount[column, 0]
                    rise += responses[column * size + node, 1] * amount[column, 0]
                turn(voltage, node, angle * free[node, 0] * backwards, rise * free[node, 1] * backwards)

        for node in range(size):
            for lane in range(used):
                for part in range(3):
                    solved[part, node, first + lane] = work.voltage[node, part, lane]
                for part in range(2):
                    solved[3 + part, node, first + lane] = work.mismatch[node, part, lane]
