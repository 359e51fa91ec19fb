"""Particle swarm minimisation over a box or over bits, with restarts and feasible points ranked first.

    v <- K (w v + c1 r1 (own best - x) + c2 r2 (swarm's best - x)),    r1, r2 uniform on [0, 1]
    x <- x + v,    or for bits:  x = 1 with probability 1 / (1 + exp(-v))

The basic form has K = w = 1, the inertia form lowers w linearly, and the constriction form has w = 1 and
K = 2 / |2 - phi - sqrt(phi^2 - 4 phi)| with phi = c1 + c2.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit

from pp_ext.arguments import (
    require_between,
    require_choice,
    require_count,
    require_positive,
)
from pp_ext.errors import InvalidArgument

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Positions (particles x dimensions) to (objective, violation). A violation of 0 is feasible; NaN or inf diverged."""

Seed = int | np.random.Generator | np.random.SeedSequence | None

FORMS = ("basic", "inertia", "constriction")
BIT_SPEED_LIMIT = 4.0  # leaves a settled bit a 2 % chance to flip


@dataclass(frozen=True, kw_only=True)
class SwarmOptions:
    """The settings of a particle swarm.

    `form` is "basic", "inertia" or "constriction". `inertia` is the first and the last weight of the old velocity.
    `cognitive` and `social` default to 2, or 2.05 under constriction. `velocity_limit` is a share of the range of
    each variable. All positions are redrawn at the iterations in `restart_at`, and after `restart_after_stall`
    iterations in which the best improved by no more than the relative `stall_tolerance`. The search ends early
    after `stop_after_stall` such iterations, or at a feasible objective of `target` or less.

    >>> SwarmOptions(particles=350, iterations=100).form
    'inertia'
    """

    particles: int = 40
    iterations: int = 100
    form: Literal["basic", "inertia", "constriction"] = "inertia"
    inertia: tuple[float, float] = (0.9, 0.4)
    cognitive: float | None = None
    social: float | None = None
    velocity_limit: float | None = 0.2
    restart_at: tuple[int, ...] = ()
    restart_after_stall: int | None = 30
    stall_tolerance: float = 1e-9
    stop_after_stall: int | None = None
    target: float | None = None

    def __post_init__(self) -> None:
        stalls = [name for name in ("restart_after_stall", "stop_after_stall") if getattr(self, name) is not None]
        for name in ("particles", "iterations", *stalls):
            require_count(name, getattr(self, name))
        require_choice("form", self.form, FORMS)
        if self.velocity_limit is not None:
            require_positive("velocity_limit", self.velocity_limit)
            require_between("velocity_limit", self.velocity_limit, 0, 1)
        if not isinstance(self.inertia, Collection) or len(self.inertia) != 2:
            raise InvalidArgument(f"inertia must be a pair, the first and the last weight, and not {self.inertia!r}")
        if not isinstance(self.restart_at, Collection):
            raise InvalidArgument(f"restart_at must be a list of iterations, and not {self.restart_at!r}")
        names = ("cognitive", "social", "inertia", "inertia", "stall_tolerance")
        for name, value in zip(names, (*self.attractions, *self.inertia, self.stall_tolerance), strict=True):
            require_between(name, value, 0, np.inf)
        if self.form == "constriction" and sum(self.attractions) <= 4:
            raise InvalidArgument("the constriction form needs cognitive + social above 4")

    @property
    def attractions(self) -> tuple[float, float]:
        """c1 and c2."""
        usual = 2.05 if self.form == "constriction" else 2.0
        return usual if self.cognitive is None else self.cognitive, usual if self.social is None else self.social

    @property
    def constriction(self) -> float:
        """K."""
        phi = sum(self.attractions)
        return 2 / abs(2 - phi - (phi**2 - 4 * phi) ** 0.5) if self.form == "constriction" else 1.0

    def inertia_at(self, iteration: int) -> float:
        """w."""
        first, last = self.inertia
        return first - (first - last) * iteration / self.iterations if self.form == "inertia" else 1.0


class Iteration(NamedTuple):
    """The best point so far, after an iteration. Iteration 0 is the first draw."""

    iteration: int
    objective: float
    violation: float
    restarted: bool


@dataclass(frozen=True)
class SwarmResult:
    """The best point found. Its objective and violation are inf if every candidate diverged."""

    x: np.ndarray
    objective: float
    violation: float
    history: list[Iteration]

    @property
    def feasible(self) -> bool:
        return self.violation == 0


def minimise(
    evaluate: Evaluate,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    options: SwarmOptions | None = None,
    seed: Seed = None,
    start: np.ndarray | None = None,
) -> SwarmResult:
    """Minimise over the box from `lower` to `upper`. The rows of `start` replace the first random particles."""
    options = options or SwarmOptions()
    return _search(evaluate, _Box(lower, upper, options.velocity_limit), options, seed, start)


def minimise_bits(
    evaluate: Evaluate,
    n_bits: int,
    *,
    options: SwarmOptions | None = None,
    seed: Seed = None,
    start: np.ndarray | None = None,
    density: float = 0.5,
) -> SwarmResult:
    """Minimise over vectors of 0.0 and 1.0. A particle at rest sets each bit with the probability `density`."""
    return _search(evaluate, _Bits(n_bits, density), options or SwarmOptions(form="basic"), seed, start)


