"""From the source, the sink and the sharing that a user names to the cases of a transfer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.elements import Outage, find_node, is_element, listed_buses
from pp_ext.adapter.labels import first_few
from pp_ext.adapter.options import Options, read_options
from pp_ext.errors import Infeasible, InvalidArgument
from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid
from pp_ext.physics.host import frozen, with_rows
from pp_ext.physics.state import State
from pp_ext.physics.transfer import LIGHTER_LOADS, Sides, Transfer, energised_from_source
from pp_ext.studies.limits import Limits, checked_limits, limited_grid, with_limits
from pp_ext.studies.powerflow import power_flow, solved, try_solve

Sharing: TypeAlias = str | Mapping[Any, float] | Sequence[float] | pd.Series
HIGHEST_VM = 2.0  # stands in for a missing limit, as in pandapower
NO_LIMITS = Limits(ignore=("voltage", "branch", "gen_p", "gen_q"))
_RULES = ("headroom", "proportional", "free")


@dataclass(frozen=True, eq=False)
class TransferSetup:
    """`grid` is the host at its base dispatch, with no slack. `base` is the power flow that it comes from."""

    grid: Grid
    sides: Sides
    base: State

    def case(self, outage: Outage | None = None) -> Transfer:
        """Raises `Infeasible` if the sink can be fed nothing at all."""
        grid = energised_from_source(self.grid if outage is None else outage.applied_to(self.grid), self.sides)
        live, cause = grid.live_injections, ""
        if not live[self.sides.source].any():
            cause = "the sink is cut off from the source"
        elif not live[self.sides.sink].all():
            cause = "a part of the sink is cut off"
        elif (transfer := Transfer(grid, self.sides, (self.base.va, self.base.vm))).anchor is not None:
            return transfer
        raise Infeasible(cause or "the power flow has no solution at any share of the sink's load")

    def without_limits(self) -> "TransferSetup":
        grid, rows = with_limits(self.grid, NO_LIMITS), len(self.grid.injections.node)
        grid = grid.with_injections(min_q=np.full(rows, -np.inf), max_q=np.full(rows, np.inf))
        return replace(self, grid=_below_highest_vm(replace(grid, max_pqvsi=np.inf)))


def transfer_setup(
    net: pandapowerNet, source: Any, sink: Any, sharing: Sharing, limits: Limits | None, free_reference: bool
) -> TransferSetup:
    options = replace(read_options(net), enforce_q_lims=False)
    own = limited_grid(net, None, options)
    sources, sinks = listed_buses(source, "source"), listed_buses(sink, "sink")
    source_nodes = np.array([find_node(own, bus, "source bus") for bus in sources])
    sink_nodes = np.array([find_node(own, bus, "sink bus") for bus in sinks])
    island = own.island[np.concatenate([source_nodes, sink_nodes])]
    for stray in np.flatnonzero(island != island[0])[:1]:
        raise InvalidArgument(f"buses {sources[0]} and {[*sources, *sinks][stray]} lie in different islands")

    units = _source_units(own, source_nodes, sources)
    if free_reference:
        injections = own.injections
        units |= injections.slack & own.live_injections & (own.island[injections.node] == island[0])
    loads = np.flatnonzero(
        own.live_injections & (own.injections.table == "load") & np.isin(own.injections.node, sink_nodes)
    )
    base = _base_state(net, with_limits(own, checked_limits(limits)), options, loads)
    grid, rows = _with_source_limits(frozen(base), units), np.flatnonzero(units)
    power = grid.injections.power.copy()
    power[loads] = own.injections.power[loads]

    rule = sharing if isinstance(sharing, str) else "factors"
    if rule in ("headroom", "free"):
        power.real[rows] = np.clip(power.real, grid.injections.min_p, grid.injections.max_p)[rows]
        rise, fall = _headroom(own, rows, power.real[rows])
    elif rule == "proportional":
        rise = fall = np.abs(power.real[rows])
    elif isinstance(sharing, str):
        raise InvalidArgument(f"sharing must be one of {', '.join(map(repr, _RULES))} or factors, and not {sharing!r}")
    else:
        rise = fall = _factors(own, rows, sharing, sources)
    grid, drawn = _below_highest_vm(grid.with_injections(power=power)), -power[loads]
    total = complex(drawn.sum())
    if total.real > 1e-9:
        p_share = drawn.real / total.real
        by_own_q = rule != "headroom" and abs(total.imag) > 0.1 * np.abs(drawn.imag).sum()
        q_share = drawn.imag / total.imag if by_own_q else p_share
    else:  # a new connection
        loads = len(power) + np.arange(len(sinks))
        grid = with_rows(grid, "sink", np.array(sinks, dtype=int), sink_nodes, sign=-1)
        p_share = q_share = np.full(len(sinks), 1 / len(sinks))
    return TransferSetup(grid, Sides(rows, rise, fall, loads, p_share, q_share, total), base)


def _source_units(grid: Grid, nodes: Array, buses: list[Any]) -> Array:
    """Machines and controllable sgens that can make active power, or failing those any sgen."""
    injections = grid.injections
    is_condenser = (injections.max_p <= 0) & (injections.min_p >= injections.max_p)
    there = grid.live_injections & np.isin(injections.node, nodes) & ~is_condenser
    static = there & (injections.table == "sgen")
    units = (there & np.isin(injections.table, ("gen", "ext_grid"))) | (static & injections.controllable)
    if not (units | static).any():
        listed = first_few(buses, 8)
        raise InvalidArgument(
            f"the source (bus {listed}) has no unit: it needs a gen, ext_grid or sgen that can make P"
        )
    return units if units.any() else static


def _base_state(net: pandapowerNet, grid: Grid, options: Options, loads: Array) -> State:
    """The net's power flow or, if its load is past collapse, the one with less at the sink."""
    for share in LIGHTER_LOADS:
        power = grid.injections.power.copy()
        power[loads] *= share
        if (state := try_solve(net, power_flow(net, grid.with_injections(power=power), options))) is not None:
            return state
    return solved(net, power_flow(net, grid, options))


