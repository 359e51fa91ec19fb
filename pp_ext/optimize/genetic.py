"""A binary genetic algorithm over a box, with feasible individuals ranked first and diverged ones last.

A gene of n bits holds an integer k, and stands for lower + k (upper - lower) / (2^n - 1).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pp_ext.arguments import require_between, require_choice, require_count
from pp_ext.errors import InvalidArgument
from pp_ext.kernels.compiler import Array
from pp_ext.optimize.kkt import count_within
from pp_ext.optimize.problem import Iterate
from pp_ext.optimize.swarm import Seed

Score = Callable[[Array], tuple[Array, Array, Array]]
"""Points to their cost, violation and valley. Cost and violation are infinite for one that diverged."""

_WHOLE_NUMBERS = {
    "population": (2, np.inf),
    "generations": (1, np.inf),
    **dict.fromkeys(("power_bits", "voltage_bits", "tap_bits"), (1, 32)),
    "tournament_size": (1, np.inf),
    "niche_size": (1, np.inf),
    "elite": (0, np.inf),
    "stop_after_stall": (1, np.inf),
    "switch_after": (1, np.inf),
    "polished": (1, np.inf),
}
_CHOICES = {"selection": ("tournament", "rank"), "crossover": ("uniform", "one_point", "two_point")}


@dataclass(frozen=True, kw_only=True)
class GeneticOptions:
    """The settings of the methods "ga" and "ga+sqp".

    Args:
        power_bits, voltage_bits, tap_bits: per P or Q, per voltage set-point, and per continuous tap or shunt.
        gray: read the genes as Gray code, in which neighbouring values differ by one bit.
        selection: "tournament" among `tournament_size`, or "rank", with chances that fall linearly with the rank.
        crossover: "uniform", "one_point" or "two_point", for the share `crossover_rate` of the pairs.
        mutation_rate: the chance that a bit flips. The default is one bit per chromosome.
        elite: this many of the best pass to the next generation unchanged.
        niche_size: the best this many of every valley rank before the next best of any, so that one wide valley cannot
            take over before a narrow one is explored. A size of `population` switches this off.
        stop_after_stall: end after this many generations that improve the best by less than a millionth.
        switch_after, polished: "ga+sqp" hands over to SQP after at most this many generations, with the best
            individual of each of this many valleys.

    >>> import pp_ext as px
    >>> coarse = px.GeneticOptions(population=40, generations=30, power_bits=8, selection="rank")
    >>> px.runopp(px.networks.ww6_valve(), method="ga", genetic=coarse, seed=1).method
    'ga'
    """

    population: int = 150
    generations: int = 150
    power_bits: int = 14
    voltage_bits: int = 6
    tap_bits: int = 4
    gray: bool = True
    selection: Literal["tournament", "rank"] = "tournament"
    tournament_size: int = 2
    crossover: Literal["uniform", "one_point", "two_point"] = "uniform"
    crossover_rate: float = 0.9
    mutation_rate: float | None = None
    elite: int = 2
    niche_size: int = 8
    stop_after_stall: int = 50
    switch_after: int = 35
    polished: int = 4

    def __post_init__(self) -> None:
        for name, (least, most) in _WHOLE_NUMBERS.items():
            require_count(name, getattr(self, name), least, most)
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)
        require_between("crossover_rate", self.crossover_rate, 0, 1)
        require_between("mutation_rate", self.mutation_rate or 0.0, 0, 1)
        if self.elite >= self.population:
            raise InvalidArgument(f"elite ({self.elite}) must be smaller than the population ({self.population})")


def evolve(score: Score, lower: Array, upper: Array, bits: Array, options: GeneticOptions, seed: Seed) -> list[Iterate]:
    """Returns the best score so far after each generation. Keeping the points themselves is up to `score`."""
    rng = np.random.default_rng(seed)
    chromosomes = rng.random((options.population, bits.sum())) < 0.5
    history: list[Iterate] = []
    best, last_gain = (np.inf, np.inf), 0
    for generation in range(options.generations + 1):
        cost, violation, valley = score(lower + (upper - lower) * decode(chromosomes, bits, options.gray))
        order = np.lexsort((cost, violation))
        leader = violation[order[0]], cost[order[0]]
        if (leader[0] * (1 + 1e-6), leader[1] + 1e-6 * abs(leader[1])) < best:
            last_gain = generation
        best = min(best, leader)
        history.append(Iterate(float(best[1]), float(best[0])))
        if generation - last_gain >= options.stop_after_stall or not bits.sum():
            break
        crowded = count_within(valley[order]) // options.niche_size
        order = order[np.lexsort((crowded, np.isinf(violation[order])))]
        chromosomes = _breed(chromosomes[order], valley[order], options, rng)
    return history


def decode(chromosomes: Array, bits: Array, gray: bool) -> Array:
    """Each gene's value as a fraction from 0 to 1. A gene's first bit is its highest."""
    ends = np.cumsum(bits)
    gene = np.repeat(np.arange(len(bits)), bits)
    worth = chromosomes * (1 << (ends[gene] - 1 - np.arange(len(gene))))
    numbers = np.add.reduceat(worth, ends - bits, axis=1) if len(bits) else worth
    if gray:
        for shift in (1, 2, 4, 8, 16):
            numbers ^= numbers >> shift
    return numbers / ((1 << bits) - 1)


def _breed(ranked: Array, valley: Array, options: GeneticOptions, rng: np.random.Generator) -> Array:
    """The next generation, from one that is sorted best first."""
    size, length = ranked.shape
    pairs = (size - options.elite + 1) // 2
    if options.selection == "tournament":
        parents = rng.integers(size, size=(options.tournament_size, 2, pairs)).min(axis=0)
    else:
        chances = np.arange(size, 0, -1)
        parents = rng.choice(size, (2, pairs), p=chances / chances.sum())
    if options.niche_size < size:  # half of the pairs form within a valley, where crossover refines and does not leap
        local = parents[:, : pairs // 2].ravel()
        parents[:, : pairs // 2] = local[np.argsort(valley[local], kind="stable")].reshape(-1, 2).T
    if options.crossover == "uniform":
        swapped = rng.random((pairs, length)) < 0.5
    else:
        cuts = rng.integers(length, size=(1 if options.crossover == "one_point" else 2, pairs, 1))
        swapped = np.logical_xor.reduce(np.arange(length) > cuts)
    swapped &= rng.random((pairs, 1)) < options.crossover_rate
    children = np.where(swapped, ranked[parents[::-1]], ranked[parents]).reshape(-1, length)[: size - options.elite]
    children ^= rng.random(children.shape) < (1 / length if options.mutation_rate is None else options.mutation_rate)
    return np.vstack([ranked[: options.elite], children])
