import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandapower.toolbox import merge_nets

import pp_ext as px
from tests.oracles import assert_same_results, assert_tables_unchanged, element_tables, reference_runpp
from tests.random_nets import add_line, empty_net, menagerie, meshed_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_ext.errors.NetWarning")
seeds = st.integers(0, 10**6)

QUICK = ["example_simple", "example_multivoltage", "case14", "case118", "create_cigre_network_mv", "mv_oberrhein"]
SLOW = [
    *(name for name in dir(pn) if name.startswith("case") and name not in QUICK),
    *("GBreducednetwork", "GBnetwork", "iceland", "create_cigre_network_hv", "create_cigre_network_lv"),
    *("create_dickert_lv_network", "create_kerber_dorfnetz", "create_kerber_landnetz_kabel_1"),
    *("kb_extrem_vorstadtnetz_trafo_1", "panda_four_load_branch", "four_loads_with_branches_out"),
    *("simple_four_bus_system", "simple_mv_open_ring_net", "create_synthetic_voltage_control_lv_network"),
    *("lv_schutterwald", "ieee_european_lv_asymmetric"),
]


def check_against_pandapower(net, **options):
    reference, before = reference_runpp(net, tolerance_mva=1e-9, **options), element_tables(net)
    px.runpp(net, **options)
    assert net.converged
    assert_same_results(net, reference)
    assert_tables_unchanged(net, before)


@pytest.mark.parametrize("name", QUICK + [pytest.param(name, marks=pytest.mark.peers) for name in SLOW])
def test_pandapowers_own_nets(name):
    net = getattr(pn, name)()
    try:
        reference = reference_runpp(net)
    except pp.LoadflowNotConverged:
        with pytest.raises(px.NotConverged):
            px.runpp(net)
        return
    px.runpp(net)
    assert_same_results(net, reference, atol=1e-4)


@pytest.mark.parametrize("name", ["ne39", "ieee30_pwl", "ieee118_shedding", "thai313"])
def test_bundled_grids(name):
    check_against_pandapower(getattr(px.networks, name)())


@given(seeds)
def test_random_nets(seed):
    check_against_pandapower(menagerie(seed))


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi", "trafo_loading": "power"},
        {"trafo3w_losses": "star", "switch_rx_ratio": 0.5},
        {"calculate_voltage_angles": False, "trafo3w_losses": "lv"},
        {"neglect_open_switch_branches": True},
        {"enforce_p_lims": True, "consider_line_temperature": True},
    ],
)
def test_pandapowers_options(options):
    net = menagerie(4)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    net.gen["max_p_mw"], net.sgen["max_p_mw"] = 8.0, 1.0
    check_against_pandapower(net, **options)


def test_stored_options_count_unless_overridden():
    net = menagerie(2)
    pp.set_user_pf_options(net, trafo_model="pi")
    check_against_pandapower(net)
    px.runpp(net, trafo_model="t")
    assert_same_results(net, reference_runpp(menagerie(2)))


@given(seeds)
def test_q_limits(seed):
    net = meshed_net(seed)
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = -1.0, 3.0
    pp.create_gen(net, net.ext_grid.bus.iloc[0], 5.0, 1.02, min_q_mvar=-90.0, max_q_mvar=-80.0)
    pp.create_sgen(net, net.bus.index[1], 1.0, 5.0, min_q_mvar=-1.0, max_q_mvar=2.0)
    check_against_pandapower(net, enforce_q_lims=True)


@given(seeds)
def test_distributed_slack(seed):
    net = meshed_net(seed)
    net.gen["slack_weight"] = [0.5, 2.0]
    check_against_pandapower(net, distributed_slack=True)


def test_distributed_slack_serves_each_island():
    parts = [meshed_net(seed) for seed in (3, 6)]
    for part in parts:
        part.gen["slack_weight"] = 1.0
    net = merge_nets(*parts, validate=False, net2_reindex_log_level=None)
    px.runpp(net, distributed_slack=True)
    expected = pd.concat([reference_runpp(part, distributed_slack=True).res_gen for part in parts])
    np.testing.assert_allclose(np.sort(net.res_gen.p_mw), np.sort(expected.p_mw), atol=1e-6)


def test_zip_loads_where_pandapower_is_a_reference():
    net = meshed_net(1)
    net.load = net.load[~net.load.bus.isin(net.gen.bus)].copy()
    net.load[["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]] = [30, 20, 60, 10]
    check_against_pandapower(net)


def test_zip_shares_are_per_load():
    """An impedance load is a shunt, whatever stands beside it."""
    net, twin = meshed_net(1), meshed_net(1)
    for bus in net.bus.index[:3]:
        pp.create_load(net, bus, 40, 10, const_z_p_percent=100, const_z_q_percent=100)
        pp.create_shunt(twin, bus, 10, 40)
    px.runpp(net)
    twin = reference_runpp(twin)
    np.testing.assert_allclose(net.res_bus, twin.res_bus, atol=1e-6)
    np.testing.assert_allclose(net.res_load.p_mw.tail(3), twin.res_shunt.p_mw, atol=1e-6)


def test_tabulated_taps_and_shunts_and_a_second_tap_changer():
    net = menagerie(0)
    net.trafo[["tap_dependency_table", "id_characteristic_table", "tap_pos"]] = [True, 0, 2]
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "voltage_ratio": [1, 1.03], "angle_deg": [0, 2.0]}
        | {"vk_percent": [12, 13.0], "vkr_percent": [0.3, 0.4]}
    )
    net.shunt[["step_dependency_table", "id_characteristic_table", "in_service"]] = [True, 0, True]
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-1, -7.0], "p_mw": 0.1}
    )
    check_against_pandapower(net)
    net = menagerie(0)
    second = {"pos": 2, "neutral": 0, "side": "lv", "step_percent": 1.0, "step_degree": 0.0, "changer_type": "Ratio"}
    for name, value in second.items():
        net.trafo[f"tap2_{name}"] = value
    check_against_pandapower(net)


