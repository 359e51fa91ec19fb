"""Non-convex costs and prohibited zones, by the default method."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.toolbox import reindex_buses, reindex_elements

import pp_ext as px
from pp_ext.adapter.costs import read_costs
from pp_ext.adapter.zones import read_zones
from pp_ext.optimize.costs import Valves
from pp_ext.optimize.pieces import Arcs, Pieces
from pp_ext.studies.dispatch import dispatchable_grid
from tests.oracles import assert_tables_unchanged, element_tables, finite_differences, reference_runpp
from tests.random_nets import add_line, empty_net
from tests.valve_nets import (
    ZONES,
    case118_valve,
    enumerated_cost,
    rough_net,
    set_zones,
    solved_cost,
    verified,
    with_valve_points,
)

PUBLISHED = pd.read_csv(Path(__file__).parent / "data" / "nonconvex_dispatches.csv", comment="#")


@pytest.fixture
def ww6():
    return px.networks.ww6_valve()


@pytest.fixture
def ieee30():
    return px.networks.ieee30_pwl()


def two_units(load_mw=50.0):
    """A slack at 10 per MW and a gen with no cost yet, on a line without losses."""
    net = empty_net()
    near, far = pp.create_buses(net, 2, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    add_line(net, near, far, r_ohm_per_km=0.0)
    pp.create_ext_grid(net, near, min_p_mw=0.0, max_p_mw=100.0)
    pp.create_gen(net, far, 0.0, min_p_mw=0.0, max_p_mw=100.0, controllable=True, index=7)
    pp.create_load(net, far, load_mw)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    return net


@pytest.mark.parametrize("row", PUBLISHED.to_dict("records"), ids=lambda row: f"{row['grid']}-{row['method']}")
def test_published_dispatches_have_their_published_costs(row):
    net = getattr(px.networks, row["grid"])()
    net.gen["p_mw"] = [row.get(f"p{bus}_mw", 0.0) for bus in net.gen.bus]
    for table in (net.gen, net.ext_grid):
        table["vm_pu"] = [row[f"v{bus}_pu"] for bus in table.bus]
    ends = zip(net.trafo.hv_bus, net.trafo.lv_bus, strict=True)
    net.trafo["tap_pos"] = [(row[f"t{hv}_{lv}_pu"] - 1) / 0.025 for hv, lv in ends]
    for table in (net.gen, net.ext_grid, net.trafo):
        table["controllable"] = False
    assert px.runopp(net, limits=px.Limits(ignore="voltage")).cost == pytest.approx(row["cost"], abs=0.01)
    assert solved_cost(reference_runpp(net)) == pytest.approx(row["cost"], abs=0.01)


@pytest.mark.filterwarnings("error::pp_ext.NetWarning")
@pytest.mark.parametrize(("grid", "cost"), [("ww6_valve", 3116.39), ("ieee30_pwl", 1241.94)])
def test_auto_reaches_the_best_published_cost_without_chance(grid, cost):
    net = getattr(px.networks, grid)()
    before, opf = element_tables(net), px.runopp(net)
    assert verified(net, opf) == pytest.approx(cost, abs=0.01)
    assert net.res_cost == opf.cost == px.runopp(net, seed=5).cost
    assert not opf.is_convex
    assert "no proven global optimum" in str(opf)
    assert_tables_unchanged(net, before)


def test_whole_tap_steps(ieee30):
    opf = px.runopp(ieee30, discrete_steps=True)
    assert verified(ieee30, opf) <= 1241.96
    opf.apply(ieee30)
    assert ieee30.trafo.tap_pos.tolist() == [2, -2, 0, -1]


@settings(max_examples=2)
@given(st.integers(0, 10_000))
def test_auto_equals_enumeration(seed):
    net = rough_net(seed)
    assert verified(net, px.runopp(net)) <= enumerated_cost(net) + 0.01


@pytest.mark.peers
@pytest.mark.parametrize("seed", range(12))
def test_auto_equals_enumeration_on_more_nets(seed):
    net = rough_net(seed)
    assert verified(net, px.runopp(net)) <= enumerated_cost(net) + 0.01


@pytest.mark.peers
def test_auto_beats_the_other_methods_on_54_units():
    net = case118_valve()
    others = px.opf_trials(net, methods=("ipm", "ga+sqp"), trials=3, seed=0)
    assert verified(net, px.runopp(net)) <= verified(net, others.best)


@pytest.mark.parametrize(("load_mw", "output_mw", "cost"), [(50, 0, 500), (90, 90, 740)])
def test_a_falling_slope_pays_only_at_high_output(load_mw, output_mw, cost):
    net = two_units(load_mw)
    pp.create_pwl_cost(net, 7, "gen", [[0, 40, 16], [40, 100, 2]])
    assert px.runopp(net).cost == pytest.approx(cost, abs=1e-3)
    assert net.res_gen.p_mw[7] == pytest.approx(output_mw, abs=1e-3)


def test_a_concave_polynomial_is_searched_too():
    net = two_units(90.0)
    pp.create_poly_cost(net, 7, "gen", 18.0, cp2_eur_per_mw2=-0.09)
    assert px.runopp(net).cost == pytest.approx(18 * 90 - 0.09 * 90**2, abs=1e-3)


def test_a_reactive_curve_need_not_be_convex():
    net = two_units()
    net.gen[["min_q_mvar", "max_q_mvar"]] = -20.0, 20.0
    pp.create_pwl_cost(net, 7, "gen", [[-20, -10, 1], [-10, 0, -1], [0, 10, 2], [10, 20, -4]], power_type="q")
    assert px.runopp(net).cost == pytest.approx(-40, abs=1e-3)
    assert net.res_gen.q_mvar[7] == pytest.approx(20, abs=1e-3)


@pytest.mark.parametrize(("zones", "output_mw"), [([[20, 35]], 35), ([[27, 45]], 27), ([[28, 45], [10, 29]], 45)])
def test_a_unit_moves_to_the_cheaper_edge_of_its_zone(zones, output_mw):
    net = set_zones(two_units(), "gen", 7, zones)
    pp.create_poly_cost(net, 7, "gen", 4.0, cp2_eur_per_mw2=0.1)  # cheapest at 30 MW
    opf = px.runopp(net)
    assert net.res_gen.p_mw[7] == pytest.approx(output_mw, abs=1e-4)
    assert opf.binding.query("quantity == @ZONES")[["index", "limit"]].to_numpy().tolist() == [[7, output_mw]]
    assert px.runopp(net, limits=px.Limits(ignore="gen_p")).dispatch.p_mw["gen", 7] == pytest.approx(30, abs=1e-2)


@pytest.mark.parametrize(("zone", "output_mw"), [([0, 70], 0), ([0, 45], 45), ([-5, 70], 70), ([20, 120], 20)])
def test_a_zone_may_reach_a_limit(zone, output_mw):
    net = set_zones(two_units(80.0), "gen", 7, [zone])
    pp.create_poly_cost(net, 7, "gen", 4.0, cp2_eur_per_mw2=0.1)
    assert px.runopp(net).dispatch.p_mw["gen", 7] == pytest.approx(output_mw, abs=1e-3)


def test_a_load_has_zones_and_valve_points_in_its_own_sign():
    net = two_units()
    net.gen["in_service"] = False
    load = pp.create_load(net, 1, 0.0, controllable=True, min_p_mw=3.0, max_p_mw=40.0, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_poly_cost(net, load, "load", -11.0, valve_eur=50.0, valve_rad_per_mw=np.pi / 10)
    px.runopp(net)
    assert net.res_load.p_mw[load] == pytest.approx(33, abs=1e-3)
    px.runopp(set_zones(net, "load", load, [[30, 36]]))
    assert net.res_load.p_mw[load] == pytest.approx(23, abs=1e-3)


def test_a_slack_without_limits_may_have_valve_points(ww6):
    ww6.ext_grid["max_p_mw"] = np.nan
    assert px.runopp(ww6).cost == pytest.approx(3116.39, abs=0.01)


def test_json_reindexing_and_the_base_change_no_answer(ww6):
    set_zones(set_zones(ww6, "gen", 0, [[70, 80]]), "ext_grid", 0, [[85, 100], [120, 125]])
    cost = verified(ww6, px.runopp(ww6))
    assert cost > 3117
    net = pp.from_json_string(pp.to_json(ww6))
    reindex_buses(net, {bus: 100 - bus for bus in net.bus.index})
    reindex_elements(net, "gen", lookup={0: 9, 1: 4})
    net.sn_mva = 1.0
    assert px.runopp(net).cost == pytest.approx(cost, abs=0.005)


def test_zones_may_be_text_as_in_a_spreadsheet(ww6):
    expected = px.runopp(set_zones(copy.deepcopy(ww6), "gen", 0, [[70, 80]])).cost
    ww6.gen[ZONES] = ["[[70, 80]]", ""]
    assert px.runopp(ww6).cost == expected


def test_shadow_prices_are_those_of_the_true_cost(ww6):
    opf = px.runopp(ww6)
    price = opf.binding.query("quantity == 'max_vm_pu'").shadow_price.iloc[0]
    ww6.bus["max_vm_pu"] += 1e-3
    assert opf.cost - px.runopp(ww6).cost == pytest.approx(1e-3 * price, rel=0.02)


@pytest.mark.parametrize("method", ["auto", "sqp"])
@pytest.mark.filterwarnings("ignore:the cost of")
def test_faults_and_outages_are_held(method):
    net = with_valve_points(px.networks.wscc9(), 0)
    fault, outages = px.Fault(bus=4, clearing_time_s=0.4, trip=("line", 9)), [("line", 5)]
    net.bus["min_vm_pu"] = 1.04
    opf = px.runopp(net, method=method, faults=[fault], outages=outages)
    assert verified(net, opf) > opf.plain_cost == pytest.approx(px.runopp(net, method=method).cost)
    opf.apply(net)
    assert px.simulate_fault(net, fault).max_angle_degree <= 100 < opf.plain_swings[0].max_angle_degree
    net.line.loc[5, "in_service"] = False
    assert reference_runpp(net).res_bus.vm_pu.min() > 1.04 - 1e-5


def test_arc_derivatives():
    terms = Valves(np.arange(3), np.array([2.0, -3.0, 1.0]), np.array([4.0, 5.0, 6.0]), np.full(3, 0.1))
    arcs, x = Arcs(np.arange(3), terms, np.full(3, 0.2), np.full(3, 0.6)), np.array([0.1, 0.4, 0.9])
    for order in (0, 1):
        expected = np.diag(finite_differences(lambda at, order=order: arcs.evaluate(at)[order], x))
        np.testing.assert_allclose(arcs.evaluate(x)[order + 1], expected, atol=1e-6)


@cache
def rough_pieces(seed):
    net = rough_net(seed)
    grid, controls = dispatchable_grid(net, None)
    return Pieces(grid, controls, read_costs(net, grid), read_zones(net, grid, controls.p))


@given(st.integers(0, 10_000), st.floats(0, 1), st.floats(-5000, 5000))
def test_a_hold_is_exact_at_its_point_and_never_understates(seed, share, price):
    pieces = rough_pieces(seed % 3)
    for unit in pieces.rough:
        at = unit.samples[round(share * (len(unit.samples) - 1))]
        hold, power = unit.hold(at, price, 2 * pieces.steepest), np.append(at, unit.samples)
        arcs = Arcs(hold.arcs.injection, hold.arcs, hold.low, hold.high).evaluate(power[:, None])[0].sum(axis=1)
        excess = unit.smooth(power)[0] + hold.curve.at(power) + arcs - unit.cost(power)
        assert hold.curve.is_convex
        assert excess[0] == pytest.approx(0, abs=1e-6)
        assert excess.min() > -1e-6


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[20, 70, 5], [60, 150, 1]], "overlap from 70 to 60"),
        ([[20, 60, 5], [61, 150, 1]], "leave a gap from 60 to 61"),
        ([[60, 150, 1], [20, 60, 5]], "rising order"),
        ([[60, 20, 5], [60, 150, 1]], "rising order"),
        ([[20, 60, 5], [60, 140, 1]], "from 20 to 140 MW, and does not cover the range of gen 2, from 20 to 150 MW"),
        ([[30, 60, 5], [60, 150, 1]], "does not cover"),
        ([[20, 150]], r"list of \[from, to, slope\]"),
    ],
)
def test_a_bad_curve_names_its_row(ieee30, points, message):
    ieee30.pwl_cost.index = [12]
    ieee30.pwl_cost.at[12, "points"] = points
    with pytest.raises(px.InvalidNet, match=f"net.pwl_cost.points at index 12: .*{message}"):
        px.runopp(ieee30)


def test_a_short_convex_curve_goes_on_straight_with_a_warning():
    net = two_units()
    pp.create_pwl_cost(net, 7, "gen", [[0, 10, 1], [10, 20, 2]], index=3)
    with pytest.warns(px.NetWarning, match="net.pwl_cost.points at index 3: .* does not cover"):
        assert px.runopp(net).cost == pytest.approx(10 + 2 * 40, abs=1e-3)


@pytest.mark.parametrize("gap_mw", [1e-9, 1e-3, -1e-3, 0.01])
def test_gaps_of_rounding_size_are_accepted(ieee30, gap_mw):
    ieee30.pwl_cost.points[0][1][0] += gap_mw
    ieee30.pwl_cost.points[0][-1][1] -= gap_mw
    assert px.runopp(ieee30).cost == pytest.approx(1241.94, abs=0.01)


@pytest.mark.parametrize(
    ("zones", "message"),
    [
        ([[0, 200]], "leave no output"),
        ([[45, 180]], "leave no output"),
        ([[40, 100], [90, 190]], "leave no output"),
        ([[80, 70]], "from a lower to a higher"),
        ([[70, np.nan]], "must be a list"),
        ([[70, 80, 90]], "must be a list"),
        ("70 to 80", "must be a list"),
        (70.0, "must be a list"),
    ],
)
def test_bad_zones_name_their_row(ww6, zones, message):
    with pytest.raises(px.InvalidNet, match=f"net.gen.{ZONES} at index 1: .*{message}"):
        px.runopp(set_zones(ww6, "gen", 1, zones))


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("poly_cost", "valve_rad_per_mw", np.nan),
        ("poly_cost", "valve_rad_per_mw", 1e3),
        ("poly_cost", "valve_eur", np.inf),
        ("gen", "min_p_mw", np.nan),
    ],
)
def test_a_bad_valve_term_names_its_row(ww6, table, column, value):
    ww6[table].loc[1, column] = value
    with pytest.raises(px.InvalidNet, match=f"net.{table}.{column} at index 1"):
        px.runopp(ww6)


def test_zones_that_cannot_meet_the_load_are_named():
    net = set_zones(set_zones(two_units(), "gen", 7, [[10, 90]]), "ext_grid", 0, [[10, 90]])
    with pytest.raises(px.Infeasible, match="prohibited zones") as caught:
        px.runopp(net)
    assert set(caught.value.violations.quantity) == {ZONES}


def test_a_unit_that_may_not_move_stays_in_its_zone_with_a_warning(ww6):
    ww6.gen.loc[0, "controllable"] = False
    with pytest.warns(px.NetWarning, match="gen 0 is not controllable, and stays inside a prohibited zone"):
        px.runopp(set_zones(ww6, "gen", 0, [[40, 60]]))
    assert ww6.res_gen.p_mw[0] == pytest.approx(50)


def test_the_plot_marks_the_dispatch_on_each_curve(ww6):
    opf = px.runopp(set_zones(ww6, "gen", 0, [[70, 80]]))
    ax = opf.plot()
    marks = np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == "o"])
    np.testing.assert_allclose(marks[:, 0], opf.dispatch.p_mw)
    assert marks[:, 1].sum() == pytest.approx(opf.cost)
    assert "prohibited zone" in ax.get_legend_handles_labels()[1]
    assert opf.plot_costs(units=[("gen", 1)]).get_legend_handles_labels()[1] == ["gen 1", "dispatch"]
    with pytest.raises(px.InvalidArgument, match=r"\('gen', 5\)"):
        opf.plot_costs(units=[("gen", 5)])
