import copy

import numpy as np
import pandas as pd
import pytest

import pp_ext as px
from tests.oracles import broken_limits, reference_runpp
from tests.transfer_oracles import areas, reference_table


@pytest.fixture(scope="module")
def transfer():
    net = px.networks.ieee24()
    return net, *areas(net, 3, 4)


def test_single_outages_have_the_reference_status_and_loss():
    net = px.networks.ieee24()
    tried = px.search_outages(net, 13, *areas(net, 4)).tried
    tried.index = [index for _, index in tried.outage]
    expected = reference_table("ieee24_outages").set_index("branch_out")
    words = expected.status.replace({"feasible": "secure", "island": "islanded"})
    assert tried.status[expected.index].tolist() == words.tolist()
    np.testing.assert_allclose(tried.loss_mw[expected.index], expected.loss_mw, atol=1e-3)
    assert tried.energised_buses[11] == 23


def test_the_worst_single_outage_has_its_margin_in_pandapower(transfer):
    net, source, sink = transfer
    search = px.search_outages(*transfer, method="pso", seed=0)
    assert search.outage == px.search_outages(*transfer, method="exhaustive").outage == [("trafo", 14)]
    assert search.plot().patches[0].get_width() == search.margin_mw
    # Of the source's units only the slack has headroom, so a plain power flow shares as the search does.
    assert (net.gen.p_mw == net.gen.max_p_mw)[net.gen.bus.isin(source)].all()
    broken = []
    for extra_mw in (search.margin_mw - 0.05, search.margin_mw + 0.05):
        case = copy.deepcopy(net)
        case.trafo.loc[14, "in_service"] = False
        loads = case.load.bus.isin(sink)
        added = extra_mw * case.load.p_mw[loads] / 750
        case.load.loc[loads, "p_mw"] += added
        case.load.loc[loads, "q_mvar"] += added * 152 / 750
        broken.append(broken_limits(reference_runpp(case), tolerance=1e-6))
    assert broken == [[], [tuple(search.binding.loc[0, ["element", "index", "quantity"]])]]


@pytest.mark.peers
@pytest.mark.parametrize(("zones", "seeds"), [((3, 4), range(1)), ((3, 1), range(2))], ids=str)
def test_the_swarm_equals_brute_force_on_pairs(zones, seeds):
    net = px.networks.ieee24()
    every = px.search_outages(net, *areas(net, *zones), count=2, method="exhaustive")
    assert len(every.tried) == 38 * 37 // 2
    for seed in seeds:
        found = px.search_outages(net, *areas(net, *zones), count=2, method="pso", seed=seed)
        assert (found.outage, found.margin_mw) == (every.outage, every.margin_mw)


@pytest.mark.parametrize("count", [2, "any"])
def test_the_swarm_equals_brute_force_among_candidates(transfer, count):
    options = {"count": count, "candidates": [("line", index) for index in (5, 11, 13, 18, 23, 25)] + [("trafo", 15)]}
    every = px.search_outages(*transfer, **options)
    swarm = px.SwarmOptions(particles=10, iterations=10, restart_after_stall=3)
    found = px.search_outages(*transfer, method="pso", swarm=swarm, seed=0, n_jobs=2, **options)
    assert (every.method, len(every.tried)) == ("exhaustive", 21 if count == 2 else 127)
    assert (found.outage, found.margin_mw) == (every.outage, every.margin_mw)


def test_given_branches_have_the_margin_of_their_region(transfer):
    given = [("line", 18), ("line", 25)]
    search = px.search_outages(*transfer, candidates=given, count="all")
    region = px.feasible_region(*transfer, outages=[given], method="rays", rays=8)
    assert search.outage == given
    assert search.margin_mw == pytest.approx(region.outages["line 18 + line 25"].margin_mw, abs=1e-3)

    hopeless = px.search_outages(*transfer, candidates=[("line", 11)])
    assert (hopeless.outage, hopeless.tried.status.tolist()) == ([], ["islanded"])
    assert pd.isna(hopeless.margin_mw)
    assert "survives none" in repr(hopeless)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"count": 0}, px.InvalidArgument, "count must be"),
        ({"count": 39}, px.InvalidArgument, "38 candidates"),
        ({"candidates": [("gen", 0)]}, px.InvalidArgument, "must be branches"),
        ({"count": "any", "method": "exhaustive"}, px.InvalidArgument, "fewer candidates"),
        ({"sharing": "free"}, px.InvalidArgument, "fixed sharing"),
        ({"limits": px.Limits(min_vm_pu=1.0)}, px.Infeasible, "intact grid.*min_vm_pu"),
    ],
)
def test_bad_input_names_its_cause(transfer, arguments, error, cause):
    with pytest.raises(error, match=cause):
        px.search_outages(*transfer, **arguments)
