"""The least-cost continuous shedding: on the network's own equations, or by LPs on its sensitivities."""

from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.branch_limits import limit_angles, limit_flows, limit_pqvsi, watch_pqvsi
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.network import Network
from pp_ext.optimize.problem import Problem, Solution
from pp_ext.optimize.solvers import solve
from pp_ext.optimize.successive_lp import solve_lp
from pp_ext.physics.limits import TOLERANCE
from pp_ext.physics.pqvsi import pqvsi
from pp_ext.physics.shedding import Shed, Shedding
from pp_ext.physics.state import State

_BEST_PER_LIMIT = 10  # candidates that each violated limit brings in at first
_WATCHED = 0.1  # a limit joins the LP when its severity is within this of 0
_LARGEST_DENSE = 300_000  # limits times candidates; beyond it the sparse network is the smaller LP
_MOST_ROUNDS = 30
_LP_PRECISION = 2e-5
_TRACES = (1e-3, 1e-5, 1e-7, 0.0)  # fractions that the interior-point method may leave beside a bound
_MARGINS = (1e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3)
_PROMPT = 9  # iterations: pandapower allows 10


class Answer(NamedTuple):
    """`status` is that of a `Solution`. Unless it is "optimal", `fraction` is the point of least violation."""

    status: str
    fraction: Array
    near: State


def on_network(shedding: Shedding, start: State, method: str) -> Answer:
    """With every voltage a variable, so that no power-flow solution need exist at the `start`."""
    grid, ends, first = shedding.grid, None, np.zeros(len(shedding.rows))
    if np.isfinite(grid.max_pqvsi):
        ends = watch_pqvsi(start)
    for _ in range(_MOST_ROUNDS):
        problem = Problem()
        network = Network(problem, grid, Controls.of_power_flow(grid), Start.at(start))
        limit_flows(network)
        limit_angles(network)
        if ends is not None:
            limit_pqvsi(network, ends)
        network.share_slack(np.full(len(network.p), problem.one), start.nominal_power.real)
        size = _sizes(shedding)
        shed = problem.add_variables(
            first * size, 0.0, shedding.most * size, move=size, beside=network.va[shedding.node]
        )
        network.inject(shedding.node, shed, -grid.injections.power[shedding.rows] / size, like=shedding.rows)
        problem.minimise_linear(shed, shedding.cost / size)
        solution = solve(problem, method)[1]

        first, x = np.clip(solution.x[shed] / size, 0.0, shedding.most), solution.x
        start = State(shedding.flow(first).grid, x[network.va], x[network.vm], np.zeros(grid.size, dtype=np.int8))
        if ends is None or solution.status == "stopped":
            break
        known, ends = ends, watch_pqvsi(start, ends)
        turned, index = np.any(ends & ~known, axis=1), pqvsi(grid, start.vm, start.metered_flow)
        if not (turned & (index > grid.max_pqvsi)).any():
            break
    return Answer(solution.status, first, start)


