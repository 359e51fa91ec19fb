"""The methods of `runopp`, each from a problem to a verified optimum."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pp_ext.adapter.findings import Finding, describe, violations
from pp_ext.arguments import require_choice, require_count, require_optional
from pp_ext.errors import InvalidArgument, OptimizationNotConverged
from pp_ext.optimize.candidates import Archive, Candidates, Population
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.genetic import GeneticOptions, evolve
from pp_ext.optimize.pieces import Pieces
from pp_ext.optimize.problem import Iterate
from pp_ext.optimize.swarm import SwarmOptions, minimise
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import TOLERANCE, check_limits, holds
from pp_ext.studies.discrete_steps import round_steps
from pp_ext.studies.optimum import Optimisation, Optimum, Requirement, Round
from pp_ext.studies.valleys import Valleys

LOCAL = ("lp", "ipm", "sqp")
POPULATION = ("ga", "ga+sqp", "pso")


@dataclass(frozen=True)
class Method:
    """A method's name and settings, as `runopp` takes them."""

    name: str
    seed: int | None = None
    starts: int | None = None
    genetic: GeneticOptions | None = None
    swarm: SwarmOptions | None = None
    discrete_steps: bool = False
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        require_choice("method", self.name, ("auto", *LOCAL, *POPULATION))
        for name in ("max_iterations", "starts"):
            if (count := getattr(self, name)) is not None:
                require_count(name, count)
        if self.seed is not None:
            require_count("seed", self.seed, 0)
        require_optional("genetic", self.genetic, GeneticOptions)
        require_optional("swarm", self.swarm, SwarmOptions)
        for name, users in SETTING_USERS.items():
            if getattr(self, name) is not None and self.name not in users:
                raise InvalidArgument(f"{name} is for method {' or '.join(map(repr, users))}, and not {self.name!r}")


SETTING_USERS = {"starts": LOCAL, "genetic": ("ga", "ga+sqp"), "swarm": ("pso",)}


class Search:
    """One run of a method."""

    def __init__(
        self, method: Method, grid: Grid, controls: Controls, pieces: Pieces, requirements: Sequence[Requirement] = ()
    ) -> None:
        self.method, self.grid, self.controls, self.pieces = method, grid, controls, pieces
        self.optimisation = Optimisation(grid, controls, pieces.relaxed(), requirements)
        local = "sqp" if method.name in POPULATION else method.name
        self.valleys = Valleys(self.optimisation, pieces, local, method.max_iterations)

    def run(self, start: Start | None) -> Optimum:
        method = self.method
        if method.name in POPULATION:
            return self._by_population()
        if method.starts is not None:
            candidates = Candidates(self.grid, self.controls, self.pieces, whole_steps=False)
            drawn = np.random.default_rng(method.seed).uniform(
                candidates.lower, candidates.upper, (method.starts, len(candidates.lower))
            )
            return self._best(self._descents(candidates, candidates.evaluate(drawn)))
        if method.name == "auto" and self.pieces.rough:
            found = self.valleys.search(start)
            return _named(self._stepped(found), found.rounds[-1].method)
        return self._stepped(self.valleys.descend(start))

    def _by_population(self) -> Optimum:
        method, genetic = self.method, self.method.genetic or GeneticOptions()
        candidates = Candidates(self.grid, self.controls, self.pieces, method.discrete_steps)
        archive = Archive(candidates, genetic.polished if method.name == "ga+sqp" else 1)
        box = candidates.lower, candidates.upper
        if method.name == "pso":
            flight = minimise(lambda x: archive.score(x)[:2], *box, options=method.swarm, seed=method.seed).history
            history = [Iterate(each.objective, each.violation) for each in flight]
        else:
            bits = np.array([getattr(genetic, f"{kind}_bits") for kind in candidates.kind], dtype=int)
            if method.discrete_steps:  # every position must have a code, and about as many as any other
                bits = np.where(candidates.kind == "tap", np.ceil(np.log2(box[1] - box[0])).astype(int) + 1, bits)
            if method.name == "ga+sqp":
                genetic = replace(genetic, generations=min(genetic.generations, genetic.switch_after))
            history = evolve(archive.score, *box, bits, genetic, method.seed)
        assert archive.best is not None
        first = Round(method.name, None, history)
        if method.name == "ga+sqp":
            attempts = self._descents(candidates, archive.best)
            unpolished = partial(self._verified, candidates, archive.best.rows(0), first._replace(history=[]))
            best = self._best([*attempts, unpolished])
            return _named(replace(best, rounds=[first, *best.rounds]), method.name)
        try:
            return self._verified(candidates, archive.best.rows(0), first)
        except OptimizationNotConverged:
            if not (relaxed := self.optimisation.solve()).feasible:  # then the net is at fault, and not the method
                return relaxed
            raise

    def _verified(self, candidates: Candidates, one: Population, search: Round) -> Optimum:
        """A candidate as an optimum. It has no prices."""
        state = candidates.state(one) if np.isfinite(one.cost) else None
        checks = [] if state is None else check_limits(state, self.controls.p)
        if state is None:
            cause = "every power flow diverged"
        elif not holds(checks):
            cause = f"at the best, {describe(violations(state.grid, checks))}"
        elif self.pieces.zone_depth(state.nominal_power) > TOLERANCE:
            cause = "the best has a unit in a prohibited zone"
        else:
            prices = np.full((self.grid.size, 2), np.nan)
            return Optimum(True, state, [Finding("", state.grid, checks)], prices, [search._replace(state=state)])
        raise OptimizationNotConverged(
            f"method {self.method.name!r} found no candidate that holds every limit: {cause}. This does not show that "
            "the limits cannot be met; try a longer search, or method 'ga+sqp' or 'auto'"
        )

    def _descents(self, candidates: Candidates, starts: Population) -> list[Callable[[], Optimum]]:
        def descend(row: int) -> Optimum:
            self.optimisation.grid, start = candidates.start(starts.rows(row))
            return self._stepped(self.valleys.descend(start))

        return [partial(descend, row) for row in range(len(starts.cost))]

    def _best(self, attempts: Iterable[Callable[[], Optimum]]) -> Optimum:
        """The cheapest feasible outcome, or else the first that says why there is none."""
        outcomes, errors = [], []
        for attempt in attempts:
            try:
                outcomes.append(attempt())
            except OptimizationNotConverged as error:
                errors.append(error)
        if not outcomes:
            raise errors[0]
        return min(outcomes, key=self._cost)

    def _cost(self, optimum: Optimum) -> float:
        return float(self.pieces.costs.total(optimum.state.nominal_power)) if optimum.feasible else np.inf

    def _stepped(self, optimum: Optimum) -> Optimum:
        grid = self.grid
        if not (optimum.feasible and self.method.discrete_steps and len(grid.taps.position) + len(grid.steps.position)):
            return optimum

        def solve_again(narrowed: Grid, earlier: Optimum) -> Optimum:
            self.optimisation.grid = narrowed
            again = self.valleys.descend(Start.at(earlier.state))
            return replace(again, rounds=earlier.rounds + again.rounds)

        return round_steps(grid, optimum, solve_again, self._cost)


def _named(optimum: Optimum, method: str) -> Optimum:
    return replace(optimum, rounds=[*optimum.rounds[:-1], optimum.rounds[-1]._replace(method=method)])
