import copy
import itertools

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_ext as px
from pp_ext.optimize import least_shedding
from tests.oracles import assert_tables_unchanged, broken_limits, element_tables, reference_runpp, replay
from tests.random_nets import add_line, menagerie, meshed_net
from tests.shedding_cases import CASES, line_pqvsi, published_case, shed_from, two_buses, zip_truth

METHODS = ["lp", "nlp", "blocks"]
CONTINUOUS = METHODS[:2]


def assert_holds(net, plan, max_pqvsi=np.inf):
    solved = replay(net, plan)
    if "charging_hv_mvar" in net.trafo:  # it counts in a transformer's limit, though pandapower sees it as two shunts
        trafo, result = solved.trafo, solved.res_trafo
        ends = []
        for end in ("hv", "lv"):
            vm = result[f"vm_{end}_pu"]
            q_mvar = result[f"q_{end}_mvar"] - trafo[f"charging_{end}_mvar"] * vm**2
            ends.append(100 * np.hypot(result[f"p_{end}_mw"], q_mvar) / vm / trafo.sn_mva)
        result.loc[trafo.charging_hv_mvar != 0, "loading_percent"] = np.maximum(*ends)
    assert broken_limits(solved) == []
    assert line_pqvsi(solved).max() <= max_pqvsi + 1e-5
    return solved


def strained(seed, buses=8, factor=4.0):
    net = meshed_net(seed, buses)
    net.load[["p_mw", "q_mvar"]] *= factor
    net.load["shed_cost_eur_per_mw"] = np.random.default_rng(seed).uniform(0.5, 2.0, len(net.load))
    return net, ("line", int(net.line.index[seed % buses]))


def double_circuit(p_mw):
    """One circuit alone carries at most 100 MW at unity power factor."""
    return two_buses(0.0, 0.5, 0.0, 1.0, p_mw / 100, 0.0, circuits=2)


@pytest.mark.parametrize("method", CONTINUOUS)
@pytest.mark.parametrize("table", CASES.index)
def test_the_least_totals_of_the_published_cases(table, method):
    net, outage, limits = published_case(table)
    plan, least = px.shed_load(net, outage=outage, limits=limits, method=method), CASES.least_mw[table]
    assert plan.shed_mw == pytest.approx(least, abs=0.05 if method == "nlp" else 1e-3 * least)
    solved = assert_holds(net, plan, limits.max_pqvsi)
    assert net.load.p_mw.sum() - solved.res_load.p_mw.sum() == pytest.approx(plan.shed_mw)
    np.testing.assert_allclose(solved.load.q_mvar * net.load.p_mw, net.load.q_mvar * solved.load.p_mw, atol=1e-9)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.peers) for seed in (1, 2))])
@pytest.mark.parametrize("table", ["T4.6", "T4.7", "T4.18"])
def test_only_a_zp_plan_meets_the_limit_when_loads_depend_on_voltage(table, seed):
    net, outage, limits = published_case(table)
    truth, fitted = zip_truth(net, outage, seed)
    plans = (px.shed_load(model, outage=outage, limits=limits) for model in (net, fitted))
    constant, zp = (px.pqvsi(shed_from(truth, outage, plan)).pqvsi.max() for plan in plans)
    assert constant > limits.max_pqvsi + 2e-3
    assert zp == pytest.approx(limits.max_pqvsi, abs=3e-4)  # the thesis itself ends at 0.7003


@pytest.mark.parametrize(
    "table", ["T4.7", *(pytest.param(table, marks=pytest.mark.peers) for table in ("T4.6", "T4.18"))]
)
def test_two_blocks_per_bus_shed_little_more_than_the_continuous_plan(table):
    net, outage, limits = published_case(table)
    net = px.split_loads(net, 2)
    plan = px.shed_load(net, outage=outage, limits=limits, method="blocks")
    assert CASES.least_mw[table] <= plan.shed_mw <= 1.06 * CASES.least_mw[table]
    assert set(plan.loads.shed_percent) == {0.0, 100.0}
    assert plan.gap_percent <= 1.0 + 1e-9
    assert_holds(net, plan, limits.max_pqvsi)


@pytest.mark.peers
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("table", ["T4.6", "T4.7", "T4.18"])
def test_blocks_with_zp_models_of_their_own(table, seed):
    net, outage, limits = published_case(table)
    truth, fitted = zip_truth(px.split_loads(net, 2), outage, seed)
    continuous, blocks = (px.shed_load(fitted, outage=outage, limits=limits, method=m) for m in ("nlp", "blocks"))
    assert blocks.nominal_shed_mw <= 1.06 * continuous.nominal_shed_mw
    assert px.pqvsi(shed_from(truth, outage, blocks)).pqvsi.max() <= limits.max_pqvsi + 3e-4
    blocks.apply(fitted)
    assert px.shed_load(fitted, limits=limits).violations_before.empty


