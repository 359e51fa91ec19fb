"""The LP that stands for a problem near one point, kept warm in HiGHS from one point to the next.

Its columns are the step, a ceiling for each convex cost, and two elastic slacks per row. Its rows are the tangents
under those ceilings, and then the problem's rows in the order in which they became active.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.highs import run_interruptibly
from pp_ext.optimize.problem import Program

_TANGENTS = 8
_OPTIONS = {
    "output_flag": False,
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact steepest-edge weights cost more than a warm solve
    "dual_simplex_cost_perturbation_multiplier": 0.01,
    "primal_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


class LinearStep(NamedTuple):
    """Costs and prices are in units of `LinearModel.unit`."""

    step: Array
    cost_change: float
    violation: Array
    row_prices: Array
    bound_prices: Array


class LinearModel:
    def __init__(self, program: Program, x: Array) -> None:
        self.program, variables = program, program.variables
        self.highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self.highs.setOptionValue(name, value)
        self.active, self.is_active = np.zeros(0, dtype=int), np.zeros(program.shape[0], dtype=bool)
        self.is_warm = False

        slopes = np.abs(program.cost(x)[1])
        self.unit = float(slopes[slopes > 0].mean()) if slopes.any() else 1.0
        self.columns = np.concatenate([np.zeros(0, dtype=int), *(cost.columns for cost in program.costs)])
        self.convex = np.flatnonzero(
            np.concatenate([np.zeros(0, dtype=bool), *(cost.convex for cost in program.costs)])
        )
        reach = 10 * np.minimum(variables.move, 10.0)
        low, high = np.maximum(variables.lower, x - reach), np.minimum(variables.upper, x + reach)
        self.touching = np.linspace(low[self.columns], high[self.columns], _TANGENTS)
        self.tangent_is_active = np.zeros((_TANGENTS, len(self.convex)), dtype=bool)

    def activate(self, rows: Array) -> bool:
        """Add the rows in this mask. Returns whether any was new."""
        new = np.flatnonzero(rows & ~self.is_active)
        self.active, self.is_active[new] = np.concatenate([self.active, new]), True
        if self.is_warm and len(new):  # HiGHS extends its basis; `linearise` fills in the numbers
            for count, add in ((len(new), self.highs.addRows), (2 * len(new), self.highs.addCols)):
                numbers = [np.zeros(count)] * (3 if add == self.highs.addCols else 2)
                add(count, *numbers, 0, np.zeros(count, np.int32), np.zeros(0, np.int32), np.zeros(0))
        return len(new) > 0

    def touch(self, x: Array) -> None:
        """Move each convex cost's farthest idle tangent to `x`, unless one touches there already."""
        here = x[self.columns[self.convex]]
        distance = np.abs(self.touching[:, self.convex] - here)
        farthest = np.where(self.tangent_is_active, -1.0, distance).argmax(axis=0)
        missing = distance.min(axis=0) > 1e-9
        self.touching[farthest[missing], self.convex[missing]] = here[missing]

    def linearise(self, x: Array, values: Array, move: Array, penalty: float) -> None:
        """Load the LP around `x`, where the rows have these `values`."""
        program, width, curves, count = self.program, len(x), len(self.convex), len(self.active)
        self.jacobian = program.jacobian(x, self.is_active)
        here = x[self.columns]
        value, slope = self._costs(np.vstack([self.touching, here]))
        floor = (value[:-1] + slope[:-1] * (here - self.touching) - value[-1])[:, self.convex].ravel()
        gradient = np.bincount(np.delete(self.columns, self.convex), np.delete(slope[-1], self.convex), width)
        self.objective = np.concatenate([gradient, np.ones(curves), np.full(2 * count, penalty)])

        # By rows: a tangent has two entries, and an active row its Jacobian's and then two slacks.
        tangent_columns = np.tile(
            np.column_stack([self.columns[self.convex], width + np.arange(curves)]), (_TANGENTS, 1)
        )
        tangent_data = np.column_stack([-slope[:-1, self.convex].ravel(), np.ones(len(floor))])
        rows: sparse.csr_array = self.jacobian[self.active]
        ends = np.repeat(rows.indptr[1:], 2)
        columns = np.concatenate(
            [tangent_columns.ravel(), np.insert(rows.indices, ends, width + curves + np.arange(2 * count))]
        )
        data = np.concatenate([tangent_data.ravel(), np.insert(rows.data, ends, np.tile([1.0, -1.0], count))])
        starts = np.concatenate([2 * np.arange(len(floor)), 2 * len(floor) + rows.indptr + 2 * np.arange(count + 1)])

        variables = program.variables
        lower = np.concatenate([np.maximum(variables.lower - x, -move), np.full(curves, -np.inf), np.zeros(2 * count)])
        upper = np.concatenate([np.minimum(variables.upper - x, move), np.full(curves + 2 * count, np.inf)])
        row_lower, row_upper = self._row_bounds(values)
        row_lower, row_upper = (
            np.concatenate([floor, row_lower]),
            np.concatenate([np.full(len(floor), np.inf), row_upper]),
        )
        self.numbers = (
            self.objective,
            lower,
            upper,
            row_lower,
            row_upper,
            starts.astype(np.int32),
            columns.astype(np.int32),
            data,
        )
        self._load()

    def correct(self, values: Array) -> None:
        """Keep the Jacobian, but let the rows start from these `values`."""
        first = _TANGENTS * len(self.convex)
        self.numbers[3][first:], self.numbers[4][first:] = self._row_bounds(values)
        rows = np.arange(first, first + len(self.active), dtype=np.int32)
        self.highs.changeRowsBounds(len(rows), rows, self.numbers[3][first:], self.numbers[4][first:])

    def solve(self) -> LinearStep | None:
        """Warm dual simplex, or interior point with crossover when there is no basis or it has gone stale."""
        height, width = self.program.shape
        small = len(self.active) < 1000
        attempts = (
            [("simplex", max(1000, len(self.active)))] * self.is_warm + [("simplex", 10**5)] * small + [("ipm", 10**6)]
        )
        for attempt, (solver, pivots) in enumerate(attempts):
            if attempt:
                self.highs.clearSolver()
            self.highs.setOptionValue("solver", solver)
            self.highs.setOptionValue("simplex_iteration_limit", pivots)
            if small:  # over at once, and not worth a thread
                self.highs.run()
            else:
                run_interruptibly(self.highs)
            if self.highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                break
        else:
            self.is_warm = False
            return None
        self.is_warm = True
        solution, kept, first = self.highs.getSolution(), width + len(self.convex), self.tangent_is_active.size
        primal, duals = np.array(solution.col_value), -np.array(solution.row_dual)
        self.tangent_is_active = duals[:first].reshape(self.tangent_is_active.shape) != 0
        violation, prices = np.zeros(height), np.zeros(height)
        violation[self.active], prices[self.active] = primal[kept::2] + primal[kept + 1 :: 2], duals[first:]
        change = float(self.objective[:kept] @ primal[:kept])
        return LinearStep(
            primal[:width], change, np.maximum(violation, 0.0), prices, -np.array(solution.col_dual[:width])
        )

    def _load(self) -> None:
        basis = self.highs.getBasis() if self.is_warm else None
        shape = len(self.objective), len(self.numbers[3]), len(self.numbers[-1])
        by_rows, minimise = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
        self.highs.passModel(*shape, by_rows, minimise, 0.0, *self.numbers, np.zeros(shape[0], np.int32))
        if basis is not None:
            self.highs.setBasis(basis)

    def _row_bounds(self, values: Array) -> tuple[Array, Array]:
        return (self.program.rows.lower - values)[self.active], (self.program.rows.upper - values)[self.active]

    def _costs(self, points: Array) -> tuple[Array, Array]:
        """Value and slope of every cost, for rows of points that follow `columns`."""
        values, slopes, first = np.empty(points.shape), np.empty(points.shape), 0
        for cost in self.program.costs:
            part = slice(first, first := first + len(cost.columns))
            values[:, part], slopes[:, part], _ = cost.evaluate(points[:, part])
        return values / self.unit, slopes / self.unit
