"""Successive linear programming, with a move limit per variable and an l1 merit function.

Every row is elastic in the LP, so a step exists from any start. A variable that keeps reversing has its own limit
halved, which lets the loop settle on optima that are no vertex while other variables still move freely. Where the
problem has a Hessian, Newton steps on the limits that the LP holds active cut that zigzag short.
"""

from typing import Literal, NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.active_set import ActiveSetNewton
from pp_ext.optimize.linear_model import LinearModel, LinearStep
from pp_ext.optimize.problem import Iterate, Problem, Program, Solution

MAX_ITERATIONS = 600
_FEASIBLE = 2e-8
_FIRST_PENALTY, _LAST_PENALTY = 1e3, 1e5


class _Point(NamedTuple):
    x: Array
    cost: float
    values: Array
    violation: Array


def solve_lp(problem: Problem, max_iterations: int | None = None, precision: float = 1e-6) -> Solution:
    """It ends when a step promises less than `precision` of the cost, and wider limits gain under ten times that."""
    with np.errstate(all="ignore"):
        return _Loop(Program(problem), precision, problem.has_hessian).run(max_iterations or MAX_ITERATIONS)


class _Loop:
    def __init__(self, program: Program, precision: float, has_hessian: bool) -> None:
        self.program, self.precision, variables = program, precision, program.variables
        self.point = self._at(variables.start)
        self.model = LinearModel(program, self.point.x)
        self.move, self.limited = variables.move.copy(), np.isfinite(variables.move)
        self.last_step = np.zeros(len(self.move))
        self.penalty, self.weight = _FIRST_PENALTY, np.zeros(program.shape[0])
        self.newton = ActiveSetNewton(program, self.model.unit) if has_hessian else None
        self.next_leap, self.patience = 0, 1
        self.history: list[Iterate] = []
        self.plan: LinearStep | None = None

    def run(self, max_iterations: int) -> Solution:
        settled: Solution | None = None
        while len(self.history) < max_iterations:
            self.history.append(Iterate(self.point.cost, float(self.point.violation.max(initial=0.0))))
            if (planned := self._plan()) is None:
                break
            plan, trial = planned
            promised = self.weight @ (self.point.violation - plan.violation) - plan.cost_change
            size = max(abs(self.point.cost) / self.model.unit, 0.1)
            feasible = self.history[-1].violation <= _FEASIBLE
            if feasible and promised <= self.precision * size:
                gain = np.inf if settled is None else (settled.cost - self.point.cost) / self.model.unit
                settled = self._solution("optimal") if gain > 0 else settled
                if gain <= 10 * self.precision * size:
                    break
                self.move = np.maximum(self.move, 0.1 * self.program.variables.move)
            elif not feasible and self._is_stuck(plan, promised, size):
                if self.penalty >= _LAST_PENALTY:
                    return settled or self._solution("infeasible")
                self.penalty *= 10
                self.move = np.maximum(self.move, 0.1 * self.program.variables.move)
            elif not self._leap(plan, trial):
                self._step(plan, trial, promised, polishing=promised <= self.precision * size)
        return settled or self._solution("stopped")

    def _is_stuck(self, plan: LinearStep, promised: float, size: float) -> bool:
        """Whether the LP itself sees no way to remove the violation."""
        remaining = float(self.weight @ plan.violation)
        return bool(
            plan.violation.max() > _FEASIBLE and promised <= max(1e-4 * remaining, 1e-3 * self.precision * size)
        )

    def _plan(self) -> tuple[LinearStep, _Point] | None:
        """Solve the LP, again with any omitted row that its step breaks, and bring the merit weights up to date."""
        point, rows = self.point, self.program.rows
        self.model.activate(np.minimum(point.values - rows.lower, rows.upper - point.values) <= rows.near)
        self.model.touch(point.x)
        for attempt in range(4):
            self.model.linearise(point.x, point.values, self.move, self.penalty)
            if (solved := self.model.solve()) is None:
                return None
            plan = self.plan = solved
            trial = self._at(point.x + plan.step)
            if attempt == 3 or not self.model.activate(trial.violation > 0):
                break
        # The equalities of one node share a weight, since a step trades one's error for the other's.
        price, equal = np.abs(plan.row_prices), np.flatnonzero(rows.partner >= 0)
        group, largest = self.program.variables.group[rows.partner[equal]], np.zeros(len(point.x))
        np.maximum.at(largest, group, price[equal])
        price[equal] = largest[group]
        needed = 2 * price + 0.01
        self.weight = np.minimum(self.penalty, np.maximum(needed, (self.weight + needed) / 2))
        return plan, trial

    def _leap(self, plan: LinearStep, trial: _Point) -> bool:
        """Try Newton's method from the LP's step, less often each time. Returns whether it found a better point."""
        if self.newton is None or len(self.history) < self.next_leap or plan.violation.max(initial=0.0) > 0:
            return False
        self.next_leap, self.patience = len(self.history) + self.patience, self.patience + 1
        if (x := self.newton.solve(trial.x, plan.row_prices)) is None:
            return False
        found = self._at(x)
        is_better = self._merit(found) < min(self._merit(trial), self._merit(self.point))
        if is_better:
            self.point, self.last_step = found, np.zeros(len(x))
        return is_better

    def _step(self, plan: LinearStep, trial: _Point, promised: float, polishing: bool) -> None:
        achieved = self._merit(self.point) - self._merit(trial)
        if not achieved >= 0.75 * promised and np.isfinite(trial.values).all():  # correct for the rows' curvature
            self.model.correct(trial.values - self.model.jacobian @ plan.step)
            if (corrected := self.model.solve()) is not None:
                trial = min(trial, self._at(self.point.x + corrected.step), key=self._merit)
                achieved = self._merit(self.point) - self._merit(trial)
        ratio = achieved / promised if promised > 0 else -1.0
        step, widest = trial.x - self.point.x, self.program.variables.move
        if polishing and trial.violation.max() < 0.5 * self.point.violation.max():
            ratio = max(ratio, 0.1)  # only feasibility is left to gain, which rounding hides from the merit
        if ratio > 0.01:
            at_limit = np.abs(step) >= 0.999 * self.move
            factor = np.where(step * self.last_step < 0, 0.5, 1.5 if ratio > 0.25 else 1.0)
            self.move = self.move * np.where(at_limit, factor, 1.0) * (0.7 if ratio < 0.25 else 1.0)
            self.move = np.minimum(self.move * (0.3 if polishing else 1.0), widest)
            self.point, self.last_step = trial, step
        else:
            reach = np.abs(plan.step / widest)[self.limited].max(initial=0.0)
            self.move = 0.5 * np.minimum(self.move, max(reach, 1e-9) * widest)
        self.move = np.maximum(self.move, 1e-9 * widest)

    def _at(self, x: Array) -> _Point:
        x = np.clip(x, self.program.variables.lower, self.program.variables.upper)
        values = self.program.constraints(x)
        return _Point(x, self.program.cost(x)[0], values, self.program.violation(values))

    def _merit(self, point: _Point) -> float:
        return float(np.nan_to_num(point.cost / self.model.unit + self.weight @ point.violation, nan=np.inf))

    def _solution(self, status: Literal["optimal", "infeasible", "stopped"]) -> Solution:
        prices = (
            map(np.zeros, self.program.shape) if self.plan is None else (self.plan.row_prices, self.plan.bound_prices)
        )
        row_prices, bound_prices = (self.model.unit * price for price in prices)
        return Solution(status, self.point.x, self.point.cost, row_prices, bound_prices, self.history)
