"""A dispatch, and how the optimiser reached it."""

import numpy as np
from matplotlib.axes import Axes

from pp_ext.plotting.axes import AFTER, BEFORE, axes_or_new, label, legend_beside
from pp_ext.studies.opf_result import OpfResult

_MOST_BARS = 40


def plot_dispatch(opf: OpfResult, ax: Axes | None = None) -> Axes:
    ax, dispatch = axes_or_new(ax), opf.dispatch
    shown = dispatch.loc[dispatch["p_mw"].abs().nlargest(_MOST_BARS).index]
    names = [f"{element} {index}" for element, index in shown.index]
    ax.bar(names, shown["p_mw"], color=AFTER, label="dispatch")
    if shown["redispatch_mw"].any():
        ax.plot(names, shown["p_mw"] - shown["redispatch_mw"], "D", color=BEFORE, markersize=4, label="plain optimum")
        legend_beside(ax)
    ax.tick_params("x", rotation=90 if len(names) > 8 else 0, labelsize="small")
    units = "Unit" if len(shown) == len(dispatch) else f"The {len(shown)} largest of {len(dispatch)} units"
    label(ax, units, "Active power (MW)", f"Dispatch at a cost of {opf.cost:.2f} per hour")
    return ax


def plot_history(opf: OpfResult, ax: Axes | None = None) -> Axes:
    ax, history = axes_or_new(ax), opf.history
    right = ax.twinx()
    lines = ax.plot(history["cost"], ".-", color=AFTER, label="cost")
    lines += right.semilogy(history["violation"].clip(lower=1e-12), ".--", color=BEFORE, label="largest violation")
    starts = np.flatnonzero(np.diff(history["round"])) + 0.5
    lines += [ax.axvline(start, color="0.6", linewidth=0.8, label="a new solve") for start in starts][:1]
    label(ax, "Iteration", "Cost (per hour)")
    ax.ticklabel_format(axis="y", useOffset=False)
    right.set_ylabel("Largest violation (pu)")
    ax.legend(handles=lines, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, frameon=False)
    return ax
