"""From `poly_cost` and `pwl_cost` to costs of the grid's injections.

Each cost is the plain function of its element's own `p_mw` or `q_mvar`, and the rows of both tables add up.
"""

import re
from collections.abc import Iterator

import numpy as np
from pandapower import pandapowerNet

from pp_ext.adapter.tables import Table, Tables
from pp_ext.adapter.validation import warn
from pp_ext.kernels.compiler import Array
from pp_ext.optimize.costs import Costs, Curve
from pp_ext.physics.grid import Grid

_PRICED = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
_COEFFICIENT = re.compile(r"c([pq])(\d+)_eur(_per_(mw|mvar)\d*)?")
_ROUNDING_MW = 1e-3


def read_costs(net: pandapowerNet, grid: Grid) -> Costs:
    """As in pandapower, fixed sgens, loads and storage cost nothing, and with no cost rows generation is minimised."""
    tables, injections = Tables(net), grid.injections
    poly, pwl = tables["poly_cost"], tables["pwl_cost"]
    counted = grid.live_injections & (injections.regulates | injections.controllable)
    terms = [match for column in poly.frame.columns if (match := _COEFFICIENT.fullmatch(str(column)))]
    polynomial = np.zeros((2, len(counted), max([1, *(int(match[2]) for match in terms)]) + 1))
    if not len(poly) and not len(pwl):
        polynomial[0, counted, 1] = grid.base_mva

    rows = priced_injections(tables, poly, grid)
    for match in terms:
        power, coefficient = int(match[2]), poly.optional(match[0], 0.0)
        poly.require(np.isfinite(coefficient), match[0], "needs a finite number")
        scaled = coefficient * (injections.sign[rows] * grid.base_mva) ** power * (counted[rows] & (rows >= 0))
        np.add.at(polynomial["pq".index(match[1]), :, power], rows, scaled)
    poly.require(poly.optional("valve_eur", 0.0) == 0, "valve_eur", "valve-point costs are not modelled")
    return Costs(polynomial, tuple(_curves(tables, grid, counted)))


def priced_injections(tables: Tables, costs: Table, grid: Grid) -> Array:
    """The injection of each cost row; for a dcline its from end. It is -1 for a row whose element has been dropped."""
    kind, rows = costs.text("et"), np.full(len(costs), -1)
    costs.require(np.isin(kind, _PRICED), "et", f"must be one of {', '.join(_PRICED)}")
    for name in set(kind):
        chosen = np.flatnonzero(kind == name)
        position = tables[name].frame.index.get_indexer(costs.number("element")[chosen].astype(np.int64))
        rows[chosen[position >= 0]] = np.flatnonzero(grid.injections.table == name)[position[position >= 0]]
    if (rows < 0).any():
        orphan = costs.frame[rows < 0].iloc[0]
        warn(f"net.{costs.name} at index {orphan.name} is left out: there is no {orphan.et} {orphan.element}")
    return rows


def _curves(tables: Tables, grid: Grid, counted: Array) -> Iterator[Curve]:
    pwl = tables["pwl_cost"]
    kind, offset = pwl.text("power_type", "p"), pwl.optional("offset_eur", 0.0)
    pwl.require(np.isin(kind, ("p", "q")), "power_type", "must be 'p' or 'q'")
    for row, injection in enumerate(priced_injections(tables, pwl, grid)):
        if injection < 0 or not counted[injection]:
            continue
        start, end, slope = _segments(pwl, row).T
        points = np.append(start[0], end)
        values = offset[row] + slope[0] * start[0] + np.append(0.0, np.cumsum(slope * np.diff(points)))
        sign = grid.injections.sign[injection]
        curve = Curve(injection, "pq".index(kind[row]), (sign * points / grid.base_mva)[::sign], values[::sign])
        if not curve.is_convex:
            pwl.fail(np.array([row]), "points", "the curve is not convex")
        yield curve


def _segments(pwl: Table, row: int) -> Array:
    here = np.array([row])
    try:
        segments = np.array(pwl.frame["points"].iloc[row], dtype=float)
    except (TypeError, ValueError):
        segments = np.zeros(0)
    if segments.ndim != 2 or segments.shape[1] != 3 or not len(segments) or not np.isfinite(segments).all():
        pwl.fail(here, "points", "must be a list of [from, to, slope] with finite numbers")
    start, end, _ = segments.T
    if (end <= start).any() or (np.diff(start) <= 0).any() or (np.diff(end) <= 0).any():
        pwl.fail(here, "points", "the segments must be in rising order, each from a lower to a higher power")
    for before, after in zip(end[:-1], start[1:], strict=True):
        if abs(after - before) > min(_ROUNDING_MW, 1e-4 * (end[-1] - start[0])) + 1e-5 * abs(before):
            pwl.fail(
                here,
                "points",
                f"the segments {'overlap' if after < before else 'leave a gap'} from {before:g} to {after:g}",
            )
    return segments
