"""Non-convex costs: the thesis's table of trials, and the default method against the random ones on 54 units."""

from functools import partial
from pathlib import Path

import pandapower as pp
import pandapower.networks
import pandas as pd

import pp_ext as px
from benchmarks.harness import Comparison, Table, agreement, best_time, duration
from tests.valve_nets import case118_valve, verified

PUBLISHED = Path(__file__).parents[1] / "tests" / "data" / "nonconvex_trials.csv"
STATISTICS = ["best", "mean", "worst", "hits", "failures"]


def run() -> list[Table]:
    speed = Comparison("Non-convex dispatch, against several smooth OPFs of the same size")
    net = px.networks.ieee30_pwl()
    seconds, opf = best_time(partial(px.runopp, net, method="ga+sqp", seed=0))
    answer = agreement(abs(verified(net, opf) - 1241.94), 0.01, "of the thesis")
    speed.compare("ga+sqp, ieee30_pwl", seconds, "2 x pandapower.runopp, case30", 2 * _peer("case30"), 1, answer)

    net = case118_valve()
    seconds, opf = best_time(partial(px.runopp, net))
    others = px.opf_trials(net, methods=("ga+sqp", "ipm"), seed=0).table
    saving = others["best"].min() - verified(net, opf)
    if saving < -0.01:
        raise AssertionError(f"auto is dearer than a random run by {-saving:g}")
    answer = f"{saving:.0f} cheaper than the best of 60 random runs"
    speed.compare(
        "auto, case118 with valve points", seconds, "10 x pandapower.runopp", 10 * _peer("case118"), 1, answer
    )

    large = Table(
        "case118 with valve points on all 54 units", ["Method", "Runs", "Best", "Mean", "Worst", "Time a run"]
    )
    large.add("auto", 1, *[f"{opf.cost:.2f}"] * 3, duration(seconds))
    for method, row in others.iterrows():
        large.add(method, f"{30 - row.failures:g} of 30", *_cells(row)[:3], duration(row.time_s))
    return [_thesis_table(), large, speed]


def _thesis_table() -> Table:
    header = ["Grid", "Method", *map(str.capitalize, STATISTICS), "Time a run"]
    table = Table("30 runs of each method, with the thesis's figures in brackets", header)
    for grid, published in pd.read_csv(PUBLISHED, comment="#").groupby("grid", sort=False):
        ours = px.opf_trials(getattr(px.networks, grid)(), methods=published.method, seed=0).table
        for _, theirs in published.iterrows():
            row = ours.loc[theirs.method]
            cells = (f"{own} ({printed})" for own, printed in zip(_cells(row), _cells(theirs), strict=True))
            table.add(grid, theirs.method, *cells, duration(row.time_s))
    return table


def _cells(row: pd.Series) -> list[str]:
    return [f"{row[name]:.0f}" if name in ("hits", "failures") else f"{row[name]:.2f}" for name in STATISTICS]


def _peer(case: str) -> float:
    return best_time(partial(pp.runopp, getattr(pandapower.networks, case)()), repeats=3)[0]
