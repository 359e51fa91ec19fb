import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import pp_ext as px
from tests.andes_reference import andes_angles, andes_system
from tests.oracles import assert_tables_unchanged, broken_limits, element_tables, replay
from tests.random_nets import add_line, empty_net, meshed_net

PUBLISHED = list(pd.read_csv(Path(__file__).parent / "data" / "fault_optima.csv").itertuples())
published = pytest.mark.parametrize("case", PUBLISHED, ids=lambda case: f"{case.network}-{case.fault_bus}")


def fault_of(case, **impedance):
    return px.Fault(case.fault_bus, case.clearing_time_s, ("line", case.trip_branch), **impedance)


def dispatched(net, opf):
    net = copy.deepcopy(net)
    opf.apply(net)
    return net


def machine_on_infinite_bus(**machine):
    """80 MW through two lines of 0.4 pu and a transient reactance of 0.3 pu, with 1 pu at both buses."""
    net = empty_net()
    pp.create_buses(net, 2, 100.0)
    pp.create_ext_grid(net, 0)
    for _ in range(2):
        add_line(net, 0, 1, 100.0, r_ohm_per_km=0.0, c_nf_per_km=0.0)
    pp.create_gen(net, 1, 80.0, sn_mva=200.0, h_s=2.5, xds_pu=0.6, **machine)
    terminal = np.exp(1j * np.arcsin(0.8 * 0.2))
    return net, terminal + 0.3 * (terminal - 1) / 0.2