def brute_force(net, outage):
    """The least cost over every choice of loads. pandapower confirms the winner."""
    net = copy.deepcopy(net)
    net[outage[0]].loc[outage[1], "in_service"] = False
    cost = (net.load.p_mw * net.load.shed_cost_eur_per_mw).to_numpy()
    for tripped in sorted(itertools.product([False, True], repeat=len(cost)), key=lambda tripped: cost @ tripped):
        net.load["in_service"] = ~np.array(tripped)
        try:
            px.runpp(net)
        except px.NotConverged:
            continue
        if not broken_limits(net, 1e-6):
            assert not broken_limits(reference_runpp(net))
            return cost @ tripped
    return None


@pytest.mark.parametrize(
    ("seed", "buses", "factor"),
    [(1, 6, 5.0), *(pytest.param(seed, 7, 3.0 + seed, marks=pytest.mark.peers) for seed in range(2, 14))],
)
def test_blocks_equal_brute_force(seed, buses, factor):
    net, outage = strained(seed, buses, factor)
    if (least := brute_force(net, outage)) is None:
        with pytest.raises(px.Infeasible):
            px.shed_load(net, outage=outage, method="blocks")
    else:
        plan = px.shed_load(net, outage=outage, method="blocks")
        assert (plan.cost, plan.gap_percent) == (pytest.approx(least), pytest.approx(0.0, abs=1e-6))


@settings(max_examples=3)
@given(st.integers(0, 10**6), st.sampled_from([3.0, 6.0, 14.0]))
def test_the_methods_agree_on_random_nets_and_their_plans_hold(seed, factor):
    net, outage = strained(seed, factor=factor)
    net.gen[["min_q_mvar", "max_q_mvar"]] = net.ext_grid[["min_q_mvar", "max_q_mvar"]] = np.nan
    lp, nlp = (px.shed_load(net, outage=outage, limits=px.Limits(max_pqvsi=0.2), method=m) for m in CONTINUOUS)
    assert lp.cost == pytest.approx(nlp.cost, rel=1e-3)
    assert_holds(net, lp, 0.2)
    assert_holds(net, nlp, 0.2)