def test_a_zero_pivot_does_not_stop_newton():
    """At the middle bus of a fully compensated line, the diagonal of the Jacobian vanishes."""
    net = empty_net(100.0)
    buses = pp.create_buses(net, 5, 110.0)
    pp.create_ext_grid(net, 0)
    add_line(net, 1, 2, r_ohm_per_km=0.0, c_nf_per_km=0.0)
    add_line(net, 2, 3, r_ohm_per_km=0.0, c_nf_per_km=0.0, x_ohm_per_km=-0.4)
    for first, second in ((0, 1), (0, 3), (0, 4), (1, 4), (3, 4)):
        add_line(net, first, second)
    pp.create_loads(net, buses[[1, 3, 4]], [10, 20, 30], 3.0)
    check_against_pandapower(net)


def test_one_bus_is_a_grid():
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    pp.create_load(net, 0, 2.0, 1.0)
    px.runpp(net)
    assert net.res_ext_grid.iloc[0].tolist() == pytest.approx([2.0, 1.0])


def test_unsupplied_load_is_reported_with_its_mw():
    net = meshed_net(0)
    pp.create_load(net, pp.create_bus(net, 110.0), 12.5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        px.runpp(net)
    assert "12.5 MW of load is cut off" in str(caught[0].message)
    assert (caught[0].category, caught[0].filename) == (px.NetWarning, __file__)


def test_divergence_leaves_no_stale_result():
    net = meshed_net(0)
    px.runopp(net)
    net.load["scaling"] = 100.0
    with pytest.raises(pp.LoadflowNotConverged):
        px.runpp(net)
    assert not net.converged and not net.OPF_converged and "res_cost" not in net
    assert net.res_bus.isna().all(axis=None) and net.res_gen.isna().all(axis=None)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("line", "x_ohm_per_km", np.nan),
        ("line", "length_km", 0.0),
        ("line", "to_bus", 999),
        ("load", "p_mw", np.inf),
        ("load", "q_mvar", "much"),
        ("bus", "vn_kv", 0.0),
        ("trafo", "vk_percent", 0.0),
        ("trafo", "vkr_percent", 50.0),
        ("trafo3w", "sn_mv_mva", -1.0),
        ("ext_grid", "vm_pu", np.nan),
    ],
)
def test_bad_data_is_named(table, column, value):
    net = menagerie(0)
    px.runpp(net)
    index = net[table].index[0]
    net[table][column] = net[table][column].astype(object)
    net[table].loc[index, column] = value
    before = element_tables(net)
    with pytest.raises(px.InvalidNet, match=f"net.{table}.{column} at index {index}:") as caught:
        px.runpp(net)
    assert (caught.value.table, caught.value.column, caught.value.index) == (table, column, index)
    assert_tables_unchanged(net, before)
    assert not net.converged and net.res_bus.vm_pu.isna().all()


def test_bad_data_out_of_service_does_no_harm():
    net = meshed_net(0)
    reference = reference_runpp(net)
    add_line(net, *net.bus.index[:2], x_ohm_per_km=np.nan, in_service=False)
    pp.create_load(net, net.bus.index[1], np.nan, in_service=False)
    px.runpp(net)
    np.testing.assert_allclose(net.res_bus, reference.res_bus, atol=1e-6)


def test_refusals():
    def refused(change, match):
        net = copy.deepcopy(sound)
        change(net)
        with pytest.raises(px.InvalidNet, match=match):
            px.runpp(net)

    sound = meshed_net(0)
    first, second = sound.bus.index[:2]
    refused(lambda net: net.ext_grid.drop(0, inplace=True), "no slack")
    refused(lambda net: add_line(net, first, second, r_ohm_per_km=0.0, x_ohm_per_km=0.0), "impedance is zero")
    refused(lambda net: pp.create_gen(net, first, 1.0, 0.99), "vm_pu.*differs from that of ext_grid 0")
    refused(lambda net: pp.create_svc(net, second, 1, -10, 1.0, 90), "svc is not modelled")
    refused(lambda net: pp.create_ssc(net, second, 0, 5), "ssc is not modelled")
    refused(lambda net: pp.create_tcsc(net, first, second, 1, -10, 5, 140), "tcsc is not modelled")
    refused(lambda net: pp.create_vsc(net, second, pp.create_bus_dc(net, 110), 1, 5, 0.1), "vsc is not modelled")
    refused(lambda net: pp.set_user_pf_options(net, tdpf=True), "tdpf")
    with pytest.raises(px.InvalidArgument, match="unknown option 'enforce_qlims'"):
        px.runpp(sound, enforce_qlims=True)
    with pytest.raises(px.InvalidNet, match="expected a pandapower net"):
        px.runpp("case9")
