"""A primal-dual interior-point method with Mehrotra's corrector and the exact Hessian.

Every finite bound, of a row or of a variable, becomes h(x) + s = 0 with a slack s > 0 and a dual z > 0. Newton's
method follows s z = mu to zero, with s and z condensed out of the linear system.
"""

from typing import Literal, NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.kkt import NewtonSystem
from pp_ext.optimize.problem import Iterate, Problem, Program, Solution

MAX_ITERATIONS = 200
_FEASIBLE = 1e-8
_STATIONARY = 1e-6
_GAP = 1e-7
_FIRST_BARRIER = 0.1
_ACCEPTABLE = 30  # a point within this multiple of the last two tolerances serves if the method then stalls
_WATCHED_STEPS = 20  # if so many add up to a fraction of one full step, the problem is probably infeasible
_ROW_SOFTNESS = 1e-7  # caps the weight of an active row, whose square would otherwise swamp the Hessian


class _Step(NamedTuple):
    x: Array
    y: Array
    slack: Array
    dual: Array


def solve_ipm(problem: Problem, max_iterations: int | None = None, cost_scale: float | None = None) -> Solution:
    """The status is "optimal" or "stopped". `cost_scale` defaults to what makes the largest first gradient 1."""
    with np.errstate(all="ignore"):
        return _InteriorPoint(Program(problem), cost_scale).run(max_iterations or MAX_ITERATIONS)