@pytest.mark.filterwarnings("ignore::pp_ext.NetWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_net_with_every_kind_of_element(method):
    net = menagerie(9)
    net.load[["p_mw", "q_mvar"]] *= 4
    before, plan = element_tables(net), px.shed_load(net, outage=("line", 10), method=method)
    assert plan.shed_mw > 0
    assert_tables_unchanged(net, before)
    assert net.res_bus.empty
    np.testing.assert_allclose(plan.buses.vm_after_pu, assert_holds(net, plan).res_bus.vm_pu, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_secure_net_sheds_nothing(method):
    plan = px.shed_load(double_circuit(20.0), outage=("line", 0), limits=px.Limits(min_vm_pu=0.9), method=method)
    assert (plan.shed_mw, plan.cost, len(plan.violations_before)) == (0.0, 0.0, 0)
    assert "nothing need be shed" in repr(plan)


@pytest.mark.parametrize("method", CONTINUOUS)
def test_the_least_shedding_that_restores_a_solution(method):
    net = double_circuit(130.0)
    plan = px.shed_load(net, outage=("line", 0), method=method)
    assert plan.restored
    assert plan.shed_mw == pytest.approx(30.0, abs=0.05)
    plan.apply(net)
    pp.runpp(net, lightsim2grid=False)  # within pandapower's ten iterations
    assert net.res_bus.vm_pu[1] == pytest.approx(np.sqrt(0.5), abs=0.02)

    limited = px.shed_load(double_circuit(130.0), outage=("line", 0), limits=px.Limits(min_vm_pu=0.9), method=method)
    assert limited.shed_mw == pytest.approx(130 - 100 * 0.9 * np.sqrt(1 - 0.9**2) / 0.5, abs=1e-3)


def test_whole_loads_restore_a_solution():
    net = px.split_loads(double_circuit(130.0), [70, 25, 18, 13, 4])
    plan = px.shed_load(net, outage=("line", 0), method="blocks")
    assert plan.loads.shed_mw.tolist() == pytest.approx([0, 0, 18, 13, 0])


@pytest.mark.parametrize("method", METHODS)
def test_an_island_is_reported_apart(method):
    net = px.split_loads(double_circuit(90.0), 9)
    spur = add_line(net, 1, pp.create_bus(net, 100.0))
    far = pp.create_load(net, 2, 7.0, scaling=2.0)
    plan = px.shed_load(net, outage=[("line", 0), ("line", spur)], limits=px.Limits(min_vm_pu=0.9), method=method)
    assert plan.lost_load_mw == plan.loads.lost_mw[far] == pytest.approx(14.0)
    assert plan.shed_mw == pytest.approx(20.0 if method == "blocks" else 90 - 180 * np.sqrt(0.19), abs=1e-3)
    assert "cuts off 14 MW" in repr(plan)


@pytest.mark.parametrize("method", CONTINUOUS)
def test_prices_caps_and_protected_loads(method):
    net = px.split_loads(double_circuit(100.0), 4)
    net.load["sheddable"] = [False, True, None, True]
    net.load["shed_cost_eur_per_mw"], net.load["max_shed_percent"] = [0.1, 0.0, 2.0, 3.0], [100, 40, np.nan, 100]
    plan = px.shed_load(net, outage=("line", 0), limits=px.Limits(min_vm_pu=0.9), method=method)
    rest = 90 - 180 * np.sqrt(0.19)
    assert plan.loads.shed_mw.tolist() == pytest.approx([0.0, 10.0, rest, 0.0], abs=1e-3)
    assert plan.cost == pytest.approx(2 * rest, abs=2e-3)
    assert plan.binding[["element", "index", "quantity"]].values.tolist() == [["bus", 1, "min_vm_pu"]]


@pytest.mark.parametrize("method", METHODS)
def test_reactive_and_negative_loads_are_ordinary(method):
    net = double_circuit(70.0)
    reactor, generation, needless = pp.create_loads(net, [1, 1, 0], [0.0, -10.0, 0.0], [30.0, 0.0, 5.0])
    plan = px.shed_load(net, outage=("line", 0), limits=px.Limits(min_vm_pu=0.9), method=method)
    assert plan.shed_mw == pytest.approx(0.0, abs=1e-6)
    assert plan.loads.shed_mvar[reactor] > 10
    assert plan.loads.shed_percent[[generation, needless]].tolist() == [0.0, 0.0]
    assert replay(net, plan).res_bus.vm_pu[1] >= 0.9 - 1e-6


@pytest.mark.parametrize("method", CONTINUOUS)
def test_nominal_and_actual_megawatts_of_an_impedance_load(method):
    net = double_circuit(150.0)
    net.load["const_z_p_percent"] = 100.0
    plan = px.shed_load(net, outage=("line", 0), limits=px.Limits(min_vm_pu=0.9), method=method)
    assert plan.nominal_shed_mw == pytest.approx(150 - 200 * np.sqrt(1 / 0.81 - 1), abs=2e-3)
    assert plan.shed_mw == pytest.approx(plan.nominal_shed_mw / (1 + 0.75**2))


@pytest.mark.parametrize("method", CONTINUOUS)
def test_slack_units_on_one_bus_share_as_in_the_power_flow(method):
    net = double_circuit(60.0)
    net.ext_grid["max_p_mw"] = 100.0
    pp.create_ext_grid(net, 0, max_p_mw=20.0)
    plan = px.shed_load(net, method=method)
    assert plan.shed_mw == pytest.approx(20.0, abs=1e-3)
    assert_holds(net, plan)


def test_screening_loses_neither_feasibility_nor_the_optimum(monkeypatch):
    monkeypatch.setattr(least_shedding, "_BEST_PER_LIMIT", 1)
    net, outage, limits = published_case("T4.3")
    monkeypatch.setattr("pp_ext.studies.shedding.on_network", None)  # no second opinion
    assert px.shed_load(net, outage=outage, limits=limits).shed_mw == pytest.approx(CASES.least_mw["T4.3"], rel=1e-3)


@pytest.mark.peers
def test_labels_base_power_and_json_change_nothing():
    net, outage = strained(4)
    other = pp.from_json_string(pp.to_json(net))
    other.sn_mva = 37.0
    pp.toolbox.reindex_buses(other, {bus: 1000 - bus for bus in other.bus.index})
    ours, theirs = (px.shed_load(each, outage=outage, method="nlp", progress=True).cost for each in (net, other))
    assert ours == pytest.approx(theirs, rel=1e-6) != 0


@pytest.mark.parametrize("method", METHODS)
def test_apply_opens_any_outage_and_may_be_repeated(method):
    net = px.split_loads(double_circuit(120.0), 6)
    plan = px.shed_load(net, outage=[("line", 0), ("load", 2)], limits=px.Limits(min_vm_pu=0.9), method=method)
    plan.apply(net)
    once = element_tables(net)
    plan.apply(net)
    assert_tables_unchanged(net, once)
    assert net.load.in_service.dtype == bool
    assert not net.line.in_service[0] and not net.load.in_service[2]
    assert reference_runpp(net).res_load.p_mw.sum() == pytest.approx(100.0 - plan.shed_mw)


@pytest.mark.parametrize("method", METHODS)
def test_too_little_to_shed_names_what_is_still_violated(method):
    net = px.split_loads(double_circuit(95.0), [90, 5])
    net.load["sheddable"] = [False, True]
    with pytest.raises(px.Infeasible, match="bus 1 needs") as error:
        px.shed_load(net, outage=("line", 0), limits=px.Limits(min_vm_pu=0.9), method=method)
    (row,) = error.value.violations.itertuples()
    assert (row.quantity, row.value) == ("min_vm_pu", pytest.approx(np.sqrt(0.5 + 0.5 * np.sqrt(0.19)), abs=1e-4))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("p_mw", "columns", "arguments", "message"),
    [
        (130.0, {"max_shed_percent": 10.0}, {}, "restores no power-flow solution"),
        (90.0, {"sheddable": False}, {"limits": px.Limits(min_vm_pu=0.9)}, "no load may be shed"),
        (10.0, {}, {"limits": px.Limits(max_vm_pu=0.99)}, "a voltage that a unit holds"),
    ],
)
def test_other_causes_of_infeasibility(p_mw, columns, arguments, message, method):
    net = double_circuit(p_mw)
    net.load = net.load.assign(**columns)
    with pytest.raises(px.Infeasible, match=message) as error:
        px.shed_load(net, outage=("line", 0), method=method, **arguments)
    assert len(error.value.violations)


def test_an_integer_solve_stops_at_its_time_limit_with_a_plan_and_its_gap():
    net, outage, limits = published_case("T4.6")
    plan = px.shed_load(net, outage=outage, limits=limits, method="blocks", time_limit_s=1e-9)
    assert plan.timed_out
    assert plan.gap_percent == pytest.approx(100 * (1 - CASES.least_mw["T4.6"] / plan.shed_mw), abs=0.01)
    assert "at the time limit" in repr(plan)
    assert_holds(net, plan, limits.max_pqvsi)


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({}, {"outage": ("line", 7)}, "no line 7"),
        ({}, {"outage": ("line", 1)}, "line 1 is already open"),
        ({"shed_cost_eur_per_mw": -1.0}, {}, "load.shed_cost_eur_per_mw at index 0"),
        ({"max_shed_percent": 120.0}, {}, "load.max_shed_percent at index 0"),
        ({"sheddable": "no"}, {}, "load.sheddable at index 0"),
        ({}, {"method": "bip"}, "method must be one of"),
        ({}, {"time_limit_s": 0}, "time_limit_s"),
        ({}, {"max_gap_percent": -1}, "max_gap_percent"),
    ],
)
def test_bad_input_is_named(columns, arguments, message):
    net = double_circuit(10.0)
    net.line.loc[1, "in_service"], net.load = False, net.load.assign(**columns)
    with pytest.raises(px.InvalidNet, match=message):
        px.shed_load(net, **arguments)


