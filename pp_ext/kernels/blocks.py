"""Sparse LU and LDL of matrices made of 2x2 blocks, on a fixed fill and with no pivot search.

`blocks[slot]` holds a block by rows, at the slot that `fill.block_slots` gives. Vectors have shape (size, 2).
"""

from typing import Any

import numpy as np

from pp_ext.kernels.compiler import Array, kernel
from pp_ext.kernels.fill import Fill

Block = tuple[float, float, float, float]


@kernel
def _product(left: Block, right: Block) -> Block:
    return (
        left[0] * right[0] + left[1] * right[2],
        left[0] * right[1] + left[1] * right[3],
        left[2] * right[0] + left[3] * right[2],
        left[2] * right[1] + left[3] * right[3],
    )


@kernel
def _read(blocks: Array, slot: Any) -> Block:
    return blocks[slot, 0], blocks[slot, 1], blocks[slot, 2], blocks[slot, 3]


@kernel
def _write(blocks: Array, slot: Any, block: Block) -> None:
    blocks[slot, 0], blocks[slot, 1], blocks[slot, 2], blocks[slot, 3] = block


@kernel
def _minus(left: Block, right: Block) -> Block:
    return left[0] - right[0], left[1] - right[1], left[2] - right[2], left[3] - right[3]


@kernel
def _inverse(block: Block) -> Block:
    scale = 1.0 / (block[0] * block[3] - block[1] * block[2])
    return block[3] * scale, -block[1] * scale, -block[2] * scale, block[0] * scale


@kernel
def factor_lu(fill: Fill, blocks: Array) -> None:
    """Overwrite A with L and U of A = L U, where L has a unit diagonal and U's diagonal is stored inverted."""
    column_start, row_of_entry, row_start, column_in_row, entry_in_row = fill
    size, entries = len(column_start) - 1, len(row_of_entry)
    lower, upper = blocks[size : size + entries], blocks[size + entries :]
    entry_of_row = np.empty(size, np.uint32)
    for column in range(size):
        for entry in range(column_start[column], column_start[column + 1]):
            entry_of_row[row_of_entry[entry]] = entry
        pivot = _read(blocks, column)
        for link in range(row_start[column], row_start[column + 1]):
            source = entry_in_row[link]
            left, above = _read(lower, source), _read(upper, source)
            pivot = _minus(pivot, _product(left, above))
            for entry in range(source + np.uint32(1), column_start[column_in_row[link] + np.uint32(1)]):
                target = entry_of_row[row_of_entry[entry]]
                _write(lower, target, _minus(_read(lower, target), _product(_read(lower, entry), above)))
                _write(upper, target, _minus(_read(upper, target), _product(left, _read(upper, entry))))
        if abs(pivot[0] * pivot[3] - pivot[1] * pivot[2]) < 1e-18:
            # Reactances of opposite sign can cancel at a bus. Newton's method absorbs the error of this nudge.
            pivot = (pivot[0] + 1e-6, pivot[1], pivot[2], pivot[3] + 1e-6)
        inverse = _inverse(pivot)
        _write(blocks, column, inverse)
        for entry in range(column_start[column], column_start[column + 1]):
            _write(lower, entry, _product(_read(lower, entry), inverse))


@kernel
def _solve_lower(fill: Fill, lower: Array, vector: Array) -> None:
    for column in range(len(fill.column_start) - 1):
        first, second = vector[column, 0], vector[column, 1]
        for entry in range(fill.column_start[column], fill.column_start[column + 1]):
            row = fill.row_of_entry[entry]
            vector[row, 0] -= lower[entry, 0] * first + lower[entry, 1] * second
            vector[row, 1] -= lower[entry, 2] * first + lower[entry, 3] * second


@kernel
def solve_lu(fill: Fill, blocks: Array, vector: Array) -> None:
    """Overwrite b with the x of L U x = b. The vector may be in lanes."""
    size, entries = len(fill.column_start) - 1, len(fill.row_of_entry)
    _solve_lower(fill, blocks[size:], vector)
    upper = blocks[size + entries :]
    for row in range(size - 1, -1, -1):
        first, second = vector[row, 0], vector[row, 1]
        for entry in range(fill.column_start[row], fill.column_start[row + 1]):
            column = fill.row_of_entry[entry]
            first -= upper[entry, 0] * vector[column, 0] + upper[entry, 1] * vector[column, 1]
            second -= upper[entry, 2] * vector[column, 0] + upper[entry, 3] * vector[column, 1]
        vector[row, 0] = blocks[row, 0] * first + blocks[row, 1] * second
        vector[row, 1] = blocks[row, 2] * first + blocks[row, 3] * second


