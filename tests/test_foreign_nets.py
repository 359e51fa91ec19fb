"""Every study on nets that it was not developed on, and the same answers however the net is stored."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.toolbox import reindex_buses
from pandapower.topology import connected_component, create_nxgraph

import pp_ext as px
from tests.oracles import assert_tables_unchanged, element_tables, reference_runpp, replay

pytestmark = pytest.mark.filterwarnings("ignore::pp_ext.errors.NetWarning")

NETS = {
    "iceland": pn.iceland,
    "mv_oberrhein": pn.mv_oberrhein,
    "cigre_mv": lambda: pn.create_cigre_network_mv(with_der="all"),
    "cigre_hv": pn.create_cigre_network_hv,
}
BAND = px.Limits(min_vm_pu=0.9, max_vm_pu=1.1)
WIDE = px.Limits(min_vm_pu=0.85, max_vm_pu=1.1, ignore=["gen_q"])


@cache
def built(name):
    """The net with machine data; the bus of its largest load; a slack's bus in that island; and its busiest line."""
    net = reference_runpp(NETS[name]())
    net.gen[["sn_mva", "h_s", "xds_pu"]] = [800.0, 4.0, 0.3]
    sink = net.load.bus[net.load.p_mw.idxmax()]
    island = connected_component(create_nxgraph(net), sink)
    return net, sink, next(bus for bus in island if bus in set(net.ext_grid.bus)), net.res_line.loading_percent.idxmax()


def dispatch(net, sink, source, line):
    opf = px.runopp(net, limits=BAND)
    np.testing.assert_allclose(replay(net, opf).res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-6)
    return opf.cost


def shedding(net, sink, source, line):
    floor = reference_runpp(net).res_bus.vm_pu.min() + 0.003
    plan = px.shed_load(net, limits=px.Limits(min_vm_pu=floor, max_vm_pu=1.1, ignore=["gen_p", "gen_q"]))
    assert replay(net, plan).res_bus.vm_pu.min() >= floor - 1e-6
    return plan.shed_mw


def fault(net, sink, source, line):
    if net.gen.empty:
        with pytest.raises(px.InvalidNet, match="needs a machine"):
            px.simulate_fault(net, px.Fault(sink, 0.05))
        return 0.0
    return px.simulate_fault(net, px.Fault(sink, 0.05)).max_angle_degree


def wheeling(net, sink, source, line):
    return px.max_wheeling(net, source, sink, limits=WIDE).buyer_mw


def region(net, sink, source, line):
    return px.feasible_region(net, [source], [sink], limits=WIDE).margin_mw


def screening(net, sink, source, line):
    return px.screen_outages(net, [("line", line)]).loc[0, ["min_vm_pu", "lost_load_mw"]].sum()


def margin(net, sink, source, line):
    return px.pv_curve(net).max_load_factor + px.pqvsi(net).pqvsi.max()


@pytest.mark.parametrize("name", NETS)
@pytest.mark.parametrize("study", [dispatch, shedding, fault, wheeling, region, screening, margin])
def test_the_answer_does_not_depend_on_how_the_net_is_stored(name, study):
    net, sink, source, line = copy.deepcopy(built(name))
    before = element_tables(net)
    expected = study(net, sink, source, line)
    assert np.isfinite(expected)
    assert_tables_unchanged(net, before)
    assert study(*stored_otherwise(name)) == pytest.approx(expected, rel=1e-5)


@cache
def stored_otherwise(name):
    net, sink, source, line = copy.deepcopy(built(name))
    renamed = dict(zip(net.bus.index, 5000 - 7 * net.bus.index, strict=True))
    reindex_buses(net, renamed)
    net.sn_mva = 37.0
    return pp.from_json_string(pp.to_json(net)), renamed[sink], renamed[source], line
