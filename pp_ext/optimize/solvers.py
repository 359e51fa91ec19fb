"""Solving a problem with the method that suits it, and telling infeasible from unfinished."""

from dataclasses import replace

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.elastic import relaxed
from pp_ext.optimize.interior_point import solve_ipm
from pp_ext.optimize.problem import Problem, Solution
from pp_ext.optimize.sqp import solve_sqp
from pp_ext.optimize.successive_lp import solve_lp
from pp_ext.physics.limits import TOLERANCE


def solve(problem: Problem, method: str = "auto", max_iterations: int | None = None) -> tuple[str, Solution]:
    """The method that answered, "ipm", "lp" or "sqp", and its solution. An "infeasible" one has the least violation.

    "auto" takes the interior-point method where there is a Hessian, and falls back to the LP loop.
    """
    methods = [method] if method != "auto" else ["ipm", "lp"] if problem.has_hessian else ["lp"]
    solution = _run(methods[0], problem, max_iterations)
    if solution.status == "optimal" or (max_iterations and len(solution.history) >= max_iterations):
        return methods[0], solution

    nearest = least_violation(problem)
    if nearest.status == "infeasible":
        return methods[0], replace(nearest, history=solution.history)
    for method in methods:  # the problem seems feasible: try again from where it is
        retry = _run(
            method, starting_at(problem, nearest.x) if nearest.status == "optimal" else problem, max_iterations
        )
        if retry.status == "optimal" or (retry.status == "infeasible" and nearest.status == "stopped"):
            return method, retry
    return method, replace(retry, status="stopped")


def least_violation(problem: Problem) -> Solution:
    """A local minimum of the priced violation. It is "optimal" if that is none, and otherwise "infeasible"."""
    height, width = len(problem.rows.lower), len(problem.variables.start)
    elastic = relaxed(problem)
    solution = solve_ipm(elastic, cost_scale=0.1) if problem.has_hessian else solve_lp(elastic, precision=1e-4)
    broken = solution.status == "optimal" and solution.x[width:].max(initial=0.0) > TOLERANCE
    prices = solution.row_prices[:height], np.zeros(width)
    return Solution(
        "infeasible" if broken else solution.status, solution.x[:width], solution.cost, *prices, solution.history
    )


def starting_at(problem: Problem, x: Array) -> Problem:
    return replace(problem, variables=problem.variables._replace(start=x))


def _run(method: str, problem: Problem, max_iterations: int | None) -> Solution:
    return {"ipm": solve_ipm, "lp": solve_lp, "sqp": solve_sqp}[method](problem, max_iterations)
