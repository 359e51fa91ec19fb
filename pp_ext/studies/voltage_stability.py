"""How near voltage collapse is: a local index per branch, and the true margin."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from tqdm.auto import tqdm

from pp_ext.adapter.elements import BRANCH_TABLES, OutageLike, find_injections
from pp_ext.adapter.labels import element_index
from pp_ext.adapter.options import Options, read_options
from pp_ext.adapter.validation import warn
from pp_ext.errors import InvalidArgument, NotConverged
from pp_ext.kernels.compiler import Array
from pp_ext.physics import pqvsi as indices
from pp_ext.physics.continuation import LOWEST_VM, Continuation, Point
from pp_ext.physics.grid import Grid
from pp_ext.physics.powerflow import PowerFlow, node_power
from pp_ext.physics.state import State
from pp_ext.studies.powerflow import grid_after, power_flow, single_slack_options, solved, try_solve
from pp_ext.studies.result import Result

Growth: TypeAlias = Iterable[int] | pd.DataFrame | None
_LIGHTER_LOADS = (0.9, 0.75, 0.5, 0.25, 0.1, 0.0)  # where to start if the net as it stands has no solution
_REASONS = {
    "nose": "the nose of the curve",
    "q_limit": "a unit's Q limit, at which the grid becomes unstable",
    "low_voltage": f"a voltage of {LOWEST_VM} pu, with no nose before it",
    "no_convergence": "a step that did not converge, so the margin is at least this",
    "step_limit": "the limit on steps, so the margin is at least this",
}


def pqvsi(net: pandapowerNet, *, outage: OutageLike | None = None, enforce_q_lims: bool | None = None) -> pd.DataFrame:
    """Each circuit's flow as a fraction of the flow at its own nose, highest first. It is no margin: see `pv_curve`.

    Returns a row per live branch, labelled `(element, index)`: `pqvsi`, `sending_bus` and `receiving_bus`. A
    three-winding transformer is given by its highest winding, whose star point has no bus.

    >>> import pp_ext as px
    >>> table = px.pqvsi(px.networks.thai313_shedding(), outage=("line", 237))
    >>> print(*table.index[0], table.pqvsi.iloc[0].round(4))
    line 238 0.7982
    """
    options = read_options(net, enforce_q_lims=enforce_q_lims)
    return pqvsi_table(net, solved(net, power_flow(net, grid_after(net, outage, options), options)))


def pqvsi_table(net: pandapowerNet, state: State) -> pd.DataFrame:
    grid, branches = state.grid, state.grid.branches
    values = indices.pqvsi(grid, state.vm, state.metered_flow)
    rows = np.flatnonzero(grid.live_branches & np.isin(branches.table, BRANCH_TABLES))
    rows = rows[np.argsort(-values[rows], kind="stable")]
    receiving, buses = indices.receiving_end(state.metered_flow)[rows], _end_buses(net, grid)
    columns = {"sending_bus": buses[rows, 1 - receiving], "receiving_bus": buses[rows, receiving]}
    labels = element_index(branches, rows)
    table = pd.DataFrame({"pqvsi": values[rows]} | {k: pd.array(v, dtype="Int64") for k, v in columns.items()}, labels)
    return table[~labels.duplicated()]


def _end_buses(net: pandapowerNet, grid: Grid) -> Array:
    """From the net's own tables, since a node may stand for several buses."""
    buses = np.full(grid.branches.node.shape, np.nan)
    for name, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv")), ("impedance", ("from", "to"))):
        if (rows := grid.branches.table == name).any():
            buses[rows] = np.column_stack([net[name][f"{end}_bus"] for end in ends])
    for winding, rows in enumerate(np.flatnonzero(grid.branches.table == "trafo3w").reshape(3, -1)):
        if len(rows):
            buses[rows, min(winding, 1)] = net.trafo3w[("hv_bus", "mv_bus", "lv_bus")[winding]]
    return buses


