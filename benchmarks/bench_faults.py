"""Fault screening beside ANDES, and the fault-secure dispatch beside pandapower's plain one."""

import time

import numpy as np

import pp_ext as px
from benchmarks.bench_opf import pandapower_opf, same_cost
from benchmarks.harness import Comparison, agreement, best_time
from tests.andes_reference import andes_angles, andes_system

_ANDES_FAULTS = 6


def run():
    table, net = Comparison("Faults, on the 39-bus grid"), px.networks.ne39()
    faults = [
        px.Fault(line.from_bus, 0.05, ("line", line.Index), x_fault_ohm=1e-4 * net.bus.vn_kv[line.from_bus] ** 2)
        for line in net.line.itertuples()
    ]
    ours, screened = best_time(lambda: px.screen_faults(net, faults, duration_s=5.0))
    times, differences = [], []
    for fault, peak in zip(faults[:_ANDES_FAULTS], screened.max_angle_degree, strict=False):
        system, start = andes_system(net, fault, 5.0, 0.01), time.perf_counter()
        angles = andes_angles(system, np.arange(0, 5.001, 0.01))
        times.append(time.perf_counter() - start)
        differences.append(abs(np.abs(angles).max() - peak))
    work = f"`screen_faults`, per fault of {len(faults)}, 5 s in steps of 0.01 s"
    answers = "peaks " + agreement(max(differences), 0.1, "degrees")
    table.compare(work, ours / len(faults), "ANDES, simulation alone", np.median(times), 300, answers)

    theirs, cost = pandapower_opf(net)
    ours, opf = best_time(lambda: px.runopp(net, faults=[px.Fault(22, 0.1, ("line", 27))]))
    answers = "plain costs " + same_cost(opf.plain_cost, cost)
    table.compare("`runopp` with one fault", ours, "`pandapower.runopp` with none", theirs, 0.5, answers)
    return [table]
