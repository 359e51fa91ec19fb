"""Turn a `Case` into a pandapower net with the same equations, a whole table at a time."""

import copy
import functools
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pp_ext.formats.case import ANGLE_LIMITS, ISOLATED, PQ, PV, REFERENCE, Case, stacked, with_defaults
from pp_ext.formats.start import keep_start_if_needed

UNKNOWN_KV = 1.0

# What pandapower's create functions put into the columns that a case leaves out, where that is not "empty".
_DEFAULTS: dict[str, dict[str, Any]] = {
    "bus": {"type": "b"},
    "load": {"type": "wye"} | {f"const_{part}_percent": 0.0 for part in ("z_p", "i_p", "z_q", "i_q")},
    "gen": {"controllable": True, "slack_weight": 0.0},
    "sgen": {"controllable": True, "current_source": True},
    "ext_grid": {"controllable": True, "slack_weight": 1.0},
    "shunt": {"step": 1, "max_step": 1},
    "line": {"length_km": 1.0, "g_us_per_km": 0.0, "df": 1.0},
    "trafo": {"pfe_kw": 0.0, "i0_percent": 0.0, "tap_neutral": 0.0, "tap_changer_type": "Ratio", "oltc": False},
    "poly_cost": dict.fromkeys(
        ["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2", "cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"], 0.0
    ),
}
_COMMON_DEFAULTS = {"in_service": True, "scaling": 1.0, "parallel": 1}
_BRANCH_MODEL = ["from_bus", "to_bus", "r_pu", "x_pu", "b_pu", "ratio", "shift_degree", "rating_mva"]
_TAP_COLUMNS = ["controllable", "tap_min", "tap_max", "tap_step_percent"]


def build_net(case: Case) -> pp.pandapowerNet:
    """The net of a case. Buses and branches keep their numbers as indices; other tables count from 0."""
    net = copy.deepcopy(_empty_net())
    net.name, net.sn_mva, net.f_hz = case.name, float(case.base_mva), float(case.f_hz)

    buses = with_defaults(case.buses, name=case.buses.index.astype(str))
    branches = with_defaults(case.branches, ratio=0.0, shift_degree=0.0, rating_mva=np.nan, in_service=True)
    buses["vn_kv"] = _voltage_levels(buses, branches)
    buses["in_service"] = buses.kind != ISOLATED
    _fill(net, "bus", buses.drop(columns="kind"))

    branches = _off_at_isolated(branches, buses)
    charging = _add_branches(net, branches)
    shunts = with_defaults(case.shunts, in_service=True)
    if len(charging):
        shunts = stacked(with_defaults(shunts, trafo_charging=False), charging)
    if len(shunts):
        _fill(net, "shunt", shunts.assign(vn_kv=_at(buses.vn_kv, shunts.bus)))
    _fill(net, "dcline", _off_at_isolated(case.dclines, buses))
    placed = _add_units(net, case, buses)
    _add_costs(net, case, placed)
    keep_start_if_needed(net, branches)
    return net


@functools.cache
def _empty_net() -> pp.pandapowerNet:
    # Creating one takes ten times as long as copying one.
    return pp.create_empty_network()


def _fill(net: pp.pandapowerNet, table: str, rows: pd.DataFrame) -> None:
    """Replace an empty table by these rows, completed to pandapower's columns and types."""
    if rows.empty:
        return
    defaults = _DEFAULTS.get(table, {})
    columns = {}
    for column, dtype in net[table].dtypes.items():
        default = defaults.get(column, _COMMON_DEFAULTS.get(column, {"b": False, "f": np.nan}.get(dtype.kind)))
        if column not in rows:
            # pandapower 3.2 declares some optional references as integers that cannot be empty.
            nullable = "Int64" if default is None and dtype.kind in "iu" else dtype
            columns[column] = pd.Series([default], dtype=nullable).array.repeat(len(rows))
        else:
            given = rows[column]
            columns[column] = (given.where(given.notna(), default) if given.hasnans else given).astype(dtype).array
    further = {column: value for column, value in defaults.items() if column not in columns}
    further |= {column: rows[column].array for column in rows if column not in columns}
    net[table] = pd.DataFrame(columns | further, index=pd.Index(rows.index.to_numpy(np.int64)))


def _at(by_bus: pd.Series, bus: pd.Series) -> np.ndarray:
    return by_bus.to_numpy()[by_bus.index.get_indexer(bus)]


def _voltage_levels(buses: pd.DataFrame, branches: pd.DataFrame) -> np.ndarray:
    """Nominal voltages. A bus without one takes that of the buses it shares lines with, so that lines stay lines."""
    vn_kv = buses.vn_kv.to_numpy(float)
    if (vn_kv > 0).all():
        return vn_kv
    lines = branches[(branches.ratio == 0) & (branches.shift_degree == 0)]
    ends = buses.index.get_indexer(lines.from_bus), buses.index.get_indexer(lines.to_bus)
    count, level = connected_components(coo_array((np.ones(len(lines)), ends), shape=(len(buses),) * 2), directed=False)
    level_kv = np.zeros(count)
    np.maximum.at(level_kv, level, vn_kv)
    level_kv[level_kv == 0] = UNKNOWN_KV
    return np.where(vn_kv > 0, vn_kv, level_kv[level])


