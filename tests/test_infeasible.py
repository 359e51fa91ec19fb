"""Nets made infeasible on purpose name the planted cause."""

import pickle

import pandapower as pp
import pytest

import pp_ext as px
from tests import pglib
from tests.oracles import assert_tables_unchanged, element_tables
from tests.random_nets import meshed_net

GRIDS = [
    pytest.param(px.networks.wscc9, id="wscc9"),
    pytest.param(px.networks.ieee30_wheeling, id="ieee30"),
    pytest.param(px.networks.ieee24, id="ieee24"),
    pytest.param(px.networks.thai313, id="thai313"),
    pytest.param(lambda: meshed_net(3, 20), id="random"),
    *(
        pytest.param(lambda name=name: px.read_matpower(pglib.case(name).path), id=name, marks=pytest.mark.peers)
        for name in ("case14_ieee", "case57_ieee", "case118_ieee", "case300_ieee", "case1354_pegase")
    ),
]


def failure(net, **options):
    before = element_tables(net)
    with pytest.raises(px.Infeasible, match="local finding") as caught:
        px.runopp(net, **options)
    assert_tables_unchanged(net, before)
    assert not net.OPF_converged and net.res_bus.isna().all(axis=None)
    assert caught.value.violations.columns[:5].tolist() == ["element", "index", "quantity", "value", "limit"]
    return caught.value


def remote_load(net):
    """Move the largest load behind a line of its own."""
    load = net.load.p_mw.idxmax()
    near, p_mw = net.load.bus[load], net.load.p_mw[load]
    far = net.load.loc[load, "bus"] = pp.create_bus(net, net.bus.vn_kv[near])
    ohm = 0.01 * net.bus.vn_kv[near] ** 2 / p_mw
    return pp.create_line_from_parameters(net, near, far, 1.0, 0.1 * ohm, ohm, 0.0, 99.0), far, p_mw


@pytest.mark.parametrize("build", GRIDS)
def test_a_tight_line(build):
    net = build()
    line, _, p_mw = remote_load(net)
    net.line.loc[line, "max_s_mva"] = 0.7 * p_mw
    error = failure(net)
    first = error.violations.iloc[0]
    assert first.iloc[:3].tolist() == ["line", line, "max_s_mva"] and first["value"] >= p_mw
    assert f"line {line} needs" in str(error)
    assert error.point["res_line"].p_from_mw[line] == pytest.approx(p_mw, rel=0.01)


@pytest.mark.parametrize("build", GRIDS)
def test_an_impossible_voltage_band(build):
    net = build()
    assert failure(net, limits=px.Limits(min_vm_pu=0.999, max_vm_pu=1.001)).violations.quantity[0].endswith("_vm_pu")
    far = remote_load(net)[1]
    net.bus.loc[far, ["min_vm_pu", "max_vm_pu"]] = [1.15, 1.2]
    assert failure(net).violations.iloc[0, :3].tolist() == ["bus", far, "min_vm_pu"]


@pytest.mark.parametrize("build", GRIDS)
def test_too_little_generation(build):
    net = build()
    units = [net[name] for name in ("gen", "ext_grid", "sgen") if "max_p_mw" in net[name]]
    factor = 0.9 * net.load.p_mw.sum() / sum(table.max_p_mw.sum() for table in units)
    for table in units:
        table[["min_p_mw", "max_p_mw"]] *= factor
    error = failure(net)
    assert "shortage of generation" in str(error) and error.violations.quantity[0] == "max_p_mw"


@pytest.mark.parametrize("build", GRIDS)
def test_too_little_reactive_power(build):
    net = build()
    net.load["q_mvar"] += 0.0 if net.name != "wscc9" else 20.0
    net.line["c_nf_per_km"] *= 0.5
    for name in ("gen", "ext_grid"):
        net[name][["min_q_mvar", "max_q_mvar"]] = [-1.0, 1.0]
    assert failure(net).violations.quantity[0] == "max_q_mvar"


@pytest.mark.parametrize("method", ["lp", "ipm"])
def test_the_message_gives_the_loading_that_a_line_needs(method):
    net = meshed_net(0)
    line, _, p_mw = remote_load(net)
    net.line.loc[line, ["max_i_ka", "max_loading_percent"]] = [p_mw / 110 / 3**0.5 / 1.4, 100.0]
    error = pickle.loads(pickle.dumps(failure(net, method=method)))
    needed = error.violations["value"][0]
    assert f"line {line} needs {needed:.0f} % where 100 % is allowed" in str(error)
    net.line.loc[line, "max_loading_percent"] = needed + 0.01
    assert px.runopp(net, method=method).cost > 0


def test_load_past_collapse_is_an_imbalance():
    net = px.networks.two_bus()
    net.load["p_mw"], net.ext_grid["controllable"] = 0.8, False
    violations = failure(net, limits=px.Limits(ignore=["voltage"])).violations
    assert violations.quantity.str.startswith("balance").all() and set(violations["index"]) == {2}
