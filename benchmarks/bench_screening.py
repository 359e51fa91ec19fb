"""Outage screening beside lightsim2grid and pandapower."""

import time
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from lightsim2grid.lightsim2grid_cpp import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_pandapower
from pandapower.contingency import run_contingency

import pp_ext as px
from benchmarks.harness import Comparison, Table, agreement, best_time, peak_memory_mb

_MOST_MEMORY_MB = 1000
_LARGE_SCREEN = "import pandapower.networks as pn, pp_ext as px; px.screen_outages(pn.case9241pegase())"


def run() -> list[Table]:
    speed = Comparison("Outage screening: every branch")
    _beside_lightsim2grid(speed)
    _beside_pandapower(speed)
    _on_two_threads(speed)
    memory = Table("Outage screening: memory", ["Work", "Peak of the process", "Target"])
    peak = peak_memory_mb(_LARGE_SCREEN)
    target = "under 1 GB" + ("" if peak < _MOST_MEMORY_MB else ", missed")
    memory.add("case9241pegase, 16,049 outages", f"{peak:.0f} MB", target)
    return [speed, memory]


def _beside_lightsim2grid(table: Comparison) -> None:
    """Our time includes the conversion, the limits, PQVSI and the islanding outages. The peer's includes none."""
    net = pn.case1354pegase()
    ours, screened = best_time(lambda: px.screen_outages(net))
    pp.runpp(net, lightsim2grid=False)
    with warnings.catch_warnings(action="ignore"):
        model = init_from_pandapower(net)
    start = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()

    def peer() -> np.ndarray:
        analysis = ContingencyAnalysisCPP(model)
        analysis.add_all_n1()
        analysis.compute(start.copy(), 10, 1e-8)
        analysis.compute_flows()
        return np.array(analysis.get_voltages())

    theirs, voltages = best_time(peer)
    screened, lowest = screened.sort_index(), np.abs(voltages).min(axis=1)
    solved = screened.status.isin(["secure", "violated"]).to_numpy()
    agreement(np.count_nonzero(solved != (lowest > 0)), 0, "outcomes")
    answers = agreement(np.abs(screened.min_vm_pu - lowest)[solved].max(), 1e-6, "pu")
    table.compare(f"case1354pegase, {len(screened):,} outages", ours, "lightsim2grid", theirs, 1.5, answers)


def _beside_pandapower(table: Comparison) -> None:
    net = px.networks.thai313_shedding()
    ours, screened = best_time(lambda: px.screen_outages(net), repeats=20)
    cases = {name: {"index": net[name].index.to_numpy()} for name in ("line", "trafo")}
    options = {"pf_options": {"lightsim2grid": False}, "pf_options_nminus1": {"lightsim2grid": False}}
    pp.runpp(net, lightsim2grid=False)  # compiles its kernels, so that one run is enough
    start = time.perf_counter()
    extremes = run_contingency(net, cases, **options)
    theirs = time.perf_counter() - start
    answers = agreement(abs(screened.min_vm_pu.min() - np.nanmin(extremes["bus"]["min_vm_pu"])), 1e-6, "pu")
    table.compare(f"Thai grid, {len(screened)} outages", ours, "pandapower run_contingency", theirs, 100, answers)


def _on_two_threads(table: Comparison) -> None:
    net = pn.case2869pegase()
    one, serial = best_time(lambda: px.screen_outages(net))
    two, threaded = best_time(lambda: px.screen_outages(net, n_jobs=2))
    answers = agreement(float(not serial.equals(threaded)), 0, "tables")
    table.compare(f"case2869pegase, {len(serial):,} outages, two threads", two, "one thread", one, 1.6, answers)
