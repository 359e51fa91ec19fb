import copy
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import permutations
from multiprocessing import get_context

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import pp_ext as px
from pp_ext.optimize.outline import Edge, area, depth_inside, trace
from pp_ext.physics.host import side_by_side
from pp_ext.physics.transfer import Solution
from pp_ext.physics.transfer_slopes import slopes
from pp_ext.studies import region_outline
from pp_ext.studies.transfer_setup import transfer_setup
from tests.oracles import assert_tables_unchanged, broken_limits, element_tables, finite_differences, reference_runpp
from tests.random_nets import menagerie, meshed_net
from tests.transfer_oracles import areas, reference_table

VARIANTS = {
    "proportional": {"sharing": "proportional"},
    "headroom": {},
    "free": {"sharing": "free"},
    "ref_free": {"sharing": "free", "free_reference": True},
    "outermost": {"boundary": "outermost"},
}
RAY_ENDS = dict(list(reference_table("region_ray_ends").groupby(["network", "source_area", "sink_area", "variant"])))
WIDE_BAND = px.Limits(min_vm_pu=0.85, max_vm_pu=1.15)


def slow_unless(is_quick, *values):
    return pytest.param(*values, marks=() if is_quick else pytest.mark.peers)


@cache
def bundled(network, source, sink, variant="headroom"):
    net = getattr(px.networks, network)()
    return net, px.feasible_region(net, *areas(net, source, sink), **VARIANTS[variant])


def corners(region):
    return region.boundary.p_mw.to_numpy() + 1j * region.boundary.q_mvar.to_numpy()


def at_point(net, region, point, outage=None):
    net = copy.deepcopy(net)
    region.apply(net, point)
    if outage:
        net[outage[0]].loc[outage[1], "in_service"] = False
    return reference_runpp(net)


def assert_on_a_limit_in_pandapower(net, region, sink, points):
    base, solved = reference_runpp(net), copy.deepcopy(net)
    for point, row in region.boundary.loc[points].iterrows():
        region.apply(solved, point)
        pp.runpp(solved, lightsim2grid=False)
        assert not broken_limits(solved)
        drawn = solved.res_load[solved.load.bus.isin(sink)].sum()
        assert (drawn.p_mw, drawn.q_mvar) == pytest.approx((row.p_mw, row.q_mvar), abs=1e-6)
        for table in ("gen", "ext_grid"):
            expected = base[f"res_{table}"].p_mw.copy()
            if table in region.dispatch_mw:
                expected.update(region.dispatch_mw[table].loc[point])
            np.testing.assert_allclose(solved[f"res_{table}"].p_mw, expected, atol=1e-3)
        if row.element == "sink":
            assert row.p_mw < 1e-3
        else:  # a tolerance below zero lists the limits that are reached
            assert (row.element, row["index"], row.quantity) in broken_limits(solved, tolerance=-1e-4)


def test_two_bus_equals_its_closed_form():
    # P = V sin(angle) and Q = V cos(angle) - V^2, up to the nose at 2 V cos(angle) = 1.
    exact = quad(lambda v: v * (np.sqrt(4 * v * v - 1) - np.arccos(0.5 / v)), 0.95, 1.05)[0]
    region = bundled("two_bus", 1, 2)[1]
    assert region.area_mva2 == pytest.approx(exact, rel=0.002)
    assert region.base_p_mw + region.margin_mw == pytest.approx(0.296637, abs=1e-6)
    assert region.boundary.p_mw.max() == pytest.approx(0.9233, abs=1e-3)
    edge = region.boundary.groupby("quantity")
    for quantity, v in (("min_vm_pu", 0.95), ("max_vm_pu", 1.05)):
        arc = edge.get_group(quantity)
        np.testing.assert_allclose(np.hypot(arc.p_mw, arc.q_mvar + v * v), v, atol=1e-5)
    nose = edge.get_group("voltage_collapse")
    np.testing.assert_allclose(nose.q_mvar, 0.25 - nose.p_mw**2, atol=1e-5)


