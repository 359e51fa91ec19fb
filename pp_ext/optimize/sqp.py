"""Sequential quadratic programming after Powell, in the space of the controls.

Each equality is solved for one dependent variable, as a power flow would be. That leaves a small dense QP in the
powers, voltage set-points and taps, and a line search on an l1 merit function with Powell's weights. The QP has the
exact Hessian where there is one, and otherwise Powell's damped BFGS estimate.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import splu

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.problem import Iterate, Problem, Program, Solution
from pp_ext.optimize.quadratic import solve_qp

MAX_ITERATIONS = 150
_FEASIBLE = 1e-8
_PRECISION = 1e-9
_LEAST_CURVATURE = 1e-6
_RELAXATION_PRICE = 1e6
_MEMORY = 3  # a step need only beat the worst of this many points, so that curved limits do not cut it short


class _Point(NamedTuple):
    x: Array
    cost: float
    stacked: Array  # the rows' values, and then x
    violation: Array


def solve_sqp(problem: Problem, max_iterations: int | None = None) -> Solution:
    """The status is "optimal" or "stopped"."""
    with np.errstate(all="ignore"):
        return _Sqp(Program(problem), problem.has_hessian).run(max_iterations or MAX_ITERATIONS)


class _Sqp:
    def __init__(self, program: Program, has_hessian: bool) -> None:
        self.program, self.has_hessian, variables, rows = program, has_hessian, program.variables, program.rows
        self.height = program.shape[0]
        self.lower, self.upper = np.append(rows.lower, variables.lower), np.append(rows.upper, variables.upper)
        fixed = self.upper - self.lower <= 1e-9
        moving = ~fixed[self.height :]
        self.equalities, self.dependent = _dependents(program, np.flatnonzero(fixed[: self.height]), moving)
        self.controls = np.setdiff1d(np.flatnonzero(moving), self.dependent)
        above, below = (np.flatnonzero(np.isfinite(bound) & ~fixed) for bound in (self.upper, self.lower))
        self.bounded, self.side = np.append(above, below), np.repeat([1.0, -1.0], [len(above), len(below)])
        self.bound = np.append(self.upper[above], self.lower[below])

        self.point = self._at(np.clip(variables.start, variables.lower, variables.upper))
        self.span = np.minimum(variables.upper - variables.lower, max(np.abs(self.point.x).max(), 1.0))[self.controls]
        steepest = np.abs(program.cost(self.point.x)[1][moving]).max(initial=0.0) * self.span.max(initial=0.0)
        self.scale = 1 / steepest if steepest > 1e-12 else 1.0
        self.multipliers, self.weights = np.zeros(len(fixed)), np.zeros(len(fixed))
        self.active, self.floor = np.zeros(len(self.bounded), dtype=bool), 1e-3
        self.estimate = 0.1 * np.eye(len(self.controls))
        self.last: tuple[Array, Array] | None = None  # the controls, and the Lagrangian's gradient along them

    def run(self, max_iterations: int) -> Solution:
        history: list[Iterate] = []
        recent, failures = [self.point], 0
        while len(history) < max_iterations and failures < 6:
            history.append(Iterate(self.point.cost, float(self.point.violation.max())))
            if not self._linearise() or (planned := self._plan()) is None:
                break
            step, kept = planned
            needed = 1.5 * np.abs(self.multipliers)
            self.weights = np.maximum(needed, (self.weights + needed) / 2) + 1e-6
            promised = float((1 - kept) * self.weights @ self.point.violation - self.gradient @ step)
            size = max(abs(self.scale * self.point.cost), 0.1)
            if history[-1].violation <= _FEASIBLE and promised <= _PRECISION * size:
                return self._solution("optimal", history)
            length = self._search(step, max(promised, 0.0), max(map(self._merit, recent)) + 1e-13 * size)
            recent = [*recent, self.point][-_MEMORY:]
            self.floor = float(np.clip(self.floor * (0.1 if length == 1 else 1 / length), _LEAST_CURVATURE, 1e3))
            failures = failures + 1 if length < 1e-3 or kept > 0.99 else 0
        return self._solution("stopped", history)

    def _linearise(self) -> bool:
        """Factor the equalities, and find `basis`: how every variable follows each control over its span."""
        x = self.point.x
        _, gradient, curvature = self.program.cost(x)
        self.gradient, self.curvature = self.scale * gradient, self.scale * curvature
        self.jacobian = self.program.jacobian(x)
        equations = self.jacobian[self.equalities].tocsc()
        try:
            self.factors = splu(equations[:, self.dependent])
        except RuntimeError:
            return False
        self.basis = np.zeros((len(x), len(self.controls)))
        self.basis[self.controls, np.arange(len(self.controls))] = self.span
        self.basis[self.dependent] = -self.factors.solve(equations[:, self.controls].toarray()) * self.span
        self._balance_multipliers(self.gradient)
        return bool(np.isfinite(self.basis).all())

    def _plan(self) -> tuple[Array, float] | None:
        """The QP's step, and the share of the violation that it has to leave."""
        restoring, basis = self._restoring(self.point), self.basis
        matrix = self.side[:, None] * np.vstack([self.jacobian @ basis, basis])[self.bounded]
        restored = self.point.stacked + np.append(self.jacobian @ restoring, restoring)
        length = np.maximum(np.linalg.norm(matrix, axis=1), 1e-6)
        matrix, room = matrix / length[:, None], self.side * (self.bound - restored[self.bounded]) / length
        hessian = self._hessian() if self.has_hessian else sparse.diags_array(np.zeros(len(restoring)))
        reduced = basis.T @ (hessian @ basis) if self.has_hessian else self._updated_estimate()
        gradient = basis.T @ (self.gradient + hessian @ restoring)

        # Stiffening the active rows changes nothing while they stay active, and hides the curvature across them.
        stiffness, held = 2 * np.abs(reduced).max(initial=0.1) * self.has_hessian, matrix[self.active]
        if not np.isfinite(reduced).all():
            return None
        values, vectors = np.linalg.eigh(reduced + stiffness * held.T @ held)
        root, kept = vectors / np.sqrt(np.maximum(np.abs(values), self.floor)), 0.0
        gradient = gradient - stiffness * held.T @ np.maximum(room[self.active], 0.0)
        likely = self.active | (room < 1e-9)
        if (solved := solve_qp(root, gradient, matrix, room, likely)) is None:
            # The rows conflict. One more variable lets the broken ones keep a share of their violation.
            root = np.pad(root, (0, 1))
            root[-1, -1] = _RELAXATION_PRICE**-0.5
            relaxed = np.column_stack([matrix, np.minimum(room, 0.0)])
            if (solved := solve_qp(root, np.append(gradient, 0.0), relaxed, room + 1e-10, likely)) is None:
                return None
            solved, kept = (solved[0][:-1], solved[1] / max(solved[1].max() / 100, 1.0)), min(solved[0][-1], 1.0)
        step, self.active = restoring + basis @ solved[0], (solved[1] > 0) & (kept == 0)
        self.multipliers = np.bincount(self.bounded, self.side * solved[1] / length, len(self.lower)).astype(float)
        self._balance_multipliers(self.gradient)
        self.last = self.point.x[self.controls], self._lagrangian_slope()
        return step, kept

    def _search(self, step: Array, promised: float, reference: float) -> float:
        """Move along the step, with the equalities corrected for their curvature. Returns the share of it taken."""
        length = 1.0
        while length > 1e-5:
            trial = self._at(self.point.x + length * step)
            for _ in range(3):
                if not self._merit(corrected := self._at(trial.x + self._restoring(trial))) < self._merit(trial):
                    break
                trial = corrected
            if self._merit(trial) <= reference - 1e-4 * length * promised:
                self.point = trial
                break
            length *= 0.3
        return length

    def _restoring(self, point: _Point) -> Array:
        step = np.zeros(len(point.x))
        step[self.dependent] = self.factors.solve((self.lower - point.stacked)[self.equalities])
        return step

    def _balance_multipliers(self, gradient: Array) -> None:
        """Set those of the equalities, so that the Lagrangian is level along every dependent variable."""
        self.multipliers[self.equalities] = 0.0
        pull = gradient + self._pull()
        self.multipliers[self.equalities] = -self.factors.solve(pull[self.dependent], "T")

    def _pull(self) -> Array:
        return self.multipliers[: self.height] @ self.jacobian + self.multipliers[self.height :]

    def _lagrangian_slope(self) -> Array:
        return self.span * (self.gradient + self._pull())[self.controls]

    def _hessian(self) -> sparse.csr_array:
        diagonal = np.arange(len(self.curvature))
        parts = [(self.curvature / 2, diagonal, diagonal)]
        for term in self.program.terms:
            first, second = np.tril_indices(term.columns.shape[1])
            half = term.hessians(self.point.x, self.multipliers[term.rows]) * np.where(first == second, 0.5, 1.0)
            parts.append((half.ravel(), term.columns[:, first].ravel(), term.columns[:, second].ravel()))
        data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((np.tile(data, 2), (np.append(rows, columns), np.append(columns, rows))))

    def _updated_estimate(self) -> Array:
        if self.last is not None:
            moved = (self.point.x[self.controls] - self.last[0]) / self.span
            change, expected = self._lagrangian_slope() - self.last[1], self.estimate @ moved
            if (bend := moved @ expected) > 1e-16:
                if moved @ change < 0.2 * bend:  # Powell's damping keeps the estimate positive definite
                    share = 0.8 * bend / (bend - moved @ change)
                    change = share * change + (1 - share) * expected
                self.estimate += np.outer(change, change) / (moved @ change) - np.outer(expected, expected) / bend
        return self.estimate

    def _at(self, x: Array) -> _Point:
        stacked = np.append(self.program.constraints(x), x)
        violation = np.maximum(np.maximum(self.lower - stacked, stacked - self.upper), 0.0)
        return _Point(x, self.program.cost(x)[0], stacked, violation)

    def _merit(self, point: _Point) -> float:
        merit = self.scale * point.cost + self.weights @ point.violation
        return float(merit) if np.isfinite(merit) else np.inf

    def _solution(self, status: Literal["optimal", "stopped"], history: list[Iterate]) -> Solution:
        prices = self.multipliers / self.scale
        if status == "optimal":  # on a fixed variable, whatever is left balances
            fixed = np.flatnonzero((self.upper - self.lower)[self.height :] <= 1e-9)
            prices[self.height + fixed] = -(self.gradient + self._pull())[fixed] / self.scale
        return Solution(status, self.point.x, self.point.cost, prices[: self.height], prices[self.height :], history)


