"""A region of the P-Q plane, and the margins that outages leave."""

from itertools import cycle

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pp_ext.adapter.labels import name_elements
from pp_ext.plotting.axes import AFTER, BEFORE, axes_or_new, label, legend_beside
from pp_ext.studies.outage_search import OutageSearchResult
from pp_ext.studies.region_result import RegionResult
from pp_ext.studies.transfer_limits import name_limit

_COLOURS = [colormaps["tab10"](number) for number in (0, 1, 2, 3, 4, 5, 6, 8, 9)]  # grey is kept for the rest
_DASHES = ("--", ":", "-.", (0, (7, 2, 1, 2, 1, 2)), (0, (9, 4)))
_MOST_BARS = 15


def plot_region(region: RegionResult, ax: Axes | None, around: list[RegionResult]) -> Axes:
    ax, corners = axes_or_new(ax, (9.0, 5.5)), _closed(region)
    ax.fill(*corners.T, color=AFTER, alpha=0.08, linewidth=0)
    _colour_by_limit(ax, region, corners)

    others = [(f"{other.kind} region", other) for other in around]
    others += [] if region.intact is None else [("intact grid", region.intact)]
    outages = sorted(region.outages.items(), key=lambda named: named[1].area_mva2)
    named = max(len(_DASHES) - len(others), 0)
    others += [(f"outage of {name}", other) for name, other in outages[:named]]
    for (name, other), dashes in zip(others, cycle(_DASHES)):
        ax.plot(*_closed(other).T, color="0.25", linestyle=dashes, linewidth=1, label=name, zorder=1.5)
    if rest := [_closed(other) for _, other in outages[named:]]:
        ax.add_collection(LineCollection(rest, colors="0.75", linewidths=0.5, label=f"{len(rest)} more", zorder=1))

    ax.plot(region.base_p_mw, region.base_q_mvar, "k*", markersize=10, label="base load", zorder=4)
    title = f"{region.kind.capitalize()} region" + (" under all outages" if region.outages else "")
    label(ax, "Active load of the sink (MW)", "Reactive load of the sink (Mvar)", title)
    legend_beside(ax)
    return ax


def plot_margins(search: OutageSearchResult, ax: Axes | None = None) -> Axes:
    ax, shown = axes_or_new(ax), search.tried.dropna(subset="margin_mw").head(_MOST_BARS)
    sets = ([outage] if isinstance(outage, tuple) else outage for outage in shown["outage"])
    names = [name_elements(elements) for elements in sets]
    ax.barh([name if len(name) < 50 else name[:47] + "..." for name in names], shown["margin_mw"], color=AFTER)
    ax.axvline(search.intact_margin_mw, color=BEFORE, label="intact grid")
    ax.invert_yaxis()
    ax.tick_params("y", labelsize="small")
    label(ax, "Margin at constant power factor (MW)", "Outage", "The outages that leave the least margin")
    legend_beside(ax)
    return ax


def _closed(region: RegionResult) -> np.ndarray:
    corners = region.boundary[["p_mw", "q_mvar"]].to_numpy()
    return np.vstack([corners, corners[:1]])


def _colour_by_limit(ax: Axes, region: RegionResult, corners: np.ndarray) -> None:
    """The limits with the longest stretches get a colour each."""
    limits = region.boundary[["element", "index", "quantity", "case"]].itertuples(index=False)
    names = np.array([name_limit(*limit) for limit in limits])
    segments, lengths = np.stack([corners[:-1], corners[1:]], axis=1), np.hypot(*np.diff(corners, axis=0).T)
    longest = sorted(np.unique(names), key=lambda name: -lengths[names == name].sum())[: len(_COLOURS)]
    groups = [(name, names == name, colour) for name, colour in zip(longest, _COLOURS, strict=False)]
    for name, chosen, colour in [*groups, ("other limits", ~np.isin(names, longest), "0.5")]:
        if chosen.any():
            lines = LineCollection(list(segments[chosen]), colors=colour, linewidths=2.5, capstyle="round", label=name)
            ax.add_collection(lines)