def test_two_bus_loads_are_classed_as_the_closed_form_has_them():
    region = bundled("two_bus", 1, 2)[1]
    p, q = np.random.default_rng(0).uniform((0, -0.8), (1, 0.3), (400, 2)).T
    with np.errstate(invalid="ignore"):
        v = np.sqrt(0.5 - q + np.sqrt(0.25 - q - p * p))
    expected = np.where(np.isnan(v), "unsolvable", np.where((v >= 0.95) & (v <= 1.05), "feasible", "infeasible"))
    assert region.classify(p, q).tolist() == expected.tolist()
    assert region.contains(p, q).tolist() == (expected == "feasible").tolist()
    assert region.contains(0.2, 0) is True
    assert region.classify(-0.1, 0) == "infeasible"


def test_two_bus_band_beyond_the_nose():
    net = px.networks.two_bus()
    net.load[["p_mw", "q_mvar"]] = 0.8, -1.5
    region = px.feasible_region(net, 1, 2, beyond_nose=True)
    p, q = np.meshgrid(np.arange(0.0005, 1.1, 0.001), np.arange(-2.2005, 0.1, 0.001))
    with np.errstate(invalid="ignore"):
        squares = 0.5 - q + np.array([1, -1])[:, None, None] * np.sqrt(0.25 - q - p * p)
    holds = ((squares >= 0.95**2) & (squares <= 1.05**2) & (1 - squares - q <= 2)).any(axis=0)
    assert region.area_mva2 == pytest.approx(holds.sum() * 1e-6, rel=0.002)
    assert (region.boundary.p_mw.max(), region.boundary.q_mvar.min()) == pytest.approx((1.05, -2.1025), abs=1e-4)
    assert region.classify(0.8, -1.5) == "feasible"
    assert bundled("two_bus", 1, 2)[1].classify(0.8, -1.5) == "infeasible"
    end = (0.8 - 1.5j) * (1 + region.margin_mw / 0.8)
    assert abs(end + 1.05**2 * 1j) == pytest.approx(1.05, abs=1e-3)


def test_two_bus_boundaries_nest():
    net, feasible = bundled("two_bus", 1, 2)
    solvable, outermost = (
        px.feasible_region(net, 1, 2, boundary=kind, tolerance_mva=2e-3) for kind in ("solvable", "outermost")
    )
    nose = solvable.boundary.query("quantity == 'voltage_collapse'")
    np.testing.assert_allclose(nose.q_mvar, 0.25 - nose.p_mw**2, atol=1e-5)
    assert solvable.margin_mw == pytest.approx(0.3, abs=1e-5)
    assert solvable.classify(0.4, 0) == "infeasible"
    assert outermost.margin_mw == pytest.approx(np.sqrt((1.05 * 0.95) ** 2 - 0.95**4) - 0.2, abs=1e-5)
    assert (outermost.vm_pu.min().item(), outermost.vm_pu.max().item()) == pytest.approx((0.95, 1.05), abs=1e-5)
    assert depth_inside(corners(outermost), corners(feasible)).min() > -2e-3
    legend = [text.get_text() for text in feasible.plot(around=[outermost, solvable]).get_legend().get_texts()]
    assert {"min_vm_pu of bus 2", "voltage collapse", "outermost region", "solvable region", "base load"} < set(legend)


@pytest.mark.parametrize(
    ("p_mw", "margin_mw"), [(0.0, 0.296637), (0.296637, 0.0), (0.4, -0.103363), (0.9, -0.603363)], ids=str
)
def test_the_base_may_be_unloaded_on_the_edge_outside_or_unsolvable(p_mw, margin_mw):
    net = px.networks.two_bus()
    net.load = net.load.assign(p_mw=p_mw)[: int(p_mw > 0)]
    region = px.feasible_region(net, 1, 2)
    assert region.area_mva2 == pytest.approx(bundled("two_bus", 1, 2)[1].area_mva2, rel=1e-3)
    assert region.margin_mw == pytest.approx(margin_mw, abs=2e-6)
    solved = at_point(net, region, region.boundary.query("quantity == 'min_vm_pu'").index[5])
    assert solved.res_bus.vm_pu[2] == pytest.approx(0.95, abs=1e-5)


@pytest.mark.parametrize("key", [slow_unless(key[3] in ("headroom", "proportional"), key) for key in RAY_ENDS], ids=str)
def test_reference_ray_ends_lie_on_the_outline(key):
    ends, region = RAY_ENDS[key], bundled(*key)[1]
    depth = depth_inside(corners(region), ends.p_mw.to_numpy() + 1j * ends.q_mvar.to_numpy())
    assert region.method == "trace"
    assert depth.min() > -1
    assert depth.max() < 1 or key[3] not in ("headroom", "proportional")  # the others are local optima


