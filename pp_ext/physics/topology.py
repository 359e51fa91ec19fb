"""The sparsity of a grid, which no outage or change of bus type alters."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pp_ext.kernels.compiler import Array
from pp_ext.kernels.fill import Fill, analyse, block_slots
from pp_ext.kernels.newton import Pattern


def components(size: int, first: Array, second: Array) -> Array:
    """The connected component of each vertex of a graph."""
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)


@dataclass(frozen=True, eq=False)
class Topology:
    """The pattern of the admittance matrix, its fill, and the entries that each branch end adds to."""

    pattern: Pattern
    fill: Fill
    row: Array
    self_entry: Array
    mutual_entry: Array

    @classmethod
    def of(cls, size: int, branch_node: Array) -> "Topology":
        keys = np.concatenate([np.arange(size) * (size + 1), (branch_node * size + branch_node[:, ::-1]).ravel()])
        keys, entry = np.unique(keys, return_inverse=True)
        row, column = np.divmod(keys, size)
        fill = analyse(size, branch_node[:, 0], branch_node[:, 1])
        parts = (np.searchsorted(row, np.arange(size + 1)), column, entry[:size], block_slots(fill, row, column))
        pattern = Pattern(*(part.astype(np.uint32) for part in parts))
        return cls(pattern, fill, row, entry[branch_node], entry[size:].reshape(-1, 2))

    def assemble(self, own: Array, mutual: Array) -> Array:
        """The values of the matrix to which each branch end adds `own` on the diagonal and `mutual` off it."""
        values = np.zeros(len(self.row), dtype=np.result_type(own, mutual))
        np.add.at(values, self.self_entry.ravel(), own.ravel())
        np.add.at(values, self.mutual_entry.ravel(), mutual.ravel())
        return values

    def matrix(self, values: Array) -> sparse.csr_array:
        size = len(self.pattern.diagonal)
        indices = (self.pattern.column.astype(np.int32), self.pattern.row_start.astype(np.int32))
        return sparse.csr_array((values, *indices), shape=(size, size))

    def empty_blocks(self) -> Array:
        return np.empty((len(self.pattern.diagonal) + 2 * len(self.fill.row_of_entry), 4))