class _Box:
    def __init__(self, lower: np.ndarray, upper: np.ndarray, velocity_limit: float | None) -> None:
        self.lower, self.upper = np.asarray(lower, float), np.asarray(upper, float)
        if not (np.isfinite(self.lower) & np.isfinite(self.upper) & (self.lower <= self.upper)).all():
            raise InvalidArgument("a swarm needs a finite lower and upper bound, in that order, on every variable")
        self.speed_limit = np.inf if velocity_limit is None else velocity_limit * (self.upper - self.lower)

    def draw(self, rng: np.random.Generator, particles: int) -> np.ndarray:
        return self.lower + rng.random((particles, len(self.lower))) * (self.upper - self.lower)

    def move(self, rng: np.random.Generator, x: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = np.clip(x + velocity, self.lower, self.upper)
        return moved, moved - x  # a particle that kept its speed at a wall would stay pressed against it


class _Bits:
    lower, upper, speed_limit = 0.0, 1.0, BIT_SPEED_LIMIT

    def __init__(self, n_bits: int, density: float) -> None:
        self.n_bits, self.bias = n_bits, np.log(density / (1 - density))

    def draw(self, rng: np.random.Generator, particles: int) -> np.ndarray:
        at_rest = np.zeros((particles, self.n_bits))
        return self.move(rng, at_rest, at_rest)[0]

    def move(self, rng: np.random.Generator, x: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (rng.random(x.shape) < expit(velocity + self.bias)).astype(float), velocity


class _Scored(NamedTuple):
    x: np.ndarray
    objective: np.ndarray
    violation: np.ndarray

    def beats(self, other: "_Scored") -> np.ndarray:
        tied = self.violation == other.violation
        return (self.violation < other.violation) | (tied & (self.objective < other.objective))

    def best(self) -> "_Scored":
        first = np.lexsort((self.objective, self.violation))[0]
        return _Scored(self.x[first], self.objective[first], self.violation[first])

    def or_better(self, other: "_Scored") -> "_Scored":
        wins = other.beats(self)
        return _Scored(
            np.where(wins[..., None], other.x, self.x),
            np.where(wins, other.objective, self.objective),
            np.where(wins, other.violation, self.violation),
        )

    def improved_by(self, share: float) -> "_Scored":
        """The score that must be beaten for the search to count as moving."""
        if not np.isfinite(self.violation):
            return self
        return _Scored(self.x, self.objective - share * abs(self.objective), self.violation * (1 - share))


def _score(evaluate: Evaluate, x: np.ndarray) -> _Scored:
    objective, violation = (np.asarray(values, float) for values in evaluate(x))
    diverged = ~(np.isfinite(objective) & np.isfinite(violation))
    return _Scored(x, np.where(diverged, np.inf, objective), np.where(diverged, np.inf, np.maximum(violation, 0)))


def _search(
    evaluate: Evaluate, space: _Box | _Bits, options: SwarmOptions, seed: Seed, start: np.ndarray | None
) -> SwarmResult:
    rng = np.random.default_rng(seed)
    cognitive, social = options.attractions
    x = space.draw(rng, options.particles)
    if start is not None:
        given = np.atleast_2d(start)[: options.particles]
        x[: len(given)] = np.clip(given, space.lower, space.upper)
    velocity = np.zeros_like(x)
    own_best = _score(evaluate, x)
    best = own_best.best()
    history = [_record(0, best, False)]
    last_gain = last_restart = 0

    for iteration in range(1, options.iterations + 1):
        if _is_done(options, best, stalled=iteration - 1 - last_gain):
            break
        stalled = iteration - 1 - max(last_gain, last_restart)
        restart = iteration in options.restart_at or stalled == options.restart_after_stall
        if restart:
            x, velocity, last_restart = space.draw(rng, options.particles), np.zeros_like(x), iteration
        else:
            pull = cognitive * rng.random(x.shape) * (own_best.x - x) + social * rng.random(x.shape) * (best.x - x)
            velocity = options.constriction * (options.inertia_at(iteration) * velocity + pull)
            x, velocity = space.move(rng, x, np.clip(velocity, -space.speed_limit, space.speed_limit))
        scored = _score(evaluate, x)
        own_best = scored if restart else own_best.or_better(scored)
        leader = scored.best()
        if leader.beats(best.improved_by(options.stall_tolerance)):
            last_gain = iteration
        best = best.or_better(leader)
        history.append(_record(iteration, best, restart))
    return SwarmResult(best.x, float(best.objective), float(best.violation), history)


def _is_done(options: SwarmOptions, best: _Scored, stalled: int) -> bool:
    on_target = options.target is not None and best.violation == 0 and best.objective <= options.target
    return bool(on_target) or stalled == options.stop_after_stall


def _record(iteration: int, best: _Scored, restarted: bool) -> Iteration:
    return Iteration(iteration, float(best.objective), float(best.violation), restarted)
