"""The answer of `feasible_region`."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import create_load, pandapowerNet

from pp_ext.adapter.findings import COLUMNS, describe, violations
from pp_ext.adapter.labels import element_index
from pp_ext.adapter.setpoints import apply_set_points, set_points
from pp_ext.errors import InvalidArgument, NotConverged
from pp_ext.kernels.compiler import Array
from pp_ext.optimize.load_plane import NO_LOAD, LoadPlane
from pp_ext.optimize.outline import area, depth_inside
from pp_ext.physics.host import Limit
from pp_ext.physics.limits import TOLERANCE, check_limits, holds
from pp_ext.physics.state import State
from pp_ext.physics.transfer import Transfer
from pp_ext.studies.region_outline import Method, Outline
from pp_ext.studies.result import Result
from pp_ext.studies.transfer_limits import limit_row, name_limit

_NEW_LOAD = "new connection"


@dataclass(frozen=True, repr=False, eq=False)
class RegionResult(Result):
    """The total loads that a sink can draw from a source. Load counts as positive.

    Attributes:
        boundary: `p_mw` and `q_mvar`, anticlockwise, with the limit that binds from each point to the next.
        kind: "feasible", "solvable" or "outermost".
        method: the one that gave the outline.
        margin_mw: from the base load to the first limit, at constant power factor. It is negative if the base load
            is too large, and NaN if it is infeasible and no smaller load at that power factor is feasible.
        binding: the limit that ends the margin.
        dispatch_mw, vm_pu: the P of the source's units and the voltage set-points of all, by point of `boundary`.
        outages: the region under each outage, by name. The result itself is then their intersection with `intact`.
    """

    boundary: pd.DataFrame
    kind: str
    method: str
    base_p_mw: float
    base_q_mvar: float
    margin_mw: float
    binding: pd.DataFrame
    dispatch_mw: pd.DataFrame
    vm_pu: pd.DataFrame
    _states: list[State]
    _cases: list[Transfer]
    _is_ruled: bool
    outages: dict[str, "RegionResult"] = field(default_factory=dict)
    intact: "RegionResult | None" = None

    @property
    def area_mva2(self) -> float:
        """Inside the outline, in MW times Mvar."""
        return area(self._corners)

    def contains(self, p_mw: ArrayLike, q_mvar: ArrayLike) -> Any:
        """Whether a load lies on or inside the outline. Arrays give an array."""
        slack = 2 * TOLERANCE * self._cases[0].grid.base_mva
        return _plain(depth_inside(self._corners, _loads(p_mw, q_mvar)) >= -slack)

    def classify(self, p_mw: ArrayLike, q_mvar: ArrayLike) -> Any:
        """Class a load as "feasible", "infeasible" (it breaks a limit) or "unsolvable". Arrays give an array.

        A power flow of each load decides. Where the dispatch is free, loads inside the outline are feasible too.
        """
        loads, plane = _loads(p_mw, q_mvar), LoadPlane(self._cases)
        worst: Array = np.zeros(loads.size)
        for first in range(0, loads.size, 1000):
            part = loads.ravel()[first : first + 1000] / self._cases[0].grid.base_mva
            worst[first : first + 1000] = plane.excess(part).max(axis=1)
        worst = worst.reshape(loads.shape)
        is_feasible = (worst <= TOLERANCE) | (not self._is_ruled and self.contains(p_mw, q_mvar))
        return _plain(np.where(is_feasible, "feasible", np.where(np.isnan(worst), "unsolvable", "infeasible")))

    def apply(self, net: pandapowerNet, point: int) -> None:
        """Write the loads and set-points of a row of `boundary`. A sink that has no load is given one."""
        if not isinstance(point, Integral) or point not in self.boundary.index:
            raise InvalidArgument(f"the boundary has the points 0 to {len(self.boundary) - 1}, and not {point!r}")
        state, case = self._states[point], self._cases[0]
        injections = state.grid.injections
        moved = case.moving | (_machines(state) & state.grid.live_injections)
        moved[case.sides.sink] = True
        apply_set_points(net, set_points(state, moved))
        for row in np.flatnonzero(injections.table == "sink"):
            load, bus = -injections.power[row] * state.grid.base_mva, injections.index[row]
            earlier = net.load.index[(net.load["bus"] == bus) & (net.load["name"] == _NEW_LOAD)]
            index = earlier[0] if len(earlier) else create_load(net, bus, 0.0, name=_NEW_LOAD)
            apply_set_points(net, {"load": pd.DataFrame({"p_mw": load.real, "q_mvar": load.imag}, [index])})

    def plot(self, ax: Any = None, *, around: "RegionResult | list[RegionResult] | None" = None) -> Any:
        """The outline coloured by the limit that binds, the base load, any outages, and the regions `around` it."""
        return self._draw("region.plot_region", ax, [around] if isinstance(around, RegionResult) else around or [])

    @property
    def _corners(self) -> Array:
        return self.boundary["p_mw"].to_numpy() + 1j * self.boundary["q_mvar"].to_numpy()

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        p, q = self.boundary["p_mw"].round(9), self.boundary["q_mvar"]
        under = f", common to the intact grid and {len(self.outages)} outage(s)" if self.outages else ""
        text = (
            f"{self.kind.capitalize()} region{under}: P from {p.min() + 0.0:.5g} to {p.max():.5g} MW, Q from "
            f"{q.min():.5g} to {q.max():.5g} Mvar, in {len(p)} points by method {self.method!r}.\n"
            f"The base load is {self.base_p_mw:.5g} MW and {self.base_q_mvar:.5g} Mvar"
        )
        if self.binding.empty:
            text += ". It is outside, as is every smaller load at its power factor."
        else:
            limit = name_limit(*self.binding.iloc[0][["element", "index", "quantity", "case"]])
            text += f"; at its power factor the margin is {self.margin_mw:.5g} MW, up to {limit}."
        keys = ["element", "index", "quantity", *(["case"] if self.boundary["case"].any() else [])]
        lengths = self.boundary[keys].assign(edge_percent=np.abs(np.roll(self._corners, -1) - self._corners))
        shares = lengths.groupby(keys, dropna=False, as_index=False).sum().sort_values("edge_percent", ascending=False)
        shares["edge_percent"] = (100 * shares["edge_percent"] / shares["edge_percent"].sum()).round(1)
        rows = [(name, region.margin_mw, region.area_mva2) for name, region in self.outages.items()]
        outages = pd.DataFrame(rows, columns=["outage", "margin_mw", "area_mva2"]).sort_values("area_mva2")
        return text, {"Limits on the edge": shares, "Outages": outages}


def labelled(outline: Outline, names: list[str], method: Method, judged: list[Transfer]) -> RegionResult:
    """Check each point in every case, and name its limit. `judged` are the same cases with all their limits."""
    cases, edges = outline.loads.cases, outline.edges
    base, base_mva = cases[0].sides.base * cases[0].grid.base_mva, cases[0].grid.base_mva
    rows, intact = [], []
    for edge, following in zip(edges, [*edges[1:], edges[0]], strict=True):
        states = outline.loads.states(edge)
        for state, case in zip(states, cases, strict=True):
            if not holds(checks := check_limits(state, case.moving)):
                raise NotConverged(
                    f"a point of the outline failed its check: {describe(violations(state.grid, checks))}"
                )
        limit = next((limit for limit in edge.limits if limit in following.limits), edge.limits[0])
        load = edge.point * base_mva
        rows.append((max(load.real, 0.0), load.imag, *limit_cells(limit, states, names)))
        intact.append(replace(states[0]))  # without the flows that the check has cached

    margin, binding = outline.margin, []
    if margin is not None:
        binding.append(limit_cells(margin.limits[0], outline.loads.states(margin), names))
    injections, source = cases[0].grid.injections, np.flatnonzero(cases[0].moving)
    machines = np.flatnonzero(_machines(intact[0]) & cases[0].grid.live_injections)

    def by_unit(values: list[Array], units: Array) -> pd.DataFrame:
        return pd.DataFrame(np.array(values), columns=element_index(injections, units))

    return RegionResult(
        boundary=pd.DataFrame(rows, columns=["p_mw", "q_mvar", *COLUMNS, "case"]).astype({"index": "Int64"}),
        kind=method.boundary,
        method=outline.method,
        base_p_mw=base.real,
        base_q_mvar=base.imag,
        margin_mw=np.nan if margin is None else margin.point.real * base_mva - base.real,
        binding=pd.DataFrame(binding, columns=[*COLUMNS, "case"]).astype({"index": "Int64"}),
        dispatch_mw=by_unit([state.grid.injections.power.real[source] * base_mva for state in intact], source),
        vm_pu=by_unit([state.vm[injections.node[machines]] for state in intact], machines),
        _states=intact,
        _cases=judged,
        _is_ruled=method.boundary == "solvable" or not (method.has_controls or method.beyond_nose),
    )


def limit_cells(limit: Limit, states: list[State], names: list[str]) -> tuple[Any, ...]:
    """The values of `COLUMNS`, and the case."""
    if limit == NO_LOAD:
        return "sink", None, "min_p_mw", 0.0, 0.0, ""
    return *limit_row(states[limit.case], limit), names[limit.case]


def _machines(state: State) -> Array:
    return np.isin(state.grid.injections.table, ("gen", "ext_grid"))


def _loads(p_mw: ArrayLike, q_mvar: ArrayLike) -> Array:
    try:
        loads = np.asarray(np.asarray(p_mw, dtype=float) + 1j * np.asarray(q_mvar, dtype=float))
    except (TypeError, ValueError):
        raise InvalidArgument("p_mw and q_mvar must be numbers, or arrays of one shape") from None
    if not np.isfinite(loads).all():
        raise InvalidArgument("p_mw and q_mvar must be finite")
    return loads


def _plain(values: Array) -> Any:
    return values if values.ndim else values.item()
