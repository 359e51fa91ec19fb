"""The answer of `runopp`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.labels import element_index
from pp_ext.adapter.setpoints import SetPoints, apply_set_points
from pp_ext.kernels.compiler import Array
from pp_ext.optimize.pieces import Pieces
from pp_ext.physics.state import State
from pp_ext.studies.faults import SwingResult
from pp_ext.studies.optimum import Round
from pp_ext.studies.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class OpfResult(Result):
    """A verified dispatch.

    Attributes:
        cost: per hour, in the unit of the cost tables.
        plain_cost: of the optimum without faults, outages and the PQVSI limit.
        method: the one that gave the answer. "auto" reports "pieces+ipm" or "pieces+lp" for non-convex costs.
        is_convex: whether every cost is, with no prohibited zone in a unit's range.
        dispatch: `p_mw`, `q_mvar` and `vm_pu` of each element that moves, and `redispatch_mw` from the plain optimum.
        binding: the limits reached, with the saving per unit of wider limit and the outage or fault behind each.
        history: `cost` and `violation` (pu) by iteration; `round` grows with each further solve. A search across
            valleys has a row per generation or choice of pieces, with the best so far.
        swings, plain_swings: each fault at this dispatch, and at the plain optimum.
        islanding_outages: those of `outages` that split the grid. No dispatch mends that, so they are not enforced.
    """

    cost: float
    plain_cost: float
    method: str
    is_convex: bool
    dispatch: pd.DataFrame
    binding: pd.DataFrame
    history: pd.DataFrame
    swings: list[SwingResult]
    plain_swings: list[SwingResult]
    islanding_outages: list[Any]
    _set_points: SetPoints
    _pieces: Pieces

    @property
    def security_cost(self) -> float:
        """What faults, outages and the PQVSI limit cost above the plain optimum."""
        return self.cost - self.plain_cost

    def apply(self, net: pandapowerNet) -> None:
        """Write the set-points to the net, so that `pandapower.runpp` gives this state."""
        apply_set_points(net, self._set_points)

    def plot(self, ax: Any = None) -> Any:
        """The swing curves if there are faults, the cost curves if they are not convex, and otherwise the dispatch."""
        if self.swings:
            return self.plot_swings(ax)
        return self._draw("opf.plot_dispatch", ax) if self.is_convex else self.plot_costs(ax)

    def plot_costs(self, ax: Any = None, *, units: Iterable[tuple[str, int]] | None = None) -> Any:
        """The cost curves of `units`, with the dispatch and the zones. By default up to 8, non-convex first."""
        return self._draw("costs.plot_costs", ax, units)

    def plot_swings(self, ax: Any = None) -> Any:
        """A row of two axes per fault. Given one axis, it shows each fault's largest angle before and after."""
        return self._draw("swing.plot_before_and_after", ax)

    def plot_history(self, ax: Any = None) -> Any:
        """Cost and violation by iteration."""
        return self._draw("opf.plot_history", ax)

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        text, dispatch = (
            f"Cost {self.cost:.2f} per hour, by method {self.method!r} in {len(self.history)} iterations.",
            self.dispatch,
        )
        if not self.is_convex:
            text += "\nThe cost is not convex: this is the best dispatch found, and no proven global optimum."
        if dispatch["redispatch_mw"].any():
            text += f"\nSecurity costs {self.security_cost:.2f} above the plain optimum of {self.plain_cost:.2f}."
        else:
            dispatch = dispatch.drop(columns="redispatch_mw")
        if self.islanding_outages:
            text += f"\n{len(self.islanding_outages)} of the outages split the grid and are not enforced."
        binding = self.binding if self.binding["case"].any() else self.binding.drop(columns="case")
        return text, {"Dispatch": dispatch.round(4), "Binding limits": binding.round(4)}


def dispatch_table(state: State, plain: State, moved: Array) -> pd.DataFrame:
    grid, injections = state.grid, state.grid.injections
    rows = np.setdiff1d(np.flatnonzero(moved & (injections.table != "xward")), grid.links.sink)
    own, before = ((point.power * injections.sign * grid.base_mva)[rows] for point in (state, plain))
    columns = {"p_mw": own.real, "q_mvar": own.imag, "vm_pu": state.vm[injections.node[rows]]}
    index = element_index(injections, rows)
    return pd.DataFrame(columns | {"redispatch_mw": own.real - before.real}, index)


def history_table(rounds: list[Round]) -> pd.DataFrame:
    cost, violation = np.array([iterate for each in rounds for iterate in each.history], dtype=float).reshape(-1, 2).T
    numbers = np.repeat(np.arange(len(rounds)), [len(each.history) for each in rounds])
    return pd.DataFrame(
        {"cost": cost, "violation": violation, "round": numbers}, pd.RangeIndex(len(cost), name="iteration")
    )
