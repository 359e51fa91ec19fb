import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_ext as px
from pp_ext.physics.shedding import Shedding
from pp_ext.studies.limits import limited_grid
from tests.oracles import assert_tables_unchanged, element_tables, finite_differences, reference_runpp
from tests.random_nets import menagerie, meshed_net
from tests.shedding_cases import line_pqvsi

SHARES = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]


def drawn(loads, vm_pu):
    """The readings of a table of loads at these voltages."""
    readings = {"vm_pu": vm_pu}
    for part, name in (("p", "p_mw"), ("q", "q_mvar")):
        z, i = (loads[f"const_{kind}_{part}_percent"] / 100 for kind in "zi")
        readings[name] = loads[name] * loads["scaling"] * (z * vm_pu**2 + i * vm_pu + 1 - z - i)
    return pd.DataFrame(readings)


def voltage_dependent(net, seed):
    net.load[SHARES] = np.random.default_rng(seed).uniform(0, 50, (len(net.load), 4))
    return net


def test_the_fit_recovers_zp_loads_in_any_order():
    rng, loads = np.random.default_rng(0), voltage_dependent(meshed_net(0), 0).load
    loads[["const_i_p_percent", "const_i_q_percent"]] = 0.0
    loads.loc[0, ["p_mw", "const_z_p_percent"]], loads.loc[3, "p_mw"] = 0.0, -4.0
    before, after = (drawn(loads, rng.uniform(*band, len(loads))) for band in ((0.99, 1.05), (0.85, 0.98)))
    fitted = px.fit_zp(before, after[::-1])
    assert fitted.pop("zp_fitted").all()
    pd.testing.assert_frame_equal(fitted, loads[fitted.columns], atol=1e-6)


def test_the_fit_of_a_zip_load_passes_through_both_readings():
    loads = voltage_dependent(meshed_net(1), 1).load
    fitted = px.fit_zp(drawn(loads, 1.03), drawn(loads, 0.9))
    for vm_pu, tolerance in ((1.03, 1e-9), (0.9, 1e-9), (0.96, 2e-3)):
        np.testing.assert_allclose(drawn(fitted, vm_pu), drawn(loads, vm_pu), rtol=tolerance)


@pytest.mark.parametrize("percent", [0.0, 40.0])
def test_where_the_voltage_did_not_move_the_fallback_matches_the_later_reading(percent):
    before = pd.DataFrame({"vm_pu": [1.02, 1.02], "p_mw": [10.0, 10.0], "q_mvar": [3.0, 3.0]})
    after = pd.DataFrame({"vm_pu": [1.02, 1.0199], "p_mw": [10.0, 9.9], "q_mvar": [3.0, 3.1]})
    fitted = px.fit_zp(before, after, min_change_pu=1e-3, fallback_z_percent=percent)
    assert not fitted.zp_fitted.any()
    assert (fitted[["const_z_p_percent", "const_z_q_percent"]] == percent).all(axis=None)
    np.testing.assert_allclose(drawn(fitted, after.vm_pu), after)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(7), "after has none for load 7"),
        (lambda table: table.reindex([4, 7, 9], fill_value=1.0), "before has none for load 9"),
        (lambda table: table.loc[[4, 7, 7]], "several readings for load 7"),
        (lambda table: table.drop(columns="q_mvar"), "after has no column q_mvar"),
        (lambda table: table.assign(p_mw=[1.0, np.nan]), "after.p_mw needs a finite number for load 7"),
        (lambda table: table.assign(vm_pu=[0.0, 1.0]), "after.vm_pu needs a positive number for load 4"),
        (lambda table: table.to_numpy(), "after must be a DataFrame"),
    ],
)
def test_readings_that_do_not_match_are_named(change, message):
    readings = pd.DataFrame({"vm_pu": 1.0, "p_mw": 2.0, "q_mvar": 1.0}, [4, 7])
    with pytest.raises(px.InvalidArgument, match=message):
        px.fit_zp(readings, change(readings))


