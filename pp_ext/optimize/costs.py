"""Generation costs, as data and as a problem's objective. They are functions of nominal injections in per unit."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.network import Network
from pp_ext.optimize.problem import Polynomial


@dataclass(frozen=True, eq=False)
class Curve:
    """A piecewise-linear cost through rising `points`, continued straight beyond its ends."""

    injection: int
    part: int  # 0 for P, 1 for Q
    points: Array
    values: Array
    source: int = -1  # the position of its row in `pwl_cost`

    @property
    def slopes(self) -> Array:
        return np.diff(self.values) / np.diff(self.points)

    @property
    def is_convex(self) -> bool:
        return bool((np.diff(self.slopes) >= -1e-6 * np.abs(self.slopes).max()).all())

    def segment(self, power: Array) -> Array:
        return np.searchsorted(self.points[1:-1], power)

    def at(self, power: Array) -> Array:
        segment = self.segment(power)
        return self.values[segment] + self.slopes[segment] * (power - self.points[segment])


class Valves(NamedTuple):
    """Valve-point terms |amplitude sin(frequency (P - origin))|. Amplitudes and frequencies are positive."""

    injection: Array = np.zeros(0, dtype=int)
    amplitude: Array = np.zeros(0)
    frequency: Array = np.zeros(0)
    origin: Array = np.zeros(0)

    def of(self, injection: int) -> "Valves":
        return Valves(*(column[self.injection == injection] for column in self))

    def phase(self, power: Array) -> Array:
        return self.frequency * (power - self.origin)

    def total(self, power: Array) -> Array:
        """For powers of shape (..., terms)."""
        return (self.amplitude * np.abs(np.sin(self.phase(power)))).sum(axis=-1)


class Zones(NamedTuple):
    """An injection's P may not lie strictly between `low` and `high`. One injection's zones rise and do not overlap."""

    injection: Array = np.zeros(0, dtype=int)
    low: Array = np.zeros(0)
    high: Array = np.zeros(0)

    def of(self, injection: int) -> "Zones":
        return Zones(*(column[self.injection == injection] for column in self))

    def depth(self, power: Array) -> Array:
        """How far inside each zone powers of shape (..., zones) lie; negative outside it."""
        return np.minimum(power - self.low, self.high - power)

    def nearest_edge(self, power: Array) -> Array:
        return np.where(power - self.low <= self.high - power, self.low, self.high)


@dataclass(frozen=True, eq=False)
class Costs:
    """`polynomial[part, injection, n]` multiplies the n-th power of an injection's P (part 0) or Q (part 1)."""

    polynomial: Array
    curves: tuple[Curve, ...]
    valves: Valves = field(default_factory=Valves)

    def total(self, power: Array) -> Array:
        """The cost of complex nominal powers, shape (..., injections)."""
        total = self.valves.total(power.real[..., self.valves.injection])
        for coefficients, values in zip(self.polynomial, (power.real, power.imag), strict=True):
            priced = np.flatnonzero(coefficients.any(axis=1))
            total += Polynomial(priced, coefficients[priced]).evaluate(values[..., priced])[0].sum(axis=-1)
        for curve in self.curves:
            total += curve.at((power.imag if curve.part else power.real)[..., curve.injection])
        return total


def minimise_cost(network: Network, costs: Costs) -> None:
    """Set the objective. A curve becomes a ceiling variable that lies above each of its segments.

    Whatever moves must have convex curves and no valve-point term: `pieces` turns other costs into such.
    """
    problem, columns = network.problem, np.array([network.p, network.q])
    power = network.grid.injections.power
    moving = (columns >= 0) & costs.polynomial.any(axis=2)
    problem.minimise(Polynomial(columns[moving], costs.polynomial[moving]))
    fixed = tuple(curve for curve in costs.curves if columns[curve.part, curve.injection] < 0)
    constant = Costs(costs.polynomial * ~moving[:, :, None], fixed, costs.valves).total(power)
    problem.minimise(Polynomial(np.array([problem.one]), np.array([[constant]])))

    curves = [curve for curve in costs.curves if columns[curve.part, curve.injection] >= 0]
    if not curves:
        return
    variable = np.array([columns[curve.part, curve.injection] for curve in curves])
    unit = np.array([np.abs(curve.slopes).max() or 1.0 for curve in curves])  # keeps the ceiling on the scale of power
    first = np.array([curve.at(start) for curve, start in zip(curves, problem.variables.start[variable], strict=True)])
    ceiling = problem.add_variables(first / unit, beside=variable)
    problem.minimise_linear(ceiling, unit)
    owner = np.repeat(np.arange(len(curves)), [len(curve.slopes) for curve in curves])
    slope = np.concatenate([curve.slopes for curve in curves])
    intercept = np.concatenate([curve.values[:-1] - curve.slopes * curve.points[:-1] for curve in curves])
    rows = problem.add_inequalities(intercept / unit[owner], np.inf)
    problem.add_linear(rows, ceiling[owner], 1.0)
    problem.add_linear(rows, variable[owner], -slope / unit[owner])
