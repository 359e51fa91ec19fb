"""SQP, the genetic algorithm, their hybrid, the swarm, and repeated trials of them."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

import pp_ext as px
from pp_ext.optimize.genetic import decode, evolve
from pp_ext.optimize.quadratic import solve_qp
from tests.oracles import assert_tables_unchanged, broken_limits, element_tables, replay
from tests.random_nets import menagerie, meshed_net
from tests.valve_nets import rough_net, set_zones, verified

pytestmark = pytest.mark.filterwarnings("ignore:the cost of")
RANDOM = ["ga", "ga+sqp", "pso"]
BEST = {"ww6_valve": 3116.39, "ieee30_pwl": 1241.94}
SHORT = px.GeneticOptions(population=40, generations=15, polished=1)


def brief(method):
    """Settings for a short search."""
    settings_of = {"pso": {"swarm": px.SwarmOptions(iterations=25)}} | {each: {"genetic": SHORT} for each in RANDOM[:2]}
    return {"method": method, "seed": 0} | settings_of.get(method, {})


@pytest.fixture
def ww6():
    return px.networks.ww6_valve()


@pytest.mark.parametrize("grid", BEST)
def test_the_hybrid_reaches_the_best_published_cost(grid):
    net = getattr(px.networks, grid)()
    trials = px.opf_trials(net, methods="ga+sqp", trials=2, seed=1)
    np.testing.assert_allclose(trials.runs.cost, BEST[grid], atol=0.01)
    assert verified(net, trials.best) == pytest.approx(BEST[grid], abs=0.01)


@pytest.mark.peers
@pytest.mark.parametrize(("grid", "published_mean"), [("ww6_valve", 3117.04), ("ieee30_pwl", 1242.97)])
def test_thirty_runs_are_no_worse_than_the_thesis(grid, published_mean):
    table = px.opf_trials(getattr(px.networks, grid)(), methods=("ga", "ga+sqp"), seed=2).table
    assert table.failures.sum() == 0
    assert table.loc["ga", "mean"] <= published_mean
    assert table.loc["ga+sqp", "worst"] == pytest.approx(BEST[grid], abs=0.01)


@pytest.mark.parametrize("method", ["lp", "ipm", "sqp"])
def test_a_local_method_warns_and_stops_in_the_nearest_valley(method):
    net = px.networks.ieee30_pwl()  # set to 20 MW, the valley of 20 of the thesis's 30 SQP runs
    with pytest.warns(px.NetWarning, match="the cost of gen 2 is not convex"):
        opf = px.runopp(net, method=method, init="pf")
    assert verified(net, opf) == pytest.approx(1250.15, abs=0.05 if method == "lp" else 0.01)  # LPs end on a vertex
    assert opf.method == method


def test_more_starts_find_the_better_valley():
    opf = px.runopp(px.networks.ieee30_pwl(), method="sqp", starts=6, seed=0)
    assert opf.cost == pytest.approx(1241.94, abs=0.01)


@settings(max_examples=3)
@given(st.integers(0, 10_000))
def test_sqp_agrees_with_the_interior_point_method(seed):
    net = meshed_net(seed)
    net.line["max_loading_percent"] = 25.0
    expected, prices = px.runopp(net, method="ipm").cost, net.res_bus.lam_p.copy()
    assert px.runopp(net, method="sqp").cost == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(net.res_bus.lam_p, prices, rtol=1e-3)


@pytest.mark.parametrize("method", ["sqp", *RANDOM])
def test_every_method_holds_zones_and_tight_lines(method):
    net = set_zones(rough_net(1), "ext_grid", 0, [[20, 45]])
    assert verified(net, px.runopp(net, **brief(method))) >= px.runopp(net).cost - 0.01


@pytest.mark.parametrize("method", ["auto", "sqp", *RANDOM])
def test_every_method_holds_the_same_limits(ww6, method):
    px.runopp(ww6, limits=px.Limits(max_vm_pu=1.08)).apply(ww6)
    limits = px.Limits(max_vm_pu=1.08, max_pqvsi=0.93 * px.pqvsi(ww6).pqvsi.max())
    opf = px.runopp(ww6, limits=limits, **brief(method))
    solved = replay(ww6, opf)
    assert solved.res_bus.vm_pu.max() <= 1.08 + 1e-6
    assert px.pqvsi(solved).pqvsi.max() <= limits.max_pqvsi + 1e-6
    assert verified(ww6, opf) >= opf.plain_cost


@pytest.mark.filterwarnings("ignore::pp_ext.NetWarning")
@pytest.mark.parametrize("method", ["sqp", *RANDOM])
def test_every_kind_of_control_replays(method):
    net = menagerie(3)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.85, 1.1
    net.trafo["controllable"] = net.shunt["controllable"] = True
    net.dcline[["min_q_from_mvar", "min_q_to_mvar"]], net.dcline[["max_q_from_mvar", "max_q_to_mvar"]] = -30.0, 30.0
    for table in ("sgen", "storage"):
        net[table][["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0, 3.0, -1.0, 1.0
        net[table]["controllable"] = True
    solved = replay(net, px.runopp(net, discrete_steps=True, **brief(method)))
    assert broken_limits(solved) == []
    np.testing.assert_allclose(solved.res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-6)
    np.testing.assert_allclose(solved.res_gen.p_mw, net.res_gen.p_mw, atol=1e-4)
    assert (np.append(solved.trafo.tap_pos, solved.shunt.step) % 1 == 0).all()


def test_another_unit_balances_when_the_slack_may_not_move():
    net = meshed_net(1)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 30.0
    solved = replay(net, px.runopp(net, **brief("ga")))
    assert broken_limits(solved) == []
    np.testing.assert_allclose(solved.res_bus.va_degree, net.res_bus.va_degree, atol=1e-6)


def test_the_hybrid_with_whole_tap_steps():
    net = px.networks.ieee30_pwl()
    assert verified(net, px.runopp(net, method="ga+sqp", discrete_steps=True, seed=0)) <= 1241.96


@pytest.mark.parametrize("method", ["ga", "pso"])
def test_candidates_that_diverge_are_passed_over(ww6, method):
    ww6.gen.loc[0, "max_p_mw"] = 5000.0
    assert verified(ww6, px.runopp(ww6, **brief(method))) < 4000


@pytest.mark.parametrize("method", ["sqp", *RANDOM])
def test_an_infeasible_net_is_explained(ww6, method):
    ww6.load["p_mw"] *= 3
    with pytest.raises(px.Infeasible, match="shortage of generation"):
        px.runopp(ww6, **brief(method))


def test_a_search_that_finds_nothing_feasible_returns_nothing(ww6):
    ww6.bus.loc[4, ["min_vm_pu", "max_vm_pu"]] = 1.0, 1.00001
    with pytest.raises(px.NotConverged, match="found no candidate that holds every limit: at the best, bus"):
        px.runopp(ww6, method="ga", seed=0, genetic=px.GeneticOptions(population=4, generations=1))


@pytest.mark.parametrize("options", [{"method": method} for method in RANDOM] + [{"method": "sqp", "starts": 2}])
@pytest.mark.parametrize(("table", "column", "index"), [("gen", "max_p_mw", 1), ("bus", "min_vm_pu", 2)])
def test_a_random_method_names_a_control_with_no_bound(ww6, options, table, column, index):
    ww6[table].loc[index, column] = np.nan
    with pytest.raises(px.InvalidNet, match=f"net.{table}.{column} at index {index}: a random method"):
        px.runopp(ww6, **options)


@pytest.mark.parametrize("method", RANDOM)
def test_a_random_method_refuses_faults_and_outages(method):
    for name, listed in (("faults", [px.Fault(bus=4, clearing_time_s=0.1)]), ("outages", [("line", 5)])):
        with pytest.raises(px.InvalidArgument, match=f"cannot hold {name}"):
            px.runopp(px.networks.wscc9(), method=method, **{name: listed})


@pytest.mark.parametrize(
    "options",
    [
        {"starts": 0, "method": "sqp"},
        {"starts": 3, "method": "ga"},
        {"seed": -1},
        {"seed": 1.5},
        {"genetic": SHORT, "method": "pso"},
        {"genetic": {"population": 5}, "method": "ga"},
        {"swarm": px.SwarmOptions()},
    ],
)
def test_bad_arguments_are_named(ww6, options):
    with pytest.raises(px.InvalidArgument, match=f"^{next(iter(options))} "):
        px.runopp(ww6, **options)


@pytest.mark.parametrize(
    "options", [{"population": 1}, {"tap_bits": 40}, {"crossover": "none"}, {"mutation_rate": 2}, {"elite": 150}]
)
def test_bad_genetic_options_are_named(options):
    with pytest.raises(px.InvalidArgument, match=f"^{next(iter(options))} "):
        px.GeneticOptions(**options)


def test_the_answer_lies_on_the_lattice_of_the_bit_widths(ww6):
    px.runopp(ww6, method="ga", seed=0, genetic=px.GeneticOptions(power_bits=4, generations=10))
    steps = 15 * (ww6.res_gen.p_mw - ww6.gen.min_p_mw) / (ww6.gen.max_p_mw - ww6.gen.min_p_mw)
    np.testing.assert_allclose(steps, steps.round(), atol=1e-9)


def test_genes_decode_as_binary_or_gray():
    chromosome, bits = np.array([[1, 1, 0, 0, 1]], dtype=bool), np.array([3, 2])
    np.testing.assert_allclose(decode(chromosome, bits, gray=False), [[6 / 7, 1 / 3]])
    np.testing.assert_allclose(decode(chromosome, bits, gray=True), [[4 / 7, 1 / 3]])


@pytest.mark.parametrize("selection", ["tournament", "rank"])
@pytest.mark.parametrize("crossover", ["uniform", "one_point", "two_point"])
def test_every_operator_finds_a_constrained_minimum_beside_a_diverging_region(selection, crossover):
    def score(x):
        cost, violation = ((x - 0.2) ** 2).sum(axis=1), np.maximum(0.5 - x[:, 0], 0)
        return *np.where(x[:, 1] > 0.6, np.inf, [cost, violation]), np.zeros(len(x))

    options = px.GeneticOptions(selection=selection, crossover=crossover, generations=60)
    best = evolve(score, np.zeros(3), np.ones(3), np.full(3, 10), options, 0)[-1]
    assert best == (pytest.approx(0.09, abs=1e-3), 0)


@given(st.integers(0, 10_000))
def test_the_quadratic_program_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    root, gradient = np.eye(4) + 0.2 * rng.normal(size=(4, 4)), rng.normal(size=4)
    matrix, hessian = rng.normal(size=(9, 4)), np.linalg.inv(root @ root.T)
    room = matrix @ rng.normal(size=4) + rng.random(9)
    step, multipliers = solve_qp(root, gradient, matrix, room, rng.random(9) < 0.3)
    rows = LinearConstraint(matrix, ub=room)
    expected = minimize(lambda d: d @ hessian @ d / 2 + gradient @ d, np.zeros(4), constraints=rows, tol=1e-12)
    np.testing.assert_allclose(step, expected.x, atol=1e-4)
    np.testing.assert_allclose(hessian @ step + gradient + multipliers @ matrix, 0, atol=1e-8)
    assert solve_qp(root, gradient, np.array([matrix[0], -matrix[0]]), -np.ones(2), np.zeros(2, dtype=bool)) is None


@pytest.fixture(scope="module")
def trial_options():
    return {"methods": ("sqp", "ga"), "trials": 4, "seed": 3, "genetic": SHORT}


@pytest.fixture(scope="module")
def trials(trial_options):
    return px.opf_trials(px.networks.ww6_valve(), **trial_options)


def test_the_table_sums_up_the_runs(trials):
    assert trials.table.columns.tolist() == ["best", "mean", "worst", "hits", "failures", "time_s"]
    for method, row in trials.table.iterrows():
        costs = trials.runs.cost[method].to_numpy()
        hits = (costs <= trials.best.cost + 0.1).sum()
        assert row.iloc[:5].tolist() == pytest.approx([costs.min(), costs.mean(), costs.max(), hits, 0])
    assert "4 trials of each method" in str(trials)


def test_a_run_repeats_from_its_seed(trials, ww6):
    seed = trials.runs.seed["ga", 2]
    assert px.runopp(ww6, method="ga", seed=seed, genetic=SHORT).cost == trials.runs.cost["ga", 2]
    assert px.runopp(ww6, method="sqp", seed=seed, starts=1).cost == trials.runs.cost["sqp", 2]


def test_threads_change_no_run_and_the_net_stays_as_it_was(trials, trial_options, ww6, capsys):
    before = element_tables(ww6)
    threaded = px.opf_trials(ww6, n_jobs=2, progress=True, **trial_options)
    pd.testing.assert_series_equal(threaded.runs.cost, trials.runs.cost, check_exact=True)
    assert "trial" in capsys.readouterr().err
    assert_tables_unchanged(ww6, before)
    assert ww6.res_bus.empty


@pytest.mark.peers
def test_processes_change_no_run(trials, trial_options, ww6):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = px.opf_trials(ww6, executor=pool, **trial_options)
    pd.testing.assert_series_equal(remote.runs.cost, trials.runs.cost, check_exact=True)


def test_failed_runs_are_counted_and_left_out_of_the_means(ww6):
    trials = px.opf_trials(ww6, methods=("sqp", "ga"), trials=2, seed=0, max_iterations=1, genetic=SHORT)
    assert trials.table.failures.tolist() == [2, 0]
    assert trials.table["mean"].isna().tolist() == [True, False]
    assert "stopped after" in trials.runs.failure["sqp", 0]
    assert "2 failed" in trials.plot().get_xticklabels()[0].get_text()
    nothing = px.opf_trials(ww6, methods="sqp", trials=1, seed=0, max_iterations=1)
    assert nothing.best is None
    assert "All failed" in str(nothing)
    assert nothing.plot_history().get_legend_handles_labels()[1] == ["a hit"]


def test_the_plots_show_every_run_and_method(trials):
    points = np.concatenate([line.get_ydata() for line in trials.plot().lines])
    np.testing.assert_allclose(np.sort(points), np.sort(trials.runs.cost))
    assert trials.plot_history().get_legend_handles_labels()[1] == ["sqp", "ga", "a hit"]
