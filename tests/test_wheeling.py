from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_ext as px
from pp_ext.optimize.first_limit import COLLAPSE, first_limit
from tests.oracles import assert_tables_unchanged, broken_limits, element_tables, reference_runpp, replay
from tests.random_nets import menagerie, meshed_net
from tests.transfer_oracles import reference_table, set_trade, trading_net

THESIS = {"power_factor": 0.85, "seller_vm_pu": 1.05}


@pytest.fixture
def net():
    return px.networks.ieee30_wheeling()


def solved_trade(net, trade, share=1.0, power_factor=1.0, seller_vm_pu=None):
    trading = trading_net(net, trade.seller, trade.buyer, seller_vm_pu)
    return reference_runpp(set_trade(trading, share * trade.buyer_mw, power_factor), enforce_q_lims=True)


def test_every_reference_pair_and_its_limit(net):
    expected = reference_table("wheeling_maxima")
    table = px.wheeling_matrix(net, [7, 8], expected.buyer_bus.unique(), **THESIS)
    both = expected.merge(table, left_on=["seller_bus", "buyer_bus"], right_on=["seller", "buyer"])
    assert len(both) == len(table) == len(expected)
    np.testing.assert_allclose(both.seller_mw, both.p_seller_mw, atol=0.01, rtol=0)
    np.testing.assert_allclose(both.buyer_mw, both.p_buyer_mw, atol=0.01, rtol=0)
    kinds = both.quantity.map({"min_vm_pu": "vmin bus ", "max_s_mva": "branch "})
    assert (kinds + both["index"].astype(str)).tolist() == both.limit.tolist()


@pytest.mark.parametrize(
    ("seller", "buyer", "seller_mw", "saturated"),
    [
        (7, 15, 21.7744, {5: "min"}),
        (7, 24, 7.0905, {5: "min"}),
        (8, 15, 22.2361, {}),
        (8, 24, 12.5902, {}),
        (7, 3, 119.0216, {5: "min", 8: "max"}),
        (3, 7, 152.58, {1: "min", 2: "max", 5: "max", 8: "max"}),
    ],
)
def test_published_cases_to_their_printed_digits(net, seller, buyer, seller_mw, saturated):
    # The thesis stops short of some limits and runs past others, so the trade is held at its printed size.
    unlimited = px.Limits(ignore=["voltage", "branch"])
    trade = px.max_wheeling(net, seller, buyer, limits=unlimited, max_seller_mw=seller_mw, **THESIS)
    assert trade.binding.loc[0, ["element", "quantity"]].tolist() == ["seller", "max_p_mw"]
    assert dict(zip(trade.saturated.bus, trade.saturated.quantity.str[:3], strict=True)) == saturated

    pair = f"seller == {seller} and buyer == {buyer}"
    buses = reference_table("wheeling_buses").query(pair).set_index("bus")
    branches = reference_table("wheeling_branches").query(pair).set_index("branch")
    flows, angle = trade.branches.droplevel("element"), trade.buses.va_after_degree
    q_mvar = trade.machines.set_index("bus").q_after_mvar.add(pd.Series({seller: trade.seller_mvar}), fill_value=0)
    for ours, printed, last_digit in (
        (trade.buses.vm_after_pu, buses.vm_pu, 0.001),
        (angle - angle[seller], buses.va_deg, 0.001),
        (q_mvar, buses.qg_mvar.dropna(), 0.01),
        (flows.p_after_mw, branches.p_from_mw, 0.01),
        (flows.q_after_mvar, branches.q_from_mvar, 0.01),
        (flows.loss_after_mw, branches.p_loss_mw, 0.001),
    ):
        # Half a digit of rounding, and a little for the rounding of the thesis's own set-points.
        np.testing.assert_allclose(ours[printed.index], printed, atol=0.65 * last_digit, rtol=0, err_msg=printed.name)
    # The printed S was worked out from P and Q after they were rounded, so it carries three roundings.
    np.testing.assert_allclose(flows.s_after_mva[branches.index], branches.s_from_mva, atol=0.005 * (1 + 2**0.5))


def test_three_to_seven_fails_on_the_sellers_voltage(net):
    with pytest.raises(px.Infeasible, match=r"zero transfer.*bus 1 needs 1\.052 pu") as caught:
        px.max_wheeling(net, 3, 7, **THESIS)
    assert caught.value.violations.loc[0, ["index", "quantity"]].tolist() == [1, "max_vm_pu"]
    assert px.max_wheeling(net, 3, 7, power_factor=0.85).seller_mw == pytest.approx(43.93, abs=0.005)
    row = px.wheeling_matrix(net, [3], [7], **THESIS).iloc[0]
    assert np.isnan(row.seller_mw)
    assert row.reason == str(caught.value)