class _InteriorPoint:
    def __init__(self, program: Program, cost_scale: float | None) -> None:
        self.program, variables = program, program.variables
        self.height = program.shape[0]
        # Rows and variables are bounded alike, so they are stacked: first c(x), then x.
        lower, upper, is_open = program.stacked_bounds()
        self.equalities, self.moving = np.flatnonzero(~is_open[: self.height]), np.flatnonzero(is_open[self.height :])
        above, below = np.flatnonzero(np.isfinite(upper) & is_open), np.flatnonzero(np.isfinite(lower) & is_open)
        self.bounded = np.concatenate([above, below])
        self.side = np.repeat([1.0, -1.0], [len(above), len(below)])
        self.bound = np.concatenate([upper[above], lower[below]])
        on_row = self.bounded < self.height
        self.softness = _ROW_SOFTNESS * on_row
        self.system = NewtonSystem(program, self.moving, self.equalities, np.unique(self.bounded[on_row]))

        margin = 0.01 * np.minimum(variables.upper - variables.lower, np.maximum(np.abs(variables.start), 1.0))
        self.x = np.clip(variables.start, variables.lower + margin, variables.upper - margin)
        steepest = np.abs(program.cost(self.x)[1][self.moving]).max(initial=0.0)
        self.scale = cost_scale or (1 / steepest if steepest > 1e-12 else 1.0)
        self.slack = np.maximum(-self._excess(program.constraints(self.x), self.x, self.bound), 0.1 * on_row)
        self.dual, self.y = _FIRST_BARRIER / self.slack, np.zeros(len(self.equalities))
        self.damping = 0.0

    def run(self, max_iterations: int) -> Solution:
        history: list[Iterate] = []
        lengths: list[float] = []
        acceptable, patience, expected = None, 6, np.inf
        while True:
            error = self._evaluate()
            history.append(Iterate(self.cost, float(self.program.violation(self.values).max(initial=0.0))))
            self._damp(expected)
            if error <= _ACCEPTABLE:
                acceptable = self._solution("optimal", history)
            patience -= acceptable is not None
            if (
                error <= 1
                or not patience
                or self._is_hopeless(lengths)
                or len(history) > max_iterations
                or not self._factor()
            ):
                return acceptable or self._solution("stopped", history)
            lengths.append(self._advance())
            expected = (1 - lengths[-1] / 2) * self.infeasibility

    def _is_hopeless(self, lengths: list[float]) -> bool:
        crawls = len(lengths) >= _WATCHED_STEPS and sum(lengths[-_WATCHED_STEPS:]) < 0.3
        diverges = not np.isfinite(self.infeasibility + self.gap) or np.abs(self.y).max(initial=0.0) > 1e8
        return bool(crawls or diverges)

    def _damp(self, expected: float) -> None:
        """Near the optimum, long steps along directions of equal cost can keep breaking the constraints."""
        if self.infeasibility <= _FEASIBLE:
            self.damping /= 4
        elif self.gap < 1e-5 * self.size and self.infeasibility > expected:
            self.damping = min(max(4 * self.damping, 1e-7), 1.0)

    def _evaluate(self) -> float:
        """Set the residuals at the present point. Returns its distance from optimal, in tolerances."""
        self.cost, gradient, curvature = self.program.cost(self.x)
        self.curvature = self.scale * curvature
        self.values, self.jacobian = self.program.constraints(self.x), self.program.jacobian(self.x)
        self.transposed = self.jacobian.T
        self.imbalance = self.values[self.equalities] - self.program.rows.lower[self.equalities]
        self.residual = self._excess(self.values, self.x, self.bound) + self.slack
        self.multipliers = self._stack(self.side * self.dual)
        self.multipliers[self.equalities] = self.y
        self.gradient = self.scale * gradient + self._pull(self.multipliers)

        self.gap, self.size = float(self.slack @ self.dual), max(abs(self.scale * self.cost), 0.1)
        self.infeasibility = max(np.abs(self.imbalance).max(initial=0.0), (self.residual - self.slack).max(initial=0.0))
        if not self.infeasibility <= _FEASIBLE:
            return np.inf
        typical = max(1.0, (np.abs(self.y).sum() + self.dual.sum()) / max(len(self.y) + len(self.dual), 1))
        stationarity = np.abs(self.gradient[self.moving]).max(initial=0.0) / typical
        return max(stationarity / _STATIONARY, self.gap / (_GAP * self.size))

    def _factor(self) -> bool:
        self.weight = 1 / (self.slack / self.dual + self.softness)
        weights = self._stack(self.weight)
        diagonal = self.curvature + weights[self.height :] + self.damping
        return self.system.factor(self.x, self.jacobian, self.multipliers, weights, diagonal)

    def _advance(self) -> float:
        """Take a predictor and a corrector step. Returns the primal step length."""
        pairs, product = max(len(self.slack), 1), self.slack * self.dual
        affine = self._direction(-product, refinements=0)
        primal, dual = _longest(self.slack, affine.slack, 1.0), _longest(self.dual, affine.dual, 1.0)
        affine_gap = (self.slack + primal * affine.slack) @ (self.dual + dual * affine.dual)
        centring = min(max((affine_gap / max(self.gap, 1e-300)) ** 2, 0.05), 1.0)
        floor = 0.3 * _GAP * self.size
        mu = max(centring * self.gap, floor) / pairs
        # At the floor there is no further to predict, and the corrector would only stir the flat directions.
        settling = self.gap < 3 * floor
        correction = 0.0 if settling else primal * dual * affine.slack * affine.dual

        step = self._direction(mu - product - correction, refinements=3)
        fraction = max(0.99, 1 - mu)
        primal, dual = _longest(self.slack, step.slack, fraction), _longest(self.dual, step.dual, fraction)
        self.x, self.y = self.x + primal * step.x, self.y + primal * step.y
        self.slack, self.dual = self.slack + primal * step.slack, self.dual + dual * step.dual
        return primal

    def _direction(self, centring: Array, refinements: int) -> _Step:
        """Newton's step for z ds + s dz = `centring`."""
        offset = self.residual + centring / self.dual
        pushed = self._pull(self._stack(self.side * self.weight * offset))
        x, y = self.system.solve(-self.gradient - pushed, -self.imbalance, refinements)
        dual = self.weight * (self._excess(self.jacobian @ x, x, 0.0) + offset)
        return _Step(x, y, (centring - self.slack * dual) / self.dual, dual)

    def _excess(self, values: Array, x: Array, bound: Array | float) -> Array:
        return self.side * (np.concatenate([values, x])[self.bounded] - bound)

    def _stack(self, per_bound: Array) -> Array:
        return np.bincount(self.bounded, per_bound, sum(self.program.shape)).astype(float, copy=False)

    def _pull(self, stacked: Array) -> Array:
        return self.transposed @ stacked[: self.height] + stacked[self.height :]

    def _solution(self, status: Literal["optimal", "stopped"], history: list[Iterate]) -> Solution:
        bound_prices = -self.gradient  # on a fixed variable, whatever is left balances
        bound_prices[self.moving] = self.multipliers[self.height :][self.moving]
        row_prices = self.multipliers[: self.height]
        return Solution(status, self.x, self.cost, row_prices / self.scale, bound_prices / self.scale, list(history))


def _longest(positive: Array, step: Array, fraction: float) -> float:
    """The longest step, up to 1, that goes at most `fraction` of the way to zero."""
    fastest = -(step / positive).min(initial=0.0)
    return float(fraction / fastest) if fastest > fraction else 1.0
