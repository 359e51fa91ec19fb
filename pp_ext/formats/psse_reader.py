"""Read a PSS/E RAW file, and the machines of a DYR file."""

from collections import Counter

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.errors import InvalidFile
from pp_ext.formats.case import PQ, PV, Case, stacked
from pp_ext.formats.checks import area_numbers, bus_index, known_buses
from pp_ext.formats.files import FilePath, Origin, read_text, warn
from pp_ext.formats.net_builder import build_net
from pp_ext.formats.psse_branches import read_network
from pp_ext.formats.psse_machines import read_machines
from pp_ext.formats.psse_records import Raw, parse_raw

NO_LIMIT = 9999.0
_SOLVED_VM_PU, _SOLVED_MVAR = 1e-3, 0.1


def read_psse(raw_path: FilePath, dyr_path: FilePath | None = None, *, encoding: str | None = None) -> pandapowerNet:
    """Read a PSS/E RAW file of version 32 to 35, with classical machine data from a DYR file.

    Buses keep their numbers as indices. Taps and switched shunts stay where the file has them. One `NetWarning`
    counts what was simplified or left out. A file that cannot be used, or that holds equipment in service that is
    not modelled, raises `InvalidFile` with its line and the cause. `encoding` names the code page of files that are
    not Unicode.

    >>> import tempfile, pathlib
    >>> lines = ["0, 100, 33", "title", "", "1 'A' 110 3", "2 'B' 110 1", "0", "2 '1' 1 1 1 40 15", "0", "0",
    ...          "1 '1'", "0", "1 2 '1' 0.01 0.1", "0", "Q"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tiny.raw")
    ...     _ = path.write_text("\\n".join(lines))
    ...     read_psse(path).bus.name.to_dict()
    {1: 'A', 2: 'B'}
    """
    raw = parse_raw(read_text(raw_path, encoding))
    generators, origin = raw.table("generator")
    with np.errstate(all="ignore"):
        case, simplified = _case(raw, generators, origin)
        left_out = raw.left_out
        if dyr_path is not None:
            machines, reduced, other_models = read_machines(read_text(dyr_path, encoding), generators)
            case.units = case.units.join(machines)
            simplified, left_out = simplified + reduced, left_out + other_models
        net = build_net(case)
    if net.ext_grid.empty:
        raise raw.file.error_at(len(raw.file.text), "no generator is in service at a bus of type 2 or 3")
    raw.file.warn_of_guessed_names([*case.buses.name, *case.buses.area_name.dropna(), *case.branches.name])
    findings = [
        f"{heading}: " + ", ".join(f"{count} {what}" for what, count in counts.most_common())
        for heading, counts in (("simplified", simplified), ("left out", left_out))
        if counts
    ]
    if findings:
        warn(raw.file.path, "; ".join(findings))
    return net


def _case(raw: Raw, generators: pd.DataFrame, origin: Origin) -> tuple[Case, Counter[str]]:
    header = raw.table("header")[0].iloc[0]
    buses = _buses(raw)
    loads, sgens = _loads(raw, buses.index)
    units, simplified = _units(generators, origin, buses, header.SBASE)
    network = read_network(raw, buses, header)
    case = Case(
        name=raw.file.path.stem,
        base_mva=header.SBASE,
        f_hz=header.BASFRQ or 60.0,
        buses=pd.concat([buses.assign(type="b"), network.star_buses]) if len(network.star_buses) else buses,
        branches=network.branches,
        units=units,
        loads=loads,
        sgens=sgens,
        shunts=stacked(_shunts(raw, "fixed", buses.index), _shunts(raw, "switched", buses.index), network.shunts),
    )
    return case, simplified


def _buses(raw: Raw) -> pd.DataFrame:
    records, origin = raw.table("bus")
    if records.empty:
        raise InvalidFile("there are no buses", raw.file.path, raw.sections["header"][0].line + 3)
    origin.refuse(records.BASKV < 0, "BASKV is {}", records.BASKV)
    areas = raw.table("area")[0]
    columns = {
        "name": records.NAME.where(records.NAME != "", records.I.map("{:.0f}".format)),
        "kind": records.IDE,
        "vn_kv": records.BASKV,
        "zone": area_numbers(origin, records.AREA),
        "area_name": records.AREA.map(dict(zip(areas.I, areas.NAME, strict=True)).get).astype(object),
        "loss_zone": records.ZONE,
        "min_vm_pu": records.NVLO,
        "max_vm_pu": records.NVHI,
        "case_vm_pu": records.VM,
        "case_va_degree": records.VA,
    }
    return pd.DataFrame(columns).set_axis(bus_index(origin, records.I, records.IDE))