def test_tables_add_up_and_the_net_is_left_alone(net):
    before = element_tables(net)
    trade = px.max_wheeling(net, 8, 24, **THESIS)
    assert_tables_unchanged(net, before)
    assert net.res_bus.empty
    assert trade.branches.loss_before_mw.sum() == pytest.approx(6.673, abs=5e-4)
    assert trade.extra_loss_mw == pytest.approx((trade.branches.loss_after_mw - trade.branches.loss_before_mw).sum())
    np.testing.assert_allclose(trade.machines.p_after_mw, trade.machines.p_before_mw, atol=1e-6)
    assert "min_vm_pu of bus 24" in repr(trade)


@settings(max_examples=4)
@given(st.integers(0, 10_000), st.floats(0.8, 1.0))
def test_a_random_trade_ends_on_a_limit_in_pandapower(seed, power_factor):
    net = meshed_net(seed)
    seller, buyer = np.random.default_rng(seed).choice(net.bus.index, 2, replace=False)
    trade = px.max_wheeling(net, seller, buyer, power_factor=power_factor)
    solved = solved_trade(net, trade, power_factor=power_factor)
    assert solved.res_ext_grid.p_mw.sum() == pytest.approx(trade.seller_mw, abs=1e-4)
    assert not broken_limits(solved)
    limit = tuple(trade.binding.loc[0, ["element", "index", "quantity"]])
    assert limit in broken_limits(solved_trade(net, trade, 1.002, power_factor))


def test_collapse_is_a_limit():
    trade = px.max_wheeling(px.networks.two_bus(), 1, 2, limits=px.Limits(ignore="voltage"))
    assert trade.buyer_mw == pytest.approx(0.5 - 0.2, abs=1e-6)
    assert trade.binding.loc[0, ["index", "quantity"]].tolist() == [2, "voltage_collapse"]
    assert trade.binding.value[0] == pytest.approx(0.5**0.5, abs=2e-3)


def test_the_search_finds_the_first_limit_and_not_the_last():
    def excess(rays, distance):  # broken only between 3 and 3.02, then from 9, and with no solution from 5 on ray 1
        columns = np.column_stack([np.where(rays == 0, 1e-4 - (distance - 3.01) ** 2, -1), distance - 9])
        return np.where(((rays == 1) & (distance > 5))[:, None], np.nan, columns)

    reach = first_limit(excess, excess(np.arange(3), np.zeros(3)))
    np.testing.assert_allclose(reach.distance, [3, 5, 9], atol=1e-5)
    assert reach.column.tolist() == [0, COLLAPSE, 1]


@pytest.mark.parametrize(("buyer", "margin"), [(15, 0.01), (24, 1e-4), (25, 1e-4)])
def test_the_ratio_rule_stops_just_inside_the_same_limit(net, buyer, margin):
    exact, ratio = (px.max_wheeling(net, 7, buyer, method=method, **THESIS).binding for method in ("bracket", "ratio"))
    assert ratio["index"][0] == exact["index"][0]
    inside = (ratio.value[0] - ratio.limit[0]) * (1 if ratio.quantity[0].startswith("min") else -1)
    assert 0 <= inside <= margin
    with pytest.raises(px.NotConverged, match="ratio rule"):
        px.max_wheeling(net, 7, buyer, method="ratio", max_iterations=1, **THESIS)


def test_the_trade_holds_after_each_outage(net):
    outages, limits = [("line", 5), ("line", 19)], px.Limits(min_vm_pu=0.93)
    trade = px.max_wheeling(net, 8, 15, outages=outages, limits=limits)
    assert trade.buyer_mw < px.max_wheeling(net, 8, 15, limits=limits).buyer_mw
    assert trade.binding.case[0] == "outage of line 19"
    net.bus["min_vm_pu"] = 0.93
    broken = {}
    for share in (1.0, 1.01):
        for _, index in outages:
            trading = set_trade(trading_net(net, 8, 15), share * trade.buyer_mw, 1.0)
            trading.line.loc[index, "in_service"] = False
            broken[share, index] = bool(broken_limits(reference_runpp(trading, enforce_q_lims=True)))
    assert [key for key, is_broken in broken.items() if is_broken] == [(1.01, 19)]


def test_an_outage_that_cuts_off_the_buyer_is_the_reason(net):
    with pytest.warns(px.NetWarning, match="splits"), pytest.raises(px.Infeasible, match=r"islands after.*line 34"):
        px.max_wheeling(net, 8, 26, outages=[("line", 34)])


def test_pqvsi_limits_the_trade(net):
    limit = px.pqvsi(net).pqvsi.max() + 0.01
    trade = px.max_wheeling(net, 7, 3, limits=px.Limits(max_pqvsi=limit, ignore=["voltage", "branch"]))
    assert trade.binding.quantity[0] == "max_pqvsi"
    solved = solved_trade(net, trade)
    solved.user_pf_options["enforce_q_lims"] = True
    assert px.pqvsi(solved).pqvsi.max() == pytest.approx(limit, abs=1e-5)


