"""The one problem form, which every solver takes:

    minimise sum of costs f_k(x_k)   subject to   row_lower <= c(x) <= row_upper,   lower <= x <= upper.

Each row of c is a sum of small terms. A study builds a `Problem`; a solver works on its `Program`.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pp_ext.kernels.assembly import scatter_add
from pp_ext.kernels.compiler import Array


class Term(Protocol):
    """K like pieces: piece k reads the d variables `columns[k]` and adds to the r rows `rows[k]`.

    Solvers never change an `x` in place, so a term may remember its work on the last one.
    """

    rows: Array
    columns: Array

    def values(self, x: Array) -> Array:
        """Shape (K, r)."""

    def gradients(self, x: Array, wanted: Array | None) -> Array:
        """Shape (K, r, d). A costly term may leave zeros in the rows that the mask `wanted` excludes."""

    def hessians(self, x: Array, weights: Array) -> Array:
        """Of the sum over a piece's rows with these (K, r) weights: its lower triangle by rows, (K, d (d + 1) / 2)."""


class Cost(Protocol):
    """A function of each of the variables `columns`. The LP loop gives tangents to those masked `convex`."""

    columns: Array
    convex: Array

    def evaluate(self, values: Array) -> tuple[Array, Array, Array]:
        """Value, slope and curvature, each shaped like `values`: (..., columns)."""


class Polynomial:
    """`coefficients[k, n]` multiplies the n-th power of variable `columns[k]`."""

    def __init__(self, columns: Array, coefficients: Array) -> None:
        self.columns, self.coefficients = columns, coefficients
        self.convex: Array = np.logical_and((coefficients[:, 2:] >= 0).all(axis=1), coefficients[:, 2:].any(axis=1))

    def evaluate(self, values: Array) -> tuple[Array, Array, Array]:
        value = slope = curvature = np.zeros(values.shape)
        for coefficient in self.coefficients.T[::-1]:  # Horner's rule
            value, slope, curvature = (
                value * values + coefficient,
                slope * values + value,
                curvature * values + 2 * slope,
            )
        return value, slope, curvature


class Variables(NamedTuple):
    lower: Array
    upper: Array
    start: Array
    move: Array  # the LP loop's first and largest step
    group: Array  # the interior-point method eliminates a group's variables together
    price: Array  # per unit by which the least-violation problem breaks a bound; infinite if it may not


class Rows(NamedTuple):
    lower: Array
    upper: Array
    partner: Array  # of an equality: the variable, its own, on which it pivots
    near: Array  # the LP loop leaves the row out until it is this near a bound
    price: Array


class Iterate(NamedTuple):
    cost: float
    violation: float


@dataclass(eq=False)
class Solution:
    """`row_prices` and `bound_prices` are the savings per unit by which the active bound is raised."""

    status: Literal["optimal", "infeasible", "stopped"]
    x: Array
    cost: float
    row_prices: Array
    bound_prices: Array
    history: list[Iterate]


@dataclass(eq=False)
class Problem:
    variables: Variables = field(default_factory=lambda: Variables(*(np.zeros(0, kind) for kind in "ddddqd")))
    rows: Rows = field(default_factory=lambda: Rows(*(np.zeros(0, kind) for kind in "ddqdd")))
    terms: list[Term] = field(default_factory=list)
    linear: list[tuple[Array, ...]] = field(default_factory=list)
    costs: list[Cost] = field(default_factory=list)
    has_hessian: bool = True
    coupling: set[int] = field(default_factory=set)  # variables that many networks share, best eliminated last

    def add_variables(
        self,
        start: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        move: ArrayLike = np.inf,
        beside: Array | None = None,
        price: ArrayLike = np.inf,
    ) -> Array:
        """The columns of new variables. Put each `beside` a variable of the one node that it touches, if it has one."""
        columns = len(self.variables.start) + np.arange(np.size(start))
        group = columns if beside is None else self.variables.group[beside]
        self.variables = Variables(*_extended(self.variables, len(columns), lower, upper, start, move, group, price))
        return columns

    def tighten(self, columns: Array, lower: ArrayLike, upper: ArrayLike) -> None:
        variables = self.variables
        variables.lower[columns] = np.maximum(variables.lower[columns], lower)
        variables.upper[columns] = np.minimum(variables.upper[columns], upper)

    def harden(self, variables: slice, rows: slice) -> None:
        """Keep the least-violation problem from breaking these bounds and rows."""
        self.variables.price[variables] = self.rows.price[rows] = np.inf

    def add_equalities(self, target: ArrayLike, partner: Array, *, price: ArrayLike = np.inf) -> Array:
        """New rows, shaped like `partner`. Each needs a variable of its own on which it depends strongly."""
        return self._add_rows(partner.size, target, target, partner, np.inf, price).reshape(partner.shape)

    def add_inequalities(
        self, lower: ArrayLike, upper: ArrayLike, *, near: ArrayLike = np.inf, price: ArrayLike = np.inf
    ) -> Array:
        return self._add_rows(np.broadcast(lower, upper).size, lower, upper, -1, near, price)

    def _add_rows(self, count: int, *columns: ArrayLike) -> Array:
        first = len(self.rows.lower)
        self.rows = Rows(*_extended(self.rows, count, *columns))
        return first + np.arange(count)

    def add_linear(self, rows: ArrayLike, columns: ArrayLike, coefficients: ArrayLike) -> None:
        self.linear.append(tuple(part.ravel() for part in np.broadcast_arrays(rows, columns, coefficients)))

    def add_term(self, term: Term) -> None:
        if len(term.rows):
            self.terms.append(term)

    def minimise(self, cost: Cost) -> None:
        if len(cost.columns):
            self.costs.append(cost)

    def minimise_linear(self, columns: Array, prices: ArrayLike) -> None:
        self.minimise(
            Polynomial(columns, np.column_stack([np.zeros(len(columns)), np.broadcast_to(prices, len(columns))]))
        )

    @cached_property
    def one(self) -> int:
        """The column of a variable that is fixed at 1."""
        return int(self.add_variables([1.0], 1.0, 1.0)[0])