@dataclass(frozen=True, eq=False, repr=False)
class PvCurve(Result):
    """The voltages as load grows. A load factor of 1 is the net as it stands.

    Attributes:
        max_load_factor: the largest factor with a solution.
        margin_mw: the nominal load that is added up to there.
        stable_load_factor: the same, unless a unit's Q limit makes the grid unstable before the nose.
        stop_reason: "nose" or "q_limit", or, where the largest factor is only a lower bound, "low_voltage",
            "no_convergence" or "step_limit".
        vm_pu: a row per point of the curve, labelled with its load factor, and a column per bus.
        nose: the position of the largest factor among those rows.
        weakest_buses: by bus, `vm_pu` at the last stable point, and `participation`: how fast it falls there,
            relative to the fastest.
        q_limits: the units that reached a limit up to the nose, in order.
    """

    max_load_factor: float
    margin_mw: float
    stable_load_factor: float
    stop_reason: str
    vm_pu: pd.DataFrame
    nose: int
    weakest_buses: pd.DataFrame
    q_limits: pd.DataFrame

    def plot(self, ax: Any = None, *, buses: Iterable[int] | None = None) -> Any:
        """Draw the curves of `buses`, by default the five weakest, and mark the nose."""
        return self._draw("voltage_stability.plot_pv_curve", ax, buses)

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        text = (
            f"The largest load factor is {self.max_load_factor:.6g}, a margin of {self.margin_mw:.6g} MW.\n"
            f"It is set by {_REASONS[self.stop_reason]}."
        )
        if self.stable_load_factor < self.max_load_factor:
            text += f"\nA unit's Q limit makes the grid unstable before that, at {self.stable_load_factor:.6g}."
        return text, {"Weakest buses": self.weakest_buses.head(5), "Units at a Q limit": self.q_limits}


def pv_curve(
    net: pandapowerNet,
    *,
    loads: Growth = None,
    gens: Growth = None,
    sgens: Growth = None,
    outage: OutageLike | None = None,
    enforce_q_lims: bool | None = None,
    lower_branch: bool = True,
    progress: bool = False,
) -> PvCurve:
    """Trace the voltages as load grows, through the nose, by a continuation power flow.

    By default every load's P and Q and every gen's and sgen's P grow in proportion. The slack supplies the rest.

    Args:
        loads, gens, sgens: if any is given, only these grow. Each is a list of indices that grow in proportion, or a
            DataFrame on those indices with the `p_mw` and `q_mvar` that each unit of load factor adds.
        enforce_q_lims: the units on a bus hold its voltage until all are at their limit. A slack has no limit.
        lower_branch: go on past the nose.

    >>> import pp_ext as px
    >>> curve = px.pv_curve(px.networks.thai313_shedding(), outage=("line", 237))
    >>> curve.stop_reason
    'nose'
    """
    options = single_slack_options(net, "pv_curve", enforce_q_lims=enforce_q_lims)
    grid = grid_after(net, outage, options)
    added = _direction(grid, {"load": loads, "gen": gens, "sgen": sgens})
    first_factor, flow, state = _first_solution(net, grid, added, options)
    direction = node_power(grid, added)
    if not (direction.reshape(-1, 3, 2) * flow.free[:, None]).any():
        raise InvalidArgument("nothing grows that moves a voltage: choose loads or gens away from the slack")

    curve, buses = Continuation(flow, state, direction), grid.energised[grid.bus_node]
    factors, voltages = [], []
    with tqdm(unit="point", leave=False, disable=not progress) as bar:

        def record(points: Iterator[Point]) -> None:
            for point in points:
                factors.append(first_factor + point.growth)
                voltages.append(np.where(buses, point.x[grid.bus_node, 1], np.nan))
                bar.update()

        record(curve.rise())
        nose, weakest = len(factors) - 1, _weakest_buses(grid, curve)
        q_limits = _q_limits(grid, curve, first_factor)
        if lower_branch:
            record(curve.fall(lowest=0.0))
    if curve.stop in ("no_convergence", "step_limit"):
        warn(f"the curve ends at {_REASONS[curve.stop]}")

    vm_pu = pd.DataFrame(
        np.array(voltages), pd.Index(factors, name="load_factor"), pd.Index(grid.bus_index, name="bus")
    )
    load_mw = -added.real[grid.injections.table == "load"].sum() * grid.base_mva
    largest = factors[nose]
    stable = largest if curve.unstable is None else first_factor + curve.unstable.point.growth
    return PvCurve(largest, float((largest - 1) * load_mw), stable, curve.stop, vm_pu, nose, weakest, q_limits)


