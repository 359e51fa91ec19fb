"""A grid before and after shedding."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pp_ext.plotting.axes import AFTER, BEFORE, LIMIT, axes_or_new, label, legend_beside
from pp_ext.studies.shedding_plan import SheddingPlan

_MOST_SHOWN = 30


def plot_voltages(plan: SheddingPlan, ax: Axes | None = None) -> Axes:
    buses = plan.buses.dropna(subset="vm_after_pu")
    too_high = buses["vm_before_pu"] > buses["max_vm_pu"]
    lowest = buses[["vm_before_pu", "vm_after_pu"]].min(axis=1)
    shown = buses.loc[lowest.mask(too_high, -np.inf).nsmallest(_MOST_SHOWN).index]
    limits = [shown["min_vm_pu"], shown["max_vm_pu"].where(too_high)[shown.index]]
    ax = _compare(
        plan, axes_or_new(ax), list(map(str, shown.index)), shown["vm_before_pu"], shown["vm_after_pu"], limits
    )
    label(ax, "Bus" if len(shown) == len(buses) else f"The {len(shown)} worst of {len(buses)} buses", "Voltage (pu)")
    return ax


def plot_pqvsi(plan: SheddingPlan, ax: Axes | None = None) -> Axes:
    shown = plan.pqvsi.loc[plan.pqvsi[["before", "after"]].max(axis=1).nlargest(_MOST_SHOWN).index]
    names = [f"{element} {index}" for element, index in shown.index]
    ax = _compare(plan, axes_or_new(ax), names, shown["before"], shown["after"], [shown["limit"]])
    count = len(plan.pqvsi)
    label(ax, "Branch" if len(shown) == count else f"The {len(shown)} highest of {count} branches", "PQVSI")
    return ax


def _compare(
    plan: SheddingPlan, ax: Axes, names: list[str], before: pd.Series, after: pd.Series, limits: list[pd.Series]
) -> Axes:
    places = np.arange(len(names))
    if not plan.restored:
        ax.vlines(places, before, after, color="0.7", linewidth=1)
        ax.plot(places, before, "o", color=BEFORE, label="before shedding")
    ax.plot(places, after, "o", color=AFTER, markersize=4, label="after shedding")
    for number, limit in enumerate(limit for limit in limits if limit.notna().any()):
        ax.hlines(limit, places - 0.5, places + 0.5, color=LIMIT, linewidth=1, label="" if number else "limit")
    ax.set_xticks(places, names, rotation=90 if len(names) > 8 else 0, fontsize="small")
    restored = ", which restores a solution" if plan.restored else ""
    ax.set_title(f"Shedding {plan.shed_mw:.5g} MW{restored}", fontsize="medium")
    legend_beside(ax)
    return ax
