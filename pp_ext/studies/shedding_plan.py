"""The answer of `shed_load`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.elements import BRANCH_TABLES, Element, Outage
from pp_ext.adapter.findings import binding, violations
from pp_ext.adapter.labels import name_elements
from pp_ext.adapter.setpoints import SetPoints, apply_set_points
from pp_ext.adapter.tables import Tables
from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import check_limits
from pp_ext.physics.pqvsi import pqvsi
from pp_ext.physics.shedding import Shed
from pp_ext.physics.state import State
from pp_ext.studies.result import Result
from pp_ext.studies.screening import lost_power


@dataclass(frozen=True, eq=False, repr=False)
class SheddingPlan(Result):
    """What to shed. "Before" is after the outage and before the shedding, and is NaN where that has no solution.

    Attributes:
        shed_mw: what the shed load drew before, or would draw afterwards if there was no solution.
        nominal_shed_mw: the same load at 1 pu.
        cost: the nominal MW, weighted by `shed_cost_eur_per_mw`.
        lost_load_mw: load that the outage itself cuts off. It is no part of the figures above.
        restored: whether the outage left no power-flow solution.
        gap_percent: for "blocks", how far the cost may lie above the least.
        timed_out: whether "blocks" ran into its time limit.
        loads: by load, `bus`, `shed_percent`, `shed_mw`, `shed_mvar`, `nominal_shed_mw` and `lost_mw`.
        violations_before, binding: the limits that were broken before, and those that are reached afterwards.
        buses: `vm_before_pu`, `vm_after_pu` and the band.
        pqvsi: by branch, `before`, `after` and `limit`.
    """

    method: str
    outage: tuple[Element, ...]
    shed_mw: float
    nominal_shed_mw: float
    cost: float
    lost_load_mw: float
    restored: bool
    gap_percent: float
    timed_out: bool
    loads: pd.DataFrame
    violations_before: pd.DataFrame
    binding: pd.DataFrame
    buses: pd.DataFrame
    pqvsi: pd.DataFrame
    _changes: SetPoints

    def apply(self, net: pandapowerNet) -> None:
        """Open the outage and shed: lower `p_mw` and `q_mvar`, or for "blocks" take the loads out of service."""
        apply_set_points(net, self._changes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the lowest voltages before and after shedding."""
        return self._draw("shedding.plot_voltages", ax)

    def plot_pqvsi(self, ax: Any = None) -> Any:
        """Draw the highest PQVSI before and after shedding."""
        return self._draw("shedding.plot_pqvsi", ax)

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        shed = self.loads[self.loads["shed_percent"] > 0].sort_values("shed_mw", ascending=False)
        names = name_elements(self.outage)
        case = f"After the outage of {names}" if names else "As the net stands"
        lines = [f"{case}, every limit holds and nothing need be shed."]
        if len(shed):
            amounts = f"{self.shed_mw:.6g} MW ({self.nominal_shed_mw:.6g} MW nominal)"
            lines = [f"{case}, shed {amounts} at {len(shed)} of {len(self.loads)} loads (method {self.method!r})."]
        if self.restored:
            lines.append("Without shedding, the power flow has no solution.")
        if self.lost_load_mw:
            lines.append(f"Apart from that, the outage cuts off {self.lost_load_mw:.6g} MW of load.")
        if self.method == "blocks" and len(shed):
            lines.append(f"The gap is {self.gap_percent:.2f} %" + (", at the time limit." if self.timed_out else "."))
        tables = {"Violated before": self.violations_before, "Binding": self.binding}
        return "\n".join(lines), {"Shed loads": shed.drop(columns="lost_mw")} | tables


def plan_of(
    net: pandapowerNet,
    intact: Grid,
    outage: Outage,
    before: State | None,
    after: Shed,
    prices: Array,
    method: str,
    gap_percent: float,
    timed_out: bool,
) -> SheddingPlan:
    grid, load = after.shedding.grid, Tables(net)["load"]
    injections, rows = grid.injections, np.flatnonzero(grid.injections.table == "load")
    fraction = np.zeros(len(injections.power))
    fraction[after.shedding.rows] = after.fraction
    nominal = -injections.power * fraction * grid.base_mva
    actual = injections.at_voltage(nominal, (before or after.state).vm)[rows]
    lost = lost_power(intact)[0] * (intact.live_injections & ~grid.live_injections)
    columns = {
        "bus": net.load["bus"].to_numpy(),
        "shed_percent": 100 * fraction[rows],
        "shed_mw": actual.real + 0.0,
        "shed_mvar": actual.imag + 0.0,
        "nominal_shed_mw": nominal.real[rows] + 0.0,
        "lost_mw": lost[rows],
    }
    shed = fraction[rows] > 0
    kept = {name: (load.number(name) * (1 - fraction[rows]))[shed] for name in ("p_mw", "q_mvar")}
    changes = {"load": pd.DataFrame({"in_service": False} if method == "blocks" else kept, load.index[shed])}
    for table in dict.fromkeys(table for table, _ in outage.elements):
        opened = list(dict.fromkeys(index for name, index in outage.elements if name == table))
        opening = pd.DataFrame({"in_service": False}, opened)
        changes[table] = pd.concat([changes[table], opening]) if table in changes else opening

    return SheddingPlan(
        method=method,
        outage=outage.elements,
        shed_mw=float(columns["shed_mw"].sum()),
        nominal_shed_mw=float(columns["nominal_shed_mw"].sum()),
        cost=float(prices[shed] @ columns["nominal_shed_mw"][shed]),
        lost_load_mw=float(lost.sum()),
        restored=before is None,
        gap_percent=gap_percent,
        timed_out=timed_out,
        loads=pd.DataFrame(columns, pd.Index(load.index, name="load")),
        violations_before=violations(grid, [] if before is None else check_limits(before)),
        binding=binding(grid, after.checks),
        buses=_buses(grid, before, after.state),
        pqvsi=_indices(grid, before, after.state),
        _changes=changes,
    )


def _buses(grid: Grid, before: State | None, after: State) -> pd.DataFrame:
    columns = {"vm_before_pu": np.nan if before is None else before.vm, "vm_after_pu": after.vm}
    columns |= {"min_vm_pu": grid.nodes.min_vm, "max_vm_pu": grid.nodes.max_vm}
    known = {name: np.where(grid.energised & np.isfinite(values), values, np.nan) for name, values in columns.items()}
    return pd.DataFrame(
        {name: values[grid.bus_node] for name, values in known.items()}, pd.Index(grid.bus_index, name="bus")
    )


def _indices(grid: Grid, before: State | None, after: State) -> pd.DataFrame:
    rows = np.flatnonzero(grid.live_branches & np.isin(grid.branches.table, BRANCH_TABLES))
    columns = {
        name: np.nan if state is None else pqvsi(grid, state.vm, state.metered_flow)[rows]
        for name, state in (("before", before), ("after", after))
    }
    names = {"element": grid.branches.table[rows], "index": grid.branches.index[rows]}
    table = pd.DataFrame(names | columns | {"limit": grid.max_pqvsi if np.isfinite(grid.max_pqvsi) else np.nan})
    return table.groupby(list(names)).max().sort_values(["before", "after"], ascending=False)
