"""From the elements that a user names to positions in the grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from pp_ext.adapter.labels import name_elements
from pp_ext.errors import InvalidArgument
from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid

Element = tuple[str, int]
OutageLike = Element | Sequence[Element]
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
_UNIT_TABLES = ("gen", "sgen", "ext_grid", "load", "storage", "motor", "shunt", "ward", "dcline")


@dataclass(frozen=True, eq=False)
class Outage:
    """Elements that trip together, and their positions among the grid's branches and injections."""

    elements: tuple[Element, ...]
    branches: Array
    injections: Array

    def __str__(self) -> str:
        return name_elements(self.elements)

    @property
    def as_given(self) -> OutageLike:
        return self.elements[0] if len(self.elements) == 1 else list(self.elements)

    def applied_to(self, grid: Grid) -> Grid:
        return grid.without(self.branches, self.injections)


def case_name(outage: Outage | None) -> str:
    """As `Finding` has it: empty for the intact grid."""
    return "" if outage is None else f"outage of {outage}"


def is_element(candidate: Any) -> bool:
    return isinstance(candidate, tuple | list) and len(candidate) == 2 and isinstance(candidate[0], str)


def listed_buses(buses: Any, role: str) -> list[Any]:
    """One bus or several, each once and in the order given."""
    listed = list(buses) if isinstance(buses, Iterable) and not isinstance(buses, str) else [buses]
    if not listed:
        raise InvalidArgument(f"no {role} bus was given")
    if not all(isinstance(bus, Integral | float) and not isinstance(bus, bool) for bus in listed):
        raise InvalidArgument(f"the {role} must be given by bus index, and not as {buses!r}")
    return list(dict.fromkeys(listed))


def find_node(grid: Grid, bus: Any, role: str = "bus") -> int:
    """The energised node of a bus."""
    is_number = isinstance(bus, Integral | float) and not isinstance(bus, bool)
    found = np.flatnonzero(grid.bus_index == (bus if is_number else np.nan))
    if not len(found):
        raise InvalidArgument(f"the {role} does not exist", "bus", None, bus)
    node = int(grid.bus_node[found[0]])
    if not grid.energised[node]:
        raise InvalidArgument(f"the {role} is out of service or cut off from every slack", "bus", "in_service", bus)
    return node


def find_outage(grid: Grid, outage: OutageLike) -> Outage:
    """One element, or a list that trips together. Each must exist and be in service."""
    listed: Any = [outage] if is_element(outage) else outage
    if not isinstance(listed, tuple | list) or not all(is_element(e) and isinstance(e[1], Integral) for e in listed):
        raise InvalidArgument(f"an outage is an element such as ('line', 3), or a list of them, and not {outage!r}")
    branches: list[int] = []
    injections: list[int] = []
    for table, index in listed:
        if table not in BRANCH_TABLES + _UNIT_TABLES:
            raise InvalidArgument(f"cannot trip a {table!r}: choose from {', '.join(BRANCH_TABLES + _UNIT_TABLES)}")
        rows, found = (grid.branches, branches) if table in BRANCH_TABLES else (grid.injections, injections)
        positions = np.flatnonzero(rows.index == index)
        positions = positions[rows.table[positions] == table]
        if not len(positions):
            raise InvalidArgument(f"there is no {table} {index}", table, None, index)
        if not rows.in_service[positions].any():
            raise InvalidArgument(f"{table} {index} is already open", table, "in_service", index)
        found.extend(positions)
    elements = tuple((table, int(index)) for table, index in listed)
    return Outage(elements, np.array(branches, dtype=int), np.array(injections, dtype=int))


def find_outages(grid: Grid, outages: Iterable[OutageLike] | str) -> list[Outage]:
    """A list of outages, or "all" for each live branch in turn."""
    if isinstance(outages, str) and outages == "all":
        live = np.flatnonzero(grid.live_branches & np.isin(grid.branches.table, BRANCH_TABLES))
        windings: dict[Element, list[int]] = {}
        for position, table, index in zip(
            live, grid.branches.table[live].tolist(), grid.branches.index[live].tolist(), strict=True
        ):
            windings.setdefault((table, index), []).append(int(position))
        return [Outage((element,), np.array(rows), np.zeros(0, dtype=int)) for element, rows in windings.items()]
    if isinstance(outages, str) or not isinstance(outages, Iterable):
        raise InvalidArgument(f"outages must be 'all' or a list of outages, and not {outages!r}")
    listed: Any = [outages] if is_element(outages) else outages
    return [find_outage(grid, outage) for outage in listed]


def find_injections(grid: Grid, table: str, indices: Any) -> Array:
    """The positions of these rows of one table. Each must exist and be supplied."""
    listed = [indices] if isinstance(indices, Integral) else indices
    if isinstance(listed, str) or not isinstance(listed, Iterable):
        raise InvalidArgument(f"{table}s must be a list of indices, and not {indices!r}")
    rows = np.flatnonzero(grid.injections.table == table)
    position_of, found = dict(zip(grid.injections.index[rows].tolist(), rows.tolist(), strict=True)), []
    for index in listed:
        if not isinstance(index, Integral) or isinstance(index, bool) or index not in position_of:
            raise InvalidArgument(f"there is no {table} {index!r}", table, None, index)
        if not grid.live_injections[position_of[index]]:
            raise InvalidArgument("is out of service or cut off from every slack", table, "in_service", index)
        found.append(position_of[index])
    return np.array(found, dtype=int)
