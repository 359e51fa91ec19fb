"""One power flow: written to the net as pandapower would write it, or as the base case of another study."""

from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_ext.adapter.convert import to_grid
from pp_ext.adapter.elements import OutageLike, find_outage
from pp_ext.adapter.options import Options, read_options
from pp_ext.adapter.results import cleared_on_error, result_tables, stored_voltages, write_results
from pp_ext.adapter.validation import check_ranges, warn, warn_of_unsupplied
from pp_ext.arguments import require_choice
from pp_ext.errors import InvalidArgument, InvalidNet, NotConverged
from pp_ext.physics.grid import Grid
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.state import State


def runpp(
    net: pandapowerNet,
    *,
    enforce_q_lims: bool | None = None,
    distributed_slack: bool | None = None,
    init: str = "auto",
    **pandapower_options: Any,
) -> None:
    """Solve the power flow and fill `net.res_*`.

    Args:
        enforce_q_lims: units that pass a Q limit stay at it and give up their voltage.
        distributed_slack: share each island's imbalance by `slack_weight`.
        init: "results" tries the voltages of `net.res_bus` first.
        pandapower_options: such as `trafo_model`. Any option left out comes from `net.user_pf_options`, or else has
            pandapower's default.

    >>> import pp_ext as px
    >>> net = px.networks.wscc9()
    >>> px.runpp(net)
    >>> print(net.res_ext_grid.p_mw.sum().round(2))
    71.64
    """
    with cleared_on_error(net):
        require_choice("init", init, ("auto", "flat", "dc", "results"))
        options = read_options(
            net, enforce_q_lims=enforce_q_lims, distributed_slack=distributed_slack, **pandapower_options
        )
        state = solved(net, power_flow(net, to_grid(net, options), options), from_results=init == "results")
        write_results(net, result_tables(net, state, options))


def power_flow(net: pandapowerNet, grid: Grid, options: Options) -> PowerFlow:
    """The grid's power flow under pandapower's options."""
    if options.enforce_q_lims:
        check_ranges(net, grid)
    weights = None
    if options.distributed_slack:
        injections = grid.injections
        weights = injections.slack_weight * grid.live_injections
        totals = np.bincount(grid.island[grid.energised], grid.sum_at_nodes(weights)[grid.energised])
        for row in np.flatnonzero(
            injections.slack & grid.live_injections & (totals[grid.island[injections.node]] <= 0)
        ):
            cause = "the weights in this slack's island must have a positive sum"
            raise InvalidNet(cause, str(injections.table[row]), "slack_weight", int(injections.index[row]))
    return PowerFlow(grid, enforce_q_lims=options.enforce_q_lims, weights=weights)


def try_solve(net: pandapowerNet, flow: PowerFlow, from_results: bool = False) -> State | None:
    """The net's stored voltages are the first start if `from_results`, and otherwise the last."""
    if not from_results and (state := flow.solve()) is not None:
        return state
    stored = stored_voltages(net, *flow.estimate(flow.power), flow.grid.bus_node)
    return flow.solve(stored) if from_results else flow.solve_from(*stored)


def solved(net: pandapowerNet, flow: PowerFlow, from_results: bool = False) -> State:
    """The base case of a study, which must exist."""
    if (state := try_solve(net, flow, from_results)) is None:
        raise NotConverged("the power flow found no solution from any start; the load may be past voltage collapse")
    return state


def grid_after(net: pandapowerNet, outage: OutageLike | None, options: Options) -> Grid:
    """The net's grid after an optional outage, with a warning if that cuts off load."""
    grid = to_grid(net, options)
    if outage is None:
        return grid
    found = find_outage(grid, outage)
    after = found.applied_to(grid)
    if not after.energised.any():
        raise InvalidArgument(f"the outage of {found} leaves no slack")
    if (after.energised != grid.energised).any():
        warn_of_unsupplied(after)
    return after


def single_slack_options(net: pandapowerNet, study: str, **given: Any) -> Options:
    options = read_options(net, **given)
    if options.distributed_slack:
        warn(f"{study} does not use the distributed_slack of net.user_pf_options: the slack takes up each change")
    return replace(options, distributed_slack=False)
