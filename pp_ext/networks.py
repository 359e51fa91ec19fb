"""Ten study grids as pandapower nets, with their limits, costs and machine data.

A bus's index is its number in the data, a line's or transformer's index is its branch number, and `bus.zone` is
the area. `net.origin` says where the data come from. Each call returns a new net.
"""

import tomllib
from pathlib import Path

import pandas as pd
from pandapower import pandapowerNet

from pp_ext.formats.case import PQ, PV, REFERENCE, Case, rows_with_power
from pp_ext.formats.net_builder import build_net

__all__ = [
    "ieee24",
    "ieee30_pwl",
    "ieee30_wheeling",
    "ieee118_shedding",
    "ne39",
    "thai313",
    "thai313_shedding",
    "two_bus",
    "wscc9",
    "ww6_valve",
]


def wscc9() -> pandapowerNet:
    """The WSCC system: 9 buses and 3 machines, with costs and machine data.

    >>> wscc9().gen.h_s.tolist()
    [6.4, 3.01]
    """
    return _build("wscc9")


def ne39() -> pandapowerNet:
    """The New England system: 39 buses and 10 machines, with costs and machine data, and no ratings.

    >>> ne39().ext_grid.bus.tolist()
    [31]
    """
    return _build("ne39")


def ww6_valve(*, ratings: bool = False) -> pandapowerNet:
    """Wood and Wollenberg's 6 buses, with valve-point costs. `ratings` adds those of pandapower's `case6ww`.

    >>> ww6_valve().poly_cost.valve_eur.tolist()
    [100.0, 140.0, 100.0]
    """
    return _build("ww6_valve", without=None if ratings else "rating_mva")


def ieee30_pwl(*, ratings: bool = False) -> pandapowerNet:
    """IEEE 30 with a non-convex piecewise cost and four controllable taps. `ratings` adds Alsac and Stott's.

    >>> ieee30_pwl().trafo.index.tolist()
    [11, 12, 15, 36]
    """
    return _build("ieee30_pwl", without=None if ratings else "rating_mva")


def ieee30_wheeling() -> pandapowerNet:
    """IEEE 30 with two generators and four condensers, dispatched at its OPF solution.

    >>> ieee30_wheeling().gen.p_mw.tolist()
    [89.52, 0.0, 0.0, 0.0, 0.0]
    """
    return _build("ieee30_wheeling")


def ieee24() -> pandapowerNet:
    """The IEEE reliability test system: 24 buses in 4 areas, one unit to a bus, no costs.

    >>> ieee24().bus.query("zone == 2").index.tolist()
    [6, 7, 8, 10]
    """
    return _build("ieee24")


def two_bus() -> pandapowerNet:
    """A source and a load joined by a lossless line of 1 pu, on a base of 1 MVA.

    >>> two_bus().load.p_mw.tolist()
    [0.2]
    """
    return _build("two_bus")


def ieee118_shedding(*, taps: bool = False) -> pandapowerNet:
    """IEEE 118 with 537 MW more load. Every ratio is 1, as in the published study; `taps` sets the printed ones.

    >>> float(ieee118_shedding().load.p_mw.sum())
    4779.0
    """
    return _build("ieee118_shedding", without=None if taps else "ratio")


def thai313() -> pandapowerNet:
    """A 313-bus study case of Thailand's transmission grid, within all its limits. It is no official record.

    >>> len(thai313().trafo)
    197
    """
    return _build("thai313")


def thai313_shedding() -> pandapowerNet:
    """A more heavily loaded 313-bus study case of Thailand's grid, with current limits. It is no official record.

    >>> round(float(thai313_shedding().load.p_mw.sum()))
    18843
    """
    return _build("thai313_shedding")


def _folder(name: str) -> Path:
    # A wheel carries the data inside the package; a source tree has it beside the package.
    package = Path(__file__).parent
    installed = package / "grid_data"
    return (installed if installed.is_dir() else package.parent / "networks") / name


def _build(name: str, *, without: str | None = None) -> pandapowerNet:
    """Build a grid, leaving out the branch column `without`."""
    folder = _folder(name)
    about = tomllib.loads((folder / "grid.toml").read_text(encoding="utf-8"))
    buses, branches, units = (_table(folder / f"{table}.csv") for table in ("buses", "branches", "units"))
    demand = ["load_p_mw", "load_q_mvar", "shunt_p_mw", "shunt_q_mvar"]
    costs = units.filter(regex=r"^(cp\d|valve)_")
    case = Case(
        name=name,
        base_mva=about["base_mva"],
        f_hz=about["f_hz"],
        buses=buses.drop(columns=demand).assign(kind=buses.kind.map({"pq": PQ, "pv": PV, "slack": REFERENCE})),
        branches=branches.drop(columns=without or []).assign(limits_current=about["ratings_limit"] == "current"),
        units=units.drop(columns=costs.columns),
        loads=rows_with_power(buses.load_p_mw, buses.load_q_mvar),
        shunts=rows_with_power(buses.shunt_p_mw, buses.shunt_q_mvar),
        poly_cost=costs.dropna(how="all").assign(et="unit", element=lambda rows: rows.index),
        pwl_cost=pd.DataFrame(about.get("pwl_cost", [])).rename(columns={"unit": "element"}).assign(et="unit"),
    )
    net = build_net(case)
    net["origin"] = about["origin"]
    return net


def _table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, index_col=0, float_precision="round_trip")
    whole_numbers = table.select_dtypes("integer").columns.difference(["bus", "from_bus", "to_bus", "zone"])
    return table.astype(dict.fromkeys(whole_numbers, float))
