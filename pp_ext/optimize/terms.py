"""The nonlinear terms of a network's rows, each with its gradient and Hessian."""

from collections.abc import Callable

import numpy as np

from pp_ext.kernels.branch_power import end_hessian, end_power
from pp_ext.kernels.compiler import Array

_LINEAR = np.zeros((0, 3))


class EndPower:
    """Adds the P and the Q that enter each branch end to that end's two `rows`."""

    def __init__(self, rows: Array, columns: Array, y_self: Array, y_mutual: Array) -> None:
        self.rows, self.columns, self.y_self, self.y_mutual = rows, columns, y_self, y_mutual
        self._columns, self._x = columns.astype(np.uint32), np.zeros(0)

    def power(self, x: Array) -> tuple[Array, Array]:
        if x is not self._x:
            self._x, self._power = x, end_power(x, self._columns, self.y_self, self.y_mutual)
        return self._power

    def values(self, x: Array) -> Array:
        return self.power(x)[0]

    def gradients(self, x: Array, wanted: Array | None) -> Array:
        return self.power(x)[1]

    def hessians(self, x: Array, weights: Array) -> Array:
        return end_hessian(x, self._columns, self.y_self, self.power(x)[1], weights, _LINEAR)


class EndCone(EndPower):
    """Adds `gain * sqrt(P^2 + Q^2 + rounding^2) + tilt . (P, Q)` of each branch end to its one row.

    Flow limits and PQVSI both have this shape. It is smooth at zero flow and grows only linearly far from it.
    """

    def __init__(
        self, rows: Array, ends: tuple[Array, Array, Array], gain: Array, rounding: Array, tilt: Array | float = 0.0
    ) -> None:
        super().__init__(rows[:, None], *ends)
        self.gain, self.rounding, self.tilt = gain, rounding, tilt

    def _length(self, power: Array) -> Array:
        return np.sqrt(power[:, 0] ** 2 + power[:, 1] ** 2 + self.rounding**2)

    def _slope(self, power: Array) -> Array:
        return (self.gain / self._length(power))[:, None] * power + self.tilt

    def values(self, x: Array) -> Array:
        power = self.power(x)[0]
        tilted = self.tilt * power
        return (self.gain * self._length(power) + tilted[:, 0] + tilted[:, 1])[:, None]

    def gradients(self, x: Array, wanted: Array | None) -> Array:
        power, gradient = self.power(x)
        return np.einsum("kp,kpd->kd", self._slope(power), gradient)[:, None, :]

    def hessians(self, x: Array, weights: Array) -> Array:
        power, gradient = self.power(x)
        p, q, length = power[:, 0], power[:, 1], self._length(power)
        scale = weights[:, 0] * self.gain / (length * length * length)
        curvature = np.column_stack([scale * (length**2 - p**2), -scale * p * q, scale * (length**2 - q**2)])
        return end_hessian(x, self._columns, self.y_self, gradient, weights * self._slope(power), curvature)


class VoltageDependent:
    """Adds `factor * (c0 + c1 V + c2 V^2)` to a node's two rows, for `columns` (factor, V) and c of (K, 2, 3)."""

    def __init__(self, rows: Array, columns: Array, coefficients: Array) -> None:
        self.rows, self.columns = rows, columns
        self.constant, self.linear, self.square = np.ascontiguousarray(coefficients.transpose(2, 0, 1))
        self._factor, self._vm = (np.repeat(columns[:, [k]], 2, axis=1) for k in (0, 1))  # spares a slow broadcast

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        factor, vm = x[self._factor], x[self._vm]
        return factor, self.constant + vm * (self.linear + vm * self.square), self.linear + 2 * vm * self.square

    def values(self, x: Array) -> Array:
        factor, shape, _ = self._parts(x)
        return factor * shape

    def gradients(self, x: Array, wanted: Array | None) -> Array:
        factor, shape, slope = self._parts(x)
        return np.stack([shape, factor * slope], axis=2)

    def hessians(self, x: Array, weights: Array) -> Array:
        factor, _, slope = self._parts(x)
        mixed, square = (weights * slope).sum(axis=1), (weights * 2 * factor * self.square).sum(axis=1)
        return np.column_stack([np.zeros(len(factor)), mixed, square])


class Univariate:
    """Adds a function of one variable to one row. `function` returns value, slope and curvature."""

    def __init__(self, rows: Array, columns: Array, function: Callable[[Array], tuple[Array, ...]]) -> None:
        self.rows, self.columns, self.function = rows[:, None], columns[:, None], function

    def values(self, x: Array) -> Array:
        return self.function(x[self.columns[:, 0]])[0][:, None]

    def gradients(self, x: Array, wanted: Array | None) -> Array:
        return self.function(x[self.columns[:, 0]])[1][:, None, None]

    def hessians(self, x: Array, weights: Array) -> Array:
        return weights * self.function(x[self.columns[:, 0]])[2][:, None]
