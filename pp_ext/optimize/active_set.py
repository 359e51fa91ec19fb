"""Newton's method on the limits that an LP has found active.

An LP always steps to a vertex, so it can only zigzag towards an optimum that lies between vertices. Once it has found
roughly which limits bind, a few Newton steps on them get there at once (Fletcher and Sainz de la Maza, 1989).
"""

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.kkt import NewtonSystem
from pp_ext.optimize.problem import Program

_MOST_STEPS = 30
_OVERSHOOT = 0.1  # of a step, past the first limit that it reaches, so that several are taken up at once
_ROW_STIFFNESS, _BOUND_STIFFNESS = 1e7, 1e11


class ActiveSetNewton:
    """Costs and prices are in `unit`s. As in the interior-point method, rows and variables are stacked."""

    def __init__(self, program: Program, unit: float) -> None:
        self.program, self.unit, self.height = program, unit, program.shape[0]
        self.lower, self.upper, self.is_open = program.stacked_bounds()
        self.stiffness = np.repeat([_ROW_STIFFNESS, _BOUND_STIFFNESS], program.shape)
        open_rows, moving = self.is_open[: self.height], np.flatnonzero(self.is_open[self.height :])
        self.equalities = np.flatnonzero(~open_rows)
        self.system = NewtonSystem(program, moving, self.equalities, np.flatnonzero(open_rows))

    def solve(self, x: Array, row_prices: Array) -> Array | None:
        """A stationary point near the LP's `x`, or None if the steps do not settle on one."""
        program, height, variables = self.program, self.height, self.program.variables
        side = np.concatenate(
            [np.sign(row_prices), (x >= variables.upper - 1e-9) * 1.0 - (x <= variables.lower + 1e-9)]
        )
        prices = np.concatenate([row_prices, np.zeros(len(x))])
        self.system.last_shift = 0.0
        for _ in range(_MOST_STEPS):
            values, jacobian = np.concatenate([program.constraints(x), x]), program.jacobian(x)
            _, gradient, curvature = program.cost(x)
            active = (side != 0) & self.is_open
            weights, excess = (
                self.stiffness * active,
                np.where(active, values - np.where(side > 0, self.upper, self.lower), 0.0),
            )
            prices[self.is_open & ~active] = 0.0
            if not self.system.factor(x, jacobian, prices, weights, curvature / self.unit + weights[height:]):
                return None
            pulled = prices + weights * excess
            step, change = self.system.solve(
                -gradient / self.unit - jacobian.T @ pulled[:height] - pulled[height:],
                (self.lower - values)[self.equalities],
                1,
            )
            if not np.abs(step).max() < 1e3 or self.system.last_shift > 1:
                return None
            moved = np.concatenate([jacobian @ step, step])
            room = np.where(moved > 0, self.upper - values, self.lower - values)
            reached = np.where(
                self.is_open & ~active & (np.abs(moved) > np.abs(room) + 1e-9), np.maximum(room / moved, 0.0), np.inf
            )
            length = min(reached.min() + _OVERSHOOT, 1.0)
            x = np.clip(x + length * step, variables.lower, variables.upper)
            target = pulled + weights * moved
            target[self.equalities] += change
            prices += length * (target - prices)
            # A limit is taken up if the step reaches it. It is let go if its price gets the wrong sign.
            released = active & (side * target < 0)
            side = np.where(reached <= length, np.sign(moved), side * (active & ~released))
            if length == 1 and not released.any() and reached.min() > 1 and np.abs(step).max() < 1e-4:
                return x
        return None