def _with_source_limits(grid: Grid, units: Array) -> Grid:
    """A power that stays as the base case has it cannot end the region."""
    injections = grid.injections
    return grid.with_injections(
        min_p=np.where(units, injections.min_p, -np.inf),
        max_p=np.where(units, injections.max_p, np.inf),
        min_q=np.where(injections.regulates, injections.min_q, -np.inf),
        max_q=np.where(injections.regulates, injections.max_q, np.inf),
    )


def _below_highest_vm(grid: Grid) -> Grid:
    nodes = grid.nodes
    return replace(
        grid, nodes=replace(nodes, max_vm=np.where(np.isinf(nodes.max_vm) & nodes.is_bus, HIGHEST_VM, nodes.max_vm))
    )


def _headroom(grid: Grid, rows: Array, p: Array) -> tuple[Array, Array]:
    """Units with no limit take all of a change. Where none has room, the other direction's shares apply."""
    rooms = (grid.injections.max_p[rows] - p, p - grid.injections.min_p[rows])
    rise, fall = (np.isinf(room) * 1.0 if np.isposinf(room).any() else room * (room > 1e-9) for room in rooms)
    return rise if rise.any() else fall, fall if fall.any() else rise


def _factors(grid: Grid, rows: Array, given: Any, buses: list[Any]) -> Array:
    """By bus, by element, or in the order of the source's buses. Units on one bus split its factor evenly."""
    try:
        pairs = given.items() if isinstance(given, Mapping | pd.Series) else zip(buses, given, strict=True)
        factors = {key: float(factor) for key, factor in pairs}
    except (TypeError, ValueError):
        cause = "sharing factors must map buses or units to numbers, or list one number for each source bus"
        raise InvalidArgument(f"{cause}, and not be {given!r}") from None
    if not all(factor >= 0 for factor in factors.values()):
        raise InvalidArgument("sharing factors must be numbers of 0 or more")
    if abs(sum(factors.values()) - 1) > 1e-6:
        raise InvalidArgument(f"sharing factors must sum to one, and these sum to {sum(factors.values()):.7g}")
    injections, weights = grid.injections, np.zeros(len(rows))
    for key, factor in factors.items():
        if is_element(key):
            named = (injections.table[rows] == key[0]) & (injections.index[rows] == key[1])
        else:
            named = injections.node[rows] == find_node(grid, key, "bus of a sharing factor")
        if factor and not named.any():
            what = "{} {}".format(*key) if is_element(key) else f"bus {key}"
            raise InvalidArgument(f"{what} has a sharing factor, but is or has no unit of the source")
        weights[named] += factor / max(named.sum(), 1)
    return weights
