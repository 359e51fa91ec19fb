"""The cheapest dispatch, and the cheapest that survives given faults and outages."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_ext.adapter.elements import OutageLike
from pp_ext.adapter.options import Options, read_options
from pp_ext.adapter.results import cleared_on_error, result_tables, write_results
from pp_ext.adapter.validation import warn
from pp_ext.adapter.zones import zone_limits
from pp_ext.arguments import require_choice
from pp_ext.errors import Error, Infeasible, OptimizationNotConverged
from pp_ext.optimize.controls import Start
from pp_ext.optimize.genetic import GeneticOptions
from pp_ext.optimize.swarm import SwarmOptions
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.studies.diagnosis import infeasible, power_shortage
from pp_ext.studies.dispatch import Dispatch
from pp_ext.studies.dispatch_methods import LOCAL, Method
from pp_ext.studies.faults import Fault
from pp_ext.studies.limits import Limits
from pp_ext.studies.opf_result import OpfResult
from pp_ext.studies.optimum import Optimum
from pp_ext.studies.powerflow import try_solve
from pp_ext.studies.workers import Workers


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
    starts: int | None = None,
    genetic: GeneticOptions | None = None,
    swarm: SwarmOptions | None = None,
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
        method: "auto" chooses, and searches non-convex costs and prohibited zones without chance. "ipm" (interior
            point), "lp" (successive LP) and "sqp" are local. "ga" (genetic), "ga+sqp" and "pso" (particle swarm) are
            random, and take no faults or outages. None proves that its optimum is global.
        faults: the machines must stay within the rotor-angle limit after each, for `duration_s`.
        outages: the limits must hold after each with no redispatch. "all" is every branch in turn.
        emergency_limits: laid over the limits after an outage.
        discrete_steps: round controllable taps and shunts to whole positions, and solve again.
        step_s: of the fault simulations inside the loop. The answer is verified at a finer step.
        seed: makes a random method, or random starts, repeat exactly.
        starts: run a local method from this many random points, and keep the best.
        genetic, swarm: the settings of "ga" and "ga+sqp", and of "pso".
        max_iterations: of each local solve.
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
    >>> round(px.runopp(px.networks.ww6_valve()).cost, 2)
    3116.39
    """
    with cleared_on_error(net):
        chosen = Method(method, seed, starts, genetic, swarm, discrete_steps, max_iterations)
        require_choice("init", init, ("flat", "auto", "dc", "pf", "results"))
        options = dispatch_options(net, pandapower_options)
        dispatch = Dispatch(net, options, limits, faults, outages, emergency_limits, duration_s, step_s)
        dispatch.check(chosen)
        if dispatch.pieces.rough and method in LOCAL:
            warn(
                f"the cost of {_first_rough(dispatch)} is not convex, so method {method!r} may stop in the wrong "
                "valley; method 'auto' searches across them"
            )
        state = try_solve(net, PowerFlow(dispatch.grid), init == "results") if init in ("pf", "results") else None
        start = None if state is None else Start.at(state)
        optimum, result = dispatch.solve(chosen, start, Workers(n_jobs, executor, progress))
        if result is None:
            raise _no_dispatch(net, dispatch, optimum, method)
        _write(net, optimum, options, result.cost)
    if verbose:
        print(result.history.to_string(), result, sep="\n\n")
    return result


def dispatch_options(net: pandapowerNet, given: dict[str, Any]) -> Options:
    return replace(read_options(net, **given), enforce_p_lims=False, enforce_q_lims=False)


def _first_rough(dispatch: Dispatch) -> str:
    injections, (first, *others) = dispatch.grid.injections, dispatch.pieces.rough
    more = f" and {len(others)} more" if others else ""
    return f"{injections.table[first.injection]} {injections.index[first.injection]}{more}"


def _no_dispatch(net: pandapowerNet, dispatch: Dispatch, optimum: Optimum, method: str) -> Error:
    headline = "No dispatch was found that holds every limit"
    if optimum.solution is None:
        return infeasible(net, optimum, headline + power_shortage(dispatch.grid, dispatch.controls))
    inside = zone_limits(optimum.state, dispatch.pieces.zones, violated=True)
    units = "; ".join(
        f"{row['element']} {row['index']} needs {row['value']:.6g} MW, inside a zone that ends at {row['limit']:.6g} MW"
        for row in inside.head(3).to_dict("records")
    )
    if method != "auto":
        return OptimizationNotConverged(f"method {method!r} could not leave the prohibited zones: {units}; try 'auto'")
    message = f"{headline} outside the prohibited zones: {units}. This is a local finding and no proof."
    return Infeasible(message, inside, result_tables(net, optimum.state))


def _write(net: pandapowerNet, optimum: Optimum, options: Options, cost: float) -> None:
    grid = optimum.state.grid
    if optimum.state.vm.max() > 1.5:
        warn(
            f"the optimum raises a voltage to {optimum.state.vm.max():.2f} pu; "
            "set net.bus.max_vm_pu, or Limits(max_vm_pu=...)"
        )
    tables = result_tables(net, optimum.state, options)
    prices = np.where(grid.energised[:, None], optimum.nodal_prices, np.nan)[grid.bus_node] / grid.base_mva
    tables["res_bus"]["lam_p"], tables["res_bus"]["lam_q"] = prices.T
    write_results(net, tables, cost)