def _off_at_isolated(links: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    # pandapower would keep such a line energised from its other end.
    if links.empty:
        return links
    connected = _at(buses.in_service, links.from_bus) & _at(buses.in_service, links.to_bus)
    return links.assign(in_service=links.in_service & connected)


def _add_branches(net: pp.pandapowerNet, branches: pd.DataFrame) -> pd.DataFrame:
    """Fill `line` and `trafo`. Returns the shunts that stand for the transformers' charging."""
    branches = with_defaults(branches, limits_current=False)
    limits_current = branches.pop("limits_current")
    if limits_current.any():
        branches["max_loading_percent"] = np.where(limits_current & branches.rating_mva.notna(), 100.0, np.nan)
    if not limits_current.all():
        branches["max_s_mva"] = branches.rating_mva.mask(limits_current)
    from_kv, to_kv = _at(net.bus.vn_kv, branches.from_bus), _at(net.bus.vn_kv, branches.to_bus)
    is_line = ((branches.ratio == 0) & (branches.shift_degree == 0) & (from_kv == to_kv)).to_numpy()
    _fill(net, "line", _lines(net, branches[is_line], from_kv[is_line]))
    trafos = _trafos(net, branches[~is_line], from_kv[~is_line], to_kv[~is_line])
    _fill(net, "trafo", trafos)
    if "charging_hv_mvar" not in trafos:
        return pd.DataFrame()
    charged = trafos[trafos.charging_hv_mvar != 0]
    ends = [
        {"bus": charged[f"{side}_bus"], "q_mvar": -charged[f"charging_{side}_mvar"], "in_service": charged.in_service}
        | {"p_mw": 0.0, "name": "charging of trafo " + charged.index.astype(str), "trafo_charging": True}
        for side in ("hv", "lv")
    ]
    return stacked(*map(pd.DataFrame, ends))


def _lines(net: pp.pandapowerNet, branches: pd.DataFrame, vn_kv: np.ndarray) -> pd.DataFrame:
    base_ohm = vn_kv**2 / net.sn_mva
    return branches.drop(columns=_BRANCH_MODEL[2:] + _TAP_COLUMNS, errors="ignore").assign(
        r_ohm_per_km=branches.r_pu * base_ohm,
        x_ohm_per_km=branches.x_pu * base_ohm,
        c_nf_per_km=branches.b_pu / base_ohm / (2 * np.pi * net.f_hz) * 1e9,
        max_i_ka=branches.rating_mva / (np.sqrt(3) * vn_kv),
    )


def _trafos(net: pp.pandapowerNet, branches: pd.DataFrame, from_kv: np.ndarray, to_kv: np.ndarray) -> pd.DataFrame:
    """A branch that steps up is turned round, and its tap then sits on the low-voltage side."""
    turned = from_kv < to_kv
    ratio = branches.ratio.where(branches.ratio != 0, 1.0)
    sn_mva = branches.rating_mva.fillna(net.sn_mva)
    to_percent = 100 * sn_mva / net.sn_mva
    off_nominal_percent = 100 * (ratio - 1)
    # Without a real step size the whole ratio is one step, as in pandapower's own cases.
    step_percent = with_defaults(branches, tap_step_percent=np.nan).tap_step_percent.fillna(off_nominal_percent.abs())
    trafos = branches.drop(columns=_BRANCH_MODEL).assign(
        hv_bus=np.where(turned, branches.to_bus, branches.from_bus),
        lv_bus=np.where(turned, branches.from_bus, branches.to_bus),
        vn_hv_kv=np.maximum(from_kv, to_kv),
        vn_lv_kv=np.minimum(from_kv, to_kv),
        sn_mva=sn_mva,
        # sn_mva is also the impedance's base and cannot be left out, so the rating factor says "unrated".
        df=np.where(branches.rating_mva.notna(), 1.0, np.nan),
        vk_percent=np.where(branches.x_pu < 0, -1, 1) * np.hypot(branches.r_pu, branches.x_pu) * to_percent,
        vkr_percent=branches.r_pu * to_percent,
        shift_degree=np.where(turned, -1, 1) * branches.shift_degree + 0.0,
        tap_side=np.where(turned, "lv", "hv"),
        tap_step_percent=step_percent,
        tap_pos=(off_nominal_percent / step_percent).fillna(0.0),
    )
    if "controllable" in trafos:
        trafos["controllable"] = trafos.controllable.eq(True)
    if ANGLE_LIMITS[0] in trafos:
        trafos.loc[turned, ANGLE_LIMITS] = -trafos.loc[turned, ANGLE_LIMITS[::-1]].to_numpy()
    if branches.b_pu.any():
        to_mvar = branches.b_pu / 2 * net.sn_mva
        from_mvar = to_mvar / ratio**2
        trafos["charging_hv_mvar"] = np.where(turned, to_mvar, from_mvar)
        trafos["charging_lv_mvar"] = np.where(turned, from_mvar, to_mvar)
    return trafos


def _add_units(net: pp.pandapowerNet, case: Case, buses: pd.DataFrame) -> pd.DataFrame:
    """Fill `ext_grid`, `gen`, `sgen` and `load`. Returns the `et` and `element` of each unit."""
    units = with_defaults(case.units, q_mvar=0.0, in_service=True)
    units["in_service"] &= _at(buses.in_service, units.bus)
    # pandapower wants one set-point on a bus; as in MATPOWER, that of the last running unit holds.
    running = units[units.in_service].drop_duplicates("bus", keep="last")
    units["vm_pu"] = units.bus.map(running.set_index("bus").vm_pu).fillna(units.vm_pu)

    et = _unit_tables(units, buses.kind)
    placed = pd.DataFrame({"et": et, "element": et.groupby(et).cumcount()})
    placed.loc[et == "load", "element"] += len(case.loads)
    slacks, gens, sgens, flexible = (
        units[et == table].reset_index(drop=True) for table in ("ext_grid", "gen", "sgen", "load")
    )
    slacks = slacks.drop(columns="q_mvar").rename(columns={"p_mw": "case_p_mw"})
    _fill(
        net,
        "ext_grid",
        slacks.assign(va_degree=_at(with_defaults(buses, case_va_degree=0.0).case_va_degree, slacks.bus)),
    )
    _fill(net, "gen", gens.drop(columns="q_mvar"))
    _fill(net, "sgen", stacked(sgens.drop(columns="vm_pu"), case.sgens.assign(controllable=False)))
    loads = with_defaults(case.loads, in_service=True, controllable=False)
    _fill(net, "load", stacked(loads, _as_consumption(flexible)))
    return placed


def _unit_tables(units: pd.DataFrame, bus_kind: pd.Series) -> pd.Series:
    """The pandapower table that behaves like each unit in a power flow."""
    kind = _at(bus_kind, units.bus)
    is_load = with_defaults(units, q_per_p=np.nan).q_per_p.notna()
    # A dispatchable load that alone holds its bus's voltage has to stay a gen.
    holds_voltage = (kind != PQ) & units.in_service & ~units.bus.isin(units.bus[units.in_service & ~is_load])
    et = pd.Series(np.select([is_load & ~holds_voltage, kind == PQ], ["load", "sgen"], "gen"), units.index, object)

    candidates = units.bus[units.in_service & (et == "gen")]
    candidate_kind = _at(bus_kind, candidates)
    references = candidates[candidate_kind == REFERENCE]
    if references.empty:
        # As in MATPOWER, the first voltage-controlled bus stands in for a reference whose units are off.
        regulated = bus_kind.index[(bus_kind == PV) & bus_kind.index.isin(candidates)]
        references = candidates[candidates.isin(regulated[:1])]
    et[references.drop_duplicates().index] = "ext_grid"
    return et


def _as_consumption(units: pd.DataFrame) -> pd.DataFrame:
    opposite = {"p_mw": "p_mw", "q_mvar": "q_mvar", "min_p_mw": "max_p_mw", "min_q_mvar": "max_q_mvar"}
    opposite |= {high: low for low, high in opposite.items()}
    negated = {column: 0.0 - units[source] for column, source in opposite.items()}
    return units.drop(columns="vm_pu").assign(**negated, controllable=True)


def _add_costs(net: pp.pandapowerNet, case: Case, placed: pd.DataFrame) -> None:
    """Point each cost row at its element. A load's cost is restated as a function of its consumption."""
    for table, costs in (("poly_cost", case.poly_cost), ("pwl_cost", case.pwl_cost)):
        if costs.empty:
            continue
        costs = costs.reset_index(drop=True)
        of_unit = costs.et == "unit"
        target = placed.loc[costs.element[of_unit]]
        costs.loc[of_unit, "et"] = target.et.to_numpy()
        costs.loc[of_unit, "element"] = target.element.to_numpy()
        of_load = costs.et == "load"
        if table == "poly_cost":
            odd_powers = list(costs.filter(regex=r"^c[pq]\d*[13579]_"))
            costs.loc[of_load, odd_powers] = 0.0 - costs.loc[of_load, odd_powers]
        else:
            for row in costs.index[of_load]:
                costs.at[row, "points"], costs.at[row, "offset_eur"] = _mirrored(
                    costs.points[row], costs.offset_eur[row]
                )
        _fill(net, table, costs)


def _mirrored(points: list[list[float]], offset_eur: float) -> tuple[list[list[float]], float]:
    """The segments and offset of f(-p)."""
    last_eur = offset_eur + points[0][0] * points[0][2] + sum((end - start) * slope for start, end, slope in points)
    mirrored = [[0.0 - end, 0.0 - start, 0.0 - slope] for start, end, slope in reversed(points)]
    return mirrored, last_eur - mirrored[0][0] * mirrored[0][2]