def test_the_host_can_run_at_its_optimum(net):
    net.gen.loc[0, "p_mw"] = 40.0
    trade = px.max_wheeling(net, 8, 15, dispatch="opf")
    assert net.gen.p_mw[0] == 40
    assert trade.machines.p_before_mw["gen", 0] == pytest.approx(89.52, abs=0.05)
    assert trade.seller_mw == pytest.approx(px.max_wheeling(replay(net, px.runopp(net)), 8, 15).seller_mw)


def test_labels_base_power_and_json_change_nothing():
    net, limits = menagerie(4), px.Limits(min_vm_pu=0.85, max_vm_pu=1.15)
    seller, buyer = net.bus.index[[2, 5]]
    expected = px.max_wheeling(net, seller, buyer, limits=limits).seller_mw
    net = pp.from_json_string(pp.to_json(net))
    pp.toolbox.reindex_buses(net, {bus: 500 - bus for bus in net.bus.index})
    net.sn_mva = 777.0
    assert px.max_wheeling(net, 500 - seller, 500 - buyer, limits=limits).seller_mw == pytest.approx(expected, abs=1e-3)


def test_threads_give_the_same_matrix(net, capsys):
    pairs = (net, [3, 5, 7], [7, 15, 30])
    expected = px.wheeling_matrix(*pairs, **THESIS)
    assert len(expected) == 8
    pd.testing.assert_frame_equal(px.wheeling_matrix(*pairs, n_jobs=2, progress=True, **THESIS), expected)
    assert "group" in capsys.readouterr().err


@pytest.mark.peers
def test_processes_give_the_same_matrix(net):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        table = px.wheeling_matrix(net, [3, 7], [15, 30], executor=executor, **THESIS)
    pd.testing.assert_frame_equal(table, px.wheeling_matrix(net, [3, 7], [15, 30], **THESIS))


@pytest.mark.peers
def test_a_feeder_with_switches_and_two_islands():
    net = pn.mv_oberrhein()
    table = px.wheeling_matrix(net, net.ext_grid.bus, [159], limits=px.Limits(max_loading_percent=100))
    assert "different islands" in table.reason[0]
    net.load.loc[net.load.index.max() + 1] = net.load.iloc[0]
    net.load.loc[net.load.index[-1], ["bus", "p_mw", "q_mvar", "scaling"]] = 159, table.buyer_mw[1], 0.0, 1.0
    assert reference_runpp(net).res_trafo.loading_percent[table["index"][1]] == pytest.approx(100, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"buyer": 7}, "same bus"),
        ({"buyer": 99}, "buyer does not exist"),
        ({"buyer": 40}, "different islands"),
        ({"buyer": 41}, "joined by closed switches"),
        ({"power_factor": 0}, r"power_factor must lie in \(0, 1\]"),
        ({"power_factor": 1.1}, "power_factor"),
        ({"power_factor": np.nan}, "power_factor"),
        ({"seller_vm_pu": -1}, "seller_vm_pu"),
        ({"method": "newton"}, "method"),
        ({"outages": [("line", 99)]}, "no line 99"),
    ],
)
def test_bad_input_names_its_cause(net, arguments, cause):
    pp.create_ext_grid(net, pp.create_bus(net, 1.0, index=40))
    pp.create_switch(net, 7, pp.create_bus(net, net.bus.vn_kv[7], index=41), "b")
    with pytest.raises(px.InvalidArgument, match=cause):
        px.max_wheeling(net, **{"seller": 7, "buyer": 15} | arguments)


def test_plots_show_the_results(net):
    trade, table = px.max_wheeling(net, 7, 15, **THESIS), px.wheeling_matrix(net, [3, 7], [7, 15], **THESIS)
    np.testing.assert_array_equal(trade.plot().lines[1].get_ydata(), trade.buses.vm_after_pu)
    assert max(bar.get_height() for bar in trade.plot_loadings().patches) == pytest.approx(100, abs=1e-3)
    ax = px.plot_wheeling_matrix(table)
    assert [text.get_text() for text in ax.texts] == ["21.8"]
    assert len(ax.lines[0].get_xdata()) == 2
    with pytest.raises(px.InvalidArgument, match="wheeling_matrix"):
        px.plot_wheeling_matrix(table.drop(columns="buyer"))


def test_loadings_are_shares_of_the_rating_whatever_the_limit():
    net, limits = px.networks.ieee30_wheeling(), px.Limits(max_loading_percent=110, ignore=["voltage"])
    trade = px.max_wheeling(net, 7, 15, power_factor=0.85, seller_vm_pu=1.05, limits=limits)
    assert trade.binding.loc[0, "quantity"] == "max_s_mva"
    assert trade.branches.loading_after_percent.max() == pytest.approx(110.0, abs=0.01)