@pytest.mark.parametrize("key", [slow_unless(False, key) for key in RAY_ENDS], ids=str)
def test_every_traced_point_is_on_a_limit_in_pandapower(key):
    net, region = bundled(*key)
    assert_on_a_limit_in_pandapower(net, region, *areas(net, key[2]), region.boundary.index)


@pytest.mark.peers
def test_reference_margins():
    margins = reference_table("region_margins").query("variant != 'outermost' or sink_area == 4")
    for *key, expected in margins.itertuples(index=False):
        assert bundled(*key)[1].margin_mw == pytest.approx(expected, abs=0.01), key


@pytest.mark.peers
def test_free_voltages_widen_the_region_and_replay():
    net, feasible = bundled("ieee24", 3, 4)
    outermost = px.feasible_region(net, *areas(net, 3, 4), boundary="outermost", tolerance_mva=20.0)
    assert outermost.margin_mw == pytest.approx(418.2823, abs=0.01)
    assert_on_a_limit_in_pandapower(net, outermost, *areas(net, 4), [0, 5])
    assert len(feasible.plot(around=outermost).lines[0].get_xdata()) == len(outermost.boundary) + 1


def test_corners_are_found_and_stretches_named():
    net, region = bundled("ieee24", 2, 4)
    named = region.boundary[["element", "index", "quantity"]].apply(tuple, axis=1)
    words = {f"{quantity[4]}{quantity[:3]}@bus{net[table].bus[index]}" for table, index, quantity in named}
    assert words == set(RAY_ENDS["ieee24", 2, 4, "headroom"].limit)
    for point in np.flatnonzero(named != np.roll(named, 1)):
        assert {named[point], named.iloc[point - 1]} <= set(broken_limits(at_point(net, region, point), -1e-5))


@pytest.mark.parametrize(
    "pair", [slow_unless(pair in ((3, 4), (4, 1)), pair) for pair in permutations(range(1, 5), 2)], ids=str
)
def test_all_area_pairs_close_and_agree_with_rays(pair):
    net, region = bundled("ieee24", *pair)
    rays = px.feasible_region(net, *areas(net, *pair), method="rays", rays=24)
    assert region.method == "trace"
    assert np.abs(depth_inside(corners(region), corners(rays))).max() < 0.5


@pytest.mark.parametrize(
    ("key", "seed"),
    [
        slow_unless(key[0] == "ieee24" and seed == 0, key, seed)
        for key in (("ieee24", 2, 4), ("thai313", 3, 4), ("two_bus", 1, 2))
        for seed in range(1 if key[0] == "two_bus" else 10)
    ],
    ids=str,
)
def test_the_swarm_finds_the_same_area(key, seed):
    net, traced = bundled(*key)
    region = px.feasible_region(net, *areas(net, *key[1:]), method="pso", seed=seed)
    assert region.method == "pso"
    assert region.area_mva2 == pytest.approx(traced.area_mva2, rel=0.01)
    assert_on_a_limit_in_pandapower(net, region, *areas(net, key[2]), [0])


@settings(max_examples=3)
@given(st.integers(0, 10_000), st.sampled_from(["headroom", "proportional", "free"]))
def test_random_regions_hold_in_pandapower(seed, sharing):
    net = meshed_net(seed)
    source, sink = [net.gen.bus.iloc[0], net.ext_grid.bus.iloc[0]], net.bus.index[-2:]
    region = px.feasible_region(net, source, sink, sharing=sharing)
    assert_on_a_limit_in_pandapower(net, region, sink, region.boundary.index[::20])


def test_every_kind_of_element_and_no_dependence_on_labels():
    net = menagerie(4)
    source, sink, before = net.gen.bus.iloc[:2], net.bus.index[[4, 5]], element_tables(net)
    region = px.feasible_region(net, source, sink, limits=WIDE_BAND)
    assert_tables_unchanged(net, before)
    solved, row = at_point(net, region, 0), region.boundary.loc[0]
    assert solved[f"res_{row.element}"].loc[row["index"], row.quantity[4:]] == pytest.approx(row.limit, abs=1e-3)
    net = pp.from_json_string(pp.to_json(net))
    pp.toolbox.reindex_buses(net, {bus: 500 - bus for bus in net.bus.index})
    net.sn_mva = 777.0
    again = px.feasible_region(net, 500 - source, 500 - sink, limits=WIDE_BAND)
    assert (again.area_mva2, again.margin_mw) == pytest.approx((region.area_mva2, region.margin_mw), rel=1e-4)


