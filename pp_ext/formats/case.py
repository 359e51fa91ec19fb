"""A grid as bus-branch tables in per unit: what the bundled data and every file reader have in common."""

from dataclasses import dataclass, field

import pandas as pd

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
ANGLE_LIMITS = ["min_angle_diff_degree", "max_angle_diff_degree"]


@dataclass(kw_only=True)
class Case:
    """Columns in brackets are optional. Columns that are not listed are copied to the net as they are.

    buses     by bus number: kind, vn_kv (0 if unknown), [case_vm_pu, case_va_degree (the stored voltages)]
    branches  by branch number: from_bus, to_bus, r_pu, x_pu, b_pu (the whole charging), [ratio (0 for a line),
              shift_degree, rating_mva, limits_current (whether the rating is one of current), in_service].
              Ratio and shift act at the from bus, ahead of the pi section.
    units     by unit number: bus, p_mw, vm_pu, the four P and Q limits, [q_mvar, in_service, q_per_p].
              A unit with q_per_p is a dispatchable load, written as negative generation.
    poly_cost, pwl_cost
              pandapower's columns, with et "unit" or "dcline" and that row's number as element
    loads, shunts, sgens, dclines
              pandapower's columns
    """

    name: str
    base_mva: float
    f_hz: float
    buses: pd.DataFrame
    branches: pd.DataFrame
    units: pd.DataFrame
    loads: pd.DataFrame
    shunts: pd.DataFrame
    sgens: pd.DataFrame = field(default_factory=pd.DataFrame)
    dclines: pd.DataFrame = field(default_factory=pd.DataFrame)
    poly_cost: pd.DataFrame = field(default_factory=pd.DataFrame)
    pwl_cost: pd.DataFrame = field(default_factory=pd.DataFrame)


def rows_with_power(p_mw: pd.Series, q_mvar: pd.Series) -> pd.DataFrame:
    """Load or shunt rows for the buses that draw any power, from two series by bus number."""
    rows = pd.DataFrame({"bus": p_mw.index, "p_mw": p_mw.to_numpy(float), "q_mvar": q_mvar.to_numpy(float) + 0.0})
    return rows[(rows.p_mw != 0) | (rows.q_mvar != 0)].reset_index(drop=True)


def stacked(*tables: pd.DataFrame) -> pd.DataFrame:
    """The rows of these tables, numbered from 0."""
    filled = [table for table in tables if len(table)]
    return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame()


def with_defaults(table: pd.DataFrame, **defaults: object) -> pd.DataFrame:
    """A copy of the table in which each of these columns exists."""
    return table.assign(**{column: value for column, value in defaults.items() if column not in table})
