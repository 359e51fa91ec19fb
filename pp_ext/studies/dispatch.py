"""A net's dispatch problem, read once and then solved by any method, any number of times."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.costs import check_coverage, read_costs
from pp_ext.adapter.elements import OutageLike, find_outages
from pp_ext.adapter.findings import limit_table
from pp_ext.adapter.machines import read_machines
from pp_ext.adapter.options import Options
from pp_ext.adapter.setpoints import set_points
from pp_ext.adapter.validation import check_controls, warn
from pp_ext.adapter.zones import TABLES, read_zones, zone_limits
from pp_ext.errors import InvalidArgument
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.pieces import Pieces
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import TOLERANCE
from pp_ext.physics.state import State
from pp_ext.studies.dispatch_methods import POPULATION, Method, Search
from pp_ext.studies.fault_security import FaultRequirement
from pp_ext.studies.faults import Fault, check_times, listed_faults
from pp_ext.studies.limits import Limits, checked_limits, limited_grid
from pp_ext.studies.opf_result import OpfResult, dispatch_table, history_table
from pp_ext.studies.optimum import Optimum
from pp_ext.studies.outage_security import OutageRequirement
from pp_ext.studies.workers import Workers


class Dispatch:
    """It holds no net and no state of a run, so threads and other processes can share it."""

    def __init__(
        self,
        net: pandapowerNet,
        options: Options,
        limits: Limits | None,
        faults: Iterable[Fault] | None,
        outages: Iterable[OutageLike] | str | None,
        emergency_limits: Limits | None,
        duration_s: float,
        step_s: float,
    ) -> None:
        self.grid, self.controls = grid, controls = dispatchable_grid(net, limits, options)
        limits, costs = checked_limits(limits), read_costs(net, grid)
        check_coverage(net, grid, costs, np.array([controls.p, controls.q]))
        zones = read_zones(net, grid, controls.p, ("load", "storage") if "gen_p" in limits.ignore else TABLES)
        self.pieces, self.faults = Pieces(grid, controls, costs, zones), listed_faults(() if faults is None else faults)
        if self.faults:
            check_times(duration_s, step_s)
            self.simulation = read_machines(net, grid), duration_s, step_s, limits.max_rotor_angle_degree
        self.emergency = checked_limits(emergency_limits)
        self.outages = find_outages(grid, () if outages is None else outages)

    def check(self, method: Method) -> None:
        """Refuse a method that cannot hold what is asked."""
        if self.faults and method.name == "ipm":
            raise InvalidArgument("rotor angles have no Hessian, so faults need method 'lp', 'sqp' or 'auto'")
        for name, given in (("faults", self.faults), ("outages", self.outages)):
            if given and method.name in POPULATION:
                raise InvalidArgument(f"method {method.name!r} cannot hold {name}; use method 'auto', 'lp' or 'sqp'")

    def solve(self, method: Method, start: Start | None, workers: Workers) -> tuple[Optimum, OpfResult | None]:
        """The optimum, and if it is feasible the answer for the user."""
        faults = [FaultRequirement(fault, self.grid, *self.simulation) for fault in self.faults]
        outages = OutageRequirement(self.grid, self.outages, self.emergency, workers)
        search = Search(method, self.grid, self.controls, self.pieces, [outages, *faults])
        is_one_descent = not self.pieces.rough and method.name not in POPULATION and method.starts is None
        if is_one_descent or not (faults or self.outages or np.isfinite(self.grid.max_pqvsi)):
            optimum = search.run(start)
            plain = optimum.rounds[0].state if optimum.is_secured else None
        else:
            optimum, plain = self._secured(search, start)
        return optimum, self._labelled(optimum, plain or optimum.state, faults, outages) if optimum.feasible else None

    def _secured(self, search: Search, start: Start | None) -> tuple[Optimum, State | None]:
        """A search passes through many optima, so the plain one takes a search of its own."""
        plain = Search(search.method, replace(self.grid, max_pqvsi=np.inf), self.controls, self.pieces).run(start)
        if not plain.feasible:
            return plain, None
        if not search.optimisation.review(
            replace(plain.state, grid=replace(plain.state.grid, max_pqvsi=self.grid.max_pqvsi))
        ):
            return plain, None
        optimum = search.run(Start.at(plain.state))
        cheaper = min(optimum, plain, key=lambda each: float(self.pieces.costs.total(each.state.nominal_power)))
        return optimum, cheaper.state

    def _labelled(
        self, optimum: Optimum, plain: State, faults: list[FaultRequirement], outages: OutageRequirement
    ) -> OpfResult:
        state, pieces, binding = optimum.state, self.pieces, limit_table(optimum.findings, "binding")
        if optimum.solution is None:
            binding["shadow_price"] = np.nan
        if len(pieces.zones.injection) and len(edges := zone_limits(state, pieces.zones)):
            binding = pd.concat([binding, edges], ignore_index=True)
        return OpfResult(
            cost=float(pieces.costs.total(state.nominal_power)),
            plain_cost=float(pieces.costs.total(plain.nominal_power)),
            method=optimum.rounds[-1].method,
            is_convex=not pieces.rough,
            dispatch=dispatch_table(state, plain, self.controls.q),
            binding=binding,
            history=history_table(optimum.rounds),
            swings=[fault.simulate(state) for fault in faults],
            plain_swings=[fault.simulate(plain) for fault in faults],
            islanding_outages=outages.islanding,
            _set_points=set_points(state, self.controls.q),
            _pieces=pieces,
        )


def dispatchable_grid(
    net: pandapowerNet, limits: Limits | None, options: Options | None = None
) -> tuple[Grid, Controls]:
    """The grid and its controls. As in pandapower, a set-point that may not move overrides the limits on it."""
    check_controls(net)
    grid = limited_grid(net, limits, options)
    controls, nodes, injections = Controls.of_dispatch(grid), grid.nodes, grid.injections
    held = controls.held(grid)[1]
    outside = ((held < nodes.min_vm - TOLERANCE) | (held > nodes.max_vm + TOLERANCE)) & grid.energised
    for row in np.flatnonzero(controls.holds_vm & outside[injections.node]):
        unit = f"{injections.table[row]} {injections.index[row]}"
        warn(f"{unit} is not controllable, and holds its bus at {injections.vm[row]:g} pu, outside the voltage limits")
    nodes = replace(
        nodes, min_vm=np.where(outside, -np.inf, nodes.min_vm), max_vm=np.where(outside, np.inf, nodes.max_vm)
    )
    return replace(grid, nodes=nodes), controls