@pytest.mark.peers
def test_a_new_connection_on_a_feeder_with_switches():
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 110.0
    region = px.feasible_region(net, 0, 2)
    assert region.base_p_mw == 0
    assert_on_a_limit_in_pandapower(net, region, [2], region.boundary.index[::8])


def test_slopes_match_finite_differences():
    net = menagerie(4)
    net.load["const_z_p_percent"] = net.load["const_i_q_percent"] = 40.0
    case = transfer_setup(net, net.gen.bus.iloc[:2], net.bus.index[[4, 5]], "proportional", WIDE_BAND, False).case()

    def excess(x):
        solution = case.solve(complex(*x), case.anchor)
        return side_by_side(case.checks(Solution(*(np.asarray(part)[None] for part in solution))))[0]

    base = case.sides.base
    expected = finite_differences(excess, np.array([base.real, base.imag]), 1e-4)
    np.testing.assert_allclose(slopes(case, case.anchor).gradient, expected @ [1, 1j], atol=1e-4)


def test_the_distance_to_the_nose_matches_the_closed_form():
    case = transfer_setup(px.networks.two_bus(), 1, 2, "headroom", None, False).case()
    normal, base_mva = (1 + 1j) / 2**0.5, case.grid.base_mva
    found = slopes(case, case.solve((0.5 - 1e-5 * normal) / base_mva, case.anchor))
    assert found.nose_distance * base_mva == pytest.approx(1e-5, rel=0.02)
    assert found.nose_direction == pytest.approx(normal, abs=1e-3)


def test_factors_share_the_change():
    net = px.networks.ieee24()
    base = np.array([172.0, 172.0])
    for factors in ({1: 0.25, 2: 0.75}, [0.25, 0.75], pd.Series({("gen", 0): 0.25, ("gen", 1): 0.75})):
        change = px.feasible_region(net, [1, 2], [3, 4], sharing=factors, method="rays", rays=4).dispatch_mw - base
        assert change.abs().max().min() > 1
        np.testing.assert_allclose(3 * change["gen", 0], change["gen", 1], atol=1e-6)


@pytest.mark.parametrize("sharing", ["headroom", slow_unless(False, "free")])
def test_pqvsi_holds_on_the_whole_edge(sharing):
    net = px.networks.ieee24()
    region = px.feasible_region(net, *areas(net, 3, 1), sharing=sharing, limits=px.Limits(max_pqvsi=0.35))
    sample = region.boundary[::6]
    worst = np.array([px.pqvsi(at_point(net, region, point)).pqvsi.max() for point in sample.index])
    assert worst.max() == pytest.approx(0.35, abs=1e-5)
    np.testing.assert_allclose(worst[sample.quantity == "max_pqvsi"], 0.35, atol=1e-4)


def test_outages_give_their_regions_and_the_intersection():
    net, intact = bundled("ieee24", 3, 4)
    outages = [("trafo", 14), ("line", 25), ("line", 21)]
    region = px.feasible_region(net, *areas(net, 3, 4), outages=outages, n_jobs=2)
    assert list(region.outages) == ["trafo 14", "line 25", "line 21"]
    pd.testing.assert_frame_equal(region.intact.boundary, intact.boundary)
    each = [intact, *region.outages.values()]
    assert region.margin_mw == pytest.approx(min(one.margin_mw for one in each), abs=1e-3)
    least_depth = np.min([depth_inside(corners(one), corners(region)) for one in each], axis=0)
    assert np.abs(least_depth).max() < 0.3
    for outage, one in zip(outages, region.outages.values(), strict=True):
        solved, row = at_point(net, one, 0, outage), one.boundary.loc[0]
        assert not broken_limits(solved)
        assert (row.element, row["index"], row.quantity) in broken_limits(solved, -1e-4)
    assert (intact.classify(900, 180), region.classify(900, 180)) == ("feasible", "infeasible")
    assert "outage of trafo 14" in [text.get_text() for text in region.plot().get_legend().get_texts()]
    assert "after the outage of trafo 14" in repr(region)


