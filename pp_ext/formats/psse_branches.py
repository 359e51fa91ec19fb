"""The lines and transformers of a RAW file as the branches of a `Case`.

PSS/E puts an ideal transformer at each end of the impedance: bus I, t1 : 1, z, 1 : t2, bus J, with each t in per unit
of its bus's voltage. Moving the second across z leaves one ratio t1 / t2 at bus I, and the impedance z t2^2.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_ext.formats.case import ISOLATED, PQ, stacked
from pp_ext.formats.checks import known_buses
from pp_ext.formats.files import Origin
from pp_ext.formats.psse_records import Raw

# Stands in for an impedance of zero, which PSS/E allows and an admittance matrix does not.
LEAST_IMPEDANCE_PU = 1e-6

_STATUS_WITHOUT_WINDING = {1: 4, 2: 2, 3: 3}


class Network(NamedTuple):
    branches: pd.DataFrame
    shunts: pd.DataFrame
    star_buses: pd.DataFrame


def read_network(raw: Raw, buses: pd.DataFrame, header: pd.Series) -> Network:
    lines, line_shunts = _lines(raw, "branch", buses, header.SBASE)
    switches, _ = _lines(raw, "switching device", buses, header.SBASE)
    transformers = _transformers(raw, buses, header.SBASE)
    branches = pd.concat(
        [
            lines.assign(limits_current=header.NXFRAT > 0),
            transformers.branches.assign(limits_current=header.XFRRAT > 0),
            switches.assign(limits_current=header.NXFRAT > 0),
        ],
        ignore_index=True,
    )
    branches.index += 1
    branches.loc[np.hypot(branches.r_pu, branches.x_pu) < 1e-12, "x_pu"] = LEAST_IMPEDANCE_PU
    return Network(branches, stacked(line_shunts, transformers.shunts), transformers.star_buses)


def _ratings(records: pd.DataFrame) -> dict[str, pd.Series]:
    columns = {"rating_mva": records.RATE1, "rate_b_mva": records.RATE2, "rate_c_mva": records.RATE3}
    return {column: values.where(values > 0) for column, values in columns.items()}


def _shunts(bus: pd.Series, g_mw: pd.Series, b_mvar: pd.Series, in_service: pd.Series, name: str) -> pd.DataFrame:
    shunts = pd.DataFrame({"bus": bus, "p_mw": g_mw, "q_mvar": 0.0 - b_mvar, "in_service": in_service, "name": name})
    return shunts[(g_mw != 0) | (b_mvar != 0)]


def _lines(raw: Raw, section: str, buses: pd.DataFrame, base_mva: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    records, origin = raw.table(section)
    # A minus sign marks the metered end.
    start, end = (known_buses(origin, numbers.abs(), buses.index) for numbers in (records.I, records.J))
    # A switching device's status 2 is "stuck closed".
    in_service = records.STAT != 0
    lines = pd.DataFrame(
        {"from_bus": start, "to_bus": end, "r_pu": records.get("R", 0.0), "x_pu": records.X}
        | {"b_pu": records.get("B", 0.0), "ratio": 0.0, "shift_degree": 0.0, "in_service": in_service}
        | {"name": records.get("NAME", ""), "circuit": records.CKT}
        | _ratings(records)
    )
    if section != "branch":
        return lines, pd.DataFrame()
    energised = in_service & _connected(buses, start) & _connected(buses, end)
    ends = ((start, records.GI, records.BI), (end, records.GJ, records.BJ))
    return lines, stacked(*(_shunts(bus, g * base_mva, b * base_mva, energised, "line shunt") for bus, g, b in ends))


def _connected(buses: pd.DataFrame, bus: pd.Series) -> pd.Series:
    return bus.map(buses.kind) != ISOLATED


def _transformers(raw: Raw, buses: pd.DataFrame, base_mva: float) -> Network:
    """A three-winding transformer becomes three branches and a star bus, which can hold any taps and statuses."""
    records, origin = raw.table("transformer")
    for code, valid in (("CW", (1, 2, 3)), ("CZ", (1, 2, 3)), ("CM", (1, 2)), ("STAT", range(5))):
        origin.refuse(~records[code].isin(valid), f"{code} is {{}}, and not {valid[0]} to {valid[-1]}", records[code])
    is_star = records.K != 0
    terminals = (records.I, records.J, records.K.where(is_star, records.J))
    first, second, third = (
        _winding(raw, number, records, known_buses(origin, bus.abs(), buses.index), buses)
        for number, bus in enumerate(terminals, 1)
    )
    tests, test_origin = raw.table("transformer impedance")
    z12, z23, z31 = (
        _impedance(tests, test_origin, pair, records.CZ, base_mva, needed=is_star | (pair == "12"))
        for pair in ("12", "23", "31")
    )

    def branch(winding: pd.DataFrame, to_bus: pd.Series, z_pu: pd.Series, far_ratio: pd.Series | float) -> pd.DataFrame:
        z_pu = (z_pu * far_ratio**2).to_numpy(complex)
        columns = {"from_bus": winding.bus, "to_bus": to_bus, "r_pu": z_pu.real, "x_pu": z_pu.imag, "b_pu": 0.0}
        columns |= {"ratio": winding.ratio / far_ratio, "shift_degree": winding.ANG, "in_service": winding.in_service}
        columns |= {"name": records.NAME, "circuit": records.CKT}
        return pd.DataFrame(columns | _ratings(winding) | _tap_range(winding, far_ratio))

    star_bus = buses.index.max() + is_star.cumsum()
    arms = ((first, z12 + z31 - z23), (second, z12 + z23 - z31), (third, z23 + z31 - z12))
    branches = [branch(first, second.bus, z12, second.ratio)[~is_star]]
    branches += [branch(winding, star_bus, twice_z / 2, 1.0)[is_star] for winding, twice_z in arms]

    fed = [winding.in_service & _connected(buses, winding.bus) for winding in (first, second, third)]
    star_buses = pd.DataFrame(
        {
            "kind": np.where(fed[0] | fed[1] | fed[2], PQ, ISOLATED),
            "type": "n",
            "name": "star point " + records.NAME.where(records.NAME != "", star_bus.astype(str)),
            "case_vm_pu": tests.VMSTAR,
            "case_va_degree": tests.ANSTAR,
        }
        | {column: first.bus.map(buses[column]) for column in ("vn_kv", "zone", "area_name", "loss_zone")}
    ).set_axis(star_bus.to_numpy(np.int64))[is_star.to_numpy()]
    g_mw, b_mvar = _magnetising(records, origin, tests.SBASE12, first.nominal_ratio, base_mva)
    shunts = _shunts(first.bus, g_mw, b_mvar, fed[0] & (is_star | fed[1]), "magnetising")
    return Network(pd.concat(branches).sort_index(kind="stable"), shunts, star_buses)


def _winding(raw: Raw, number: int, records: pd.DataFrame, bus: pd.Series, buses: pd.DataFrame) -> pd.DataFrame:
    """The winding's record, with ratios in per unit of its bus's voltage."""
    winding, origin = raw.table(f"winding {number}")
    bus_kv = bus.map(buses.vn_kv)
    nominal_ratio = (winding.NOMV / bus_kv).where(winding.NOMV != 0, 1.0)
    to_ratio = np.select([records.CW == 2, records.CW == 3], [1 / bus_kv, nominal_ratio], 1.0)
    ratio = (winding.WINDV * to_ratio).where(winding.WINDV.notna(), nominal_ratio.where(records.CW == 3, 1.0))
    origin.refuse((bus_kv == 0) & ~np.isfinite(ratio), "a voltage in kV needs the base kV of bus {}, which is 0", bus)
    origin.refuse(~((ratio > 0) & np.isfinite(ratio)), "WINDV and NOMV give the ratio {}", ratio)
    in_service = (records.STAT != 0) & ~((records.K != 0) & (_STATUS_WITHOUT_WINDING[number] == records.STAT))
    cause = "the impedance correction table {} changes the power flow, and is not modelled"
    origin.refuse(in_service & (winding.TAB != 0), cause, winding.TAB)
    return winding.assign(
        bus=bus,
        ratio=ratio,
        nominal_ratio=nominal_ratio,
        min_ratio=winding.RMI * to_ratio,
        max_ratio=winding.RMA * to_ratio,
        in_service=in_service,
    )


def _tap_range(winding: pd.DataFrame, far_ratio: pd.Series | float) -> dict[str, pd.Series]:
    """The positions of a regulating winding, where they lie at whole steps from the ratio 1."""
    step = (winding.max_ratio - winding.min_ratio) / (winding.NTP - 1) / far_ratio
    lowest = (winding.min_ratio / far_ratio - 1) / step
    usable = winding.COD.abs().isin([1, 2]) & step.between(1e-6, 1) & ((lowest - lowest.round()).abs() < 1e-3)
    columns = {"tap_step_percent": 100 * step, "tap_min": lowest.round(), "tap_max": lowest.round() + winding.NTP - 1}
    return {column: values.where(usable) for column, values in columns.items()}


def _impedance(
    tests: pd.DataFrame, origin: Origin, pair: str, code: pd.Series, base_mva: float, needed: pd.Series
) -> pd.Series:
    """Between two windings, in per unit on the system's base. CZ 3 gives the load loss in W and the magnitude."""
    r, x, own_mva = tests[f"R{pair}"], tests[f"X{pair}"], tests[f"SBASE{pair}"].fillna(base_mva)
    label = "-".join(pair)
    origin.refuse(needed & x.isna(), f"X{label} is missing")
    origin.refuse(needed & (code != 1) & (own_mva <= 0), f"SBASE{label} is {{}}", own_mva)
    r = r.where(code != 3, r / 1e6 / own_mva)
    origin.refuse(needed & (code == 3) & (r.abs() > x.abs()), f"the load loss R{label} exceeds what |Z| allows")
    x = x.where(code != 3, np.copysign(np.sqrt(x**2 - r**2), x))
    return (r + 1j * x) * (base_mva / own_mva).where(code != 1, 1.0)


def _magnetising(
    records: pd.DataFrame, origin: Origin, own_mva: pd.Series, nominal_ratio: pd.Series, base_mva: float
) -> tuple[pd.Series, pd.Series]:
    """MW and capacitive Mvar at 1 pu on bus I. CM 2 gives the no-load loss in W and the exciting current."""
    is_test = (records.CM == 2) & ((records.MAG1 != 0) | (records.MAG2 != 0))
    origin.refuse(is_test & ~np.isfinite(nominal_ratio), "CM 2 needs the base kV of bus {}, which is 0", records.I)
    loss_mw, exciting_mva = records.MAG1 / 1e6, records.MAG2 * own_mva.fillna(base_mva)
    # Files often give the loss alone, and leave the current at 0.
    inductive_mvar = np.sqrt((exciting_mva**2 - loss_mw**2).clip(lower=0))
    return (
        (loss_mw / nominal_ratio**2).where(is_test, records.MAG1 * base_mva),
        (-inductive_mvar / nominal_ratio**2).where(is_test, records.MAG2 * base_mva),
    )
