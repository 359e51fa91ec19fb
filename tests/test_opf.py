import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.toolbox import reindex_buses

import pp_ext as px
from tests import pglib
from tests.oracles import assert_tables_unchanged, broken_limits, element_tables, reference_runpp, replay
from tests.random_nets import add_line, empty_net, menagerie, meshed_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_ext.errors.NetWarning")
methods = pytest.mark.parametrize("method", ["lp", "ipm"])
seeds = st.integers(0, 10**6)


def solve_and_replay(net, **options):
    """The result, after checking that pandapower finds the same state at its set-points, within the limits."""
    before = element_tables(net)
    opf = px.runopp(net, **options)
    assert_tables_unchanged(net, before)
    assert net.OPF_converged and not net.converged and net.res_cost == opf.cost
    replayed = replay(net, opf)
    np.testing.assert_allclose(net.res_bus.vm_pu, replayed.res_bus.vm_pu, atol=1e-6)
    np.testing.assert_allclose(net.res_ext_grid.p_mw, replayed.res_ext_grid.p_mw, atol=1e-3)
    np.testing.assert_allclose(net.res_line.p_from_mw, replayed.res_line.p_from_mw, atol=1e-3)
    assert broken_limits(net) == []
    return opf


def pandapower_optimum(net):
    net = copy.deepcopy(net)
    pp.runopp(net, PDIPM_COSTTOL=1e-10, PDIPM_COMPTOL=1e-9)
    return net


def copper_plate(load_mw=100.0):
    """Two buses with no losses between them, so that the optimum has a closed form."""
    net = empty_net()
    pp.create_buses(net, 2, 110.0, min_vm_pu=0.95, max_vm_pu=1.05)
    add_line(net, 0, 1, r_ohm_per_km=0.0, c_nf_per_km=0.0)
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=200.0, controllable=True)
    pp.create_load(net, 1, load_mw)
    pp.create_poly_cost(net, 0, "ext_grid", 20.0)
    return net


@methods
@pytest.mark.parametrize(
    ("grid", "cost", "digits"), [("wscc9", 5296.69, 2), ("ne39", 41117.7, 1), ("ieee30_wheeling", 723.37, 2)]
)
def test_published_costs(method, grid, cost, digits):
    opf = solve_and_replay(getattr(px.networks, grid)(), method=method)
    assert (round(opf.cost, digits), opf.method) == (cost, method)


@settings(max_examples=8)
@given(seeds)
def test_random_nets_agree_with_pandapower(seed):
    net = meshed_net(seed)
    net.sn_mva, net.ext_grid["controllable"] = 100.0, bool(seed % 2)
    net.line["max_loading_percent"] = 45.0
    expected = pandapower_optimum(net)
    for method in ("lp", "ipm"):
        assert solve_and_replay(net, method=method).cost == pytest.approx(expected.res_cost, rel=1e-5)
    np.testing.assert_allclose(net.res_bus.lam_p, expected.res_bus.lam_p, rtol=1e-3)
    for name in ("res_bus", "res_gen", "res_ext_grid", "res_line", "res_load"):
        assert net[name].columns.equals(expected[name].columns) and net[name].index.equals(expected[name].index)


