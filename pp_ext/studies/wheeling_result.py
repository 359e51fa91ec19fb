"""The answer of `max_wheeling`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_ext.adapter.labels import element_index
from pp_ext.kernels.compiler import Array
from pp_ext.physics.limits import loading
from pp_ext.physics.state import State
from pp_ext.studies.result import Result
from pp_ext.studies.transfer_limits import name_limit


@dataclass(frozen=True, repr=False, eq=False)
class WheelingResult(Result):
    """The largest trade between two buses, and the intact grid before and after it.

    Attributes:
        seller_mw, seller_mvar: what the seller injects on top of the host's own power at that bus.
        buyer_mw, buyer_mvar: what the buyer draws.
        binding: the limit that ends the trade, and the outage (`case`) in which it does.
        buses: `vm_before_pu`, `vm_after_pu`, the angles likewise, and the voltage limits.
        branches: P, Q and S at the from end, the loss and the loading, each before and after.
        machines: P and Q before and after, and the Q limit at which each is `saturated` after, if any.
    """

    seller: int
    buyer: int
    seller_mw: float
    seller_mvar: float
    buyer_mw: float
    buyer_mvar: float
    binding: pd.DataFrame
    buses: pd.DataFrame
    branches: pd.DataFrame
    machines: pd.DataFrame

    @property
    def extra_loss_mw(self) -> float:
        """What the seller injects and the buyer does not receive."""
        return self.seller_mw - self.buyer_mw

    @property
    def saturated(self) -> pd.DataFrame:
        """The machines that have left their voltage set-point for a Q limit, in the columns of `binding`."""
        rows = self.machines[self.machines["saturated"] != ""]
        columns = {"quantity": rows["saturated"], "value": rows["q_after_mvar"], "limit": rows["q_after_mvar"]}
        return pd.DataFrame(columns | {"bus": rows["bus"]}).reset_index()

    def plot(self, ax: Any = None) -> Any:
        """Bus voltages before and after, between their limits."""
        return self._draw("wheeling.plot_voltages", ax)

    def plot_loadings(self, ax: Any = None) -> Any:
        """The most loaded branches, before and after."""
        return self._draw("wheeling.plot_loadings", ax)

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        limit = name_limit(*self.binding.iloc[0][["element", "index", "quantity", "case"]])
        text = (
            f"Bus {self.seller} can sell {self.seller_mw:.5g} MW, of which bus {self.buyer} receives "
            f"{self.buyer_mw:.5g} MW; the extra loss is {self.extra_loss_mw:.4g} MW.\nThe trade ends at {limit}."
        )
        binding = self.binding if self.binding["case"].any() else self.binding.drop(columns="case")
        return text, {"Binding limit": binding, "Saturated machines": self.saturated.drop(columns="limit")}


def bus_table(before: State, after: State) -> pd.DataFrame:
    grid = after.grid
    shown = grid.energised[grid.bus_node]
    node = grid.bus_node[shown]
    columns = _paired("vm", "pu", before.vm[node], after.vm[node])
    columns |= _paired("va", "degree", *(np.angle(state.voltage[node], deg=True) for state in (before, after)))
    for name, limit in (("min_vm_pu", grid.nodes.min_vm[node]), ("max_vm_pu", grid.nodes.max_vm[node])):
        columns[name] = np.where(np.isfinite(limit), limit, np.nan)
    return pd.DataFrame(columns, pd.Index(grid.bus_index[shown], name="bus"))


def branch_table(before: State, after: State) -> pd.DataFrame:
    """A three-winding transformer has a row for each winding."""
    grid, branches = after.grid, after.grid.branches
    rows = np.flatnonzero(grid.live_branches & (branches.table != "xward"))
    flows = [state.flow[rows] * grid.base_mva for state in (before, after)]
    columns = _paired("p", "mw", *(flow[:, 0].real for flow in flows))
    columns |= _paired("q", "mvar", *(flow[:, 0].imag for flow in flows))
    columns |= _paired("s", "mva", *(np.abs(flow[:, 0]) for flow in flows))
    columns |= _paired("loss", "mw", *(flow.real.sum(axis=1) for flow in flows))
    columns |= _paired("loading", "percent", *(100 * _used_rating(state)[rows] for state in (before, after)))
    return pd.DataFrame(columns, element_index(branches, rows))


def machine_table(before: State, after: State) -> pd.DataFrame:
    grid, injections = before.grid, before.grid.injections
    rows = np.flatnonzero(grid.live_injections & injections.regulates & (injections.table != "xward"))
    rows = rows[after.grid.energised[injections.node[rows]]]
    powers = [state.power[rows] * grid.base_mva for state in (before, after)]
    node = injections.node[rows]
    columns = {"bus": grid.nodes.min_vm_bus[node]} | _paired("p", "mw", *(power.real for power in powers))
    columns |= _paired("q", "mvar", *(power.imag for power in powers))
    columns["saturated"] = np.array(["min_q_mvar", "", "max_q_mvar"], dtype=object)[after.saturated[node] + 1]
    return pd.DataFrame(columns, element_index(injections, rows))


def _used_rating(state: State) -> Array:
    """Of `max_s_mva` where there is one, and otherwise of the rated current."""
    grid, flow = state.grid, state.metered_flow
    by_power = np.abs(flow).max(axis=1) / grid.branches.rated_s
    return np.where(np.isfinite(grid.branches.rated_s), by_power, loading(grid, state.vm, flow))


def _paired(name: str, unit: str, before: Array, after: Array) -> dict[str, Array]:
    return {f"{name}_before_{unit}": before, f"{name}_after_{unit}": after}
