"""Which outage is worst: a power flow and every limit after each one."""

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.elements import BRANCH_TABLES, Outage, OutageLike, find_outages
from pp_ext.adapter.findings import limit_labels
from pp_ext.adapter.options import read_options
from pp_ext.adapter.tables import stacked
from pp_ext.kernels.compiler import Array
from pp_ext.kernels.ranking import count_beyond, largest
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import TOLERANCE, Check, check_limits
from pp_ext.physics.outages import Aftermath, OutageFlow
from pp_ext.studies.limits import Limits, limited_grid
from pp_ext.studies.powerflow import power_flow, solved
from pp_ext.studies.result import draw
from pp_ext.studies.workers import Workers

STATUSES = ("diverged", "islanded", "violated", "secure")
_LOADS = ("load", "motor", "asymmetric_load", "ward", "xward", "storage")
_GENERATION = ("gen", "sgen", "asymmetric_sgen")


def screen_outages(
    net: pandapowerNet,
    outages: Iterable[OutageLike] | None = None,
    *,
    limits: Limits | None = None,
    enforce_q_lims: bool | None = None,
    distributed_slack: bool | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Solve the power flow after each outage, and rank the outages, worst first.

    Args:
        outages: each an element such as `("line", 3)` or `("gen", 1)`, or a list that trips together. By default,
            every branch in service.
        enforce_q_lims, distributed_slack: as in `runpp`.

    Returns a row per outage, labelled with its place in `outages`. `status` is "diverged", "islanded", "violated" or
    "secure". What stays supplied after an islanding outage is solved and checked too.

    >>> import pp_ext as px
    >>> table = px.screen_outages(px.networks.thai313_shedding())
    >>> print((table.status == "islanded").sum())
    42
    """
    workers = Workers(n_jobs, executor, progress)
    options = read_options(net, enforce_q_lims=enforce_q_lims, distributed_slack=distributed_slack)
    grid = limited_grid(net, limits, options)
    found = find_outages(grid, "all" if outages is None else outages)
    flow = power_flow(net, grid, options)
    intact = solved(net, flow)
    after = OutageFlow(flow, intact.va, intact.vm)
    work = partial(_screen, after, check_limits(intact))
    order = after.by_impact(found)
    answers = workers.map_chunks(work, [found[number] for number in order], after.chunk_size, "outage")
    numbers = stacked([chunk for _, chunk in answers] or [work([])])
    return _table(grid, after.checks, found, {name: column[np.argsort(order)] for name, column in numbers.items()})


def plot_outages(table: pd.DataFrame, *, by: str = "severity", most: int = 25, ax: Any = None) -> Any:
    """Draw the `most` worst rows of a table from `screen_outages`, ranked `by` one of its numeric columns.

    >>> import pp_ext as px
    >>> ax = px.plot_outages(px.screen_outages(px.networks.ieee24()), by="min_vm_pu")
    >>> ax.get_xlabel()
    'Lowest voltage (pu)'
    """
    return draw("outages.plot_ranking", table, by, most, ax)


def _screen(flow: OutageFlow, before: list[Check], outages: list[Outage]) -> dict[str, Array]:
    """The numbers of a few outages. Those that the workers hand over at once may be many."""
    firsts = range(0, max(len(outages), 1), flow.chunk_size)
    parts = []
    for first in firsts:
        after = flow.solve(outages[first : first + flow.chunk_size])
        parts.append(_extremes(after) | _losses(after) | _worst_limit(after, before))
    return stacked(parts)


def _extremes(after: Aftermath) -> dict[str, Array]:
    branches, buses = after.grid.branches, after.grid.nodes.is_bus
    circuits, rated = np.isin(branches.table, BRANCH_TABLES), np.isfinite(branches.rated_current).any(axis=1)

    def extreme(values: Array, live: Array, among: Array, sign: float = 1.0) -> Array:
        rows = np.flatnonzero(among)
        found, row = largest(*_by_row(values, live), rows, np.zeros(len(rows)), np.full(len(rows), sign))
        return np.where(row < 0, np.nan, sign * found)

    return {
        "converged": after.converged,
        "splits": after.splits,
        "min_vm_pu": extreme(after.vm, after.energised, buses, -1.0),
        "max_vm_pu": extreme(after.vm, after.energised, buses),
        "max_loading_percent": 100 * extreme(after.loading, after.live_branches, rated),
        "max_pqvsi": extreme(after.pqvsi, after.live_branches, circuits),
    }


def lost_power(grid: Grid) -> tuple[Array, Array]:
    """The nominal MW of load, and of generation, that go with each injection. A negative load is generation."""
    p_mw = grid.injections.power.real * grid.base_mva * np.isin(grid.injections.table, _LOADS + _GENERATION)
    return np.maximum(-p_mw, 0.0), np.maximum(p_mw, 0.0)


def _losses(after: Aftermath) -> dict[str, Array]:
    count = len(after.converged)
    row, outage = np.divmod(np.flatnonzero((~after.live_injections & after.grid.live_injections).T), max(count, 1))
    lost = zip(("lost_load_mw", "lost_generation_mw"), lost_power(after.grid), strict=True)
    return {name: np.bincount(outage, p_mw[row], count).astype(float) for name, p_mw in lost}


def _worst_limit(after: Aftermath, before: list[Check]) -> dict[str, Array]:
    """How many limits each outage breaks, and which check and column it breaks most or comes nearest to."""
    count = len(after.converged)
    worst, value, family = np.full(count, -np.inf), np.full(count, np.nan), np.full(count, -1)
    column, old, new = np.zeros((3, count), dtype=int)
    for number, check in enumerate(before):
        if not len(check.position):
            continue
        *arrays, rows = after.measured(check.family, check.position)
        (values, live), side = _by_row(*arrays), -1.0 if check.family.startswith("min_") else 1.0
        for total, chosen in ((old, check.violated), (new, ~check.violated)):
            total += count_beyond(values, live, rows[chosen], check.limit[chosen], side, TOLERANCE)
        size, found = largest(values, live, rows, check.limit, side * check.scale)
        worse = np.flatnonzero(size > worst)
        family[worse], column[worse] = number, found[worse]
        worst[worse], value[worse] = size[worse], values[rows[found[worse]], worse]
    worst[family < 0] = np.nan
    counts = {"violations": old + new, "new_violations": new}
    return counts | {"severity": worst, "family": family, "column": column, "value": value}


def _by_row(values: Array, live: Array) -> tuple[Array, Array]:
    return np.ascontiguousarray(values.T), np.ascontiguousarray(live.T)


def _table(grid: Grid, checks: list[Check], outages: list[Outage], numbers: dict[str, Array]) -> pd.DataFrame:
    family, column, value, splits = (numbers.pop(name) for name in ("family", "column", "value", "splits"))
    converged = numbers.pop("converged")
    status = np.select([splits, ~converged, numbers["violations"] > 0], [1, 0, 2], 3)
    element, quantity = np.full((2, len(outages)), None)
    index, limit = np.full((2, len(outages)), np.nan)
    for number in np.unique(family[family >= 0]):
        rows, check = family == number, checks[number]
        element[rows], index[rows], quantity[rows], unit = limit_labels(
            grid, check.family, check.position[column[rows]]
        )
        value[rows], limit[rows] = value[rows] * unit, check.limit[column[rows]] * unit

    names = [each.elements[0] if len(each.elements) == 1 else _joint_name(each) for each in outages]
    table = pd.DataFrame(
        {
            "element": pd.Series([name[0] for name in names], dtype=object),
            "index": pd.Series([name[1] for name in names], dtype=None if names else int),
            "status": np.array(STATUSES, dtype=object)[status],
            **numbers,
            "worst_element": element,
            "worst_index": pd.array(index, dtype="Int64"),
            "worst_quantity": quantity,
            "worst_value": value,
            "worst_limit": limit,
            "converged": converged,
            "outage": pd.Series([each.as_given for each in outages], dtype=object),
        }
    )
    # Rounding keeps the solver's last digits from ordering outages that are alike.
    keys = (numbers[name] for name in ("max_pqvsi", "new_violations", "severity", "lost_generation_mw", "lost_load_mw"))
    return table.iloc[np.lexsort((*(-np.round(key, 6) for key in keys), converged, status))]


def _joint_name(outage: Outage) -> tuple[str, tuple[int, ...]]:
    return " + ".join(table for table, _ in outage.elements), tuple(index for _, index in outage.elements)
