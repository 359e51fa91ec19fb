"""Cost curves with the dispatch on them, and how repeated trials end and converge."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from pp_ext.errors import InvalidArgument
from pp_ext.optimize.pieces import Unit
from pp_ext.physics.limits import TOLERANCE
from pp_ext.plotting.axes import axes_or_new, label, legend_beside
from pp_ext.studies.opf_result import OpfResult
from pp_ext.studies.trials import TrialsResult

_MOST_CURVES = 8


def plot_costs(opf: OpfResult, ax: Axes | None = None, units: Iterable[tuple[str, int]] | None = None) -> Axes:
    grid, priced = opf._pieces.grid, _priced(opf)
    output = opf.dispatch["p_mw"]
    by_interest = sorted(
        priced, key=lambda name: (priced[name].is_convex, -len(priced[name].zones.low), -abs(output[name]))
    )
    shown = sorted(by_interest[:_MOST_CURVES]) if units is None else list(units)
    for name in shown:
        if not isinstance(name, tuple) or name not in priced:
            raise InvalidArgument(
                f"units must list elements such as ('gen', 0) that move and have a cost, not {name!r}"
            )
    ax, marks = axes_or_new(ax), {}
    for name in shown:
        unit = priced[name]
        mw_per_pu = grid.injections.sign[unit.injection] * grid.base_mva
        power = np.union1d(unit.samples, np.linspace(unit.low, unit.high, 800))
        cost, allowed, at = unit.cost(power), unit.is_allowed(power), np.array(output[name] / mw_per_pu)
        (line,) = ax.plot(power * mw_per_pu, np.where(allowed, cost, np.nan), label=f"{name[0]} {name[1]}")
        if not allowed.all():
            ax.plot(power * mw_per_pu, np.where(allowed, np.nan, cost), ":", color=line.get_color())
            marks["prohibited zone"] = ":"
        ax.plot(output[name], unit.cost(at), "o", color=line.get_color(), markeredgecolor="black", zorder=3)
    for text, style in ({"dispatch": "o"} | marks).items():
        ax.plot([], [], style, color="0.4", markeredgecolor="black", label=text)
    part = "" if len(shown) == len(priced) else f": {len(shown)} of {len(priced)} units"
    label(ax, "Active power (MW)", "Cost (per hour)", f"Dispatch at a cost of {opf.cost:.2f} per hour{part}")
    legend_beside(ax)
    return ax


def _priced(opf: OpfResult) -> dict[tuple[str, int], Unit]:
    injections = opf._pieces.grid.injections
    units = [unit for unit in opf._pieces.priced() if unit.part == 0 and unit.low < unit.high]
    return {(str(injections.table[unit.injection]), int(injections.index[unit.injection])): unit for unit in units}


def plot_spread(trials: TrialsResult, ax: Axes | None = None) -> Axes:
    ax, table = axes_or_new(ax), trials.table
    count, places = len(trials.runs) // len(table), np.arange(len(table))
    for place, (_, costs) in enumerate(trials.runs["cost"].groupby("method", sort=False)):
        ax.plot(place + np.linspace(-0.3, 0.3, count + 2)[1:-1], np.sort(costs), "o", markersize=4)
    ax.hlines(table["mean"], places - 0.35, places + 0.35, color="black", linewidth=1, label="mean")
    ax.plot([], [], "o", color="0.4", markersize=4, label="a run")
    names = [
        f"{method}\n{hits} of {count} hits" + (f"\n{failures} failed" if failures else "")
        for method, hits, failures in zip(table.index, table["hits"], table["failures"], strict=True)
    ]
    ax.set_xticks(places, names)
    ax.ticklabel_format(axis="y", useOffset=False)
    label(ax, "Method, with its runs in order of cost", "Cost (per hour)", "The spread of the trials")
    legend_beside(ax)
    return ax


def plot_convergence(trials: TrialsResult, ax: Axes | None = None) -> Axes:
    ax, least, floor = axes_or_new(ax), trials.runs["cost"].min(), trials.hit_tolerance / 100
    for method, history in trials.history.groupby(level=0, sort=False):
        feasible = history["cost"].where(history["violation"] <= TOLERANCE).droplevel(0).unstack(0)
        above = (feasible.cummin().ffill() - least).clip(lower=floor)
        median = above.fillna(np.inf).median(axis=1).replace(np.inf, np.nan)  # a run with no feasible point is last
        (line,) = ax.plot(median, marker="." if len(above) < 30 else "", label=method)
        ax.fill_between(above.index, above.min(axis=1), above.max(axis=1), color=line.get_color(), alpha=0.15, lw=0)
    ax.axhline(trials.hit_tolerance, color="0.4", linestyle="--", linewidth=1, label="a hit")
    ax.set_yscale("log")
    title = "The best feasible cost so far: the median run, and the range of all"
    label(ax, "Iteration or generation", "Cost above the best found (per hour)", title)
    legend_beside(ax)
    return ax
