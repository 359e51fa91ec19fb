"""`runopp`, with conversion and result tables, beside IPOPT's solve alone and beside pandapower."""

import pandapower as pp
import pandapower.networks as pn

import pp_ext as px
from benchmarks import ipopt_opf
from benchmarks.harness import Comparison, Table, agreement, best_time, peak_memory_mb
from tests import pglib


def pandapower_opf(net):
    """The time of `pandapower.runopp`, and its cost."""
    return best_time(lambda: pp.runopp(net))[0], net.res_cost


def same_cost(ours, theirs):
    return agreement(100 * abs(ours / theirs - 1), 0.01, "%")


def run():
    table, net = Comparison("Optimal power flow"), pn.case118()
    theirs, cost = pandapower_opf(net)
    for method, target in (("auto", 10), ("lp", 3)):
        ours, opf = best_time(lambda method=method: px.runopp(net, method=method))
        table.compare(f"`{method}`, case118", ours, "`pandapower.runopp`", theirs, target, same_cost(opf.cost, cost))
    for name in ("case1354_pegase", "case2869_pegase", "case9241_pegase"):
        path = pglib.case(name).path
        net = px.read_matpower(path)
        ours, opf = best_time(lambda net=net: px.runopp(net))
        theirs, cost = best_time(ipopt_opf.build(path))
        table.compare(f"`auto`, {name}", ours, "IPOPT", theirs, 5, same_cost(opf.cost, cost))
    memory = Table("Memory of an optimal power flow", ["Work", "Peak of the process", "Target"])
    peak = peak_memory_mb(f"import pp_ext as px; px.runopp(px.read_matpower({str(path)!r}))")
    memory.add(f"Read and solve {name}", f"{peak:.0f} MB", "1,000 MB")
    return [table, memory]
