import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_ext as px
from pp_ext.adapter.elements import find_outages
from pp_ext.physics.limits import check_limits
from pp_ext.physics.outages import OutageFlow, Supply
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.studies.limits import limited_grid
from tests.oracles import assert_tables_unchanged, broken_limits, element_tables, reference_runpp
from tests.random_nets import add_line, empty_net, menagerie, meshed_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_ext.NetWarning")
FIGURES = ["min_vm_pu", "max_vm_pu", "max_loading_percent", "lost_load_mw"]


def by_pandapower(net, outages, **options):
    """The figures of each outage, from a loop over `pandapower.runpp`."""
    net, rows = reference_runpp(net, **options), []
    supplied = net.res_bus.vm_pu.notna()
    for outage in outages:
        elements = [outage] if isinstance(outage, tuple) else outage
        for table, index in elements:
            net[table].loc[index, "in_service"] = False
        try:
            pp.runpp(net, lightsim2grid=False, max_iteration=30, **options)
        except pp.LoadflowNotConverged:
            rows.append({"status": "diverged"})
        else:
            vm, lost = net.res_bus.vm_pu, supplied & net.res_bus.vm_pu.isna()
            loads = net.load[net.load.in_service & lost[net.load.bus].to_numpy()]
            loadings = pd.concat([net[f"res_{name}"].loading_percent for name in ("line", "trafo", "trafo3w")])
            status = "islanded" if lost.any() else "violated" if broken_limits(net, 1e-6) else "secure"
            figures = (vm.min(), vm.max(), loadings.max(), (loads.p_mw * loads.scaling).clip(lower=0).sum())
            rows.append({"status": status, **dict(zip(FIGURES, figures, strict=True))})
        for table, index in elements:
            net[table].loc[index, "in_service"] = True
    return pd.DataFrame(rows)


def assert_equals_pandapower(net, outages=None, figures=FIGURES, **options):
    table = px.screen_outages(net, outages, **options).sort_index()
    expected = by_pandapower(net, table.outage, **options)
    assert table.status.tolist() == expected.status.tolist()
    solved = table.status != "diverged"
    np.testing.assert_allclose(table[figures][solved], expected[figures][solved], rtol=1e-6, atol=1e-6)
    return table


def radial_pair(p_mw):
    """Two parallel lines feed a load, and a third leads on to another. One of the two carries at most 121 MW."""
    net = empty_net()
    pp.create_buses(net, 3, 110.0)
    pp.create_ext_grid(net, 0)
    for ends in ((0, 1), (0, 1), (1, 2)):
        add_line(net, *ends, 125.0, r_ohm_per_km=0.0, c_nf_per_km=0.0)
    pp.create_loads(net, [1, 2], [p_mw, 7.0])
    return net


@pytest.mark.parametrize(
    "options",
    [{}, *(pytest.param({name: True}, marks=pytest.mark.peers) for name in ("enforce_q_lims", "distributed_slack"))],
)
def test_branch_unit_and_multiple_outages_equal_pandapower(options):
    net = meshed_net(3)
    net.line["max_i_ka"], net.gen["max_q_mvar"], net.gen["slack_weight"] = 0.25, 15.0, 1.0
    lines = [("line", index) for index in net.line.index]
    outages = [*lines, ("gen", 1), [("gen", 5), lines[0]], lines[:2], lines[2:5], lines[1::2]]
    assert_equals_pandapower(net, outages, **options)


def test_switches_and_three_winding_transformers_equal_pandapower():
    net = menagerie(4)
    net.impedance["sn_mva"] = 500.0
    table = px.screen_outages(net, limits=px.Limits(ignore=["gen_p", "gen_q"])).sort_index()
    expected = by_pandapower(net, table.outage)
    assert {"line", "trafo", "trafo3w", "impedance"} == set(table.element)
    assert (table.status == "islanded").tolist() == (expected.status == "islanded").tolist()
    np.testing.assert_allclose(table[FIGURES[:2]], expected[FIGURES[:2]], atol=1e-6)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_any_outage_equals_a_power_flow_of_its_own(seed):
    rng, net = np.random.default_rng(seed), menagerie(seed)
    net.load["const_z_p_percent"], net.load["const_i_q_percent"] = rng.uniform(0, 100, (2, len(net.load)))
    grid = limited_grid(net, px.Limits(max_pqvsi=0.1))
    rows = [(grid.branches, grid.live_branches), (grid.injections, grid.live_injections)]
    elements = {
        (str(t), int(i)) for part, live in rows for t, i in zip(part.table[live], part.index[live], strict=True)
    }
    elements = sorted(each for each in elements if each[0] not in ("switch", "xward", "asymmetric_load"))
    groups = [[elements[k] for k in rng.choice(len(elements), rng.integers(2, 7))] for _ in range(12)]
    outages, flow = find_outages(grid, elements + groups), PowerFlow(grid)
    intact = flow.solve()
    after = pickle.loads(pickle.dumps(OutageFlow(flow, intact.va, intact.vm))).solve(outages)
    np.testing.assert_array_equal(after.splits, Supply(grid).splits(outages))
    for number, outage in enumerate(outages):
        remaining = outage.applied_to(grid)
        np.testing.assert_array_equal(after.energised[number], remaining.energised)
        exact = PowerFlow(remaining).solve(intact)
        assert after.converged[number] == (exact is not None)
        if exact is not None:
            np.testing.assert_allclose(after.state(number, outage).voltage, exact.voltage, atol=1e-6)
            for ours, expected in zip(after.checks_of(number), check_limits(exact), strict=True):
                np.testing.assert_array_equal(ours.position, expected.position)
                np.testing.assert_allclose(ours.value, expected.value, atol=1e-5, err_msg=ours.family)


