"""The order and the fill of a sparse factorisation without pivoting, worked out once per pattern."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_ext.kernels.compiler import Array, kernel


class Fill(NamedTuple):
    """The strictly lower triangle of the factors, by column and by row. Unsigned indices spare numba a sign test."""

    column_start: Array
    row_of_entry: Array
    row_start: Array
    column_in_row: Array
    entry_in_row: Array


def minimum_degree_rank(size: int, first: Array, second: Array) -> Array:
    """For each vertex of a graph, its place in an elimination order with little fill."""
    diagonal = np.arange(size)
    rows, columns = np.concatenate([first, second, diagonal]), np.concatenate([second, first, diagonal])
    weights = np.ones(len(rows))
    weights[2 * len(first) :] = len(rows)  # dominant, so that SuperLU's own factorisation cannot fail
    graph = sparse.csc_array((weights, (rows, columns)), shape=(size, size))
    options = {"SymmetricMode": True, "Equil": False}
    factors = splu(graph, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)
    return factors.perm_c.astype(np.int64)


def analyse(size: int, first: Array, second: Array) -> Fill:
    """The fill of a structurally symmetric matrix with entries at (first, second), eliminated in index order."""
    edges = (np.maximum(first, second), np.minimum(first, second))
    lower = sparse.csr_array((np.ones(len(first), dtype=bool), edges), shape=(size, size))
    row_start, column_in_row = _rows_of_factor(lower.indptr.astype(np.int64), lower.indices.astype(np.int64))
    by_column = np.argsort(column_in_row, kind="stable")
    entry_in_row = np.empty_like(by_column)
    entry_in_row[by_column] = np.arange(len(by_column))
    column_start = np.concatenate([[0], np.cumsum(np.bincount(column_in_row, minlength=size))])
    row_of_entry = np.repeat(np.arange(size), np.diff(row_start))[by_column]
    parts = (column_start, row_of_entry, row_start, column_in_row, entry_in_row)
    return Fill(*(part.astype(np.uint32) for part in parts))


@kernel
def _rows_of_factor(start: Array, column: Array) -> tuple[Array, Array]:
    """Row i of L is the union of the paths up the elimination tree from the entries of row i of A (Liu, 1990)."""
    size = len(start) - 1
    parent, visited_for = np.empty(size, np.int64), np.empty(size, np.int64)
    row_start, found = np.zeros(size + 1, np.int64), np.empty(0, np.int64)
    for recording in range(2):  # count first, then record
        count = 0
        for row in range(size):
            parent[row], visited_for[row] = -1, row
            for entry in range(start[row], start[row + 1]):
                vertex = column[entry]
                while visited_for[vertex] != row:
                    visited_for[vertex] = row
                    if parent[vertex] < 0:
                        parent[vertex] = row
                    if recording:
                        found[count] = vertex
                    count += 1
                    vertex = parent[vertex]
            row_start[row + 1] = count
        if not recording:
            found = np.empty(count, np.int64)
    return row_start, found


@kernel
def block_slots(fill: Fill, rows: Array, columns: Array) -> Array:
    """Where each (row, column) is stored: the diagonal first, then the lower entries, then their mirror images."""
    size, entries = len(fill.column_start) - 1, len(fill.row_of_entry)
    slots = np.empty(len(rows), np.uint32)
    for k in range(len(rows)):
        row, column = max(rows[k], columns[k]), min(rows[k], columns[k])
        low, high = np.int64(fill.column_start[column]), np.int64(fill.column_start[column + 1])
        while high - low > 1:
            middle = (low + high) >> 1
            if fill.row_of_entry[middle] <= row:
                low = middle
            else:
                high = middle
        slots[k] = row if row == column else size + low + (entries if rows[k] < columns[k] else 0)
    return slots
