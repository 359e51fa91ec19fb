"""The cheapest dispatch, and the cheapest that survives given faults and outages."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_ext.adapter.costs import read_costs
from pp_ext.adapter.elements import OutageLike, find_outages
from pp_ext.adapter.findings import limit_table
from pp_ext.adapter.machines import read_machines
from pp_ext.adapter.options import Options, read_options, require_choice
from pp_ext.adapter.results import cleared_on_error, result_tables, write_results
from pp_ext.adapter.setpoints import set_points
from pp_ext.adapter.validation import check_controls, warn
from pp_ext.errors import InvalidArgument
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.costs import Costs, minimise_cost
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import TOLERANCE
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.studies.diagnosis import infeasible, power_shortage
from pp_ext.studies.discrete_steps import round_steps
from pp_ext.studies.fault_security import FaultRequirement
from pp_ext.studies.faults import Fault, check_times, listed_faults
from pp_ext.studies.limits import Limits, checked_limits, limited_grid
from pp_ext.studies.opf_result import OpfResult, dispatch_table, history_table
from pp_ext.studies.optimum import Optimisation, Optimum, Requirement
from pp_ext.studies.outage_security import OutageRequirement
from pp_ext.studies.powerflow import try_solve
from pp_ext.studies.workers import Workers

_METHODS = ("auto", "lp", "ipm")


def runopp(
    net: pandapowerNet,
    *,
    method: str = "auto",
    limits: Limits | None = None,
    faults: Iterable[Fault] | None = (),
    outages: Iterable[OutageLike] | str | None = (),
    emergency_limits: Limits | None = None,
    discrete_steps: bool = False,
    duration_s: float = 2.0,
    step_s: float = 0.01,
    seed: int | None = None,
    max_iterations: int | None = None,
    init: str = "flat",
    verbose: bool = False,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = False,
    **pandapower_options: Any,
) -> OpfResult:
    """Find the cheapest dispatch within all limits, and fill `net.res_*` and `net.res_cost`.

    Args:
        method: "ipm" (interior point), "lp" (successive LP), or "auto" to choose.
        faults: the machines must stay within the rotor-angle limit after each, for `duration_s`.
        outages: the limits must hold after each with no redispatch. "all" is every branch in turn.
        emergency_limits: laid over the limits after an outage.
        discrete_steps: round controllable taps and shunts to whole positions, and solve again.
        step_s: of the fault simulations inside the loop. The answer is verified at a finer step.
        max_iterations: of each solve.
        init: "flat" needs no power flow; "pf" and "results" start from one.
        verbose: print the iterations and the result.
        n_jobs, executor, progress: for the screening of outages.
        pandapower_options: such as `calculate_voltage_angles`.

    Raises:
        Infeasible: with the limits that stand in the way.
        NotConverged: the solver stopped early, which says nothing about feasibility.

    >>> import pp_ext as px
    >>> net = px.networks.wscc9()
    >>> round(px.runopp(net).cost, 2)
    5296.69
    >>> px.runopp(net, faults=[px.Fault(bus=4, clearing_time_s=0.4, trip=("line", 9))]).swings[0].stable
    True
    """
    with cleared_on_error(net):
        require_choice("method", method, _METHODS)
        require_choice("init", init, ("flat", "auto", "dc", "pf", "results"))
        if max_iterations is not None and not (isinstance(max_iterations, Integral) and max_iterations > 0):
            raise InvalidArgument(f"max_iterations must be a positive integer, and not {max_iterations!r}")
        options = replace(read_options(net, **pandapower_options), enforce_p_lims=False, enforce_q_lims=False)
        grid, controls = dispatchable_grid(net, limits, options)
        costs = read_costs(net, grid)
        survive = _fault_requirements(net, grid, listed_faults(faults or ()), limits, duration_s, step_s)
        if survive and method == "ipm":
            raise InvalidArgument("rotor angles have no Hessian, so faults need method 'lp' or 'auto'")
        emergency, workers = checked_limits(emergency_limits), Workers(n_jobs, executor, progress)
        withstand = OutageRequirement(grid, find_outages(grid, () if outages is None else outages), emergency, workers)
        requirements: list[Requirement] = [withstand, *survive]

        optimisation = Optimisation(grid, controls, partial(minimise_cost, costs=costs), requirements)
        state = try_solve(net, PowerFlow(grid), init == "results") if init in ("pf", "results") else None
        optimum = optimisation.solve(method, None if state is None else Start.at(state), max_iterations)
        if optimum.feasible and discrete_steps and len(grid.taps.position) + len(grid.steps.position):

            def solve_again(narrowed: Grid, earlier: Optimum) -> Optimum:
                optimisation.grid = narrowed
                again = optimisation.solve(method, Start.at(earlier.state), max_iterations)
                return replace(again, rounds=earlier.rounds + again.rounds)

            optimum = round_steps(grid, optimum, solve_again)
        if not optimum.feasible:
            raise infeasible(
                net, optimum, "No dispatch was found that holds every limit" + power_shortage(grid, controls)
            )
        result = _labelled(optimum, controls, costs, survive, withstand)
        _write(net, optimum, options, result.cost)
    if verbose:
        print(result.history.to_string(), result, sep="\n\n")
    return result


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


def _fault_requirements(
    net: pandapowerNet, grid: Grid, faults: list[Fault], limits: Limits | None, duration_s: float, step_s: float
) -> list[FaultRequirement]:
    if not faults:
        return []
    check_times(duration_s, step_s)
    machines, limit = read_machines(net, grid), checked_limits(limits).max_rotor_angle_degree
    return [FaultRequirement(fault, grid, machines, duration_s, step_s, limit) for fault in faults]


def _labelled(
    optimum: Optimum, controls: Controls, costs: Costs, faults: list[FaultRequirement], outages: OutageRequirement
) -> OpfResult:
    state = optimum.state
    plain = (optimum.rounds[0].state if optimum.is_secured else None) or state
    return OpfResult(
        cost=float(costs.total(state.nominal_power)),
        plain_cost=float(costs.total(plain.nominal_power)),
        method=optimum.rounds[-1].method,
        dispatch=dispatch_table(state, plain, controls.q),
        binding=limit_table(optimum.findings, "binding"),
        history=history_table(optimum.rounds),
        swings=[fault.simulate(state) for fault in faults],
        plain_swings=[fault.simulate(plain) for fault in faults],
        islanding_outages=outages.islanding,
        _set_points=set_points(state, controls.q),
    )


def _write(net: pandapowerNet, optimum: Optimum, options: Options, cost: float) -> None:
    grid = optimum.state.grid
    if optimum.state.vm.max() > 1.5:
        warn(
            f"the optimum raises a voltage to {optimum.state.vm.max():.2f} pu; set net.bus.max_vm_pu, or Limits(max_vm_pu=...)"
        )
    tables = result_tables(net, optimum.state, options)
    prices = np.where(grid.energised[:, None], optimum.nodal_prices, np.nan)[grid.bus_node] / grid.base_mva
    tables["res_bus"]["lam_p"], tables["res_bus"]["lam_q"] = prices.T
    write_results(net, tables, cost)
