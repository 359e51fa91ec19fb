"""Wheeling and the feasible region beside pandapower's power flow, and both on a large grid."""

import time

import numpy as np
import pandapower as pp

import pp_ext as px
from benchmarks.harness import Comparison, Table, agreement, best_time, duration, peak_memory_mb
from pp_ext.optimize.load_plane import LoadPlane
from pp_ext.optimize.nearest_load import NewtonCorrector, SwarmCorrector
from pp_ext.optimize.outline import Edge, depth_inside
from pp_ext.studies.transfer_setup import transfer_setup
from tests import pglib
from tests.transfer_oracles import areas, reference_table, set_trade, trading_net

_THESIS = {"power_factor": 0.85, "seller_vm_pu": 1.05}
_SELLERS, _BUYERS = (5, 7, 8), (3, 7, 8, *range(14, 27), 29, 30)
_LARGE_CASE = "case2383wp_k"
_MOST_MEMORY_MB = 1000


def run() -> list[Table]:
    speed = Comparison("Wheeling and the feasible region")
    _wheeling(speed)
    _thai_region(speed)
    large = Table(f"Both studies on PGLib's {_LARGE_CASE}", ["Work", "Time", "Answer"])
    for row in on_the_large_grid():
        large.add(*row)
    memory = peak_memory_mb("from benchmarks.bench_transfer import on_the_large_grid; on_the_large_grid()")
    verdict = "under" if memory < _MOST_MEMORY_MB else "missed"
    large.add("Peak memory, with the import and the OPF", "", f"{memory:.0f} MB, {verdict} {_MOST_MEMORY_MB} MB")
    return [speed, large]


def _wheeling(table: Comparison) -> None:
    net = px.networks.ieee30_wheeling()
    ours, matrix = best_time(lambda: px.wheeling_matrix(net, _SELLERS, _BUYERS, **_THESIS))
    trading = [
        trading_net(net, *pair, _THESIS["seller_vm_pu"]) for pair in zip(matrix.seller, matrix.buyer, strict=True)
    ]
    start = time.perf_counter()
    amounts = [_bisect_in_pandapower(each) for each in trading]
    theirs = time.perf_counter() - start
    answers = agreement(np.abs(matrix.buyer_mw - amounts).max(), 0.01, "MW")
    table.compare(
        f"Wheeling matrix, {len(matrix)} pairs", ours, "bisection over pandapower.runpp", theirs, 200, answers
    )


def _bisect_in_pandapower(net: pp.pandapowerNet) -> float:
    """The same bracket and precision as ours: from 10 MW, doubling, and then halving down to 1e-4 MW."""
    low, high = 0.0, np.inf
    while high - low > 1e-4:
        amount = max(2 * low, 10.0) if np.isinf(high) else (low + high) / 2
        low, high = (amount, high) if _holds(set_trade(net, amount, _THESIS["power_factor"])) else (low, amount)
    return low


def _holds(net: pp.pandapowerNet) -> bool:
    try:
        pp.runpp(net, enforce_q_lims=True, lightsim2grid=False)
    except pp.LoadflowNotConverged:
        return False
    vm = net.res_bus.vm_pu.to_numpy()
    holds = (vm >= net.bus.min_vm_pu.to_numpy() - 1e-8).all() and (vm <= net.bus.max_vm_pu.to_numpy() + 1e-8).all()
    for name in ("line", "trafo"):
        if len(net[name]):
            p_first, q_first, p_second, q_second = net[f"res_{name}"].to_numpy()[:, :4].T
            apparent = np.maximum(np.hypot(p_first, q_first), np.hypot(p_second, q_second))
            holds &= not (apparent > net[name].max_s_mva.to_numpy()).any()
    return holds


def _thai_region(table: Comparison) -> None:
    net = px.networks.thai313()
    source, sink = areas(net, 3, 4)
    one_runpp = best_time(lambda: pp.runpp(net, lightsim2grid=False), repeats=20)[0]
    ours, region = best_time(lambda: px.feasible_region(net, source, sink))
    ends = reference_table("region_ray_ends").query("network == 'thai313' and variant == 'headroom'")
    corners = region.boundary.p_mw.to_numpy() + 1j * region.boundary.q_mvar.to_numpy()
    distance = np.abs(depth_inside(corners, ends.p_mw.to_numpy() + 1j * ends.q_mvar.to_numpy())).max()
    answers = agreement(distance, 1.0, "MVA of the reference rays")
    table.compare("Traced region, thai313", ours, "20 calls of pandapower.runpp", 20 * one_runpp, 1, answers)

    plane = LoadPlane([transfer_setup(net, source, sink, "headroom", None, False).case()])
    base = Edge(plane.cases[0].sides.base, 1, ())
    target, options = base.point + 3 + 1j, px.SwarmOptions(particles=350, iterations=100)
    ours, found = best_time(lambda: SwarmCorrector(plane, options, np.random.default_rng(0))(target, base))
    exact = NewtonCorrector(plane)(target, base)
    excess = abs(abs(found.point - target) - abs(exact.point - target)) * plane.cases[0].grid.base_mva
    answers = agreement(excess, 0.1, "MVA of the tracer's corrector")
    table.compare("Swarm of 350 x 100, thai313", ours, "150 calls of pandapower.runpp", 150 * one_runpp, 1, answers)


def on_the_large_grid() -> list[list[str]]:
    """The host runs at its optimum, which rests on its limits, so these are widened to leave something to trade."""
    net = px.read_matpower(pglib.case(_LARGE_CASE).path)
    px.runopp(net).apply(net)
    limits = px.Limits(min_vm_pu=0.9, max_vm_pu=1.15, max_loading_percent=120, ignore="gen_q")
    sellers, buyers = net.gen.nlargest(10, "max_p_mw").bus, net.load.nlargest(20, "p_mw").bus

    start = time.perf_counter()
    matrix = px.wheeling_matrix(net, sellers, buyers, limits=limits)
    middle = time.perf_counter()
    region = px.feasible_region(net, sellers, buyers, limits=limits)
    end = time.perf_counter()
    traded = f"{matrix.seller_mw.count()} trades of {matrix.seller_mw.min():.3g} to {matrix.seller_mw.max():.4g} MW"
    outlined = f"{len(region.boundary)} points by {region.method!r}, margin {region.margin_mw:.4g} MW"
    return [
        [f"Wheeling matrix, {len(matrix)} pairs", duration(middle - start), traded],
        ["Feasible region, from those sellers to those buyers", duration(end - middle), outlined],
    ]