@pytest.mark.parametrize("damping_pu", [0.0, 8.0])
def test_one_machine_against_its_differential_equation(damping_pu):
    net, emf = machine_on_infinite_bus(damping_pu=damping_pu)
    fault = px.Fault(1, 0.123, ("line", 0), x_fault_ohm=10.0)
    swing = px.simulate_fault(net, fault)
    assert 0.123 in swing.angle_degree.index and swing.angle_degree.index[-1] == 2.0
    state, speed = [np.angle(emf), 0.0], 2 * np.pi * net.f_hz
    for times, reactance in (((0, 0.123), 0.5 + 0.3 * 0.2 / 0.1), ((0.123, 2), 0.7)):

        def motion(_, y, reactance=reactance):
            return [speed * y[1], (0.8 - abs(emf) * np.sin(y[0]) / reactance - 2 * damping_pu * y[1]) / 10]

        ours = swing.angle_degree.loc[times[0] : times[1], ("gen", 0)]
        exact = solve_ivp(motion, times, state, t_eval=ours.index, rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(ours, np.degrees(exact.y[0]), atol=1e-3)
        state = exact.y[:, -1]
    assert (swing.angle_degree["ext_grid", 0] == 0).all()


def test_critical_clearing_time_by_equal_areas():
    net, emf = machine_on_infinite_bus()
    first, most_power, last = np.angle(emf), abs(emf) / 0.7, np.radians(100)
    cleared = np.arccos(0.8 * (last - first) / most_power + np.cos(last))
    expected = np.sqrt(4 * 5.0 * (cleared - first) / (2 * np.pi * net.f_hz * 0.8))
    assert px.critical_clearing_time(net, px.Fault(1, 9.0, ("line", 0))) == pytest.approx(expected, abs=2e-4)
    assert px.critical_clearing_time(net, px.Fault(1, 0.1, [("line", 0), ("line", 1)])) == 0
    assert px.critical_clearing_time(net, px.Fault(1, 0.1, x_fault_ohm=1e4)) == np.inf


@published
def test_the_plain_optimum_under_the_published_faults(case):
    net = getattr(px.networks, case.network)()
    net = dispatched(net, px.runopp(net))
    before = element_tables(net)
    swing = px.simulate_fault(net, fault_of(case), step_s=0.001)
    # The reference is at the thesis's rounded dispatch, which on the 39-bus grid lies elsewhere in a flat optimum.
    assert swing.max_angle_degree == pytest.approx(case.opf_peak_degree, rel=0.001 if case.network == "wscc9" else 0.1)
    assert not swing.within_limit and not swing.stable and swing.pole_slip == (case.opf_peak_degree > 180)
    assert px.critical_clearing_time(net, fault_of(case)) == pytest.approx(case.opf_cct_100_degree_s, abs=0.004)
    assert px.simulate_fault(net, fault_of(case), limits=px.Limits(max_rotor_angle_degree=500)).within_limit
    assert_tables_unchanged(net, before)


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_with_no_disturbance_nothing_moves(seed):
    net = meshed_net(seed)
    net.load["const_z_p_percent"], net.gen["ra_pu"] = 40.0, 0.01
    pp.create_sgen(net, net.gen.bus.iloc[0], 5.0, 1.0)
    angles = px.simulate_fault(net, px.Fault(net.bus.index[1], 0.0)).angle_degree
    assert (angles.max() - angles.min()).max() < 1e-5
    inertia = pd.concat([net.ext_grid, net.gen]).eval("h_s * sn_mva").to_numpy()
    np.testing.assert_allclose(angles @ inertia, 0.0, atol=1e-8)


def test_screening_equals_single_runs():
    net = px.networks.ne39()
    faults = [px.Fault(row.from_bus, 0.15, ("line", row.Index)) for row in net.line.head(6).itertuples()]
    faults.append(px.Fault(22, 0.3, ("trafo", net.trafo.index[net.trafo.eval("lv_bus == 35 or hv_bus == 35")][0])))
    table = px.screen_faults(net, faults, cct=True)
    for fault, row in zip(faults, table.itertuples(), strict=True):
        swing = px.simulate_fault(net, fault)
        assert (row.max_angle_degree, row.stable, row.pole_slip) == (
            swing.max_angle_degree,
            swing.stable,
            swing.pole_slip,
        )
        assert row.cct_s == px.critical_clearing_time(net, fault)
    assert table.pole_slip.iloc[-1] and px.screen_faults(net, []).empty


def assert_survives(net, opf, faults, limit=100.0):
    assert broken_limits(replay(net, opf)) == []
    for fault in faults:
        assert px.simulate_fault(dispatched(net, opf), fault, step_s=0.001).max_angle_degree <= limit + 0.01


@published
@pytest.mark.parametrize("options", [{}, {"method": "lp", "step_s": 0.1}], ids=["default", "large-step"])
def test_secure_dispatch_beats_the_published_one(case, options):
    net, fault = getattr(px.networks, case.network)(), fault_of(case)
    opf = px.runopp(net, faults=[fault], **options)
    worst_local_optimum = 5315.82 if case is PUBLISHED[0] else case.best_known_cost
    assert case.best_known_cost - 0.5 <= opf.cost <= min(worst_local_optimum + 0.5, case.published_cost)
    assert opf.plain_cost == pytest.approx(case.opf_cost, abs=0.05)
    assert_survives(net, opf, [fault])
    assert opf.swings[0].stable and not opf.plain_swings[0].stable
    assert set(opf.binding.query("quantity == 'max_rotor_angle_degree'")["case"]) == {str(fault)}


@pytest.mark.parametrize("cases", [PUBLISHED[:2], PUBLISHED[2:]], ids=["wscc9", "ne39"])
def test_both_faults_at_once(cases):
    net, faults = getattr(px.networks, cases[0].network)(), [fault_of(case) for case in cases]
    opf = px.runopp(net, faults=faults)
    assert opf.cost >= max(case.best_known_cost for case in cases) - 0.5
    assert_survives(net, opf, faults)


def test_the_price_of_the_angle_limit():
    net, fault = px.networks.wscc9(), fault_of(PUBLISHED[1])
    tight, middle, wide = (
        px.runopp(net, faults=[fault], limits=px.Limits(max_rotor_angle_degree=a)) for a in (99, 100, 101)
    )
    price = middle.binding.query("quantity == 'max_rotor_angle_degree'").shadow_price.sum()
    assert price == pytest.approx((tight.cost - wide.cost) / 2, rel=0.1)


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_secure_dispatch_on_random_nets(seed):
    net = meshed_net(seed)
    net.poly_cost.loc[1, ["cp1_eur_per_mw", "cp2_eur_per_mw2"]] = [1.0, 0.01]
    fault = px.Fault(net.gen.bus.iloc[0], 0.4, ("line", 0))
    opf = px.runopp(net, faults=[fault], limits=px.Limits(max_rotor_angle_degree=70))
    assert opf.security_cost > 0
    assert_survives(net, opf, [fault], 70.0)


def test_a_fault_that_no_dispatch_survives():
    net = px.networks.wscc9()
    net.gen["min_p_mw"] = 80.0
    with pytest.raises(px.Infeasible, match="after the fault at bus 7") as caught:
        px.runopp(net, faults=[px.Fault(7, 0.6)])
    assert caught.value.violations["case"].str.startswith("fault").any()


@pytest.mark.parametrize("study", [px.simulate_fault, lambda net, fault: px.runopp(net, faults=[fault])])
@pytest.mark.parametrize(
    ("fault", "missing", "place"),
    [
        (px.Fault(99, 0.1), None, ("bus", None, 99)),
        (px.Fault(7, 0.1, ("line", 99)), None, ("line", None, 99)),
        (px.Fault(7, 2.5), None, ("fault", "clearing_time_s", 7)),
        (px.Fault(7, -0.1), None, ("fault", "clearing_time_s", 7)),
        (px.Fault(7, 0.1, r_fault_ohm=np.nan), None, ("fault", "r_fault_ohm", 7)),
        (px.Fault(7, 0.1), "h_s", ("gen", "h_s")),
        (px.Fault(7, 0.1), "sn_mva", ("gen", "sn_mva")),
    ],
)
def test_bad_input_is_named(study, fault, missing, place):
    net = px.networks.wscc9()
    if missing:
        net.gen.loc[net.gen.index[-1], missing] = np.nan
        place = (*place, net.gen.index[-1])
    with pytest.raises(px.InvalidNet) as caught:
        study(net, fault)
    assert (caught.value.table, caught.value.column, caught.value.index) == place


def test_plots_are_labelled():
    opf = px.runopp(px.networks.wscc9(), faults=[fault_of(PUBLISHED[1])])
    before, after = opf.plot()[0]
    assert "5296.69" in before.get_title() and "degrees" in before.get_ylabel()
    np.testing.assert_array_equal(after.lines[0].get_ydata(), opf.swings[0].angle_degree.iloc[:, 0])
    assert opf.plot_history().get_xlabel() == "Iteration" and opf.swings[0].plot().get_xlabel() == "Time (s)"
    assert "Security costs" in repr(opf) and "<table" in opf._repr_html_()


@pytest.mark.peers
@published
def test_swing_curves_agree_with_andes(case):
    net = getattr(px.networks, case.network)()
    # At 0.001 pu, one of the 9-bus runs in ANDES parts from ours just after clearing.
    fault = fault_of(case, x_fault_ohm=0.01 * net.bus.vn_kv[case.fault_bus] ** 2 / 100)
    net = dispatched(net, px.runopp(net, faults=[fault]))
    ours = px.simulate_fault(net, fault).angle_degree
    np.testing.assert_allclose(ours, andes_angles(andes_system(net, fault, 2.0, 0.0005), ours.index), atol=0.1)