def _extended(old: tuple[Array, ...], count: int, *new: ArrayLike) -> list[Array]:
    added = (np.broadcast_to(np.ravel(column), count) for column in new)
    return [np.concatenate([kept, column], dtype=kept.dtype) for kept, column in zip(old, added, strict=True)]


class Program:
    """A finished problem, with the sparse pattern of its Jacobian."""

    def __init__(self, problem: Problem) -> None:
        self.variables, self.rows, self.terms, self.costs = (
            problem.variables,
            problem.rows,
            problem.terms,
            problem.costs,
        )
        self.coupling = np.array(sorted(problem.coupling), dtype=int)
        self.shape = len(self.rows.lower), len(self.variables.start)
        height, width = self.shape
        empty = (np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))
        rows, columns, coefficients = (np.concatenate(part) for part in zip(empty, *problem.linear, strict=True))
        self.linear = sparse.csr_array((coefficients, (rows, columns)), shape=self.shape)

        keys = [rows * width + columns]
        keys += [(term.rows[:, :, None] * width + term.columns[:, None, :]).ravel() for term in self.terms]
        entries, slots = np.unique(np.concatenate(keys), return_inverse=True)
        linear_slots, *self._slots = np.split(slots.astype(np.uint32), np.cumsum([len(part) for part in keys[:-1]]))
        self._constant = np.bincount(linear_slots, coefficients, len(entries)).astype(float)
        self._row_slots = [term.rows.ravel().astype(np.uint32) for term in self.terms]
        self.entry_row, entry_column = np.divmod(entries, width)
        self.entry_column = entry_column.astype(np.int32)
        self.row_start = np.searchsorted(self.entry_row, np.arange(height + 1)).astype(np.int32)

    def cost(self, x: Array) -> tuple[float, Array, Array]:
        """The objective, its gradient, and its Hessian's diagonal."""
        total, gradient, diagonal = 0.0, np.zeros(len(x)), np.zeros(len(x))
        for cost in self.costs:
            value, slope, curvature = cost.evaluate(x[cost.columns])
            total += value.sum()
            np.add.at(gradient, cost.columns, slope)
            np.add.at(diagonal, cost.columns, curvature)
        return float(total), gradient, diagonal

    def constraints(self, x: Array) -> Array:
        values = self.linear @ x
        for term, slots in zip(self.terms, self._row_slots, strict=True):
            scatter_add(values, slots, term.values(x).ravel())
        return values

    def jacobian(self, x: Array, wanted: Array | None = None) -> sparse.csr_array:
        data = self._constant.copy()
        for term, slots in zip(self.terms, self._slots, strict=True):
            scatter_add(data, slots, term.gradients(x, wanted).ravel())
        return sparse.csr_array((data, self.entry_column, self.row_start), shape=self.shape)

    def stacked_bounds(self) -> tuple[Array, Array, Array]:
        """The lower and upper bounds of the rows and then of the variables, and the mask of those that leave room."""
        lower = np.concatenate([self.rows.lower, self.variables.lower])
        upper = np.concatenate([self.rows.upper, self.variables.upper])
        return lower, upper, upper - lower > 1e-9

    def violation(self, values: Array) -> Array:
        """How far each row lies outside its bounds."""
        return np.maximum(np.maximum(self.rows.lower - values, values - self.rows.upper), 0.0)
