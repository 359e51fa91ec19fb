import copy
import tracemalloc

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_ext as px
from tests.oracles import assert_tables_unchanged, element_tables, reference_runpp
from tests.random_nets import menagerie, meshed_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_ext.errors.NetWarning")


def varied(net, count, seed=0, spread=0.3):
    rng = np.random.default_rng(seed)
    columns = [("load", "p_mw"), ("load", "q_mvar"), ("gen", "p_mw"), ("sgen", "p_mw")]
    return {
        f"{table}_{column}": net[table][column].to_numpy()
        * rng.uniform(1 - spread, 1 + spread, (count, len(net[table])))
        for table, column in columns
    }


def scenario_net(net, inputs, scenario):
    net = copy.deepcopy(net)
    for name, values in inputs.items():
        table, column = name.split("_", 1)
        net[table][column] = values[scenario]
    return net


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_scenarios_equal_pandapower(seed):
    net = menagerie(seed)
    inputs, before = varied(net, 11, seed), element_tables(net)
    batch = px.runpp_batch(net, **inputs)
    assert_tables_unchanged(net, before)
    assert net.res_bus.empty and batch.converged.all()
    for scenario in (0, 10):
        expected = reference_runpp(scenario_net(net, inputs, scenario))
        np.testing.assert_allclose(batch.vm_pu.loc[scenario, net.bus.index], expected.res_bus.vm_pu, atol=1e-7)
        np.testing.assert_allclose(batch.va_degree.loc[scenario, net.bus.index], expected.res_bus.va_degree, atol=1e-5)
        for column in ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"):
            np.testing.assert_allclose(
                getattr(batch, column).loc[scenario, "line"], expected.res_line[column], atol=1e-4
            )
        for table in ("line", "trafo", "trafo3w"):
            loading = expected[f"res_{table}"].loading_percent.fillna(0.0)
            np.testing.assert_allclose(batch.loading_percent.loc[scenario, table], loading, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"enforce_q_lims": True}, {"distributed_slack": True}])
def test_options_and_zip_loads_equal_single_runs(options):
    net = meshed_net(5)
    net.load["const_z_p_percent"], net.load["const_i_q_percent"] = np.linspace(0, 100, len(net.load)), 40.0
    net.gen["slack_weight"], net.gen["max_q_mvar"] = 1.0, 2.0
    pp.create_sgen(net, net.bus.index[2], 4.0)
    inputs = varied(net, 9)
    batch = px.runpp_batch(net, **inputs, **options)
    for scenario in (1, 8):
        single = scenario_net(net, inputs, scenario)
        px.runpp(single, **options)
        np.testing.assert_allclose(batch.vm_pu.loc[scenario], single.res_bus.vm_pu, atol=1e-8)
        np.testing.assert_allclose(batch.va_degree.loc[scenario], single.res_bus.va_degree, atol=1e-6)


def test_a_diverged_scenario_spoils_no_other():
    net = px.networks.ne39()
    loads = varied(net, 20, spread=0.05)["load_p_mw"]
    clean = px.runpp_batch(net, load_p_mw=loads)
    loads[3] *= 20
    loads[9, 2] = np.nan
    batch = px.runpp_batch(net, load_p_mw=loads)
    assert batch.converged.index[~batch.converged].tolist() == [3, 9]
    assert batch.vm_pu.loc[[3, 9]].isna().all(axis=None) and batch.p_from_mw.loc[[3, 9]].isna().all(axis=None)
    pd.testing.assert_frame_equal(batch.vm_pu.drop([3, 9]), clean.vm_pu.drop([3, 9]), check_exact=True)
    assert "18 of 20" in repr(batch)


def test_the_nets_own_loads_need_no_solution():
    net = px.networks.wscc9()
    expected, loads = reference_runpp(net).res_bus.vm_pu, [net.load.p_mw.tolist()]
    net.load["p_mw"] *= 50
    np.testing.assert_allclose(px.runpp_batch(net, load_p_mw=loads).vm_pu.loc[0], expected, atol=1e-8)


def test_a_dataframe_is_matched_by_label():
    net = meshed_net(1)
    batch = px.runpp_batch(net, load_p_mw=pd.DataFrame({9: [1.0, 30.0], 3: [2.0, 25.0]}, index=["night", "day"]))
    net.load.loc[[9, 3], "p_mw"] = [30.0, 25.0]
    np.testing.assert_allclose(batch.vm_pu.loc["day"], reference_runpp(net).res_bus.vm_pu, atol=1e-8)


def test_working_memory_does_not_grow_with_the_scenarios():
    def working_bytes(count):
        loads = np.tile(net.load.p_mw, (count, 1))
        tracemalloc.start()
        batch = px.runpp_batch(net, load_p_mw=loads)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert batch.converged.all()
        return peak - kept

    net = px.networks.ne39()
    working_bytes(1)
    assert working_bytes(80_000) < 1.1 * working_bytes(10_000)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({}, "at least one"),
        ({"load_p_mw": np.ones((2, 4))}, r"shape \(scenarios, 3\)"),
        ({"load_p_mw": [[1, 2, 3], [1]]}, "rectangular"),
        ({"load_p_mw": np.ones((2, 3)), "load_q_mvar": np.ones((3, 3))}, "number of scenarios"),
        ({"load_p_mw": pd.DataFrame({77: [1.0]})}, "index 77"),
        ({"load_p_mw": np.ones((2, 3)), "n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input(inputs, message):
    with pytest.raises(px.InvalidArgument, match=message):
        px.runpp_batch(px.networks.wscc9(), **inputs)
