"""The power flow of one net under many scenarios."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_ext.adapter.convert import to_grid
from pp_ext.adapter.elements import BRANCH_TABLES
from pp_ext.adapter.labels import element_index
from pp_ext.adapter.options import Options, read_options
from pp_ext.errors import InvalidArgument
from pp_ext.kernels.compiler import Array
from pp_ext.kernels.lanes import LANES
from pp_ext.physics.batch import BatchPowerFlow, Solutions
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import loading
from pp_ext.physics.state import end_power
from pp_ext.studies.powerflow import power_flow, try_solve
from pp_ext.studies.result import Result
from pp_ext.studies.workers import Workers

_VALUES_PER_CHUNK = 100_000  # small enough for the cache


@dataclass(frozen=True, repr=False, eq=False)
class BatchResult(Result):
    """A row per scenario, NaN where it diverged.

    `vm_pu` and `va_degree` have a column per bus. Flows and loadings are worked out when first asked for, with a
    column per `(element, index)`; a trafo3w goes from its hv to its lv side, and shows its most loaded winding.
    """

    vm_pu: pd.DataFrame
    va_degree: pd.DataFrame
    converged: pd.Series
    _grid: Grid
    _va: Array
    _vm: Array

    @cached_property
    def loading_percent(self) -> pd.DataFrame:
        rated = np.where(np.isfinite(self._grid.branches.rated_current).any(axis=1), 1.0, np.nan)
        table = self._per_branch(lambda vm, flow: 100 * loading(self._grid, vm, flow) * rated)
        return table if table.columns.is_unique else table.T.groupby(level=[0, 1], sort=False).max().T

    @cached_property
    def p_from_mw(self) -> pd.DataFrame:
        return self._flow(0, np.real)

    @cached_property
    def q_from_mvar(self) -> pd.DataFrame:
        return self._flow(0, np.imag)

    @cached_property
    def p_to_mw(self) -> pd.DataFrame:
        return self._flow(1, np.real)

    @cached_property
    def q_to_mvar(self) -> pd.DataFrame:
        return self._flow(1, np.imag)

    def _flow(self, end: int, part: Any) -> pd.DataFrame:
        table = self._per_branch(lambda vm, flow: part(flow[..., end]) * self._grid.base_mva)
        return table.loc[:, ~table.columns.duplicated(keep="last" if end else "first")]

    def _per_branch(self, measure: Any) -> pd.DataFrame:
        grid = self._grid
        rows = np.flatnonzero(np.isin(grid.branches.table, BRANCH_TABLES))
        values, size = np.empty((len(self._vm), len(rows))), _chunk_size(grid)
        columns = np.unique(_stored_nodes(grid), return_index=True)[1]
        for first in range(0, len(values), size):
            va, vm = np.radians(self._va[first : first + size]), self._vm[first : first + size]
            va, vm = (np.where(grid.energised, stored[:, columns], idle) for stored, idle in ((va, 0.0), (vm, 1.0)))
            values[first : first + size] = measure(vm, end_power(grid, vm * np.exp(1j * va), grid.branches.y_self))[
                :, rows
            ]
        return pd.DataFrame(values, self.converged.index, element_index(grid.branches, rows), copy=False)

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        text = f"{self.converged.sum()} of {len(self.converged)} scenarios converged"
        if self.converged.any():
            text += f", with voltages from {np.nanmin(self._vm):.4f} to {np.nanmax(self._vm):.4f} pu"
        return text, {}


def runpp_batch(
    net: pandapowerNet,
    *,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    gen_p_mw: ArrayLike | None = None,
    sgen_p_mw: ArrayLike | None = None,
    sgen_q_mvar: ArrayLike | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = False,
    **pandapower_options: Any,
) -> BatchResult:
    """Solve the power flow for each scenario, and leave the net as it is.

    Each input has a row per scenario and replaces that column of the net, so `scaling` still applies. An array has a
    column per row of the table; a DataFrame is matched by its column labels, and may cover only some rows. A scenario
    that diverges, or holds a NaN, is marked in `converged`. Options are those of `runpp`, but for `init`.

    >>> import numpy as np, pp_ext as px
    >>> net = px.networks.wscc9()
    >>> batch = px.runpp_batch(net, load_p_mw=np.outer([1.0, 1.2, 9.0], net.load.p_mw))
    >>> batch.converged.tolist()
    [True, True, False]
    """
    workers, options = Workers(n_jobs, executor, progress), read_options(net, **pandapower_options)
    grid = to_grid(net, options)
    given = {"load_p_mw": load_p_mw, "load_q_mvar": load_q_mvar, "gen_p_mw": gen_p_mw}
    given |= {"sgen_p_mw": sgen_p_mw, "sgen_q_mvar": sgen_q_mvar}
    scenarios = _Scenarios.read(grid, {name: values for name, values in given.items() if values is not None}, options)

    flow = power_flow(net, grid, options)
    solver = _Chunk(BatchPowerFlow(flow, try_solve(net, flow), scenarios.rows, scenarios.unit), _stored_nodes(grid))
    va, vm = np.empty((2, len(scenarios), len(solver.nodes)))
    converged = np.empty(len(scenarios), dtype=bool)
    for part, solutions in workers.map_chunks(solver, scenarios, _chunk_size(grid), "scenario"):
        va[part], vm[part], converged[part] = solutions.va, solutions.vm, solutions.converged
    buses = pd.Index(grid.bus_index, name="bus")
    vm_pu, va_degree = (
        pd.DataFrame(values[:, : len(buses)], scenarios.index, buses, copy=False) for values in (vm, va)
    )
    return BatchResult(vm_pu, va_degree, pd.Series(converged, scenarios.index, name="converged"), grid, va, vm)


def _chunk_size(grid: Grid) -> int:
    return LANES * max(1, _VALUES_PER_CHUNK // (LANES * grid.size))


def _stored_nodes(grid: Grid) -> Array:
    """Results keep a column per bus, and then one per inner node, which the flows need."""
    return np.concatenate([grid.bus_node, np.flatnonzero(~grid.nodes.is_bus)])


@dataclass(frozen=True)
class _Chunk:
    batch: BatchPowerFlow
    nodes: Array

    def __call__(self, inputs: Array) -> Solutions:
        solutions = self.batch.solve(inputs)
        va, vm = solutions.va.take(self.nodes, axis=1), solutions.vm.take(self.nodes, axis=1)
        dead = ~self.batch.flow.grid.energised[self.nodes]
        va[:, dead] = vm[:, dead] = np.nan
        return solutions._replace(va=np.multiply(va, 180 / np.pi, out=va), vm=vm)


@dataclass(frozen=True)
class _Scenarios:
    """The user's arrays side by side, joined only a slice at a time."""

    arrays: list[Array]
    rows: Array
    unit: Array
    index: pd.Index
    bounds: tuple[Array, Array] | None

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, part: slice) -> Array:
        inputs = np.concatenate([values[part] for values in self.arrays], axis=1, dtype=float)
        return inputs if self.bounds is None else np.clip(inputs, *self.bounds)

    @classmethod
    def read(cls, grid: Grid, given: dict[str, Any], options: Options) -> "_Scenarios":
        if not given:
            raise InvalidArgument("give at least one of load_p_mw, load_q_mvar, gen_p_mw, sgen_p_mw and sgen_q_mvar")
        injections = grid.injections
        arrays, positions = zip(*(_read_input(grid, name, values) for name, values in given.items()), strict=True)
        counts = {name: len(values) for name, values in zip(given, arrays, strict=True)}
        if len(set(counts.values())) > 1:
            raise InvalidArgument(f"the inputs differ in their number of scenarios: {counts}")
        rows = np.concatenate(positions)
        reactive = np.repeat([name.endswith("mvar") for name in given], [len(part) for part in positions])
        unit = np.where(reactive, 1j, 1) * (injections.sign * injections.scaling)[rows] / grid.base_mva
        labelled = [values.index for values in given.values() if isinstance(values, pd.DataFrame)]
        if any(not labels.equals(labelled[0]) for labels in labelled):
            raise InvalidArgument("the inputs differ in the index of their scenarios")

        limited = np.where(reactive, options.enforce_q_lims, options.enforce_p_lims) & (injections.sign[rows] > 0)
        low = np.where(reactive, injections.min_q[rows], injections.min_p[rows]) * grid.base_mva
        high = np.where(reactive, injections.max_q[rows], injections.max_p[rows]) * grid.base_mva
        bounds = (np.where(limited, low, -np.inf), np.where(limited, high, np.inf)) if limited.any() else None
        index = labelled[0] if labelled else pd.RangeIndex(len(arrays[0]), name="scenario")
        return cls(list(arrays), rows, unit, index, bounds)


def _read_input(grid: Grid, name: str, given: Any) -> tuple[Array, Array]:
    """One input as an array, and the injection that each of its columns sets."""
    table, column = name.split("_", 1)
    rows = np.flatnonzero(grid.injections.table == table)
    if isinstance(given, pd.DataFrame):
        found = pd.Index(grid.injections.index[rows]).get_indexer(given.columns)
        for label in given.columns[(found < 0) | given.columns.duplicated()]:
            raise InvalidArgument(
                f"{name} has a column for this row, which is unknown or given twice", table, column, label
            )
        rows = rows[found]
    try:
        values = np.asarray(given)
        values = values if values.dtype.kind in "fiu" else values.astype(float)
    except (TypeError, ValueError):
        raise InvalidArgument(f"{name} must be a rectangular array of numbers", table, column) from None
    if values.ndim != 2 or values.shape[1] != len(rows):
        raise InvalidArgument(
            f"{name} must have the shape (scenarios, {len(rows)}), and not {values.shape}", table, column
        )
    return values, rows