@settings(max_examples=8)
@given(seeds)
def test_every_kind_of_control_replays(seed):
    net = menagerie(seed)
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.9, 1.1]
    net.gen["controllable"] = True
    limits = ["controllable", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
    net.sgen[limits], net.storage[limits] = [True, 0.0, 5.0, -1.0, 1.0], [True, -2.0, 3.0, -1.0, 1.0]
    net.ext_grid[limits[1:]] = [0.0, 200.0, -100.0, 100.0]
    net.load.loc[0, limits] = [True, 1.0, 9.0, 0.0, 2.0]
    net.trafo["controllable"] = net.shunt["controllable"] = True
    pp.create_poly_cost(net, 0, "load", -40.0)
    pp.create_poly_cost(net, 0, "dcline", 0.1)
    pp.create_pwl_cost(net, 0, "storage", [[-2, 0, -30], [0, 3, -10]])
    costs = [solve_and_replay(net, method=method).cost for method in ("lp", "ipm")]
    assert costs[0] == pytest.approx(costs[1], rel=1e-4, abs=0.01)


@methods
@pytest.mark.parametrize(
    ("price", "p_mw", "cost"),
    [
        (lambda net: pp.create_poly_cost(net, 0, "gen", 10.0, 7.0, cp2_eur_per_mw2=0.1), 50.0, 1757.0),
        (lambda net: pp.create_poly_cost(net, 0, "gen", 8.0, cp3_eur_per_mw3=0.01), 20.0, 1840.0),
        (lambda net: pp.create_pwl_cost(net, 0, "gen", [[0, 30, 5], [30, 70, 15], [70, 200, 25]]), 70.0, 1350.0),
        (lambda net: pp.create_pwl_cost(net, 0, "gen", [[10, 30, 5], [30, 200, 25]], offset_eur=9.0), 30.0, 1559.0),
    ],
)
def test_costs_in_closed_form(method, price, p_mw, cost):
    net = copper_plate()
    price(net)
    assert solve_and_replay(net, method=method).cost == pytest.approx(cost, abs=0.01)
    assert net.res_gen.p_mw[0] == pytest.approx(p_mw, abs=0.2)
    assert net.res_bus.lam_p.tolist() == pytest.approx([20.0, 20.0], rel=0.01)


@methods
def test_costs_of_loads_and_of_reactive_power(method):
    net = copper_plate(0.0)
    net.gen["in_service"] = False
    box = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 50.0, "min_q_mvar": -10.0, "max_q_mvar": 10.0}
    elastic, stepped = pp.create_load(net, 1, 1.0, **box), pp.create_load(net, 1, 1.0, scaling=0.5, **box)
    pp.create_poly_cost(net, 0, "gen", -1000.0)
    pp.create_poly_cost(net, elastic, "load", -30.0, cp2_eur_per_mw2=0.5, cq1_eur_per_mvar=-4.0, cq2_eur_per_mvar2=1.0)
    pp.create_pwl_cost(net, stepped, "load", [[0, 15, -40], [15, 50, -5]])
    pp.create_pwl_cost(net, stepped, "load", [[-10, 3, -1], [3, 10, 2]], power_type="q")
    assert solve_and_replay(net, method=method).cost == pytest.approx(-50 - 4 - 300 - 3, abs=0.01)
    np.testing.assert_allclose(net.res_load.loc[[elastic, stepped]], [[10, 2], [15, 3]], atol=0.1)


@methods
def test_a_load_can_keep_its_power_factor(method):
    net = copper_plate()
    pp.create_load(net, 1, 1.0, controllable=True, min_p_mw=0.0, max_p_mw=30.0, q_per_p=0.4)
    pp.create_poly_cost(net, 1, "load", -50.0)
    pp.create_poly_cost(net, 0, "gen", 30.0)
    solve_and_replay(net, method=method)
    assert net.res_load.loc[1].tolist() == pytest.approx([30.0, 12.0], abs=1e-3)


@methods
@pytest.mark.parametrize(
    ("table", "column", "limit", "wider"),
    [
        ("line", "max_s_mva", 60.0, 0.1),
        ("line", "max_loading_percent", 40.0, 0.1),
        ("line", "max_angle_diff_degree", 1.0, 0.002),
        ("ext_grid", "max_p_mw", 55.0, 0.1),
        ("gen", "min_p_mw", 25.0, -0.1),
    ],
)
def test_a_binding_limit_is_named_with_its_price(method, table, column, limit, wider):
    net = copper_plate()
    pp.create_poly_cost(net, 0, "gen", 30.0)
    net[table][column] = limit
    opf = solve_and_replay(net, method=method)
    row = opf.binding.set_index(["element", "index", "quantity"]).loc[table, 0, column]
    assert [row["value"], row["limit"]] == pytest.approx([limit, limit], rel=1e-4)
    net[table][column] = limit + wider
    assert row["shadow_price"] == pytest.approx((opf.cost - px.runopp(net).cost) / abs(wider), rel=5e-3)


