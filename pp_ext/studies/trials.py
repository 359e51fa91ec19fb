"""How reliably each method finds the cheapest dispatch, over repeated runs."""

import time
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.elements import OutageLike
from pp_ext.arguments import require_count, require_positive
from pp_ext.errors import InvalidArgument, OptimizationNotConverged
from pp_ext.optimize.genetic import GeneticOptions
from pp_ext.optimize.swarm import SwarmOptions
from pp_ext.studies.dispatch import Dispatch
from pp_ext.studies.dispatch_methods import SETTING_USERS, Method
from pp_ext.studies.faults import Fault
from pp_ext.studies.limits import Limits
from pp_ext.studies.opf import dispatch_options
from pp_ext.studies.opf_result import OpfResult
from pp_ext.studies.result import Result
from pp_ext.studies.workers import Workers


@dataclass(frozen=True, repr=False, eq=False)
class TrialsResult(Result):
    """Repeated runs of `runopp`.

    Attributes:
        table: by method, the `best`, `mean` and `worst` cost of the runs that have one, the numbers of `hits` and
            `failures`, and the mean `time_s` of a run.
        runs: by method and trial, the `seed`, `cost`, `hit`, `time_s` and the `failure`, if any.
        history: `OpfResult.history` of every run, by method, trial and iteration.
        best: the cheapest dispatch of all, or None if every run failed.
    """

    table: pd.DataFrame
    runs: pd.DataFrame
    history: pd.DataFrame
    best: OpfResult | None
    hit_tolerance: float

    def plot(self, ax: Any = None) -> Any:
        """The spread of the costs, with a point for each run."""
        return self._draw("costs.plot_spread", ax)

    def plot_history(self, ax: Any = None) -> Any:
        """How the methods converge: the median run, in a band from the best to the worst."""
        return self._draw("costs.plot_convergence", ax)

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        text = f"{len(self.runs) // len(self.table)} trials of each method. "
        if self.best is None:
            text += f"All failed; the first because {self.runs['failure'].iloc[0]}."
        else:
            text += f"A hit is within {self.hit_tolerance:g} of the best cost found, {self.best.cost:.2f} per hour."
        costs = {name: self.table[name].map("{:.2f}".format) for name in ("best", "mean", "worst")}
        return text, {"Trials": self.table.round(3).assign(**costs)}


class _Run(NamedTuple):
    result: OpfResult | None
    failure: str
    time_s: float


def opf_trials(
    net: pandapowerNet,
    *,
    methods: Iterable[str] | str = ("sqp", "ga", "ga+sqp"),
    trials: int = 30,
    seed: int | None = None,
    hit_tolerance: float = 0.1,
    starts: int = 1,
    genetic: GeneticOptions | None = None,
    swarm: SwarmOptions | None = None,
    limits: Limits | None = None,
    faults: Iterable[Fault] | None = (),
    outages: Iterable[OutageLike] | str | None = (),
    emergency_limits: Limits | None = None,
    discrete_steps: bool = False,
    duration_s: float = 2.0,
    step_s: float = 0.01,
    max_iterations: int | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = False,
    **pandapower_options: Any,
) -> TrialsResult:
    """Run each of `runopp`'s `methods` many times, each time with a seed of its own. The net is left as it was.

    Args:
        seed: gives the trials their seeds. `runopp` repeats a run from its seed in `runs`, and `starts` if it is local.
        hit_tolerance: a run is a hit if it costs at most this much more than the best of all.
        starts: the number of random starts in each run of a local method.

    The other arguments are those of `runopp`.

    >>> import pp_ext as px
    >>> px.opf_trials(px.networks.ww6_valve(), methods="ga+sqp", trials=3, seed=0).table.hits.tolist()
    [3]
    """
    require_count("trials", trials)
    require_count("starts", starts)
    require_positive("hit_tolerance", hit_tolerance)
    shared = Method("auto", seed, discrete_steps=discrete_steps, max_iterations=max_iterations)
    settings: dict[str, Any] = {"starts": starts, "genetic": genetic, "swarm": swarm}
    chosen = {
        name: replace(
            shared, name=name, **{key: settings[key] for key, users in SETTING_USERS.items() if name in users}
        )
        for name in (methods if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods])
    }
    if not chosen:
        raise InvalidArgument("methods must name at least one method")
    workers, options = Workers(n_jobs, executor, progress), dispatch_options(net, pandapower_options)
    dispatch = Dispatch(net, options, limits, faults, outages, emergency_limits, duration_s, step_s)
    for method in chosen.values():
        dispatch.check(method)
    seeds = np.random.SeedSequence(seed).generate_state(trials).tolist()
    cases = [replace(method, seed=each) for method in chosen.values() for each in seeds]
    index = pd.MultiIndex.from_product([list(chosen), range(trials)], names=["method", "trial"])
    return _tabulated(
        index, seeds * len(chosen), workers.map(partial(_run, dispatch), cases, 1, "trial"), hit_tolerance
    )


def _run(dispatch: Dispatch, method: Method) -> _Run:
    began = time.perf_counter()
    try:
        result = dispatch.solve(method, None, Workers())[1]
        failure = "no dispatch was found that holds every limit" if result is None else ""
    except OptimizationNotConverged as error:
        result, failure = None, str(error)
    return _Run(result, failure, time.perf_counter() - began)


def _tabulated(index: pd.MultiIndex, seeds: list[int], outcomes: list[_Run], hit_tolerance: float) -> TrialsResult:
    results, failures, times = zip(*outcomes, strict=True)
    solved = {key: result for key, result in zip(index, results, strict=True) if result is not None}
    cost = pd.Series([np.nan if result is None else result.cost for result in results], index)
    hit = cost <= cost.min() + hit_tolerance
    runs = pd.DataFrame({"seed": seeds, "cost": cost, "hit": hit, "time_s": times, "failure": failures})
    table = runs.groupby("method", sort=False).agg(
        best=("cost", "min"),
        mean=("cost", "mean"),
        worst=("cost", "max"),
        hits=("hit", "sum"),
        failures=("failure", np.count_nonzero),
        time_s=("time_s", "mean"),
    )
    histories = {key: result.history for key, result in solved.items()}
    history = (
        pd.concat(histories, names=index.names) if solved else pd.DataFrame(columns=["cost", "violation", "round"])
    )
    best = min(solved.values(), key=lambda result: result.cost, default=None)
    return TrialsResult(table, runs, history, best, hit_tolerance)
