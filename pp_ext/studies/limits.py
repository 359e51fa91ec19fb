"""The limits that a study holds: the net's own, with the user's overrides."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_ext.adapter.convert import to_grid
from pp_ext.adapter.options import Options
from pp_ext.adapter.validation import check_ranges
from pp_ext.arguments import require_choice, require_optional, require_positive
from pp_ext.errors import InvalidArgument
from pp_ext.physics.grid import Grid

_FAMILIES = ("voltage", "branch", "gen_p", "gen_q")


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Overrides the limits in the net's tables, adds to them, or switches a family off.

    Args:
        min_vm_pu, max_vm_pu: replace the band of every bus.
        max_loading_percent: replaces the current limit of every rated branch, and scales each `max_s_mva`.
        max_pqvsi: bounds the PQVSI of every branch.
        max_rotor_angle_degree: bounds each machine's angle from the centre of inertia during a fault.
        ignore: any of "voltage", "branch" (flows and angles), "gen_p" and "gen_q".

    >>> import pp_ext as px
    >>> opf = px.runopp(px.networks.wscc9(), limits=px.Limits(max_vm_pu=1.05, ignore=["branch"]))
    >>> print(opf.binding["limit"].max())
    1.05
    """

    min_vm_pu: float | None = None
    max_vm_pu: float | None = None
    max_loading_percent: float | None = None
    max_pqvsi: float | None = None
    max_rotor_angle_degree: float = 100.0
    ignore: Collection[str] = ()

    def __post_init__(self) -> None:
        given = () if self.ignore is None else self.ignore
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        object.__setattr__(self, "ignore", tuple(given) if is_list else (given,))
        for family in self.ignore:
            require_choice("ignore", family, _FAMILIES)
        for name in ("min_vm_pu", "max_vm_pu", "max_loading_percent", "max_pqvsi"):
            if getattr(self, name) is not None and not (name == "min_vm_pu" and self.min_vm_pu == 0):
                require_positive(name, getattr(self, name), finite=False)
        require_positive("max_rotor_angle_degree", self.max_rotor_angle_degree)
        if (self.min_vm_pu or 0) > (self.max_vm_pu or np.inf):
            raise InvalidArgument(f"min_vm_pu ({self.min_vm_pu}) is above max_vm_pu ({self.max_vm_pu})")


def checked_limits(limits: Limits | None) -> Limits:
    require_optional("limits", limits, Limits)
    return limits or Limits()


def limited_grid(net: pandapowerNet, limits: Limits | None, options: Options | None = None) -> Grid:
    """The net's grid, with its limits validated and `limits` laid over them."""
    grid = to_grid(net, options)
    check_ranges(net, grid)
    return with_limits(grid, checked_limits(limits))


def with_limits(grid: Grid, limits: Limits) -> Grid:
    nodes, branches, injections = grid.nodes, grid.branches, grid.injections
    if limits.min_vm_pu is not None:
        nodes = replace(nodes, min_vm=np.where(nodes.is_bus, limits.min_vm_pu or -np.inf, -np.inf))
    if limits.max_vm_pu is not None:
        nodes = replace(nodes, max_vm=np.where(nodes.is_bus, limits.max_vm_pu, np.inf))
    if limits.max_loading_percent is not None:
        fraction = limits.max_loading_percent / 100
        by_current = np.isinf(branches.rated_s) & np.isfinite(branches.rated_current).any(axis=1)
        branches = replace(
            branches, max_loading=np.where(by_current, fraction, np.inf), max_s=branches.rated_s * fraction
        )

    if "voltage" in limits.ignore:
        nodes = _unbounded(nodes, True, "min_vm", "max_vm")
    if "branch" in limits.ignore:
        branches = _unbounded(branches, True, "max_loading", "max_s", "min_angle", "max_angle")
    generating = np.isin(injections.table, ("ext_grid", "gen", "sgen"))
    for part in "pq":
        if f"gen_{part}" in limits.ignore:
            injections = _unbounded(injections, generating, f"min_{part}", f"max_{part}")
    for node in np.flatnonzero((nodes.min_vm > nodes.max_vm) & grid.energised)[:1]:
        cause = f"with these Limits, {nodes.min_vm[node]:g} pu is above the maximum of {nodes.max_vm[node]:g} pu"
        raise InvalidArgument(cause, "bus", "min_vm_pu", int(nodes.min_vm_bus[node]))
    max_pqvsi = grid.max_pqvsi if limits.max_pqvsi is None else limits.max_pqvsi
    return replace(grid, nodes=nodes, branches=branches, injections=injections, max_pqvsi=max_pqvsi)


def _unbounded(rows: Any, chosen: Any, *names: str) -> Any:
    ends = {
        name: np.where(chosen, np.inf if name.startswith("max") else -np.inf, getattr(rows, name)) for name in names
    }
    return replace(rows, **ends)