def test_prices_of_voltage_and_at_buses_are_derivatives_of_the_cost():
    net = px.networks.wscc9()
    opf, lam = px.runopp(net), net.res_bus.loc[net.load.bus[0], ["lam_p", "lam_q"]]
    row = opf.binding.iloc[0]
    changes = [("load", 0, "p_mw", 0.1, lam["lam_p"]), ("load", 0, "q_mvar", 0.1, lam["lam_q"])]
    for table, index, column, step, price in [
        *changes,
        ("bus", row["index"], row["quantity"], 2e-4, -row["shadow_price"]),
    ]:
        costs = []
        for sign in (1, -1):
            changed = copy.deepcopy(net)
            changed[table].loc[index, column] += sign * step
            costs.append(px.runopp(changed).cost)
        assert (costs[0] - costs[1]) / (2 * step) == pytest.approx(price, rel=5e-3)


@methods
def test_impedance_loads_cost_what_shunts_cost(method):
    net, twin = meshed_net(2), meshed_net(2)
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    for load in twin.load.itertuples():
        pp.create_shunt(twin, load.bus, load.q_mvar, load.p_mw)
    twin.load["in_service"] = False
    assert px.runopp(net, method=method).cost == pytest.approx(pandapower_optimum(twin).res_cost, rel=1e-5)
    assert net.res_bus.vm_pu.min() == pytest.approx(0.92, abs=1e-4)


def tapped_feeder(**tap):
    net = empty_net()
    pp.create_buses(net, 3, [110.0, 20.0, 20.0], min_vm_pu=0.9, max_vm_pu=1.06)
    pp.create_ext_grid(net, 0)
    positions = {
        "tap_neutral": 0,
        "tap_min": -6,
        "tap_max": 6,
        "tap_pos": 0,
        "tap_step_percent": 1.7,
        "controllable": True,
    }
    pp.create_transformer_from_parameters(
        net, 0, 1, 40, 110, 20, 0.4, 12, 10, 0.1, tap_changer_type="Ratio", **positions | tap
    )
    add_line(net, 1, 2, 5.0)
    pp.create_load(net, 2, 15.0, 5.0)
    pp.create_shunt(net, 2, -1.5, step=0, max_step=5, controllable=True)
    return net


@methods
@pytest.mark.parametrize("side", ["hv", "lv"])
def test_taps_and_shunts_against_enumeration(method, side):
    net = tapped_feeder(tap_side=side)
    continuous, discrete = (solve_and_replay(net, method=method, discrete_steps=whole) for whole in (False, True))
    discrete.apply(net)
    tap, step = float(net.trafo.tap_pos[0]), float(net.shunt.step[0])
    assert tap == round(tap) != 0 and step == round(step) != 0
    neighbours = []
    for net.trafo["tap_pos"], net.shunt["step"] in [(tap + i, step + j) for i in (-1, 0, 1) for j in (-1, 0, 1)]:
        solved = reference_runpp(net)
        neighbours += [] if broken_limits(solved) else [solved.res_ext_grid.p_mw[0]]
    assert continuous.cost <= min(neighbours) + 1e-5
    assert min(neighbours) - 1e-5 <= discrete.cost <= min(neighbours) * 1.0005


@methods
def test_a_phase_shifter_relieves_a_line(method):
    net = copper_plate()
    pp.create_poly_cost(net, 0, "gen", 30.0)
    net.line["max_s_mva"] = 30.0
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -10, "tap_max": 10, "tap_pos": 0, "tap_step_degree": 1.0}
    pp.create_transformer_from_parameters(net, 0, 1, 200, 110, 110, 0, 12, 0, 0, tap_changer_type="Ideal", **tap)
    assert px.runopp(net).cost > 2400
    net.trafo["controllable"] = True
    assert solve_and_replay(net, method=method).cost == pytest.approx(2000.0, abs=0.01)


def test_limits_override_and_ignore():
    net = px.networks.wscc9()
    plain = px.runopp(net).cost
    tight = px.runopp(net, limits=px.Limits(min_vm_pu=1.0, max_vm_pu=1.04, max_loading_percent=45))
    assert tight.cost > plain and net.res_bus.vm_pu.between(1.0 - 1e-6, 1.04 + 1e-6).all()
    assert tight.binding.query("quantity == 'max_s_mva'")["limit"].tolist() == [pytest.approx(112.5)]
    net.gen["max_p_mw"], net.line["max_s_mva"] = 50.0, 1.0
    assert px.runopp(net, limits=px.Limits(ignore=("gen_p", "branch"))).cost == pytest.approx(plain)


