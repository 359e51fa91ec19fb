"""Dispatch under outages, alone and together with faults and PQVSI."""

import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import pp_ext as px
from tests.oracles import broken_limits, reference_runpp, replay
from tests.random_nets import add_line, meshed_net
from tests.test_opf import copper_plate


def after_outage(net, outage):
    net = copy.deepcopy(net)
    for table, index in outage if isinstance(outage, list) else [outage]:
        net[table].loc[index, "in_service"] = False
    return reference_runpp(net)


def assert_secure(net, opf, outages):
    dispatched = replay(net, opf)
    assert broken_limits(dispatched) == []
    for outage in outages:
        assert broken_limits(after_outage(dispatched, outage)) == [], outage


def congested_net(seed):
    net = meshed_net(seed, buses=6)
    net.poly_cost["cp1_eur_per_mw"] = [10.0, 30.0, 35.0]
    net.line["max_loading_percent"] = 30.0
    return net


def all_outages_at_once(net):
    """The secure optimum by SLSQP on a power flow of its own, with every line outage in one problem."""
    bus, lines, units = net.bus.index, net.line, [net.ext_grid.iloc[0], *(row for _, row in net.gen.iterrows())]
    first, second, at = (bus.get_indexer(b) for b in (lines.from_bus, lines.to_bus, [unit.bus for unit in units]))
    series = (121 / ((lines.r_ohm_per_km + 1j * lines.x_ohm_per_km) * lines.length_km)).to_numpy()
    shunt = (1j * np.pi * 50e-9 * lines.c_nf_per_km * lines.length_km * 121).to_numpy()
    rating = (lines.max_loading_percent / 100 * lines.max_i_ka * np.sqrt(3) * 1.1).to_numpy()
    load = np.zeros(len(bus), dtype=complex)
    load[bus.get_indexer(net.load.bus)] = (net.load.p_mw + 1j * net.load.q_mvar) / 100
    closed = np.vstack([np.ones(len(lines)), 1 - np.eye(len(lines))])
    others, eye = np.setdiff1d(np.arange(len(bus)), at), np.eye(len(bus))

    def states(x):
        vm, va = np.ones((len(closed), len(bus))), np.zeros((len(closed), len(bus)))
        vm[:, at], vm[:, others] = x[2:5], x[5 : 5 + len(closed) * len(others)].reshape(len(closed), -1)
        va[:, 1:] = x[5 + len(closed) * len(others) :].reshape(len(closed), -1)
        v = vm * np.exp(1j * va)
        ends = [closed * ((series + shunt) * v[:, a] - series * v[:, b]) for a, b in ((first, second), (second, first))]
        return vm, np.hstack(ends), v * (ends[0] @ eye[first] + ends[1] @ eye[second]).conj() + load

    def balance(x):
        supply = states(x)[2]
        return np.concatenate(
            [supply[:, others].real, supply[:, others].imag, supply[:, at[1:]].real - x[:2]], axis=None
        )

    def room(x):
        vm, current, supply = states(x)
        p, q = supply[:, at].real, supply[:, at].imag
        most = np.array([unit.max_p_mw for unit in units]) / 100
        margins = [vm - 0.92, 1.08 - vm, np.tile(rating, 2) ** 2 - np.abs(current) ** 2, p, most - p, 0.6 - q, q + 0.6]
        return np.concatenate(margins, axis=None)

    def cost(x):
        p_mw = 100 * states(x)[2][0, at].real
        return (
            net.poly_cost.cp1_eur_per_mw.to_numpy() @ p_mw + net.poly_cost.cp2_eur_per_mw2.to_numpy() @ p_mw**2
        ) / 1000

    start = np.concatenate([[0.2, 0.2], np.ones(3 + len(closed) * len(others)), np.zeros(len(closed) * (len(bus) - 1))])
    constraints = [{"type": "eq", "fun": balance}, {"type": "ineq", "fun": room}]
    found = minimize(cost, start, method="SLSQP", constraints=constraints, options={"maxiter": 300, "ftol": 1e-9})
    assert found.success
    return 1000 * found.fun


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_screening_finds_the_optimum_of_all_outages_at_once(seed):
    net = congested_net(seed)
    expected = all_outages_at_once(net)
    for method in ("lp", "auto"):
        opf = px.runopp(net, outages="all", method=method)
        assert opf.cost == pytest.approx(expected, rel=1e-4) and opf.security_cost > 0
    assert_secure(net, opf, [("line", index) for index in net.line.index])


def double_circuit():
    net = copper_plate()
    add_line(net, 0, 1, r_ohm_per_km=0.0, c_nf_per_km=0.0)
    net.line["max_s_mva"] = 60.0
    pp.create_poly_cost(net, 0, "gen", 30.0)
    return net


