"""Each command: from its options to the public call, and from the result to a `Report`."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

import pp_ext as px
from pp_ext.adapter.results import clear_results
from pp_ext.adapter.validation import warn
from pp_ext.cli.console import is_terminal
from pp_ext.cli.grids import PSSE, format_of, given, selected
from pp_ext.cli.report import Report, Summary
from pp_ext.studies.result import draw

_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "dcline")
_ELEMENTS = ("bus", *_BRANCHES, "ext_grid", "gen", "sgen", "load", "storage", "shunt")
_VERDICT = ("max_angle_degree", "within_limit", "pole_slip", "stable")


def demo(net: pandapowerNet, _: Namespace) -> Report:
    fault = px.Fault(22, 0.1, ("line", 27))
    opf = px.runopp(net, faults=[fault])
    text = (
        f"The New England grid (39 buses, 10 machines), and a {fault}.\n\n"
        f"Cheapest dispatch: {opf.plain_cost:.2f} $/h. {_verdict(opf.plain_swings[0])}\n"
        f"Secure dispatch:   {opf.cost:.2f} $/h. {_verdict(opf.swings[0])}\n"
        f"Surviving the fault costs {opf.security_cost:.2f} $/h, or {100 * opf.security_cost / opf.plain_cost:.2f} %."
    )
    secure, change = opf.dispatch["p_mw"], opf.dispatch["redispatch_mw"]
    buses = [net[element].at[index, "bus"] for element, index in secure.index]
    table = pd.DataFrame({"bus": buses, "cheapest_mw": secure - change, "secure_mw": secure, "redispatch_mw": change})
    return replace(_dispatch_report(opf), summary=Summary(text, {"Redispatch": table.round(1)}))


def _verdict(swing: px.SwingResult) -> str:
    if swing.pole_slip:
        return "The fault pulls it out of step."
    side = "within" if swing.within_limit else "beyond"
    return f"It swings to {swing.max_angle_degree:.1f} degrees, {side} the limit of {swing.limit_degree:g}."


def pf(net: pandapowerNet, arguments: Namespace) -> Report:
    px.runpp(net, **given(arguments, "enforce_q_lims", "distributed_slack"))
    tables, vm_pu = _flow_tables(net), net.res_bus["vm_pu"]
    branches = pd.concat(
        {name: tables[name].reindex(columns=["pl_mw", "loading_percent"]).astype(float) for name in _BRANCHES},
        names=["element", "index"],
    )
    loaded = branches[branches["loading_percent"] > 0].sort_values("loading_percent", ascending=False)
    figures = {
        "load_mw": net.res_load["p_mw"].sum(),
        "loss_mw": branches["pl_mw"].sum(),
        "min_vm_pu": vm_pu.min(),
        "max_vm_pu": vm_pu.max(),
        "max_loading_percent": loaded["loading_percent"].max(),
    }
    text = (
        f"The power flow is solved: {figures['load_mw']:.6g} MW of load and {figures['loss_mw']:.6g} MW of losses.\n"
        f"Voltages run from {vm_pu.min():.4f} pu at bus {vm_pu.idxmin()} "
        f"to {vm_pu.max():.4f} pu at bus {vm_pu.idxmax()}."
    )
    shown = {"Buses, lowest voltage first": tables["bus"].sort_values("vm_pu"), "Most loaded branches": loaded}
    if arguments.pqvsi or arguments.table == "pqvsi":
        if arguments.distributed_slack:
            net.user_pf_options["distributed_slack"] = True  # `pqvsi` reads it from there
        tables["pqvsi"] = shown["Highest PQVSI"] = px.pqvsi(net, enforce_q_lims=arguments.enforce_q_lims)
    summary = Summary(text, {title: table.round(4) for title, table in shown.items()})
    return Report(summary, figures, tables, partial(draw, "overviews.plot_voltages", net))


def opf(net: pandapowerNet, arguments: Namespace) -> Report:
    emergency = {
        "max_loading_percent": arguments.emergency_loading_percent,
        "min_vm_pu": arguments.emergency_min_vm_pu,
        "max_vm_pu": arguments.emergency_max_vm_pu,
    }
    has_emergency = any(value is not None for value in emergency.values())
    costs = {name: net[name] for name in ("poly_cost", "pwl_cost")}
    if arguments.min_losses:
        net.update({name: table.iloc[:0] for name, table in costs.items()})
    elif not any(map(len, costs.values())):
        _miss_costs(arguments.grid)
    result = px.runopp(
        net,
        limits=_limits(arguments),
        faults=[px.Fault(*fault) for fault in arguments.fault or ()],
        outages=_outages(arguments),
        emergency_limits=px.Limits(**emergency) if has_emergency else None,
        **given(arguments, "method", "discrete_steps", "duration_s", "step_s", "seed", "starts", "max_iterations"),
        **_workers(arguments),
    )
    net.update(costs)
    report = _dispatch_report(result)
    if arguments.min_losses:
        report = replace(report, summary=Summary(f"The cost shown is the total generation in MW.\n{result!r}"))
    return replace(report, tables=report.tables | _flow_tables(net))


def _miss_costs(grid: str) -> None:
    if format_of(grid) == PSSE:
        raise px.InvalidFile(
            "a PSS/E file holds no costs; convert it to .json with pp-ext convert and add rows to net.poly_cost, "
            "or pass --min-losses",
            grid,
        )
    warn("the grid has no costs, so the cost shown is its generation in MW; add net.poly_cost (gencost in MATPOWER)")


def _dispatch_report(opf: px.OpfResult) -> Report:
    rows = [
        (str(after.fault), before.max_angle_degree, before.stable, after.max_angle_degree, after.stable)
        for before, after in zip(opf.plain_swings, opf.swings, strict=True)
    ]
    faults = pd.DataFrame(
        rows, columns=["fault", "plain_max_angle_degree", "plain_stable", "max_angle_degree", "stable"]
    )
    figures = _attributes(opf, "cost", "plain_cost", "security_cost", "method", "is_convex", "islanding_outages")
    tables = _attributes(opf, "dispatch", "binding", "history") | {"faults": faults}
    return Report(opf, figures, tables, opf.plot, opf.apply)


def fault(net: pandapowerNet, arguments: Namespace) -> Report:
    impedance = given(arguments, "r_fault_ohm", "x_fault_ohm")
    buses, limits = selected(net, "bus", arguments.bus), _limits(arguments)
    faults = [px.Fault(bus, arguments.clearing_time_s, arguments.trip, **impedance) for bus in buses]
    if len(faults) > 1 and arguments.table == "angle_degree":
        raise px.InvalidArgument("the table angle_degree needs a single bus")
    options: dict[str, Any] = given(arguments, "duration_s", "step_s") | {"limits": limits}
    table = px.screen_faults(net, faults, cct=bool(arguments.cct), **options, **_workers(arguments))
    table["trip"] = " + ".join(f"{element} {index}" for element, index in arguments.trip or ())
    table = table.sort_values("max_angle_degree", ascending=False, ignore_index=True)
    if len(faults) > 1:
        unstable = int((~table["stable"]).sum())
        summary = Summary(
            f"{unstable} of {len(table)} faults are unstable.", {"Worst first": table.drop(columns="trip")}
        )
        picture = partial(draw, "overviews.plot_faults", table, limits.max_rotor_angle_degree)
        return Report(summary, {"unstable": unstable}, {"faults": table}, picture)

    swing = px.simulate_fault(net, faults[0], **options)
    figures, text = _attributes(swing, *_VERDICT), repr(swing)
    if arguments.cct:
        seconds = figures["cct_s"] = table["cct_s"].iloc[0]
        critical = f"{seconds:.4f} s" if np.isfinite(seconds) else "longer than the simulation"
        text += f"\n\nThe critical clearing time is {critical}."
    return Report(Summary(text), figures, {"angle_degree": swing.angle_degree, "faults": table}, swing.plot)


def screen(net: pandapowerNet, arguments: Namespace) -> Report:
    outages = _outages(arguments)
    table = px.screen_outages(
        net,
        outages if isinstance(outages, list) else None,
        limits=_limits(arguments),
        **given(arguments, "enforce_q_lims", "distributed_slack"),
        **_workers(arguments),
    )
    counts = {name: int((table["status"] == name).sum()) for name in ("diverged", "islanded", "violated", "secure")}
    text = f"Of {len(table)} outages: " + ", ".join(f"{count} {name}" for name, count in counts.items()) + "."
    columns = ["element", "index", "status", "min_vm_pu", "max_loading_percent", "max_pqvsi", "lost_load_mw"]
    summary = Summary(text, {"Worst first": table[[*columns, "violations"]].dropna(axis="columns", how="all").round(4)})
    picture = partial(px.plot_outages, table, by=arguments.plot_by)
    return Report(summary, counts, {"outages": table.drop(columns="outage")}, picture)


def pv(net: pandapowerNet, arguments: Namespace) -> Report:
    growing = given(arguments, "loads", "gens", "sgens")
    options: dict[str, Any] = {name: selected(net, name.removesuffix("s"), terms) for name, terms in growing.items()}
    options |= given(arguments, "outage", "enforce_q_lims")
    curve = px.pv_curve(net, lower_branch=not arguments.upper_branch, progress=is_terminal(), **options)
    figures = _attributes(curve, "max_load_factor", "margin_mw", "stable_load_factor", "stop_reason")
    return Report(curve, figures, _attributes(curve, *arguments.tables), curve.plot)


def shed(net: pandapowerNet, arguments: Namespace) -> Report:
    options = given(arguments, "outage", "method", "time_limit_s", "max_gap_percent")
    plan = px.shed_load(net, limits=_limits(arguments), progress=is_terminal(), **options)
    figures = _attributes(plan, "shed_mw", "nominal_shed_mw", "cost", "lost_load_mw", "restored", "method")
    figures |= _attributes(plan, "gap_percent", "timed_out")

    def apply(net: pandapowerNet) -> None:
        plan.apply(net)
        clear_results(net)  # any that came with the file describe the net before the outage

    return Report(plan, figures, _attributes(plan, *arguments.tables), plan.plot, apply)


def wheel(net: pandapowerNet, arguments: Namespace) -> Report:
    sellers, buyers = selected(net, "bus", arguments.seller), selected(net, "bus", arguments.buyer)
    options = given(arguments, "power_factor", "seller_vm_pu", "max_seller_mw", "dispatch")
    options |= {"limits": _limits(arguments), "outages": _outages(arguments)}
    if len(sellers) == len(buyers) == 1:
        trade = px.max_wheeling(net, sellers[0], buyers[0], **options)
        figures = _attributes(trade, "seller", "buyer", "seller_mw", "buyer_mw", "extra_loss_mw")
        figures |= _attributes(trade, "seller_mvar", "buyer_mvar")
        tables = {"trades": pd.DataFrame([figures])} | _attributes(trade, *arguments.tables[1:])
        return Report(trade, figures, tables, trade.plot)

    if arguments.table not in (None, "trades"):
        raise px.InvalidArgument(f"the table {arguments.table} needs a single seller and a single buyer")
    table = px.wheeling_matrix(net, sellers, buyers, **options, **_workers(arguments))
    possible = table.dropna(subset="seller_mw").sort_values("seller_mw", ascending=False)
    if possible.empty:
        raise px.Infeasible(f"none of the {len(table)} pairs can trade; for the first: {table['reason'].iloc[0]}")
    unused = ["reason"] if possible["case"].any() else ["reason", "case"]
    summary = Summary(
        f"{len(possible)} of {len(table)} pairs can trade.", {"Largest first": possible.drop(columns=unused)}
    )
    figures = {"pairs": len(table), "feasible_pairs": len(possible)}
    return Report(summary, figures, {"trades": table}, partial(px.plot_wheeling_matrix, table))


def region(net: pandapowerNet, arguments: Namespace) -> Report:
    result = px.feasible_region(
        net,
        selected(net, "bus", arguments.source),
        selected(net, "bus", arguments.sink),
        limits=_limits(arguments),
        outages=_outages(arguments),
        **given(arguments, "method", "boundary", "sharing", "free_reference", "beyond_nose"),
        **given(arguments, "tolerance_mva", "rays", "seed"),
        **_workers(arguments),
    )
    rows = [(*point, result.classify(*point)) for point in arguments.point or ()]
    points = pd.DataFrame(rows, columns=["p_mw", "q_mvar", "verdict"])
    figures = _attributes(result, "margin_mw", "base_p_mw", "base_q_mvar", "area_mva2", "kind", "method")
    tables = _attributes(result, "boundary", "binding", "dispatch_mw", "vm_pu") | {"points": points}
    return Report(Summary(repr(result), {"Points": points}), figures, tables, result.plot)


def convert(net: pandapowerNet, arguments: Namespace) -> Report:
    counts = {name: len(net[name]) for name in _ELEMENTS if len(net[name])}
    text = f"Rows read from {arguments.grid}: " + ", ".join(f"{count} {name}" for name, count in counts.items()) + "."
    return Report(Summary(text), {"rows": counts})


def _attributes(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def _flow_tables(net: pandapowerNet) -> dict[str, pd.DataFrame]:
    return {name: net[f"res_{name}"].rename_axis(name) for name in _ELEMENTS}


def _limits(arguments: Namespace) -> px.Limits:
    return px.Limits(**given(arguments, *(field.name for field in fields(px.Limits))))


def _outages(arguments: Namespace) -> Any:
    if "all" not in (outages := arguments.outage or ()):
        return outages
    if len(outages) > 1:
        raise px.InvalidArgument("--outage all cannot be combined with other outages")
    return "all"


def _workers(arguments: Namespace) -> dict[str, Any]:
    return given(arguments, "n_jobs") | {"progress": is_terminal()}


COMMANDS: dict[str, Callable[[pandapowerNet, Namespace], Report]] = {
    command.__name__: command for command in (demo, pf, opf, fault, screen, pv, shed, wheel, region, convert)
}
