"""Choosing one option per unit under linear cuts: dynamic programming for one cut, and its use as a bound for many.

Unit k has the options `first[k]` to `first[k + 1]`. Under a cut, an option has a `cost` and makes a `supply`, in cells
of a table whose middle cell stands for no need at all.
"""

import numpy as np

from pp_ext.kernels.compiler import Array, kernel


@kernel
def fill_cost_to_go(first: Array, cost: Array, supply: Array, table: Array) -> None:
    """`table[k, need]` = the least cost at which the units from k on meet the need, given the last row."""
    cells = table.shape[1]
    for unit in range(len(first) - 2, -1, -1):
        here, after = table[unit], table[unit + 1]
        for cell in range(cells):
            here[cell] = 1e30
        for option in range(first[unit], first[unit + 1]):
            shift = int(np.ceil(supply[option]))
            upper_share, own = shift - supply[option], cost[option]
            start, stop = max(shift, 0), min(cells - 1 + shift, cells)
            target, lower, upper = here[start:stop], after[start - shift :], after[start - shift + 1 :]
            for cell in range(stop - start):
                target[cell] = min(target[cell], own + (1.0 - upper_share) * lower[cell] + upper_share * upper[cell])


@kernel
def fill_bounds(spent: Array, need: Array, cost: Array, supply: Array, table: Array, bounds: Array) -> None:
    """Raise `bounds[state, option]` to what one cut says that the whole choice must cost."""
    last = len(table) - 1
    for state in range(len(spent)):
        for option in range(len(cost)):
            left = need[state] - supply[option]
            cell, bound = int(left), 1e30
            if 0.0 <= left < last:
                bound = spent[state] + cost[option] + table[cell] + (left - cell) * (table[cell + 1] - table[cell])
            bounds[state, option] = max(bounds[state, option], bound)