def _direction(grid: Grid, chosen: dict[str, Growth]) -> Array:
    """The nominal power that each injection gains per unit of load factor."""
    injections = grid.injections
    own = np.where(injections.table == "load", injections.power, injections.power.real) * ~injections.slack
    if all(growth is None for growth in chosen.values()):
        return own * np.isin(injections.table, list(chosen)) * grid.live_injections
    added = np.zeros(len(own), dtype=complex)
    for table, growth in chosen.items():
        if isinstance(growth, pd.DataFrame):
            rows, known = find_injections(grid, table, growth.index), ["p_mw"] if table == "gen" else ["p_mw", "q_mvar"]
            values = growth.reindex(columns=known, fill_value=0.0).apply(pd.to_numeric, errors="coerce").astype(float)
            if not growth.columns.isin(known).any() or not np.isfinite(values.to_numpy()).all():
                raise InvalidArgument(f"{table}s needs finite numbers in a column {' or '.join(known)}")
            power = values.to_numpy() @ np.array([1, 1j])[: len(known)]
            np.add.at(added, rows, power * injections.sign[rows] / grid.base_mva)
        elif isinstance(growth, pd.Series | dict):
            raise InvalidArgument(f"{table}s must be a list of indices, or a DataFrame with a column p_mw")
        elif growth is not None:
            rows = find_injections(grid, table, growth)
            added[rows] = own[rows]
    return added


def _first_solution(net: pandapowerNet, grid: Grid, added: Array, options: Options) -> tuple[float, PowerFlow, State]:
    for factor in (1.0, *_LIGHTER_LOADS):
        flow = power_flow(net, grid.with_injections(power=grid.injections.power + (factor - 1) * added), options)
        if (state := try_solve(net, flow)) is not None:
            if factor < 1:
                warn(f"the power flow has no solution as the net stands, so the curve starts at a factor of {factor:g}")
            return factor, flow, state
    raise NotConverged("the power flow found no solution, even with none of the growing load")


def _weakest_buses(grid: Grid, curve: Continuation) -> pd.DataFrame:
    live = grid.energised[grid.bus_node]
    nodes = grid.bus_node[live]
    last = curve.unstable or curve
    speed = np.abs(last.heading[nodes, 1])
    columns = {"vm_pu": last.point.x[nodes, 1], "participation": speed / (speed.max() or 1.0)}
    table = pd.DataFrame(columns, pd.Index(grid.bus_index[live], name="bus"))
    return table.sort_values(["participation", "vm_pu"], ascending=[False, True])


def _q_limits(grid: Grid, curve: Continuation, first_factor: float) -> pd.DataFrame:
    injections, rows = grid.injections, []
    regulating = np.flatnonzero(injections.regulates & grid.live_injections)
    for growth, node, side in curve.events:
        quantity, limits = ("max_q_mvar", injections.max_q) if side > 0 else ("min_q_mvar", injections.min_q)
        for unit in regulating[injections.node[regulating] == node]:
            element = str(injections.table[unit]), injections.index[unit]
            rows.append((first_factor + growth, *element, quantity, limits[unit] * grid.base_mva))
    return pd.DataFrame(rows, columns=["load_factor", "element", "index", "quantity", "limit"])
