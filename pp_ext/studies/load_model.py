"""Voltage-dependent loads: fitting the ZP model, and splitting and merging blocks."""

import copy
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.labels import first_few
from pp_ext.adapter.tables import SHEDDING_DEFAULTS, Table, Tables
from pp_ext.arguments import require_between, require_positive
from pp_ext.errors import InvalidArgument
from pp_ext.kernels.compiler import Array

_PARTS = {"p": "p_mw", "q": "q_mvar"}
_AMOUNTS = ("p_mw", "q_mvar", "sn_mva", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")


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
    keys = {"bus": np.nan} | SHEDDING_DEFAULTS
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
