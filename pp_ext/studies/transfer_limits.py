"""What the transfer studies share: the names of their limits and cases."""

from typing import Any

import numpy as np

from pp_ext.adapter.elements import Outage
from pp_ext.adapter.findings import limit_labels
from pp_ext.adapter.labels import first_few
from pp_ext.adapter.validation import warn
from pp_ext.physics.grid import Grid
from pp_ext.physics.host import COLLAPSE, Limit
from pp_ext.physics.limits import check_limits
from pp_ext.physics.state import State


def after(case: str) -> str:
    return f" after the {case}" if case else ""


def limit_row(state: State, limit: Limit) -> tuple[Any, ...]:
    """Element, index, quantity, value and limit. A collapse is booked to the lowest voltage that no unit holds."""
    grid = state.grid
    if limit.family == COLLAPSE:
        is_held = (grid.sum_at_nodes(grid.injections.regulates * 1.0) > 0) & (state.saturated == 0)
        weakest = np.lexsort((state.vm[grid.bus_node], is_held[grid.bus_node], ~grid.energised[grid.bus_node]))[0]
        return "bus", int(grid.bus_index[weakest]), COLLAPSE, float(state.vm[grid.bus_node[weakest]]), np.nan
    check = next(check for check in check_limits(state, grid.live_injections) if check.family == limit.family)
    check = check.only(check.position == limit.position)
    unit = limit_labels(grid, limit.family, check.position)[3]
    return *limit_names(grid, limit), (check.value * unit).item() + 0.0, (check.limit * unit).item() + 0.0


def limit_names(grid: Grid, limit: Limit) -> tuple[Any, ...]:
    """Element, index and quantity."""
    labels = limit_labels(grid, limit.family, np.array([limit.position]))[:3]
    return tuple(np.ravel(label).tolist()[0] for label in labels)


def name_limit(element: str, index: Any, quantity: str, case: str = "") -> str:
    """For a sentence or a legend."""
    if quantity == COLLAPSE:
        return "voltage collapse" + after(case)
    return (f"{quantity} of the sink" if element == "sink" else f"{quantity} of {element} {index}") + after(case)


def warn_of_islanding(grid: Grid, outages: list[Outage]) -> None:
    supplied = grid.energised & grid.nodes.is_bus
    if splitting := [str(outage) for outage in outages if (supplied & ~outage.applied_to(grid).energised).any()]:
        warn(
            f"the outage of {first_few(splitting)} splits the grid; only the part that carries the transfer is studied"
        )
