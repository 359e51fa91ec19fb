"""Limits as the user sees them: one table shape, in the net's own elements and units."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import Check

COLUMNS = ["element", "index", "quantity", "value", "limit"]
MOST_VIOLATIONS = 25  # that an error keeps of a point of least violation
_DEGREES = 180 / np.pi
_ON_BRANCHES = {
    "max_loading": ("max_loading_percent", 100.0),
    "min_angle": ("min_angle_diff_degree", _DEGREES),
    "max_angle": ("max_angle_diff_degree", _DEGREES),
    "max_pqvsi": ("max_pqvsi", 1.0),
}
_UNITS = {"mw": " MW", "mvar": " Mvar", "mva": " MVA", "percent": " %", "pu": " pu", "degree": " degrees"}


class Finding(NamedTuple):
    """The limits of one state. `case` names its outage or fault, and is empty for the intact grid.

    `prices` gives, by family and position, the saving per unit of wider limit.
    """

    case: str
    grid: Grid
    checks: list[Check]
    prices: Mapping[str, Array] | None = None


def violations(grid: Grid, checks: list[Check]) -> pd.DataFrame:
    """The violated limits of one state, worst first."""
    return limit_table([Finding("", grid, checks)], "violated")[COLUMNS]


def binding(grid: Grid, checks: list[Check]) -> pd.DataFrame:
    """The limits that one state reaches."""
    return limit_table([Finding("", grid, checks)], "binding")[COLUMNS]


def violations_by_case(findings: Iterable[Finding]) -> pd.DataFrame:
    """The violated limits of several states, worst first, with the `case` of each."""
    return limit_table(findings, "violated")[[*COLUMNS, "case"]]


def limit_table(findings: Iterable[Finding], which: Literal["violated", "binding"]) -> pd.DataFrame:
    """`COLUMNS`, `shadow_price` and `case`, worst first: by severity where violated, and then by price."""
    labels, numbers = np.zeros(0, dtype=object), np.zeros(0)
    parts: list[tuple[Array, ...]] = [
        (labels, np.zeros(0, dtype=np.int64), labels, numbers, numbers, numbers, labels, numbers, numbers)
    ]
    for case, grid, checks, prices in findings:
        for check in checks:
            if (chosen := getattr(check, which)).any():
                position = check.position[chosen]
                *names, unit = limit_labels(grid, check.family, position)
                price = prices[check.family][position] if prices and check.family in prices else 0.0
                amounts = (check.value[chosen] * unit + 0.0, check.limit[chosen] * unit + 0.0, price / np.abs(unit))
                ranks = (-price, -np.where(check.violated, severity(check), 0.0)[chosen])
                parts.append(np.broadcast_arrays(*names, *amounts, case, *ranks))
    *columns, by_price, by_severity = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((columns[1], by_price, by_severity))
    return pd.DataFrame(
        {name: column[order] for name, column in zip([*COLUMNS, "shadow_price", "case"], columns, strict=True)}
    )


def severity(check: Check) -> Array:
    """The excess on a scale common to all families."""
    return check.excess * check.scale


def describe(table: pd.DataFrame, most: int = 3) -> str:
    """The first rows of a table of violations, in words."""
    phrases = [_phrase(row) for row in table.head(most).to_dict("records")]
    return "; ".join(phrases) + (f"; and {len(table) - most} more" if len(table) > most else "")


def _phrase(row: Mapping[Any, Any]) -> str:
    unit = _UNITS.get(row["quantity"].rpartition("_")[2], "")
    digits = next((n for n in range(3, 9) if f"{row['value']:.{n}g}" != f"{row['limit']:.{n}g}"), 9)
    value, limit = (
        np.format_float_positional(row[name], digits, fractional=False, trim="-") for name in ("value", "limit")
    )
    case = f" after the {row['case']}" if row.get("case") else ""
    if row["quantity"].startswith("balance"):
        return f"bus {row['index']} has {value}{unit} that the grid cannot balance{case}"
    bound = f"at least {limit}{unit} is required" if row["quantity"].startswith("min_") else f"{limit}{unit} is allowed"
    return f"{row['element']} {row['index']} needs {value}{unit} where {bound} ({row['quantity']}){case}"


def limit_labels(grid: Grid, family: str, position: Array) -> tuple[Any, Any, Any, Any]:
    """Element, index, the limit's column, and the factor from per unit to that column's unit."""
    branches, injections = grid.branches, grid.injections
    if family.endswith("_vm"):
        return "bus", getattr(grid.nodes, f"{family}_bus")[position], f"{family}_pu", 1.0
    if family.startswith("balance"):
        return "bus", grid.nodes.min_vm_bus[position], family, grid.base_mva
    if family == "max_s" or family in _ON_BRANCHES:
        return (
            branches.table[position],
            branches.index[position],
            *_ON_BRANCHES.get(family, ("max_s_mva", grid.base_mva)),
        )
    table, index = injections.table[position], injections.index[position]
    if family == "max_rotor_angle":
        return table, index, "max_rotor_angle_degree", _DEGREES
    side, part = family.split("_")
    sign, end = injections.sign[position], np.full(len(position), "")
    if part == "q":  # a dcline's Q limits count generation as positive, and name their end
        sign = np.where(table == "dcline", 1, sign)
        end = np.select([np.isin(position, grid.links.source), table == "dcline"], ["_from", "_to"], "")
    sides = np.where((sign > 0) == (side == "max"), "max", "min")
    quantity = [f"{side}_{part}{end}_{'mw' if part == 'p' else 'mvar'}" for side, end in zip(sides, end, strict=True)]
    return table, index, np.array(quantity, dtype=object), sign * grid.base_mva