@kernel
def factor_ldl(fill: Fill, blocks: Array, first: int, last: int, reach: Array, work: Array) -> int:
    """Overwrite the columns from `first` up to `last` of a symmetric A's lower triangle with L and D of A = L D L'.

    The caller has already applied each column to the columns from its `reach` on. `work` has a block per row.
    Returns the number of negative eigenvalues, which A shares with D (Sylvester), or -1 if A is singular.
    """
    column_start, row_of_entry, row_start, column_in_row, entry_in_row = fill
    size = len(column_start) - 1
    lower = blocks[size:]
    negative = 0
    for column in range(first, last):
        for entry in range(column_start[column], column_start[column + 1]):
            _write(work, row_of_entry[entry], _read(lower, entry))
        pivot = (blocks[column, 0], blocks[column, 2], blocks[column, 2], blocks[column, 3])
        for link in range(row_start[column], row_start[column + 1]):
            source, earlier = entry_in_row[link], column_in_row[link]
            if column >= reach[earlier]:
                continue
            left = _read(lower, source)
            above = _product(_read(blocks, earlier), (left[0], left[2], left[1], left[3]))
            pivot = _minus(pivot, _product(left, above))
            for entry in range(source + np.uint32(1), column_start[earlier + np.uint32(1)]):
                row = row_of_entry[entry]
                _write(work, row, _minus(_read(work, row), _product(_read(lower, entry), above)))
        pivot = (pivot[0], pivot[2], pivot[2], pivot[3])
        determinant = pivot[0] * pivot[3] - pivot[1] * pivot[2]
        if not 0.0 < abs(determinant) < np.inf:
            return -1
        negative += 1 if determinant < 0 else 2 if pivot[0] < 0 else 0
        _write(blocks, column, pivot)
        inverse = _inverse(pivot)
        for entry in range(column_start[column], column_start[column + 1]):
            _write(lower, entry, _product(_read(work, row_of_entry[entry]), inverse))
    return negative


@kernel
def solve_ldl(fill: Fill, blocks: Array, vector: Array) -> None:
    """Overwrite b with the x of L D L' x = b."""
    size = len(fill.column_start) - 1
    lower = blocks[size:]
    _solve_lower(fill, lower, vector)
    for column in range(size - 1, -1, -1):
        inverse = _inverse(_read(blocks, column))
        first = inverse[0] * vector[column, 0] + inverse[1] * vector[column, 1]
        second = inverse[2] * vector[column, 0] + inverse[3] * vector[column, 1]
        for entry in range(fill.column_start[column], fill.column_start[column + 1]):
            row = fill.row_of_entry[entry]
            first -= lower[entry, 0] * vector[row, 0] + lower[entry, 2] * vector[row, 1]
            second -= lower[entry, 1] * vector[row, 0] + lower[entry, 3] * vector[row, 1]
        vector[column, 0], vector[column, 1] = first, second


@kernel
def subtract_symmetric_product(fill: Fill, blocks: Array, vector: Array, result: Array) -> None:
    """result -= A x, for a symmetric A that is stored as `factor_ldl` expects it."""
    size = len(fill.column_start) - 1
    lower = blocks[size:]
    for column in range(size):
        x0, x1 = vector[column, 0], vector[column, 1]
        first = blocks[column, 0] * x0 + blocks[column, 2] * x1
        second = blocks[column, 2] * x0 + blocks[column, 3] * x1
        for entry in range(fill.column_start[column], fill.column_start[column + 1]):
            row = fill.row_of_entry[entry]
            result[row, 0] -= lower[entry, 0] * x0 + lower[entry, 1] * x1
            result[row, 1] -= lower[entry, 2] * x0 + lower[entry, 3] * x1
            first += lower[entry, 0] * vector[row, 0] + lower[entry, 2] * vector[row, 1]
            second += lower[entry, 1] * vector[row, 0] + lower[entry, 3] * vector[row, 1]
        result[column, 0] -= first
        result[column, 1] -= second
