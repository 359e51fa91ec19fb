"""How voltages, reactive power, currents and PQVSI move with each load."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.elements import BRANCH_TABLES, OutageLike, find_injections
from pp_ext.adapter.labels import element_index
from pp_ext.kernels.compiler import Array
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.pqvsi import pqvsi
from pp_ext.physics.sensitivity import Sensitivity
from pp_ext.studies.powerflow import grid_after, single_slack_options, solved
from pp_ext.studies.result import Result

_CHUNK = 256  # quantities whose gradients are held at once


@dataclass(frozen=True, eq=False, repr=False)
class LoadSensitivities(Result):
    """A column per load: the change per nominal MW that it gains at its power factor, or per Mvar if it has no P.

    Attributes:
        vm_pu: by bus.
        q_mvar: by `(element, index)`, for each gen and ext_grid.
        i_ka: by `(element, index)`, at the branch end with the larger current.
        pqvsi: by `(element, index)`.
    """

    vm_pu: pd.DataFrame
    q_mvar: pd.DataFrame
    i_ka: pd.DataFrame
    pqvsi: pd.DataFrame

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        steepest = {"vm_pu": self.vm_pu.min(), "bus": self.vm_pu.idxmin(), "pqvsi": self.pqvsi.max()}
        text = f"Sensitivities of {len(self.vm_pu)} buses, {len(self.q_mvar)} units and {len(self.pqvsi)} branches"
        tables = {"Largest effects per MW": pd.DataFrame(steepest).sort_values("vm_pu")}
        return f"{text} to {self.vm_pu.shape[1]} loads.", tables


def load_sensitivities(
    net: pandapowerNet, *, outage: OutageLike | None = None, loads: Iterable[int] | None = None
) -> LoadSensitivities:
    """The exact derivatives of voltage, generator Q, current and PQVSI by each of the `loads`, by default all.

    Every load follows its own voltage dependence, and units hold their voltages.

    >>> import pp_ext as px
    >>> found = px.load_sensitivities(px.networks.thai313_shedding(), outage=("line", 237))
    >>> print(found.vm_pu.loc[78].min().round(5))
    -0.00211
    """
    grid = grid_after(net, outage, single_slack_options(net, "load_sensitivities"))
    injections, branches, flow = grid.injections, grid.branches, PowerFlow(grid)
    state, live = solved(net, flow), grid.live_injections
    rows = (
        np.flatnonzero(live & (injections.table == "load")) if loads is None else find_injections(grid, "load", loads)
    )
    power = np.where(injections.power == 0, -1.0, injections.power)
    per_mw = power / np.where(power.real == 0, power.imag, power.real) / grid.base_mva
    demand, sensitivity = injections.at_voltage(per_mw, state.vm)[rows], Sensitivity(flow, state)

    def table(quantity: str, position: Array, labels: pd.Index, unit: float = 1.0) -> pd.DataFrame:
        parts = np.split(position, range(_CHUNK, len(position), _CHUNK))
        values = np.vstack([sensitivity.to_demand(quantity, part, injections.node[rows], demand) for part in parts])
        return pd.DataFrame(unit * values + 0.0, labels, pd.Index(injections.index[rows], name="load"))

    def of_branches(quantity: str, value: Array, unit: float = 1.0) -> pd.DataFrame:
        """A three-winding transformer is given by the winding with the highest `value`."""
        circuits = np.flatnonzero(grid.live_branches & np.isin(branches.table, BRANCH_TABLES))
        circuits = circuits[np.argsort(-value[circuits], kind="stable")]
        circuits = np.sort(circuits[~element_index(branches, circuits).duplicated()])
        return table(quantity, circuits, element_index(branches, circuits), unit)

    buses = grid.energised[grid.bus_node]
    units = np.flatnonzero(live & np.isin(injections.table, ("ext_grid", "gen")))
    current = np.abs(state.metered_flow) / (state.vm * grid.nodes.base_kv)[branches.node]
    return LoadSensitivities(
        vm_pu=table("vm", grid.bus_node[buses], pd.Index(grid.bus_index[buses], name="bus")),
        q_mvar=table("q", units, element_index(injections, units), grid.base_mva),
        i_ka=of_branches("current", current.max(axis=1), grid.base_mva / np.sqrt(3)),
        pqvsi=of_branches("pqvsi", pqvsi(grid, state.vm, state.metered_flow)),
    )