def on_sensitivities(start: Shed) -> Answer:
    """Successive LP in the shed loads alone, over the limits that are near and the loads that help most.

    The screening loses nothing: a load left out is brought in whenever the LP's prices say that it would help, be it
    to lower the cost or to remove a violation.
    """
    shedding, here = start.shedding, start
    size, scale = _sizes(shedding), start.scale
    watched, chosen = np.zeros(len(scale), dtype=bool), np.zeros(len(size), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        broken = np.flatnonzero((here.excess > TOLERANCE) & ~watched)
        watched |= here.excess * scale > -_WATCHED
        if len(broken) * len(size) > 30 * _LARGEST_DENSE:
            break
        chosen |= _most_helpful(here.slopes(broken) / shedding.cost, _BEST_PER_LIMIT)
        limits, loads = np.flatnonzero(watched), np.flatnonzero(chosen)
        if not len(loads):
            return Answer("infeasible", here.fraction, here.state)
        if len(limits) * len(loads) > _LARGEST_DENSE:
            break
        solution, here = _solve_part(here, limits, loads, scale[limits])
        if solution.status == "stopped":
            return Answer("stopped", here.fraction, here.state)

        priced = np.flatnonzero(solution.row_prices)
        gain = -(solution.row_prices * scale[limits])[priced] @ here.slopes(limits[priced]) / shedding.cost
        missing = ~chosen & (gain > 1 + 1e-4)
        if not missing.any() and not ((here.excess > TOLERANCE) & ~watched).any():
            return Answer(solution.status, here.fraction, here.state)
        chosen |= missing
    return Answer("stopped", here.fraction, here.state)


def verified(shedding: Shedding, exact: Array, restoring: bool) -> Shed | None:
    """The exact power flow of an optimum, without the traces of shedding that a solver leaves, if it holds.

    The least shedding that is `restoring` a solution may end on the nose itself, where Newton's method crawls. It is
    then raised until a power flow from an ordinary start converges promptly.
    """
    found = None
    for margin in (0.0, *_MARGINS):
        for least in _TRACES:
            is_whole = exact > shedding.most - least / 100  # rounding up costs, so it is done more sparingly
            fraction = np.where(exact < least, 0.0, np.where(is_whole, shedding.most, exact))
            fraction = fraction + margin * (shedding.most - fraction) * (fraction > 0)
            if (shed := shedding.solve(fraction)) is not None and shed.holds:
                flow, found = shed.flow, found or shed
                if not restoring or flow.solve_from(*flow.estimate(flow.power), _PROMPT) is not None:
                    return shed
                break
    return found


def _sizes(shedding: Shedding) -> Array:
    """The solvers' variables are apparent powers, which are better scaled than fractions."""
    return np.abs(shedding.grid.injections.power[shedding.rows])


def _most_helpful(slopes: Array, count: int) -> Array:
    """The mask of candidates that are among the `count` steepest descents of any limit."""
    best = np.argsort(slopes, axis=1)[:, :count]
    chosen = np.zeros(slopes.shape[1], dtype=bool)
    chosen[best[np.take_along_axis(slopes, best, axis=1) < 0]] = True
    return chosen


def _solve_part(start: Shed, limits: Array, loads: Array, scale: Array) -> tuple[Solution, Shed]:
    shedding, problem = start.shedding, Problem(has_hessian=False)
    size = _sizes(shedding)[loads]
    columns = problem.add_variables(start.fraction[loads] * size, 0.0, shedding.most[loads] * size, move=size)
    rows = problem.add_inequalities(-np.inf, np.zeros(len(limits)), near=0.0)
    term = _ExactLimits(rows, columns, start, limits, loads, scale)
    problem.add_term(term)
    problem.minimise_linear(columns, shedding.cost[loads] / size)
    solution = solve_lp(problem, precision=_LP_PRECISION)
    return solution, term.at(solution.x) or start


class _ExactLimits:
    """The severity of some limits in an exact power flow, as a function of the apparent power shed at some loads."""

    def __init__(self, rows: Array, columns: Array, start: Shed, limits: Array, loads: Array, scale: Array) -> None:
        self.rows, self.columns = rows[None], columns[None]
        self.limits, self.loads, self.scale, self.size = limits, loads, scale, _sizes(start.shedding)[loads]
        self.accepted, self.recent = start, {(start.fraction[loads] * self.size).tobytes(): start}

    def at(self, x: Array) -> Shed | None:
        if (key := x.tobytes()) not in self.recent:
            fraction = np.zeros(len(self.accepted.fraction))
            fraction[self.loads] = x / self.size
            if (shed := self.accepted.shedding.solve(fraction, self.accepted.state)) is None:
                return None
            self.recent = dict(list(self.recent.items())[-3:]) | {key: shed}
        return self.recent[key]

    def values(self, x: Array) -> Array:
        shed = self.at(x)
        return np.full(self.rows.shape, np.inf) if shed is None else (shed.excess[self.limits] * self.scale)[None]

    def gradients(self, x: Array, wanted: Array | None) -> Array:
        self.accepted = self.at(x) or self.accepted
        rows, gradients = slice(None) if wanted is None else wanted, np.zeros((len(self.limits), len(self.loads)))
        gradients[rows] = self.accepted.slopes(self.limits[rows])[:, self.loads] * self.scale[rows, None] / self.size
        return gradients[None]

    def hessians(self, x: Array, weights: Array) -> Array:
        raise TypeError("the LP loop asks for no Hessian")
