"""LDL with its long columns handed to BLAS.

A panel is a run of columns that share their rows below it. Its effect on all later columns is one dense product,
which pays where variables couple many networks, as set-points do across outages.
"""

import numpy as np

from pp_ext.kernels.blocks import factor_ldl
from pp_ext.kernels.compiler import Array, kernel
from pp_ext.kernels.fill import Fill

_FEWEST_ROWS, _FEWEST_COLUMNS, _MOST_COLUMNS = 48, 4, 24


class PanelledLdl:
    def __init__(self, fill: Fill) -> None:
        start = fill.column_start.astype(np.int64)
        length, self.fill, self.size = np.diff(start), fill, len(start) - 1
        long = np.flatnonzero(length > _FEWEST_ROWS)
        joined = long[(fill.row_of_entry[start[long]] == long + 1) & (length[long + 1] == length[long] - 1)]
        self.panels: list[tuple[int, int]] = []
        self.reach = np.full(self.size, self.size)  # the first column that a column updates through its panel
        for run in np.split(joined, np.flatnonzero(np.diff(joined) > 1) + 1):
            for first in run[::_MOST_COLUMNS].tolist():
                last = min(first + _MOST_COLUMNS, int(run[-1]) + 2)
                if last - first >= _FEWEST_COLUMNS:
                    self.panels.append((first, last))
                    self.reach[first:last] = last
        self.work = np.zeros((self.size, 4))

    def factor(self, blocks: Array) -> int:
        """`factor_ldl` for the whole matrix."""
        negative = done = 0
        for first, last in [*self.panels, (self.size, self.size)]:
            found = factor_ldl(self.fill, blocks, done, last, self.reach, self.work)
            if found < 0:
                return found
            negative, done = negative + found, last
            if first < last:
                lower, scaled = _gather(self.fill, blocks, first, last)
                _subtract(self.fill, blocks, last - 1, scaled @ lower.T)
        return negative


@kernel
def _gather(fill: Fill, blocks: Array, first: int, last: int) -> tuple[Array, Array]:
    """The panel's L below itself, and L D, as dense matrices."""
    size = len(fill.column_start) - 1
    rows = np.int64(fill.column_start[last]) - np.int64(fill.column_start[last - 1])
    lower, scaled = np.empty((2 * rows, 2 * (last - first))), np.empty((2 * rows, 2 * (last - first)))
    for column in range(first, last):
        slot, j = size + np.int64(fill.column_start[column + 1]) - rows, 2 * (column - first)
        for i in range(2 * rows):
            left, right = blocks[slot + i // 2, 2 * (i % 2)], blocks[slot + i // 2, 2 * (i % 2) + 1]
            lower[i, j], lower[i, j + 1] = left, right
            scaled[i, j] = left * blocks[column, 0] + right * blocks[column, 2]
            scaled[i, j + 1] = left * blocks[column, 1] + right * blocks[column, 3]
    return lower, scaled


@kernel
def _subtract(fill: Fill, blocks: Array, source: int, update: Array) -> None:
    """Take the symmetric `update`, whose rows and columns are the rows of column `source`, from the matrix."""
    size = len(fill.column_start) - 1
    rows = fill.row_of_entry[fill.column_start[source] : fill.column_start[source + 1]]
    for j in range(len(rows)):
        slot, entry = np.int64(rows[j]), np.int64(fill.column_start[rows[j]])
        for i in range(j, len(rows)):
            if i > j:
                while fill.row_of_entry[entry] != rows[i]:
                    entry += 1
                slot = size + entry
            for part in range(4):
                blocks[slot, part] -= update[2 * j + part % 2, 2 * i + part // 2]
