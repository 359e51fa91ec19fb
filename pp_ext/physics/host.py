"""What a wheeling trade and a transfer between areas share: a host that keeps its dispatch, and its list of limits."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid, Injections
from pp_ext.physics.limits import Check
from pp_ext.physics.state import State

HORIZON = 1e4  # in per unit: no grid carries this much, so a transfer that does has met no limit


class Limit(NamedTuple):
    """One limit of a `Check`, in the intact grid or the outage numbered `case`."""

    case: int
    family: str
    position: int


COLLAPSE = "voltage_collapse"


def limit_at(column: int, cases: list[list[Check]]) -> Limit:
    """The limit behind a column of the excess of all cases, laid side by side."""
    for case, checks in enumerate(cases):
        for check in checks:
            if column < len(check.position):
                return Limit(case, check.family, int(check.position[column]))
            column -= len(check.position)
    raise IndexError(column)


def side_by_side(checks: list[Check]) -> Array:
    return np.concatenate([check.excess for check in checks], axis=-1)


def frozen(state: State) -> Grid:
    """The state's grid with every power at its solved value and no slack. A new slack energises only its island."""
    grid, injections = state.grid, state.grid.injections
    return grid.with_injections(
        power=state.nominal_power, slack=np.zeros(len(injections.node), dtype=bool), va=state.va[injections.node]
    )


def with_rows(grid: Grid, table: str, index: Array, node: Array, **given: Any) -> Grid:
    """The grid with further injections at its end: idle, of constant power and with no limits, unless `given`."""
    columns: dict[str, Any] = {"table": table, "index": index, "node": node, "in_service": True, "q_per_p": np.nan}
    columns |= dict.fromkeys(("regulates", "slack", "controllable"), False)
    columns |= dict.fromkeys(("power", "va", "slack_weight"), 0.0) | dict.fromkeys(("sign", "scaling", "vm"), 1)
    columns |= dict.fromkeys(("min_p", "min_q"), -np.inf) | dict.fromkeys(("max_p", "max_q"), np.inf)
    columns |= dict.fromkeys(("zip_p", "zip_q"), (1.0, 0.0, 0.0)) | given
    extended = {}
    for name in (field.name for field in fields(Injections)):
        old = getattr(grid.injections, name)
        extended[name] = np.concatenate([old, np.broadcast_to(columns[name], (len(node), *old.shape[1:]))])
    return replace(grid, injections=Injections(**extended))