def test_splitting_changes_neither_the_flow_nor_the_given_net():
    net = meshed_net(2)
    before, split = element_tables(net), px.split_loads(net, [1, 2, 5], loads=[3, 9])
    assert_tables_unchanged(net, before)
    assert split.load.p_mw[split.load.block_of == 9].tolist() == pytest.approx(
        net.load.p_mw[9] * np.array([1, 2, 5]) / 8
    )
    assert (len(split.load), split.load.bus.dtype) == (len(net.load) + 4, net.load.bus.dtype)
    pd.testing.assert_frame_equal(reference_runpp(split).res_bus, reference_runpp(net).res_bus)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"blocks": 0}, "blocks"), ({"blocks": [1, -1]}, "blocks"), ({"loads": [1]}, "no load 1")],
)
def test_bad_splits_are_named(arguments, message):
    with pytest.raises(px.InvalidArgument, match=message):
        px.split_loads(meshed_net(2), **arguments)


def test_merged_blocks_draw_the_same_at_any_voltage():
    net = voltage_dependent(px.split_loads(meshed_net(3), 3), 3)
    net.load[["scaling", "q_mvar"]] = np.random.default_rng(3).uniform(0.5, 2.0, (len(net.load), 2))
    net.load["sheddable"] = net.load.index != 3
    net.load.loc[6, "in_service"] = False
    merged = px.merge_loads(net)
    assert len(merged.load) == net.load.bus.nunique() + 2
    for vm_pu in (0.8, 1.0, 1.1):
        ours, blocks = (
            drawn(loads, vm_pu)[loads.in_service].groupby(loads.bus)[["p_mw", "q_mvar"]].sum()
            for loads in (merged.load, net.load)
        )
        pd.testing.assert_frame_equal(ours, blocks)


def test_blocks_whose_powers_cancel_stay_apart():
    net = px.split_loads(px.networks.two_bus(), 2)
    net.load["q_mvar"], net.load["const_z_q_percent"] = [0.1, -0.1], [0.0, 100.0]
    assert len(px.merge_loads(net).load) == 2


def test_sensitivities_are_pandapowers_finite_differences():
    net = voltage_dependent(meshed_net(4), 4)
    net.load.loc[net.load.bus.isin(net.gen.bus), SHARES] = 0.0  # pandapower mixes a bus's generation into its ZIP law
    net.load.loc[0, "p_mw"] = 0.0
    loads = [0, 3, 12]
    found = px.load_sensitivities(net, loads=loads)

    def quantities(added):
        changed, sizes = copy.deepcopy(net), net.load.p_mw[loads].where(net.load.p_mw != 0, net.load.q_mvar)
        changed.load.loc[loads, "scaling"] = 1 + added / sizes
        pp.runpp(changed, lightsim2grid=False, max_iteration=50, tolerance_mva=1e-11)
        q_mvar = (changed.res_ext_grid.q_mvar, changed.res_gen.q_mvar)
        return np.concatenate([changed.res_bus.vm_pu, *q_mvar, changed.res_line.i_ka, line_pqvsi(changed)])

    ours = np.vstack([found.vm_pu, found.q_mvar, found.i_ka, found.pqvsi])
    np.testing.assert_allclose(ours, finite_differences(quantities, np.zeros(3), 1e-3), rtol=1e-5, atol=1e-8)
    assert "to 3 loads" in repr(found)


@pytest.mark.filterwarnings("ignore::pp_ext.NetWarning")
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_the_slope_of_every_limit_is_its_finite_difference(seed):
    net = voltage_dependent(menagerie(seed), seed)
    net.line["max_angle_diff_degree"], net.trafo["max_s_mva"] = 30.0, 50.0
    grid = limited_grid(net, px.Limits(max_pqvsi=0.5))
    rows = np.flatnonzero((grid.injections.table == "load") & grid.live_injections)
    shedding, fraction = Shedding(grid, rows, np.ones(len(rows)), np.ones(len(rows))), np.full(len(rows), 0.3)
    shed = shedding.solve(fraction)
    expected = finite_differences(lambda fraction: shedding.solve(fraction, shed.state).excess, fraction, 1e-3)
    np.testing.assert_allclose(shed.slopes(np.arange(len(shed.excess))), expected, rtol=1e-4, atol=1e-6)
