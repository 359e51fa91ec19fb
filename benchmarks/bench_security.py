"""Dispatch that is secure against every branch outage."""

import copy
import time
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import pp_ext as px
from benchmarks.bench_opf import pandapower_opf
from benchmarks.harness import Comparison, Table, best_time, duration, peak_memory_mb
from tests import pglib

# With their units' Q limits held after every outage, neither grid has a secure dispatch.
EMERGENCY = px.Limits(max_loading_percent=150, min_vm_pu=0.85, max_vm_pu=1.15, ignore=["gen_q"])
EMERGENCY_FLOWS = px.Limits(max_loading_percent=120, ignore=["voltage", "gen_q"])


def worst_loading_in_pandapower(net, opf, outages):
    """The largest flow after any of the outages, as a percentage of `max_s_mva`."""
    net, worst = copy.deepcopy(net), 0.0
    opf.apply(net)
    for table, index in outages:
        net[table].loc[index, "in_service"] = False
        pp.runpp(net, lightsim2grid=False)
        net[table].loc[index, "in_service"] = True
        for name, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
            for end in ends:
                apparent = np.hypot(net[f"res_{name}"][f"p_{end}_mw"], net[f"res_{name}"][f"q_{end}_mvar"])
                worst = max(worst, 100 * (apparent / net[name].max_s_mva).max())
    return worst


def binding_outages(opf):
    cases = set(opf.binding.query("case != '' and shadow_price > 1e-3")["case"])
    return [(case.split()[-2], int(case.split()[-1])) for case in sorted(cases)]


def large_case():
    """case2383wp_k, which has no secure dispatch as published.

    Ratings are raised just so far that the dispatch of least loss is secure, and so some dispatch is.
    """
    net = px.read_matpower(pglib.case("case2383wp_k").path)
    witness = copy.deepcopy(net)
    witness.poly_cost = witness.poly_cost.iloc[:0]
    px.runopp(witness).apply(witness)
    flows_only = replace(EMERGENCY_FLOWS, ignore=["voltage", "gen_q", "gen_p"])
    while len(broken := px.screen_outages(witness, limits=flows_only).query("status == 'violated'")):
        for (table, index), rows in broken.groupby(["worst_element", "worst_index"]):
            assert (rows.worst_quantity == "max_s_mva").all()
            for grid in (net, witness):
                grid[table].loc[index, "max_s_mva"] = 1.01 * rows.worst_value.max() / 1.2
    return net


def solve_large_case():
    net, start = large_case(), time.perf_counter()
    opf = px.runopp(net, outages="all", emergency_limits=EMERGENCY_FLOWS)
    return net, opf, time.perf_counter() - start


def run():
    net = px.read_matpower(pglib.case("case118_ieee").path)
    ours, opf = best_time(lambda: px.runopp(net, outages="all", emergency_limits=EMERGENCY))
    outages = [(table, index) for table in ("line", "trafo") for index in net[table].index]
    worst = worst_loading_in_pandapower(net, opf, [outage for outage in outages if outage not in opf.islanding_outages])
    assert worst <= 150.001
    small = Comparison("Dispatch secure against all outages")
    answers = f"{len(binding_outages(opf))} outages bind; worst flow in pandapower {worst:.2f} % of 150 %"
    small.compare(
        f"case118_ieee, {len(outages)} outages",
        ours,
        "one plain `pandapower.runopp`",
        pandapower_opf(pn.case118())[0],
        1 / 3,
        answers,
    )

    net, opf, seconds = solve_large_case()
    worst = worst_loading_in_pandapower(net, opf, binding_outages(opf))
    assert worst <= 120.001
    peak = peak_memory_mb("from benchmarks.bench_security import solve_large_case; solve_large_case()")
    large = Table("The same on a large grid", ["Work", "Time", "Peak of the process", "Target", "Answer"])
    answer = f"{len(binding_outages(opf))} outages bind; after them, worst flow in pandapower {worst:.2f} % of 120 %"
    large.add(
        f"case2383wp_k, {len(net.line) + len(net.trafo):,} outages",
        duration(seconds),
        f"{peak:.0f} MB",
        "2,000 MB",
        answer,
    )
    return [small, large]