def test_plots_show_before_and_after():
    plan = px.shed_load(double_circuit(90.0), outage=("line", 0), limits=px.Limits(min_vm_pu=0.9, max_pqvsi=0.95))
    (low, high), (before, after) = (ax.get_lines() for ax in (plan.plot(), plan.plot_pqvsi()))
    assert (low.get_ydata()[0], high.get_ydata()[0]) == pytest.approx((np.sqrt(0.5 + 0.5 * np.sqrt(0.19)), 0.9))
    assert (before.get_ydata()[0], after.get_ydata()[0]) == pytest.approx((0.9, 1.8 * np.sqrt(0.19)), abs=1e-5)


@pytest.mark.peers
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("make", "outage", "min_vm_pu", "max_loading_percent"),
    [
        (pn.mv_oberrhein, None, 0.99, 50.0),
        (pn.create_cigre_network_mv, ("line", 5), 0.95, 80.0),
        (pn.example_multivoltage, None, 0.97, 40.0),
        (pn.case300, ("line", 39), 0.85, None),
    ],
)
def test_public_nets(make, outage, min_vm_pu, max_loading_percent, method):
    net = make()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = min_vm_pu, 1.15
    for name in ("line", "trafo"):
        net[name]["max_loading_percent"] = max_loading_percent or np.nan
    for name in ("gen", "ext_grid"):
        net[name] = net[name].drop(columns=net[name].filter(regex="^m(in|ax)_"))
    plan = px.shed_load(net, outage=outage, method=method)
    assert plan.shed_mw > 0
    assert_holds(net, plan)
