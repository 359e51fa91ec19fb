"""`runpp_batch` beside lightsim2grid's Newton sweep, and `runpp` beside pandapower's."""

import tracemalloc

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from lightsim2grid.lightsim2grid_cpp import InjectionSweepCPP
from lightsim2grid.network import init_from_pandapower

import pp_ext as px
from benchmarks.harness import Comparison, Table, agreement, best_time

CASES = {"case118": 10_000, "case1354pegase": 2_000, "case9241pegase": 300}


def varied_loads(net, count):
    factors = np.random.default_rng(0).uniform(0.95, 1.05, (count, len(net.load)))
    return np.ascontiguousarray(factors * net.load.p_mw.to_numpy()), np.ascontiguousarray(
        factors * net.load.q_mvar.to_numpy()
    )


def lightsim_sweep(net, p_mw, q_mvar):
    model = init_from_pandapower(net)
    base = model.ac_pf(model.dc_pf(np.ones(len(net.bus), dtype=complex), 1, 1e-8), 20, 1e-8)
    fixed = ([gen.target_p_mw for gen in model.get_generators()], net.sgen.p_mw.to_numpy())
    sweep = InjectionSweepCPP(model)
    sweep.compute_Vs(
        *(np.tile(values, (len(p_mw), 1)) for values in fixed), p_mw, q_mvar, base, 20, 1e-8 * 100 / net.sn_mva
    )
    return np.abs(sweep.get_voltages())


def working_mb(net, count):
    p_mw, q_mvar = varied_loads(net, count)
    tracemalloc.start()
    batch = px.runpp_batch(net, load_p_mw=p_mw, load_q_mvar=q_mvar)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert batch.converged.all()
    return f"{(peak - kept) / 1e6:.1f} MB"


def run():
    speed = Comparison("Power flow")
    for name, count in CASES.items():
        net = getattr(pn, name)()
        net.trafo["i0_percent"] = 0.0  # lightsim2grid reads case118's negative values otherwise than pandapower
        compare_single(speed, name, net)
        compare_batch(speed, name, net, count)
    memory, net = (
        Table("A batch's memory beyond its inputs and results", ["Scenarios of case118", "Memory"]),
        pn.case118(),
    )
    for count in (2_000, 20_000, 200_000):
        memory.add(f"{count:,}", working_mb(net, count))
    return [speed, memory]


def compare_single(table, name, net):
    ours, _ = best_time(lambda: px.runpp(net))
    vm_pu = net.res_bus.vm_pu
    theirs, _ = best_time(lambda: pp.runpp(net, lightsim2grid=False))
    answers = agreement((vm_pu - net.res_bus.vm_pu).abs().max(), 1e-6, "pu")
    table.compare(f"`runpp`, {name}", ours, "`pandapower.runpp`", theirs, None, answers)


def compare_batch(table, name, net, count):
    p_mw, q_mvar = varied_loads(net, count)
    ours, batch = best_time(lambda: px.runpp_batch(net, load_p_mw=p_mw, load_q_mvar=q_mvar))
    theirs, vm_pu = best_time(lambda: lightsim_sweep(net, p_mw, q_mvar))
    answers = agreement(np.abs(batch.vm_pu.to_numpy() - vm_pu[:, : len(net.bus)]).max(), 1e-6, "pu")
    table.compare(f"`runpp_batch`, {name}, {count:,} scenarios", ours, "lightsim2grid", theirs, 5, answers)
