"""Optimising a non-convex cost without chance: down the nearest valley, or across all of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_ext.errors import OptimizationNotConverged
from pp_ext.kernels.compiler import Array
from pp_ext.optimize.controls import Start
from pp_ext.optimize.piece_choice import PieceChoice
from pp_ext.optimize.pieces import Hold, Objective, Pieces, pick, place
from pp_ext.optimize.problem import Iterate
from pp_ext.physics.limits import TOLERANCE
from pp_ext.studies.optimum import Optimisation, Optimum, Round

_PRECISION = 5e-7  # of the cost
_STIFFNESSES = (1.0, 30.0, 1000.0)
_MOST_STEPS = 60
_MOST_CHOICES = 80
_PATIENCE = 12  # choices in a row that promise a gain and bring none
_LONG_SHOTS = 4  # or that do not even promise one


class Visit(NamedTuple):
    """An optimum of stand-in costs. `cost` is the true one, and infinite if a limit or a zone is broken."""

    optimum: Optimum
    cost: float
    prices: Array
    holds: list[Hold]

    @property
    def power(self) -> Array:
        return self.optimum.state.nominal_power

    @property
    def outcome(self) -> Optimum:
        return replace(self.optimum, feasible=bool(np.isfinite(self.cost)))


class Valleys:
    """Solves `optimisation` under one stand-in for the costs after another, and keeps what its requirements learn."""

    def __init__(self, optimisation: Optimisation, pieces: Pieces, method: str, max_iterations: int | None) -> None:
        self.optimisation, self.pieces, self.method, self.max_iterations = optimisation, pieces, method, max_iterations

    def descend(self, start: Start | None) -> Optimum:
        """A local optimum near `start`. It is not `feasible` if it could not leave a zone."""
        if not self.pieces.rough:
            self.optimisation.objective = self.pieces.relaxed()
            return self.optimisation.solve(self.method, start, self.max_iterations)
        start = start or Start.central(self.optimisation.grid, self.optimisation.controls)
        visit = self._visit(start, np.zeros(len(start.power), dtype=complex))
        if not visit.optimum.feasible:  # a poor start can hide the way to the limits
            if not (relaxed := self._solve(self.pieces.relaxed(), None)).optimum.feasible:
                return relaxed.optimum
            visit = self._visit(Start.at(relaxed.optimum.state), relaxed.prices)
        if visit.optimum.feasible and np.isinf(visit.cost):
            visit = self._visit(Start.at(visit.optimum.state)._replace(power=self._across(visit.power)), visit.prices)
        return self._settle(visit).outcome

    def search(self, start: Start | None) -> Optimum:
        """Let the integer program propose pieces and the network answer with a cut, until nothing cheaper is left."""
        units, relaxed = self.pieces.units, self._solve(self.pieces.relaxed(), start)
        if not relaxed.optimum.feasible:
            return relaxed.optimum
        centre = pick(units, relaxed.power)
        choice = PieceChoice(self.pieces, centre, pick(units, relaxed.prices))
        shares = np.array([unit.cost(at) for unit, at in zip(units, centre, strict=True)])
        constant = float(self.pieces.costs.total(relaxed.power) - shares.sum())  # of what cannot move
        precision = _PRECISION * np.abs(shares).sum() + 1e-9
        best, history, idle = relaxed._replace(cost=np.inf), [], 0.0
        for _ in range(_MOST_CHOICES):
            if (chosen := choice.choose(best.cost - constant)) is None:
                break
            idle += 1 if chosen.cost < best.cost - constant - precision else _PATIENCE / _LONG_SHOTS
            if idle > _PATIENCE:
                break
            choice.exclude(chosen.power)
            start = Start.at(best.optimum.state)._replace(power=place(units, chosen.power, best.power))
            try:
                visit = self._visit(start, best.prices)
            except OptimizationNotConverged:
                continue
            if not visit.optimum.feasible:
                continue
            choice.learn(pick(units, visit.power), pick(units, visit.prices))
            if np.isfinite(visit.cost):
                visit = self._settle(visit)
                choice.exclude(pick(units, visit.power))
            if visit.cost < best.cost - precision:
                idle = 0
            best = min(visit, best, key=lambda each: each.cost)
            history.append(self._progress(best))
        if not best.holds:
            return self.descend(Start.at(best.optimum.state))
        found = Round(f"pieces+{best.optimum.rounds[-1].method}", best.optimum.state, history)
        return replace(best.outcome, rounds=[found])

    def _settle(self, visit: Visit) -> Visit:
        """Move the holds along with the units until none of them is in the way."""
        rounds = list(visit.optimum.rounds)
        for _ in range(_MOST_STEPS):
            if np.isinf(visit.cost) or self._is_settled(visit):
                break
            try:
                moved = self._visit(Start.at(visit.optimum.state), visit.prices)
            except OptimizationNotConverged:
                break
            gain, precision = visit.cost - moved.cost, 0.1 * _PRECISION * abs(visit.cost)
            if gain > -precision:  # at equal cost the later one has the truer prices
                visit = moved
                rounds += moved.optimum.rounds
            if gain < precision:
                break
        return visit._replace(optimum=replace(visit.optimum, rounds=rounds))

    def _is_settled(self, visit: Visit) -> bool:
        if not visit.holds:
            return False
        for unit, hold, at in zip(self.pieces.rough, visit.holds, pick(self.pieces.rough, visit.power), strict=True):
            stopped = (at < unit.least + unit.tolerance or at > unit.most - unit.tolerance) or hold.low == hold.high
            margin = -unit.tolerance if stopped else unit.tolerance
            if not hold.low + margin < at < hold.high - margin:
                return False
        return True

    def _visit(self, start: Start, prices: Array) -> Visit:
        """Holds are soft, so that a poor choice still gives a cut. They stiffen while a unit stays in a zone."""
        for stiffness in _STIFFNESSES:
            visit = self._solve(self.pieces.held(start.power, prices, stiffness), start)
            if np.isfinite(visit.cost) or not visit.optimum.feasible:
                break
        return visit

    def _solve(self, objective: Objective, start: Start | None) -> Visit:
        self.optimisation.objective = objective
        optimum = self.optimisation.solve(self.method, start, self.max_iterations)
        power, prices = optimum.state.nominal_power, np.zeros(0)
        if optimum.solution is not None:
            prices, self.optimisation.grid = objective.prices(optimum.solution), optimum.state.grid
        allowed = optimum.feasible and self.pieces.zone_depth(power) <= TOLERANCE
        return Visit(optimum, float(self.pieces.costs.total(power)) if allowed else np.inf, prices, objective.holds)

    def _across(self, power: Array) -> Array:
        """The powers with each unit that is inside a zone at its farther edge."""
        zones, power = self.pieces.zones, power.copy()
        at = power.real[zones.injection]
        inside = zones.depth(at) > TOLERANCE
        power.real[zones.injection[inside]] = (zones.low + zones.high - zones.nearest_edge(at))[inside]
        return power

    def _progress(self, best: Visit) -> Iterate:
        depth = float(self.pieces.zone_depth(best.power)) if np.isinf(best.cost) else 0.0
        return Iterate(float(self.pieces.costs.total(best.power)), depth)