def test_islanding_and_divergence_are_rows_and_come_first():
    table = px.screen_outages(radial_pair(130.0))
    assert table.status.tolist() == ["diverged", "diverged", "islanded"]
    assert table.lost_load_mw.tolist() == pytest.approx([0.0, 0.0, 7.0])
    assert table.min_vm_pu.isna().tolist() == [True, True, False]


def test_losing_the_only_slack_loses_every_load():
    row = px.screen_outages(radial_pair(50.0), [("ext_grid", 0)]).iloc[0]
    assert (row.status, row.lost_load_mw) == ("islanded", pytest.approx(57.0))


def test_the_worst_limit_is_named():
    net = radial_pair(80.0)
    row = px.screen_outages(net, [("line", 0)], limits=px.Limits(min_vm_pu=0.95)).iloc[0]
    net.line.loc[0, "in_service"] = False
    assert (row.worst_element, row.worst_index, row.worst_quantity, row.worst_limit) == ("bus", 2, "min_vm_pu", 0.95)
    assert row.worst_value == pytest.approx(reference_runpp(net).res_bus.vm_pu[2], abs=1e-7)
    assert (row.violations, row.new_violations) == (2, 2)


def test_the_thai_grid_has_42_islanding_branches_and_any_workers_agree():
    net = px.networks.thai313_shedding()
    before, table = element_tables(net), px.screen_outages(net)
    assert len(table) == len(net.line) + len(net.trafo)
    assert (table.status == "islanded").sum() == 42
    assert table.set_index(["element", "index"]).max_pqvsi["line", 237] == pytest.approx(0.7982, abs=1e-4)
    assert_tables_unchanged(net, before)
    assert net.res_bus.empty
    pd.testing.assert_frame_equal(px.screen_outages(net, n_jobs=2, progress=True), table, check_exact=True)
    with ThreadPoolExecutor(2) as executor:
        some = px.screen_outages(net, table.outage[::-7], executor=executor).sort_index()
    np.testing.assert_array_equal(some[FIGURES], table[FIGURES][::-7])


def test_labels_and_base_power_change_nothing():
    net = meshed_net(5)
    other = pp.from_json_string(pp.to_json(net))
    other.sn_mva = 37.0
    pp.toolbox.reindex_buses(other, {bus: 1000 - bus for bus in other.bus.index})
    ours, theirs = (px.screen_outages(each).sort_index()[FIGURES] for each in (net, other))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_no_outages_give_an_empty_table():
    assert px.screen_outages(radial_pair(1.0), []).columns.equals(px.screen_outages(radial_pair(1.0)).columns)


@pytest.mark.parametrize(
    ("outages", "message"),
    [([("line", 9)], "no line 9"), ([("line", 1)], "line 1 is already open"), ([("bus", 1)], "'bus'"), ([3], "not 3")],
)
def test_bad_outages_are_named(outages, message):
    net = radial_pair(10.0)
    net.line.loc[1, "in_service"] = False
    with pytest.raises(px.InvalidArgument, match=message):
        px.screen_outages(net, outages)


def test_an_intact_grid_with_no_solution_is_an_error():
    with pytest.raises(px.NotConverged):
        px.screen_outages(radial_pair(300.0))


def test_the_ranking_plot_shows_unsolved_and_multiple_outages():
    table = px.screen_outages(radial_pair(130.0), [("line", 2), ("line", 0), [("line", 0), ("line", 1)]])
    ax = px.plot_outages(table, by="lost_load_mw")
    assert [name.get_text() for name in ax.get_yticklabels()] == ["line 0", "line 0 + line 1", "line 2"]
    with pytest.raises(px.InvalidArgument, match="by"):
        px.plot_outages(table, by="colour")


@pytest.mark.peers
@pytest.mark.parametrize(
    "make", [px.networks.thai313_shedding, pn.case118, pn.mv_oberrhein, pn.create_cigre_network_mv]
)
def test_every_branch_outage_equals_pandapower(make):
    assert_equals_pandapower(copy.deepcopy(make()))