def test_the_tighter_limit_of_fused_buses_holds():
    net = px.networks.wscc9()
    twin = pp.create_bus(net, net.bus.vn_kv[8], max_vm_pu=1.01)
    pp.create_switch(net, 8, twin, "b")
    assert solve_and_replay(net).binding.loc[0, ["index", "quantity"]].tolist() == [twin, "max_vm_pu"]


def test_indices_base_and_json_change_nothing():
    net = meshed_net(7)
    expected = px.runopp(net).cost
    net.sn_mva = 1234.0
    reindex_buses(net, dict(zip(net.bus.index, 1000 - 3 * net.bus.index, strict=True)))
    assert px.runopp(pp.from_json_string(pp.to_json(net))).cost == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("init", ["flat", "pf", "results"])
def test_a_call_written_for_pandapower(init, capsys):
    net = pn.case9()
    px.runopp(net, init=init, calculate_voltage_angles=True, verbose=True, delta=1e-8, suppress_warnings=True)
    assert net.res_cost == pytest.approx(5311.91, abs=0.01)
    assert "violation" in capsys.readouterr().out


@methods
def test_running_out_of_iterations_is_not_infeasibility(method):
    net = px.networks.ne39()
    with pytest.raises(px.NotConverged, match="stopped after") as caught:
        px.runopp(net, method=method, max_iterations=2)
    assert isinstance(caught.value, pp.OPFNotConverged) and not isinstance(caught.value, px.Infeasible)


@pytest.mark.parametrize(
    ("table", "changes", "column"),
    [
        ("gen", {"min_p_mw": 500.0}, "min_p_mw"),
        ("ext_grid", {"min_q_mvar": 500.0}, "min_q_mvar"),
        ("bus", {"min_vm_pu": 1.2}, "min_vm_pu"),
        ("line", {"max_s_mva": -1.0}, "max_s_mva"),
        ("trafo", {"controllable": True, "tap_pos": np.nan}, "tap_pos"),
        ("poly_cost", {"et": "line"}, "et"),
    ],
)
def test_bad_data_is_named_and_leaves_no_stale_result(table, changes, column):
    net = px.networks.wscc9()
    px.runopp(net)
    index = net[table].index[0]
    net[table].loc[index, list(changes)] = list(changes.values())
    with pytest.raises(px.InvalidNet) as caught:
        px.runopp(net)
    assert (caught.value.table, caught.value.column, caught.value.index) == (table, column, index)
    assert not net.OPF_converged and "res_cost" not in net and net.res_bus.isna().all(axis=None)


@pytest.mark.parametrize(
    "call",
    [
        lambda net: px.runopp(net, method="simplex"),
        lambda net: px.runopp(net, limits={"max_vm_pu": 1.1}),
        lambda net: px.Limits(min_vm_pu=1.1, max_vm_pu=1.0),
        lambda net: px.Limits(ignore=["volts"]),
        lambda net: px.Limits(max_pqvsi=np.nan),
        lambda net: px.runopp(net).apply(empty_net()),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(px.InvalidArgument):
        call(px.networks.wscc9())


@pytest.mark.peers
@pytest.mark.parametrize(("method", "most_buses", "count"), [("lp", 300, 54), ("auto", 3375, 123)])
def test_pglib(method, most_buses, count):
    cases = pglib.cases(most_buses)
    assert len(cases) == count
    for case in cases:
        net = px.read_matpower(case.path)
        opf = px.runopp(net, method=method)
        assert opf.cost == pytest.approx(case.baseline, rel=1e-4), case.name
        if case.buses <= 300:
            # Started from our voltages: on the stressed cases pandapower's own start finds another solution or none.
            replayed = replay(net, opf, init="results")
            np.testing.assert_allclose(replayed.res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-6, err_msg=case.name)
            np.testing.assert_allclose(replayed.res_ext_grid.p_mw, net.res_ext_grid.p_mw, atol=1e-3, err_msg=case.name)
        # pandapower's flows leave out a transformer's charging, which its MVA limit counts.
        charged = net.trafo.index[net.trafo.filter(like="charging").any(axis=1)]
        assert set(broken_limits(net, 1e-6)) <= {("trafo", index, "max_s_mva") for index in charged}, case.name
