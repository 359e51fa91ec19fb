"""Adding derivatives into the sparse storage of a Newton system."""

import numpy as np

from pp_ext.kernels.compiler import Array, kernel
from pp_ext.kernels.fill import Fill, block_slots


@kernel
def scatter_add(target: Array, slots: Array, values: Array) -> None:
    for k in range(len(slots)):
        target[slots[k]] += values[k]


@kernel
def row_pairs(row_start: Array, column: Array, rows: Array) -> tuple[Array, Array]:
    """The columns of each product that `add_weighted_squares` forms, in its order."""
    count = 0
    for row in rows:
        width = row_start[row + 1] - row_start[row]
        count += width * (width + 1) // 2
    first, second = np.empty(count, np.int64), np.empty(count, np.int64)
    count = 0
    for row in rows:
        for entry in range(row_start[row], row_start[row + 1]):
            for other in range(row_start[row], entry + 1):
                first[count], second[count] = column[entry], column[other]
                count += 1
    return first, second


@kernel
def add_weighted_squares(
    target: Array, slots: Array, row_start: Array, data: Array, rows: Array, weight: Array
) -> None:
    """target += the lower triangle of J' diag(weight) J, over the given rows of J."""
    pair = 0
    for row in rows:
        for entry in range(row_start[row], row_start[row + 1]):
            weighted = weight[row] * data[entry]
            for other in range(row_start[row], entry + 1):
                target[slots[pair]] += weighted * data[other]
                pair += 1


def symmetric_slots(fill: Fill, first: Array, second: Array) -> Array:
    """Where entry (first, second) of a symmetric matrix lies in its flattened blocks. A negative unknown is left out,
    and its entries go to one spare slot behind the blocks."""
    row, column = np.maximum(first, second), np.minimum(first, second)
    left_out = column < 0
    row[left_out] = column[left_out] = 0
    slots = 4 * block_slots(fill, row >> 1, column >> 1) + (2 * (row & 1) + (column & 1)).astype(np.uint32)
    slots[left_out] = 4 * (len(fill.column_start) - 1 + len(fill.row_of_entry))
    return slots
