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
from pp_ext.optimize.costs import Costs, Curve, Valves
from pp_ext.physics.grid import Grid

_PRICED = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
_COEFFICIENT = re.compile(r"c([pq])(\d+)_eur(_per_(mw|mvar)\d*)?")
_ROUNDING_MW = 1e-2
_MOST_VALVE_POINTS = 1000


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
    valves = _valves(tables, grid, np.where(counted[rows], rows, -1))
    return Costs(polynomial, tuple(_curves(tables, grid, counted)), valves)


def check_coverage(net: pandapowerNet, grid: Grid, costs: Costs, moving: Array) -> None:
    """A curve should span its unit's limits. A convex one is continued straight, as in pandapower and MATPOWER."""
    tables, injections = Tables(net), grid.injections
    for curve in costs.curves:
        row = curve.injection
        low, high = ((injections.min_p, injections.max_p), (injections.min_q, injections.max_q))[curve.part]
        if not moving[curve.part, row]:
            continue
        mw_per_pu, unit = injections.sign[row] * grid.base_mva, ("MW", "Mvar")[curve.part]
        covered, needed = np.sort(mw_per_pu * np.array([curve.points[[0, -1]], [low[row], high[row]]]))
        short = (covered - needed) * [1, -1] > _rounding(covered, covered[1] - covered[0])
        if (short & np.isfinite(needed)).any():
            cause = (
                f"the curve runs from {covered[0]:g} to {covered[1]:g} {unit}, and does not cover the range of "
                f"{injections.table[row]} {injections.index[row]}, from {needed[0]:g} to {needed[1]:g} {unit}"
            )
            if not curve.is_convex:
                tables["pwl_cost"].fail(np.array([curve.source]), "points", cause)
            warn(f"net.pwl_cost.points at index {tables['pwl_cost'].index[curve.source]}: {cause}; it goes on straight")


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


def _valves(tables: Tables, grid: Grid, rows: Array) -> Valves:
    """The phase counts from the table's own `min_p_mw`, which `Limits` cannot move."""
    poly, injections = tables["poly_cost"], grid.injections
    amplitude = poly.optional("valve_eur", 0.0)
    poly.require(np.isfinite(amplitude), "valve_eur", "needs a finite number")
    if not (rippled := (amplitude != 0) & (rows >= 0)).any():
        return Valves()
    frequency = np.abs(poly.optional("valve_rad_per_mw"))
    poly.require(np.isfinite(frequency) | ~rippled, "valve_rad_per_mw", "a valve-point term needs a finite number")
    chosen = np.flatnonzero(rippled & (frequency != 0))
    origin = np.zeros(len(chosen))
    for term, row in enumerate(chosen):
        table = tables[injections.table[rows[row]]]
        position = np.flatnonzero(table.index == injections.index[rows[row]])
        origin[term], most = (limit[position[0]] for limit in table.limits("min_p_mw", "max_p_mw"))
        if not np.isfinite(origin[term]):
            table.fail(position, "min_p_mw", f"the valve-point term of net.poly_cost {poly.index[row]} starts from it")
        span = min(most - origin[term], np.abs(injections.power.real).sum() * grid.base_mva)
        if frequency[row] * span > np.pi * _MOST_VALVE_POINTS:
            cause = f"gives more than {_MOST_VALVE_POINTS} valve points; it is in radians per MW"
            poly.fail(np.array([row]), "valve_rad_per_mw", cause)
    origin *= injections.sign[rows[chosen]] / grid.base_mva
    return Valves(rows[chosen], np.abs(amplitude[chosen]), frequency[chosen] * grid.base_mva, origin)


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
        yield Curve(injection, "pq".index(kind[row]), (sign * points / grid.base_mva)[::sign], values[::sign], row)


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
        if abs(after - before) > _rounding(before, end[-1] - start[0]):
            pwl.fail(
                here,
                "points",
                f"the segments {'overlap' if after < before else 'leave a gap'} from {before:g} to {after:g}",
            )
    return segments


def _rounding(power: Array, span: float) -> Array:
    """The largest difference between two printed powers that is only rounding."""
    return min(_ROUNDING_MW, 1e-4 * span) + 1e-5 * np.abs(power)
