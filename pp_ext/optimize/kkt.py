"""The interior-point method's Newton system, factored in 2x2 blocks without a pivot search.

    [ H + J' W J + shift    A' ] [dx]
    [ A                  -small] [dy]

Each equality shares a block with its partner variable, such as a node's P balance with its angle, which keeps the
pivot sound where H vanishes. A group's other variables go before its equalities, and groups in minimum-degree order.
Variables that couple several networks come last, so that the cost grows only linearly with the networks.
"""

import numpy as np
from scipy import sparse

from pp_ext.kernels.assembly import add_weighted_squares, row_pairs, scatter_add, symmetric_slots
from pp_ext.kernels.blocks import solve_ldl, subtract_symmetric_product
from pp_ext.kernels.compiler import Array
from pp_ext.kernels.fill import analyse, minimum_degree_rank
from pp_ext.kernels.panels import PanelledLdl
from pp_ext.optimize.problem import Program

_REGULARISATION = 1e-8


class NewtonSystem:
    """`moving` lists the variables that are not fixed; `equalities` and `inequalities` list rows."""

    def __init__(self, program: Program, moving: Array, equalities: Array, inequalities: Array) -> None:
        self.program, self.moving, self.equalities, self.inequalities = program, moving, equalities, inequalities
        height, width = program.shape
        is_equality = np.zeros(height, dtype=bool)
        is_equality[equalities] = True
        self.equality_entries = np.flatnonzero(is_equality[program.entry_row])

        # The pairs of unknowns that meet in the matrix. Row i's multiplier is unknown `width + i`.
        pairs = [(width + program.entry_row[self.equality_entries], program.entry_column[self.equality_entries])]
        pairs.append(row_pairs(program.row_start, program.entry_column, inequalities))
        for term in program.terms:
            first, second = np.tril_indices(term.columns.shape[1])
            pairs.append((term.columns[:, first].ravel(), term.columns[:, second].ravel()))
        first, second = (np.concatenate(side) for side in zip(*pairs, strict=True))

        place, blocks = self._places(first, second)
        self.variable_place, self.equality_place = place[moving], place[width + equalities]
        first_place, second_place = place[first], place[second]
        coupled = (np.minimum(first_place, second_place) >= 0) & (first_place >> 1 != second_place >> 1)
        self.fill = analyse(blocks, first_place[coupled] >> 1, second_place[coupled] >> 1)
        self.ldl = PanelledLdl(self.fill)
        slots = symmetric_slots(self.fill, first_place, second_place)
        bounds = np.cumsum([len(pair[0]) for pair in pairs[:-1]])
        self.equality_slots, self.square_slots, *self.term_slots = np.split(slots, bounds)
        self.twice = [_repeated_columns(term.columns) for term in program.terms]

        diagonal = 4 * (np.arange(2 * blocks) >> 1) + 3 * (np.arange(2 * blocks) & 1)
        self.variable_diagonal, self.equality_diagonal = diagonal[self.variable_place], diagonal[self.equality_place]
        self.padding_diagonal = np.delete(diagonal, place[place >= 0])
        self.matrix = np.zeros((blocks + len(self.fill.row_of_entry) + 1, 4))
        self.factors, self.blocks, self.last_shift = np.empty_like(self.matrix), blocks, 0.0

    def _places(self, first: Array, second: Array) -> tuple[Array, int]:
        """Each unknown's position in the factorisation, or -1 if it is left out; and the number of blocks."""
        variables, (height, width) = self.program.variables, self.program.shape
        partners = self.program.rows.partner[self.equalities]
        labels, variable_group = np.unique(variables.group, return_inverse=True)
        group = np.full(width + height, -1)
        coupling = np.intersect1d(self.program.coupling, self.moving)
        local = np.setdiff1d(self.moving, coupling, assume_unique=True)
        group[local], group[width + self.equalities] = variable_group[local], variable_group[partners]
        near, far = group[first], group[second]
        joined = (near != far) & (near >= 0) & (far >= 0)
        rank = minimum_degree_rank(len(labels), near[joined], far[joined])

        single = np.setdiff1d(local, partners, assume_unique=True)
        single_rank, paired_rank = rank[group[single]], rank[variable_group[partners]]
        single_blocks = (np.bincount(single_rank, minlength=len(rank)) + 1) // 2
        blocks = single_blocks + np.bincount(paired_rank, minlength=len(rank))
        first_block = np.cumsum(blocks) - blocks
        place = np.full(width + height, -1)
        place[single] = 2 * first_block[single_rank] + count_within(single_rank)
        paired_block = (first_block + single_blocks)[paired_rank] + count_within(paired_rank)
        place[partners], place[width + self.equalities] = 2 * paired_block, 2 * paired_block + 1
        place[group < 0] = -1
        place[coupling[np.argsort(variable_group[coupling])]] = 2 * blocks.sum() + np.arange(len(coupling))
        return place, int(blocks.sum() + (len(coupling) + 1) // 2)

    def factor(self, x: Array, jacobian: sparse.csr_array, multipliers: Array, weights: Array, diagonal: Array) -> bool:
        """Factor at `x`, with a multiplier and a weight W per row, and an addition to H per variable.

        The diagonal is shifted until there is one negative eigenvalue per equality, so that the step goes downhill.
        """
        flat = self.matrix.reshape(-1)
        flat[:] = 0.0
        flat[self.variable_diagonal] = diagonal[self.moving] + _REGULARISATION
        flat[self.equality_diagonal], flat[self.padding_diagonal] = -_REGULARISATION, 1.0
        scatter_add(flat, self.equality_slots, jacobian.data[self.equality_entries])
        add_weighted_squares(flat, self.square_slots, self.program.row_start, jacobian.data, self.inequalities, weights)
        for term, slots, twice in zip(self.program.terms, self.term_slots, self.twice, strict=True):
            hessians = term.hessians(x, multipliers[term.rows]).ravel()
            hessians[twice] *= 2
            scatter_add(flat, slots, hessians)

        shift = 0.0
        while shift < 1e12:
            np.copyto(self.factors, self.matrix)
            if self.ldl.factor(self.factors) == len(self.equalities):
                self.last_shift = shift or self.last_shift / 3
                return True
            first, growth = (max(self.last_shift / 3, 1e-8), 8) if self.last_shift else (1e-4, 100)
            larger = shift * growth if shift else first
            flat[self.variable_diagonal] += larger - shift
            shift = larger
        return False

    def solve(self, by_variable: Array, by_equality: Array, refinements: int) -> tuple[Array, Array]:
        """dx for every variable and dy, for a right-hand side in the same two parts."""
        target = np.zeros((self.blocks, 2))
        target.reshape(-1)[self.variable_place] = by_variable[self.moving]
        target.reshape(-1)[self.equality_place] = by_equality
        solution = target.copy()
        solve_ldl(self.fill, self.factors, solution)
        for _ in range(refinements):
            residual = target.copy()
            subtract_symmetric_product(self.fill, self.matrix, solution, residual)
            if np.abs(residual).max(initial=0.0) < 1e-10:
                break
            solve_ldl(self.fill, self.factors, residual)
            solution += residual
        step = np.zeros(len(by_variable))
        step[self.moving] = solution.reshape(-1)[self.variable_place]
        return step, solution.reshape(-1)[self.equality_place]


def count_within(labels: Array) -> Array:
    """For each entry, how many earlier entries have its label."""
    order = np.argsort(labels, kind="stable")
    count = np.empty(len(labels), dtype=int)
    count[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return count


def _repeated_columns(columns: Array) -> Array:
    """Off-diagonal Hessian entries that land on the diagonal, as on a branch whose two ends are fused."""
    first, second = np.tril_indices(columns.shape[1])
    return np.flatnonzero((columns[:, first] == columns[:, second]) & (first != second))