@pytest.mark.parametrize(("emergency", "imported"), [(None, 60.0), (px.Limits(max_loading_percent=125), 75.0)])
def test_a_double_circuit_carries_what_one_circuit_can(emergency, imported):
    net = double_circuit()
    opf = px.runopp(net, outages="all", emergency_limits=emergency)
    assert (opf.plain_cost, opf.security_cost) == pytest.approx((2000.0, 10 * (100 - imported)), abs=0.1)
    flows = opf.binding.query("quantity == 'max_s_mva'")
    assert set(zip(flows["index"], flows["case"], strict=True)) == {(0, "outage of line 1"), (1, "outage of line 0")}
    assert flows.shadow_price.sum() == pytest.approx(10.0, rel=0.01)
    assert net.res_bus.lam_p.tolist() == pytest.approx([20.0, 30.0], rel=0.01)


def test_an_emergency_loading_is_a_share_of_the_rating_and_not_of_the_normal_limit():
    normal, emergency = px.Limits(max_loading_percent=80), px.Limits(max_loading_percent=125)
    opf = px.runopp(double_circuit(), outages="all", limits=normal, emergency_limits=emergency)
    assert opf.dispatch.p_mw["ext_grid", 0] == pytest.approx(1.25 * 60.0, abs=0.01)


def test_an_emergency_voltage_band():
    net = px.networks.wscc9()
    limits, emergency = px.Limits(min_vm_pu=1.0), px.Limits(min_vm_pu=0.9)
    with pytest.raises(px.Infeasible, match=r"bus \d needs .* \(min_vm_pu\) after the outage of line"):
        px.runopp(net, outages="all", limits=limits)
    opf = px.runopp(net, outages="all", limits=limits, emergency_limits=emergency)
    assert_secure(net, opf, [("line", index) for index in net.line.index])
    assert opf.islanding_outages == [("trafo", index) for index in net.trafo.index]


def test_units_and_double_outages():
    net = congested_net(1)
    net.poly_cost["cp1_eur_per_mw"], net.line["max_loading_percent"] = [30.0, 10.0, 35.0], 60.0
    pp.create_ext_grid(net, net.ext_grid.bus[0], 1.02, slack_weight=3.0, min_p_mw=0.0, max_p_mw=30.0, controllable=True)
    pp.create_poly_cost(net, 1, "ext_grid", 31.0)
    outages = [("gen", 1), [("gen", 5), ("line", 0)]]
    opf = px.runopp(net, outages=outages)
    assert opf.security_cost > 0 and opf.binding["case"].eq("outage of gen 1").any()
    dispatched = replay(net, opf)
    assert dispatched.res_gen.p_mw[1] < 45


def test_an_outage_with_no_power_flow_at_the_plain_optimum():
    net = double_circuit()
    net.line["length_km"], net.line["max_s_mva"] = [100.0, 400.0], np.nan
    with pytest.raises(pp.LoadflowNotConverged):
        after_outage(replay(net, px.runopp(net)), ("line", 0))
    net.ext_grid["max_q_mvar"] = 40.0
    assert_secure(net, px.runopp(net, outages=[("line", 0)]), [("line", 0)])


def test_no_secure_dispatch_names_the_outage_and_the_limit():
    net = double_circuit()
    net.gen["max_p_mw"] = 20.0
    with pytest.raises(
        px.Infeasible, match=r"line 1 needs 80 MVA where 60 MVA is allowed .* after the outage of line 0"
    ) as caught:
        px.runopp(net, outages=[("line", 0)])
    assert caught.value.violations.loc[0, ["element", "index", "case"]].tolist() == ["line", 1, "outage of line 0"]
    with pytest.raises(px.InvalidArgument, match="there is no line 7"):
        px.runopp(net, outages=[("line", 7)])


@pytest.mark.parametrize("discrete_steps", [False, True])
def test_outages_faults_pqvsi_and_taps_together(discrete_steps):
    net = px.networks.wscc9()
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.25}
    net.trafo = net.trafo.assign(**taps, tap_changer_type="Ratio", controllable=True)
    fault, outages = px.Fault(9, 0.22, ("line", 3)), [("line", index) for index in net.line.index]
    opf = px.runopp(
        net, faults=[fault], outages=outages, limits=px.Limits(max_pqvsi=0.6), discrete_steps=discrete_steps
    )
    assert {"max_pqvsi", "max_rotor_angle_degree"} <= set(opf.binding.quantity) and opf.security_cost > 0
    assert_secure(net, opf, outages)
    opf.apply(net)
    assert net.trafo.tap_pos.any() and (not discrete_steps or (net.trafo.tap_pos % 1 == 0).all())
    assert px.simulate_fault(net, fault, step_s=0.001).max_angle_degree <= 100.01
    assert max(px.pqvsi(after_outage(net, outage)).pqvsi.max() for outage in outages) <= 0.6 + 1e-5