@pytest.mark.peers
def test_a_seed_repeats_on_any_workers():
    net = px.networks.ieee24()
    options = {"method": "pso", "seed": 3, "outages": [("line", 21), ("line", 22)], "tolerance_mva": 3.0}
    expected = px.feasible_region(net, *areas(net, 2, 4), **options)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        region = px.feasible_region(net, *areas(net, 2, 4), executor=executor, **options)
    pd.testing.assert_frame_equal(region.boundary, expected.boundary)
    pd.testing.assert_frame_equal(region.outages["line 22"].boundary, expected.outages["line 22"].boundary)


def test_the_tracer_follows_notches_and_spikes():
    star = np.exp(1j * np.pi * np.arange(10) / 5) * np.tile([1.0, 0.45], 5)
    sides = np.roll(star, -1) - star

    def nearest(target, near):
        feet = star + sides * np.clip(((target - star) / sides).real, 0, 1)
        side = np.abs(feet - target).argmin()
        normal = (target - feet[side]) / abs(target - feet[side])
        return None if depth_inside(star, np.array(target)) >= 0 else Edge(feet[side], normal, (side,))

    points = np.array([edge.point for edge in trace(nearest, nearest(1.2 + 0j, None), 2.0, 1e-3)])
    assert area(points) == pytest.approx(area(star), rel=2e-3)
    assert np.abs(points[:, None] - star[::2]).min(axis=0).max() < 1e-9


def test_rays_stand_in_for_a_tracing_that_does_not_close(monkeypatch):
    net, traced = bundled("ieee24", 2, 4)
    monkeypatch.setattr(region_outline, "trace", lambda *_: None)
    with pytest.warns(px.NetWarning, match="did not close"):
        region = px.feasible_region(net, *areas(net, 2, 4))
    assert region.method == "rays"
    assert region.area_mva2 == pytest.approx(traced.area_mva2, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"source": [3, 4]}, px.InvalidArgument, r"source \(bus 3, 4\) has no unit"),
        ({"source": 14}, px.InvalidArgument, "has no unit"),
        ({"sink": []}, px.InvalidArgument, "no sink bus"),
        ({"sink": 99}, px.InvalidArgument, "sink bus does not exist"),
        ({"sink": 40}, px.InvalidArgument, "different islands"),
        ({"sharing": {1: 0.5, 2: 0.4}}, px.InvalidArgument, "must sum to one, and these sum to 0.9"),
        ({"sharing": {1: 1.5, 2: -0.5}}, px.InvalidArgument, "0 or more"),
        ({"sharing": {1: 0.5, 7: 0.5}}, px.InvalidArgument, "bus 7 has a sharing factor"),
        ({"sharing": [1.0]}, px.InvalidArgument, "one number for each source bus"),
        ({"sharing": "equal"}, px.InvalidArgument, "sharing must be one of"),
        ({"sharing": "free", "method": "pso"}, px.InvalidArgument, "swarm moves only the load"),
        ({"beyond_nose": True, "method": "rays"}, px.InvalidArgument, "beyond_nose"),
        ({"limits": px.Limits(min_vm_pu=1.03)}, px.Infeasible, "region is empty.*min_vm_pu"),
        ({"limits": px.Limits(min_vm_pu=1.03), "sharing": "free"}, px.Infeasible, "region is empty.*min_vm_pu"),
        ({"outages": [("line", 10)]}, px.Infeasible, "empty after the outage of line 10.*bus 6"),
        ({"source": 7, "outages": [("line", 11)]}, px.Infeasible, "line 11: the sink is cut off from the source"),
        ({"sink": 1, "limits": px.Limits(ignore="gen_q")}, px.InvalidArgument, "unbounded.*sink's Q"),
    ],
)
def test_bad_input_names_its_cause(arguments, error, cause):
    net = px.networks.ieee24()
    pp.create_ext_grid(net, pp.create_bus(net, 1.0, index=40))
    with pytest.raises(error, match=cause):
        px.feasible_region(net, **{"source": [1, 2], "sink": [3, 4]} | arguments)


def test_a_net_with_no_limits_is_told_what_to_add():
    with pytest.raises(px.InvalidArgument, match=r"unbounded.*voltage of bus 2.*max_vm_pu"):
        px.feasible_region(px.networks.two_bus(), 1, 2, limits=px.Limits(ignore=["voltage", "gen_p", "gen_q"]))


def test_a_source_that_cannot_move_leaves_no_region():
    net = px.networks.two_bus()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.2
    with pytest.raises(px.Infeasible, match="no room to move"):
        px.feasible_region(net, 1, 2)
