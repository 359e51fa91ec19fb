import numpy as np
import pytest

import pp_ext as px
from pp_ext.optimize.swarm import SwarmOptions, minimise, minimise_bits

LOWER, UPPER = np.full(2, -3.0), np.full(2, 3.0)


def nearest_in_unit_disc(x):
    return np.hypot(x[:, 0] - 3, x[:, 1] - 4), np.hypot(*x.T) - 1


def flat(x):
    return np.ones(len(x)), np.zeros(len(x))


@pytest.mark.parametrize(("form", "tolerance"), [("basic", 2e-2), ("inertia", 1e-4), ("constriction", 1e-3)])
def test_each_form_finds_the_constrained_minimum(form, tolerance):
    result = minimise(nearest_in_unit_disc, LOWER, UPPER, options=SwarmOptions(form=form), seed=0)
    assert result.feasible
    assert 4 <= result.objective < 4 + tolerance


def test_coefficients_are_the_published_ones():
    assert SwarmOptions(form="constriction").constriction == pytest.approx(0.7298, abs=1e-4)
    assert [SwarmOptions().inertia_at(t) for t in (0, 50, 100)] == pytest.approx([0.9, 0.65, 0.4])


def test_a_seed_repeats_exactly():
    first, second, other = (minimise(nearest_in_unit_disc, LOWER, UPPER, seed=seed) for seed in (1, 1, 2))
    assert first.history == second.history != other.history


def test_diverged_candidates_rank_behind_infeasible_ones():
    def evaluate(x):
        return np.where(x[:, 0] < 1, np.nan, -x[:, 0]), 1 + x[:, 0]

    result = minimise(evaluate, LOWER, UPPER, seed=0)
    assert not result.feasible
    assert result.violation == pytest.approx(2, abs=1e-3)
    assert minimise(lambda x: (x[:, 0] * np.nan, x[:, 0]), LOWER, UPPER, seed=0).violation == np.inf


def test_particles_keep_to_the_box_and_the_velocity_limit():
    seen = []
    options = SwarmOptions(velocity_limit=0.05, restart_after_stall=None)
    minimise(lambda x: seen.append(x) or (x.sum(axis=1), np.zeros(len(x))), LOWER, UPPER, options=options, seed=0)
    assert np.abs(seen).max() == 3
    assert np.abs(np.diff(seen, axis=0)).max() == pytest.approx(0.3)


def test_both_triggers_restart_and_keep_the_best():
    options = SwarmOptions(iterations=30, restart_at=(4,), restart_after_stall=10)
    result = minimise(flat, LOWER, UPPER, options=options, seed=0, start=np.array([1.0, 2.0]))
    assert [row.iteration for row in result.history if row.restarted] == [4, 15, 26]
    assert result.x.tolist() == [1, 2]


def test_stops_on_a_stall_or_on_target():
    assert len(minimise(flat, LOWER, UPPER, options=SwarmOptions(stop_after_stall=5)).history) == 6
    history = minimise(nearest_in_unit_disc, LOWER, UPPER, options=SwarmOptions(target=4.01), seed=0).history
    assert history[-1].objective <= 4.01 < history[-2].objective


def test_bits_solve_a_knapsack_as_enumeration_does():
    value, weight = np.random.default_rng(0).uniform(1, 9, (2, 14))
    every = (np.arange(2**14)[:, None] >> np.arange(14)) & 1
    result = minimise_bits(lambda x: (-x @ value, x @ weight - 25), 14, seed=0)
    assert -result.objective == pytest.approx((every @ value)[every @ weight <= 25].max())


@pytest.mark.parametrize(
    "bad",
    [{"particles": 0}, {"form": "ring"}, {"velocity_limit": 2}, {"form": "constriction", "social": 1}, {"social": -1}],
)
def test_bad_options_are_named(bad):
    with pytest.raises(px.InvalidArgument, match=list(bad)[-1]):
        SwarmOptions(**bad)