def _loads(raw: Raw, buses: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The loads, and the distributed generation that their records hold."""
    records, origin = raw.table("load")
    common = pd.DataFrame({"bus": known_buses(origin, records.I, buses), "name": records.ID})
    common["in_service"] = records.STAT != 0
    # Axes: record, P or Q, and constant power, current or impedance. YQ is a susceptance: negative if inductive.
    parts = records[["PL", "IP", "YP", "QL", "IQ", "YQ"]].to_numpy(float).reshape(-1, 2, 3) * [[1, 1, 1], [1, 1, -1]]
    # Shares cannot describe parts of opposite signs, so such a record gets a row for each part.
    mixed = ((parts > 0).any(axis=2) & (parts < 0).any(axis=2)).any(axis=1)
    rows = [_zip_rows(common[~mixed], parts[~mixed])]
    for only in np.eye(3):
        chosen = mixed & (parts * only).any(axis=(1, 2))
        rows.append(_zip_rows(common[chosen], parts[chosen] * only))
    loads = pd.concat(rows).sort_index(kind="stable").reset_index(drop=True)

    sgens = common.assign(p_mw=records.DGENP, q_mvar=records.DGENQ, in_service=common.in_service & (records.DGENM != 0))
    return loads, sgens[(sgens.p_mw != 0) | (sgens.q_mvar != 0)]


def _zip_rows(common: pd.DataFrame, parts: np.ndarray) -> pd.DataFrame:
    total = parts.sum(axis=2)
    percent = 100 * (parts / np.where(total == 0, 1, total)[:, :, None]) + 0.0
    # pandapower refuses shares that add up to more than 100 by rounding.
    percent[:, :, 2] = np.minimum(percent[:, :, 2], 100 - percent[:, :, 1])
    shares = {
        f"const_{model}_{power}_percent": percent[:, row, column]
        for row, power in enumerate("pq")
        for column, model in ((1, "i"), (2, "z"))
    }
    return common.assign(p_mw=total[:, 0], q_mvar=total[:, 1], **shares)


def _shunts(raw: Raw, kind: str, buses: pd.Index) -> pd.DataFrame:
    records, origin = raw.table(f"{kind} shunt")
    return pd.DataFrame(
        {
            "bus": known_buses(origin, records.I, buses),
            "name": records.ID if kind == "fixed" else "switched",
            "p_mw": records.get("GL", 0.0),
            "q_mvar": 0.0 - (records.BL if kind == "fixed" else records.BINIT),
            "in_service": records.STAT != 0,
        }
    )


def _units(
    records: pd.DataFrame, origin: Origin, buses: pd.DataFrame, base_mva: float
) -> tuple[pd.DataFrame, Counter[str]]:
    bus = known_buses(origin, records.I, buses.index)
    names = bus.astype(str) + " " + records.ID.map(str.upper).astype(str)
    origin.refuse(names.duplicated(), "duplicate bus and machine identifier {}", names)
    # PSS/E runs no machine at a bus of type 1.
    at_load_bus = (records.STAT != 0) & (bus.map(buses.kind) == PQ)
    # Wind machines may state a power factor, as the limit (WMOD 2) or as the fixed value (WMOD 3) of their Q.
    by_factor = records.WMOD.isin([2, 3])
    origin.refuse(by_factor & ~records.WPF.abs().between(1e-6, 1), "WPF is {}, which is no power factor", records.WPF)
    factor_mvar = records.PG * np.tan(np.arccos(records.WPF.abs())) * np.sign(records.WPF)
    is_fixed = records.WMOD == 3
    units = pd.DataFrame(
        {
            "bus": bus,
            "name": records.ID,
            "in_service": (records.STAT != 0) & ~at_load_bus,
            "p_mw": records.PG,
            "q_mvar": records.QG,
            "vm_pu": records.VS,
            "sn_mva": records.MBASE.where(records.MBASE > 0, base_mva),
            "min_p_mw": _limit(records.PB),
            "max_p_mw": _limit(records.PT),
            "min_q_mvar": _limit(records.QB).mask(by_factor, -factor_mvar.abs()).mask(is_fixed, factor_mvar),
            "max_q_mvar": _limit(records.QT).mask(by_factor, factor_mvar.abs()).mask(is_fixed, factor_mvar),
        }
    )
    is_remote = units.in_service & (bus.map(buses.kind) == PV) & (records.IREG != 0) & (bus != records.IREG)
    _check_remote_control(records, origin, buses, units, is_remote)
    units["vm_pu"] = units.vm_pu.mask(bus.isin(bus[is_remote]), bus.map(buses.case_vm_pu))
    counts = {
        "remote voltage control as control of the stored terminal voltage": int(is_remote.sum()),
        "unit at a bus of type 1 as out of service": int(at_load_bus.sum()),
    }
    return units, +Counter(counts)


def _limit(values: pd.Series) -> pd.Series:
    return values.where(values.abs() != NO_LIMIT)


def _check_remote_control(
    records: pd.DataFrame, origin: Origin, buses: pd.DataFrame, units: pd.DataFrame, is_remote: pd.Series
) -> None:
    """In a solved case, holding the stored terminal voltage gives the same power flow. In any other it does not."""
    target = known_buses(origin, records.IREG.where(is_remote, units.bus), buses.index)
    on_target = (target.map(buses.case_vm_pu) - records.VS).abs() < _SOLVED_VM_PU
    at_limit = (units.max_q_mvar - _SOLVED_MVAR < records.QG) | (units.min_q_mvar + _SOLVED_MVAR > records.QG)
    is_solved = (on_target | at_limit) & (buses.case_va_degree.nunique() > 1)
    cause = "remote voltage control of bus {} is not modelled; solve the case before saving it, or set IREG to 0"
    origin.refuse(is_remote & ~is_solved, cause, target)