def _dependents(program: Program, equalities: Array, moving: Array) -> tuple[Array, Array]:
    """The equalities that can be solved, and the variable for which each is.

    That is the row's partner, unless the partner has limits and a power of the row's own can take its place, as a
    generator's Q does for its voltage.
    """
    variables, columns = program.variables, np.flatnonzero(moving)
    pattern = sparse.csr_array(
        (np.ones(len(program.entry_column)), program.entry_column, program.row_start), program.shape
    )
    equalities = equalities[(pattern @ moving)[equalities] > 0]
    entries = pattern[equalities][:, columns].tocoo()
    row, column = equalities[entries.row], columns[entries.col]
    is_linear = np.isin(row * len(moving) + column, np.ravel_multi_index(program.linear.nonzero(), program.shape))
    is_own = is_linear & (np.bincount(column, minlength=len(moving))[column] == 1)
    is_partner, span = column == program.rows.partner[row], (variables.upper - variables.lower)[column]
    choices = [is_partner & np.isinf(span), is_own, is_partner, is_linear]
    entries.data = np.select(choices, [1.0, 2.0 + 1 / (1 + span), 4.0, 8.0], 64.0)
    entries.data = np.round(16 * entries.data)  # the matching can cycle on rounding errors
    try:
        rows, matched = min_weight_full_bipartite_matching(entries.tocsr())
    except ValueError:  # more equalities than ways to meet them: the first factorisation reports it
        return equalities, np.zeros(len(equalities), dtype=int)
    return equalities[rows], columns[matched]
