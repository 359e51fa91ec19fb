"""Which outage is worst: a power flow and every limit after each one."""

from collections.abc import Iterable
from concurrent.futures import Executor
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
    work = _Screen(after, check_limits(intact))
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


class _Screen:
    """Reduces the state after each outage to the numbers of its row."""

    def __init__(self, flow: OutageFlow, before: list[Check]) -> None:
        grid = flow.flow.grid
        self.flow, self.before, self.lost = flow, before, lost_power(grid)
        self.circuits = np.flatnonzero(np.isin(grid.branches.table, BRANCH_TABLES))
        self.rated = np.flatnonzero(np.isfinite(grid.branches.rated_current).any(axis=1))

    def __call__(self, outages: list[Outage]) -> dict[str, Array]:
        size = self.flow.chunk_size  # an executor hands over more at once
        return stacked([self._numbers(outages[first : first + size]) for first in range(0, len(outages) or 1, size)])

    def _numbers(self, outages: list[Outage]) -> dict[str, Array]:
        after = self.flow.solve(outages)
        return (
            _extremes(after, self.circuits, self.rated) | _losses(after, self.lost) | _worst_limit(after, self.before)
        )


def _extremes(after: Aftermath, circuits: Array, rated: Array) -> dict[str, Array]:
    buses = np.flatnonzero(after.grid.nodes.is_bus)

    def extreme(values: Array, live: Array, rows: Array, sign: float = 1.0) -> Array:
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


def _losses(after: Aftermath, power: tuple[Array, Array]) -> dict[str, Array]:
    count = len(after.converged)
    row, outage = np.divmod(np.flatnonzero((~after.live_injections & after.grid.live_injections).T), max(count, 1))
    lost = zip(("lost_load_mw", "lost_generation_mw"), power, strict=True)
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
