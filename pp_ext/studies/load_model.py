"""Voltage-dependent loads: fitting the ZP model, splitting and merging blocks, and sensitivities to load."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.elements import BRANCH_TABLES, OutageLike, find_injections
from pp_ext.adapter.labels import element_index, first_few
from pp_ext.adapter.tables import Table, Tables
from pp_ext.arguments import require_between, require_positive
from pp_ext.errors import InvalidArgument
from pp_ext.kernels.compiler import Array
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.pqvsi import pqvsi
from pp_ext.physics.sensitivity import Sensitivity
from pp_ext.studies.powerflow import solved
from pp_ext.studies.result import Result
from pp_ext.studies.voltage_stability import grid_after, single_slack_options

_PARTS = {"p": "p_mw", "q": "q_mvar"}
_AMOUNTS = ("p_mw", "q_mvar", "sn_mva", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_CHUNK = 256  # quantities whose gradients are held at once


def fit_zp(
    before: pd.DataFrame, after: pd.DataFrame, *, min_change_pu: float = 1e-6, fallback_z_percent: float = 0.0
) -> pd.DataFrame:
    """Fit P = P0 (a V^2 + 1 - a), and Q likewise, through each load's readings before and after a disturbance.

    Args:
        before, after: `vm_pu`, `p_mw` and `q_mvar`, labelled with the same loads.
        min_change_pu, fallback_z_percent: where the voltage moved by less than this, the readings say nothing about
            a. It is then this share, by default constant power, and P0 and Q0 match the reading `after`.

    Returns columns for `net.load`. `zp_fitted` is False where the fallback was used.

    >>> import pandas as pd, pp_ext as px
    >>> before = pd.DataFrame({"vm_pu": [1.0], "p_mw": [10.0], "q_mvar": [4.0]})
    >>> after = pd.DataFrame({"vm_pu": [0.9], "p_mw": [9.05], "q_mvar": [3.24]})
    >>> px.fit_zp(before, after)[["const_z_p_percent", "const_z_q_percent"]].round(6).values.tolist()
    [[50.0, 100.0]]
    """
    require_positive("min_change_pu", min_change_pu)
    require_between("fallback_z_percent", fallback_z_percent, 0, 100)
    first, second = _readings("before", before), _readings("after", after)
    for name, table, other in (("after", second, first), ("before", first, second)):
        if len(missing := other.index.difference(table.index, sort=False)):
            raise InvalidArgument(f"the readings do not match: {name} has none for load {first_few(missing)}")
    second = second.loc[first.index]

    moved, fallback = (first["vm_pu"] - second["vm_pu"]).abs() >= min_change_pu, fallback_z_percent / 100
    square, fitted, columns = second["vm_pu"] ** 2, moved, {}
    for part, name in _PARTS.items():
        impedance = (first[name] - second[name]) / (first["vm_pu"] ** 2 - square).where(moved)
        nominal = second[name] + impedance * (1 - square)
        usable = nominal.abs() > 1e-9 * impedance.abs()  # a share of no nominal power cannot be written down
        fitted = fitted & (usable | (impedance == 0))
        columns[name] = nominal.where(usable, second[name] / (fallback * square + 1 - fallback))
        # Rounding keeps a pure impedance at 100 %, above which pandapower refuses a load.
        columns[f"const_z_{part}_percent"] = (100 * (impedance / nominal).where(usable, fallback)).round(7) + 0.0
    table = pd.DataFrame(columns)[["p_mw", "q_mvar", "const_z_p_percent", "const_z_q_percent"]]
    return table.assign(const_i_p_percent=0.0, const_i_q_percent=0.0, scaling=1.0, zp_fitted=fitted)


def _readings(name: str, readings: pd.DataFrame) -> pd.DataFrame:
    columns = ["vm_pu", *_PARTS.values()]
    if not isinstance(readings, pd.DataFrame):
        raise InvalidArgument(f"{name} must be a DataFrame with the columns {', '.join(columns)}")
    if missing := [column for column in columns if column not in readings]:
        raise InvalidArgument(f"{name} has no column {', '.join(missing)}")
    if len(repeated := readings.index[readings.index.duplicated()]):
        raise InvalidArgument(f"{name} has several readings for load {first_few(repeated.unique())}")
    table = readings[columns].apply(pd.to_numeric, errors="coerce").astype(float)
    for column in columns:
        valid = np.isfinite(table[column]) & ((table[column] > 0) | (column != "vm_pu"))
        if not valid.all():
            kind = "positive" if column == "vm_pu" else "finite"
            raise InvalidArgument(f"{name}.{column} needs a {kind} number for load {first_few(table.index[~valid])}")
    return table


def split_loads(
    net: pandapowerNet, blocks: int | Sequence[float] = 2, *, loads: Iterable[int] | None = None
) -> pandapowerNet:
    """A copy of the net in which each of the `loads`, by default all, is several rows that can be tripped apart.

    `blocks` is their number, or their relative sizes. The first keeps the load's index, which all have in `block_of`.

    >>> import pp_ext as px
    >>> px.split_loads(px.networks.two_bus(), [1, 3]).load.p_mw.round(6).tolist()
    [0.05, 0.15]
    """
    load = Tables(net)["load"]
    sizes = [1.0] * int(blocks) if isinstance(blocks, Integral) else blocks
    if not isinstance(sizes, Iterable) or not (sizes := list(sizes)) or not all(map(_is_size, sizes)):
        raise InvalidArgument(f"blocks must be a positive integer or a list of positive sizes, and not {blocks!r}")
    if loads is not None and (isinstance(loads, str) or not isinstance(loads, Iterable)):
        raise InvalidArgument(f"loads must be a list of indices, and not {loads!r}")
    chosen = load.frame.index if loads is None else pd.Index(list(loads)).unique()
    for index in chosen.difference(load.frame.index)[:1]:
        raise InvalidArgument(f"there is no load {index}", "load", None, index)

    result, shares = copy.deepcopy(net), np.array(sizes, dtype=float) / sum(sizes)
    table = result.load if "block_of" in load else result.load.assign(block_of=load.index)
    added = table.loc[chosen.repeat(len(shares) - 1)]
    added.index = pd.Index(load.index.max(initial=-1) + 1 + np.arange(len(added)), name=table.index.name)
    factor = np.concatenate([np.where(table.index.isin(chosen), shares[0], 1.0), np.tile(shares[1:], len(chosen))])
    result["load"] = pd.concat([table, added]) if len(added) else table
    for column in result.load.columns.intersection(_AMOUNTS):
        result.load[column] = Table(result, "load").optional(column) * factor
    result["res_load"] = result.res_load.iloc[:0]
    return result


def _is_size(size: object) -> bool:
    return isinstance(size, Real) and 0 < float(size) < np.inf


def merge_loads(net: pandapowerNet) -> pandapowerNet:
    """A copy of the net with the loads in service on each bus merged into the first, drawing the same at any voltage.

    Shares of P are weighted by nominal P, and shares of Q by nominal Q. Rows stay apart if they differ in what may be
    shed or at what cost, if they are controllable or have a cost, or if their powers cancel.

    >>> import pp_ext as px
    >>> net = px.split_loads(px.networks.two_bus(), [1, 3])
    >>> net.load["const_z_p_percent"] = [100.0, 20.0]
    >>> px.merge_loads(net).load.const_z_p_percent.round(6).tolist()
    [40.0]
    """
    load, result = Tables(net)["load"], copy.deepcopy(net)
    priced = [index for name in ("poly_cost", "pwl_cost") for index in net[name].element[net[name].et == "load"]]
    alone = ~load.in_service | load.flag("controllable", False) | np.isin(load.index, priced)
    keys = {"bus": np.nan, "sheddable": 1.0, "shed_cost_eur_per_mw": 1.0, "max_shed_percent": 100.0}
    alike = [np.where(alone, np.arange(len(load)), -1), *(load.optional(*key) for key in keys.items())]
    _, first, group = np.unique(np.column_stack(alike), axis=0, return_index=True, return_inverse=True)
    group = group.ravel()

    merged = np.bincount(group) > 1
    columns: dict[str, Array] = {"scaling": np.ones(len(first))}
    for part, name in _PARTS.items():
        power = load.number(name) * load.optional("scaling", 1.0)
        total = columns[name] = np.bincount(group, power)
        for share in (f"const_z_{part}_percent", f"const_i_{part}_percent"):
            weighted = np.bincount(group, power * load.optional(share, 0.0))
            merged &= (np.abs(total) > 1e-9 * np.abs(weighted)) | (weighted == 0)
            columns[share] = np.round(weighted / np.where(total == 0, 1.0, total), 10)
    for column in load.frame.columns.intersection(_AMOUNTS[2:]):
        columns[column] = np.bincount(group, load.optional(column))
    for column, values in columns.items():
        written = load.optional(column, 0.0 if column.startswith("const") else np.nan)
        written[first[merged]] = values[merged]
        result.load[column] = written
    result["load"] = result.load[~merged[group] | (first[group] == np.arange(len(load)))].copy()
    result["res_load"] = result.res_load.iloc[:0]
    return result


@dataclass(frozen=True, eq=False, repr=False)
class LoadSensitivities(Result):
    """A column per load: the change per nominal MW that it gains at its power factor, or per Mvar if it has no P.

    Attributes:
        vm_pu: by bus.
        q_mvar: by `(element, index)`, for each gen and ext_grid.
        i_ka: by `(element, index)`, at the branch end with the larger current.
        pqvsi: by `(element, index)`.
    """

    vm_pu: pd.DataFrame
    q_mvar: pd.DataFrame
    i_ka: pd.DataFrame
    pqvsi: pd.DataFrame

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        steepest = {"vm_pu": self.vm_pu.min(), "bus": self.vm_pu.idxmin(), "pqvsi": self.pqvsi.max()}
        text = f"Sensitivities of {len(self.vm_pu)} buses, {len(self.q_mvar)} units and {len(self.pqvsi)} branches"
        tables = {"Largest effects per MW": pd.DataFrame(steepest).sort_values("vm_pu")}
        return f"{text} to {self.vm_pu.shape[1]} loads.", tables


def load_sensitivities(
    net: pandapowerNet, *, outage: OutageLike | None = None, loads: Iterable[int] | None = None
) -> LoadSensitivities:
    """The exact derivatives of voltage, generator Q, current and PQVSI by each of the `loads`, by default all.

    Every load follows its own voltage dependence, and units hold their voltages.

    >>> import pp_ext as px
    >>> found = px.load_sensitivities(px.networks.thai313_shedding(), outage=("line", 237))
    >>> print(found.vm_pu.loc[78].min().round(5))
    -0.00211
    """
    grid = grid_after(net, outage, single_slack_options(net, "load_sensitivities"))
    injections, branches, flow = grid.injections, grid.branches, PowerFlow(grid)
    state, live = solved(net, flow), grid.live_injections
    rows = (
        np.flatnonzero(live & (injections.table == "load")) if loads is None else find_injections(grid, "load", loads)
    )
    power = np.where(injections.power == 0, -1.0, injections.power)
    per_mw = power / np.where(power.real == 0, power.imag, power.real) / grid.base_mva
    demand, sensitivity = injections.at_voltage(per_mw, state.vm)[rows], Sensitivity(flow, state)

    def table(quantity: str, position: Array, labels: pd.Index, unit: float = 1.0) -> pd.DataFrame:
        parts = np.split(position, range(_CHUNK, len(position), _CHUNK))
        values = np.vstack([sensitivity.to_demand(quantity, part, injections.node[rows], demand) for part in parts])
        return pd.DataFrame(unit * values + 0.0, labels, pd.Index(injections.index[rows], name="load"))

    def of_branches(quantity: str, value: Array, unit: float = 1.0) -> pd.DataFrame:
        """A three-winding transformer is given by the winding with the highest `value`."""
        circuits = np.flatnonzero(grid.live_branches & np.isin(branches.table, BRANCH_TABLES))
        circuits = circuits[np.argsort(-value[circuits], kind="stable")]
        circuits = np.sort(circuits[~element_index(branches, circuits).duplicated()])
        return table(quantity, circuits, element_index(branches, circuits), unit)

    buses = grid.energised[grid.bus_node]
    units = np.flatnonzero(live & np.isin(injections.table, ("ext_grid", "gen")))
    current = np.abs(state.metered_flow) / (state.vm * grid.nodes.base_kv)[branches.node]
    return LoadSensitivities(
        vm_pu=table("vm", grid.bus_node[buses], pd.Index(grid.bus_index[buses], name="bus")),
        q_mvar=table("q", units, element_index(injections, units), grid.base_mva),
        i_ka=of_branches("current", current.max(axis=1), grid.base_mva / np.sqrt(3)),
        pqvsi=of_branches("pqvsi", pqvsi(grid, state.vm, state.metered_flow)),
    )
