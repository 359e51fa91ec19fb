"""The branch outages that leave a sink the least margin, among those that the grid survives as it is."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from math import comb
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.elements import BRANCH_TABLES, Element, Outage, OutageLike, find_outages
from pp_ext.adapter.findings import COLUMNS, describe, violations
from pp_ext.adapter.labels import name_elements
from pp_ext.arguments import checked_seed, require_choice, require_optional
from pp_ext.errors import Infeasible, InvalidArgument
from pp_ext.kernels.compiler import Array
from pp_ext.optimize.load_plane import LoadPlane
from pp_ext.optimize.swarm import SwarmOptions, minimise, minimise_bits
from pp_ext.physics.limits import TOLERANCE, check_limits, worst_excess
from pp_ext.studies.limits import Limits
from pp_ext.studies.region_outline import load_direction
from pp_ext.studies.region_result import limit_cells
from pp_ext.studies.result import Result
from pp_ext.studies.transfer_limits import name_limit
from pp_ext.studies.transfer_setup import Sharing, TransferSetup, transfer_setup
from pp_ext.studies.workers import Workers

Choice = tuple[int, ...]  # of candidates, in rising order
_MOST_ENUMERATED = 1_000_000
_EXCHANGED = 3
_SWARM = SwarmOptions(particles=50, iterations=100, restart_after_stall=3, velocity_limit=0.5)
_BINARY_SWARM = SwarmOptions(particles=40, iterations=60, restart_after_stall=15, form="basic")


@dataclass(frozen=True, repr=False, eq=False)
class OutageSearchResult(Result):
    """The set of branches whose outage leaves the least margin.

    Attributes:
        outage: its elements. It is empty, and `margin_mw` is NaN, if the base load survives none of the sets.
        margin_mw, intact_margin_mw: of the sink's load at constant power factor.
        binding: the limit that ends the margin under that outage.
        tried: every set that was solved, least margin first: `outage`, `status` ("secure", "violated", "diverged" or
            "islanded"), `margin_mw`, and `loss_mw` and `energised_buses` at the base load.
        method: "exhaustive" or "pso".
    """

    outage: list[Element]
    margin_mw: float
    intact_margin_mw: float
    binding: pd.DataFrame
    tried: pd.DataFrame
    method: str

    def plot(self, ax: Any = None) -> Any:
        """The least margins, beside that of the intact grid."""
        return self._draw("region.plot_margins", ax)

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        counts = ", ".join(f"{count} {status}" for status, count in self.tried["status"].value_counts().items())
        text = f"The intact margin is {self.intact_margin_mw:.5g} MW. The base load survives none of the sets."
        if self.outage:
            names = name_elements(self.outage)
            text = (
                f"The outage of {names} takes the margin from {self.intact_margin_mw:.5g} to {self.margin_mw:.5g} MW, "
                f"up to {name_limit(*self.binding.iloc[0][COLUMNS[:3]])}."
            )
        return f"{text}\nSets tried by method {self.method!r}: {counts}.", {"Sets": self.tried}


def search_outages(
    net: pandapowerNet,
    source: int | Iterable[int],
    sink: int | Iterable[int],
    *,
    count: int | str = 1,
    candidates: Iterable[OutageLike] | str = "all",
    method: str = "auto",
    sharing: Sharing = "headroom",
    limits: Limits | None = None,
    free_reference: bool = False,
    swarm: SwarmOptions | None = None,
    seed: int | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = False,
) -> OutageSearchResult:
    """Find the branches whose joint outage shrinks the margin of `feasible_region` most.

    A set that splits the grid, or under which the base load already breaks a limit, has no margin and cannot win.

    Args:
        count: how many of the candidates trip together: a number, "all" of them, or "any" number.
        candidates: the branches to choose from.
        method: "exhaustive", "pso", or "auto" to try every set where that costs no more than the swarm.
        sharing, limits, free_reference: as in `feasible_region`.

    >>> import pp_ext as px
    >>> net = px.networks.ieee24()
    >>> source, sink = (net.bus.index[net.bus.zone == area] for area in (3, 4))
    >>> search = px.search_outages(net, source, sink, count=1)
    >>> len(search.outage), search.margin_mw < search.intact_margin_mw
    (1, True)
    """
    require_choice("method", method, ("auto", "exhaustive", "pso"))
    if isinstance(sharing, str) and sharing == "free":
        raise InvalidArgument("the outage search needs a fixed sharing: 'headroom', 'proportional' or factors")
    setup = transfer_setup(net, source, sink, sharing, limits, free_reference)
    branches = list({each.elements: each for each in find_outages(setup.base.grid, candidates)}.values())
    if not branches or any(len(each.injections) for each in branches):
        raise InvalidArgument(f"the candidates must be branches ({', '.join(BRANCH_TABLES)}), and at least one")
    sizes = _sizes(count, len(branches))
    require_optional("swarm", swarm, SwarmOptions)
    options = swarm or (_BINARY_SWARM if count == "any" else _SWARM)
    total = 2 ** len(branches) - 1 if count == "any" else comb(len(branches), sizes[0])
    if method == "auto":
        method = "exhaustive" if total <= len(branches) + options.particles * options.iterations else "pso"
    if method == "exhaustive" and total > _MOST_ENUMERATED:
        raise InvalidArgument(f"there are over {_MOST_ENUMERATED:,} sets; name fewer candidates, or use method='pso'")

    intact, seed = _trial(setup, None), checked_seed(seed)
    if intact.status != "secure":
        case = setup.case()
        assert case.anchor is not None
        broken = violations(case.grid, check_limits(case.state(case.anchor), case.moving))
        cause = describe(broken) if intact.status == "violated" else "the power flow has no solution"
        raise Infeasible(f"The base load has no margin even in the intact grid: {cause}", broken)
    search = _Search(setup, branches, Workers(n_jobs, executor, progress))
    if method == "exhaustive":
        search.trials([choice for size in sizes for choice in combinations(range(len(branches)), size)])
    else:
        search.by_swarm(sizes, options, seed)
    return search.result(sizes, intact, method)


def _sizes(count: int | str, candidates: int) -> range:
    if isinstance(count, str) and count in ("any", "all"):
        return range(1 if count == "any" else candidates, candidates + 1)
    if not isinstance(count, Integral) or not 1 <= int(count) <= candidates:
        raise InvalidArgument(f"count must be 'any', 'all' or from 1 to the {candidates} candidates, and not {count!r}")
    return range(int(count), int(count) + 1)


class _Trial(NamedTuple):
    """`violation` ranks the sets that cannot win, so that the swarm has a slope towards those that can."""

    status: str
    violation: float
    energised_buses: int
    loss_mw: float = np.nan
    margin_mw: float = np.nan
    binding: tuple[Any, ...] = ()


def _trial(setup: TransferSetup, outage: Outage | None) -> _Trial:
    intact, base = setup.base.grid, setup.sides.base
    supplied = (intact if outage is None else outage.applied_to(intact)).energised[intact.bus_node]
    buses, lost = int(supplied.sum()), int(intact.energised[intact.bus_node].sum() - supplied.sum())
    if lost:
        return _Trial("islanded", 1e6 + lost, buses)
    try:
        case = setup.case(outage)
    except Infeasible:
        return _Trial("diverged", 1e5, buses)
    if case.anchor is None or case.anchor.load != base:
        return _Trial("diverged", 1e5, buses)
    state = case.state(case.anchor)
    loss_mw, excess = state.flow.real.sum() * intact.base_mva, float(worst_excess(check_limits(state, case.moving)))
    if excess > TOLERANCE:
        return _Trial("violated", excess, buses, loss_mw)
    plane = LoadPlane([case])
    (end,) = plane.rays(base, np.array([load_direction(base)]), step=1.0)
    binding = limit_cells(end.limits[0], plane.states(end), [""])[: len(COLUMNS)]
    return _Trial("secure", 0.0, buses, loss_mw, (end.point - base).real * intact.base_mva, binding)


class _Search:
    """Remembers every set that it has solved."""

    def __init__(self, setup: TransferSetup, branches: list[Outage], workers: Workers) -> None:
        self.setup, self.branches, self.workers = setup, branches, workers
        self.known: dict[Choice, _Trial] = {}

    def trials(self, choices: list[Choice]) -> list[_Trial]:
        new = [choice for choice in dict.fromkeys(choices) if choice not in self.known]
        if new:
            found = self.workers.map(partial(_trial, self.setup), [self._joined(choice) for choice in new], 8, "set")
            self.known.update(zip(new, found, strict=True))
        return [self.known[choice] for choice in choices]

    def by_swarm(self, sizes: range, options: SwarmOptions, seed: int) -> None:
        """Candidates are ordered by their own margin, so that near positions mean like outages."""
        singles: list[Choice] = [(number,) for number in range(len(self.branches))]
        self.trials(singles)
        order = np.array(sorted(singles, key=self._rank))[:, 0]

        def evaluate(choices: list[Choice]) -> tuple[Array, Array]:
            allowed = [choice for choice in choices if len(choice) in sizes]
            trials = dict(zip(allowed, self.trials(allowed), strict=True))
            scores = [(trials[c].margin_mw, trials[c].violation) if c in trials else (0.0, np.inf) for c in choices]
            margin, violation = np.array(scores).T
            return np.nan_to_num(margin), violation

        if len(sizes) > 1:
            minimise_bits(
                lambda bits: evaluate([_choice(order[row > 0]) for row in bits]),
                len(order),
                options=options,
                seed=seed,
                density=min(0.5, 3 / len(order)),
            )
        else:
            upper, start = np.full(sizes[0], len(order) - 1e-9), np.arange(sizes[0], dtype=float)
            minimise(
                lambda places: evaluate([_choice(order[row.astype(int)]) for row in places]),
                0 * upper,
                upper,
                options=options,
                seed=seed,
                start=start,
            )
        self._exchange(sizes)

    def result(self, sizes: range, intact: _Trial, method: str) -> OutageSearchResult:
        ranked = self._ranked(sizes)
        rows = [(self._joined(choice).as_given, *self.known[choice]) for choice in ranked]
        tried = pd.DataFrame(rows, columns=["outage", *_Trial._fields])
        best = self.known[ranked[0]]
        return OutageSearchResult(
            outage=list(self._joined(ranked[0]).elements) if best.binding else [],
            margin_mw=best.margin_mw,
            intact_margin_mw=intact.margin_mw,
            binding=pd.DataFrame([best.binding] if best.binding else [], columns=COLUMNS),
            tried=tried[["outage", "status", "margin_mw", "loss_mw", "energised_buses"]],
            method=method,
        )

    def _exchange(self, sizes: range) -> None:
        """Add, drop or swap one branch of the best few sets, until none of that helps."""
        done: set[Choice] = set()
        while waiting := [choice for choice in self._ranked(sizes)[:_EXCHANGED] if choice not in done]:
            done.add(best := waiting[0])
            kept = [best, *combinations(best, len(best) - 1)]
            near = [*kept, *(_choice([*rest, added]) for rest in kept for added in range(len(self.branches)))]
            self.trials([choice for choice in near if len(choice) in sizes])

    def _ranked(self, sizes: range) -> list[Choice]:
        return sorted((choice for choice in self.known if len(choice) in sizes), key=self._rank)

    def _rank(self, choice: Choice) -> tuple[Any, ...]:
        """Twin circuits tie to within rounding, and then the smaller and earlier set wins."""
        trial = self.known[choice]
        return trial.violation, round(trial.margin_mw, 6) if trial.binding else 0.0, len(choice), choice

    def _joined(self, choice: Choice) -> Outage:
        parts = [self.branches[number] for number in choice]
        elements = tuple(element for part in parts for element in part.elements)
        return Outage(elements, np.concatenate([part.branches for part in parts]), parts[0].injections)


def _choice(numbers: Iterable[int]) -> Choice:
    return tuple(sorted({int(number) for number in numbers}))
