"""A shedding plan for the Thai grid, in calls of pandapower's power flow on that grid."""

import copy
from functools import partial

import pandapower as pp

import pp_ext as px
from benchmarks.harness import Table, agreement, best_time, duration, significant

_OUTAGE = ("line", 237)
_MOST_CALLS = {"lp": 10, "nlp": 10, "blocks": 60}


def run() -> list[Table]:
    net, stressed = px.networks.thai313_shedding(), px.networks.thai313_shedding()
    stressed.load[["p_mw", "q_mvar"]] *= 1.18
    cases = (
        ("Thai grid", net, px.Limits(max_pqvsi=0.7), 172.93),
        ("Thai grid, stressed", stressed, px.Limits(min_vm_pu=0.9, max_pqvsi=0.9, ignore=["branch", "gen_q"]), 191.82),
    )
    power_flow = best_time(partial(pp.runpp, copy.deepcopy(net), lightsim2grid=False), repeats=20)[0]
    title = f"Load shedding after the outage of line 237 (pandapower.runpp takes {duration(power_flow)})"
    table = Table(title, ["Case", "Method", "Time", "Calls of runpp", "Target", "Shed (MW)", "Against the least"])
    for name, grid, limits, least_mw in cases:
        for method, most in _MOST_CALLS.items():
            model = px.split_loads(grid, 2) if method == "blocks" else grid
            seconds, plan = best_time(partial(px.shed_load, model, outage=_OUTAGE, limits=limits, method=method))
            allowed = {"lp": 0.1, "nlp": 100 * 0.05 / least_mw, "blocks": 6.0}[method]
            answers = agreement(100 * abs(plan.shed_mw / least_mw - 1), allowed, "%")
            calls = seconds / power_flow
            target = f"at most {most}" + ("" if calls <= most else ", missed")
            table.add(name, method, duration(seconds), significant(calls), target, f"{plan.shed_mw:.2f}", answers)
    return [table]
