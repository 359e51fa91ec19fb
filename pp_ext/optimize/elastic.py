"""The least-violation problem: every limit may be broken, at its price."""

import numpy as np

from pp_ext.optimize.problem import Problem, Program


def relaxed(problem: Problem) -> Problem:
    """The problem with a priced slack on each side of each soft row and bound, and no other cost.

    The original variables and rows keep their places.
    """
    variables = problem.variables
    soft = np.flatnonzero(np.isfinite(variables.price) & (np.isfinite(variables.lower) | np.isfinite(variables.upper)))
    lower, upper = variables.lower.copy(), variables.upper.copy()
    lower[soft], upper[soft] = -np.inf, np.inf
    result = Problem(
        variables._replace(lower=lower, upper=upper), problem.rows, list(problem.terms), list(problem.linear)
    )
    result.has_hessian, result.coupling = problem.has_hessian, problem.coupling
    room = 1e-7 * (variables.upper[soft] - variables.lower[soft] < 1e-7)  # keeps a closed range an inequality
    bounds = result.add_inequalities(
        variables.lower[soft] - room, variables.upper[soft] + room, price=variables.price[soft]
    )
    result.add_linear(bounds, soft, 1.0)

    program, rows = Program(result), result.rows
    values = program.constraints(variables.start)
    first_column = program.entry_column[np.minimum(program.row_start[:-1], len(program.entry_column) - 1)]
    home = np.where(rows.partner >= 0, rows.partner, first_column)
    for bound, direction in ((rows.lower, 1.0), (rows.upper, -1.0)):
        chosen = np.flatnonzero(np.isfinite(bound) & np.isfinite(rows.price))
        needed = np.maximum(direction * (bound - values)[chosen], 0.0) * (rows.partner[chosen] < 0)
        slacks = result.add_variables(needed + 1 / np.maximum(rows.price[chosen], 1.0), 0.0, beside=home[chosen])
        result.add_linear(chosen, slacks, direction)
        result.minimise_linear(slacks, rows.price[chosen])
    return result
