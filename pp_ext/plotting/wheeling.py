"""A trade before and after, and the matrix of all trades."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, NullFormatter

from pp_ext.plotting.axes import AFTER, BEFORE, LIMIT, axes_or_new, label, legend_beside
from pp_ext.studies.wheeling_result import WheelingResult

_MOST_TICKS = 30
_MOST_BARS = 20
_MOST_NUMBERED = (15, 20)  # sellers and buyers
_TITLES = {"seller_mw": "Seller's injection", "buyer_mw": "Buyer's receipt", "extra_loss_mw": "Extra loss"}


def plot_voltages(trade: WheelingResult, ax: Axes | None = None) -> Axes:
    ax, buses = axes_or_new(ax), trade.buses.sort_index()
    place, size = np.arange(len(buses)), 5 if len(buses) <= 60 else 2
    ax.vlines(place, buses["vm_before_pu"], buses["vm_after_pu"], color="0.75", linewidth=0.8)
    ax.plot(place, buses["vm_before_pu"], "o", color=BEFORE, markersize=size, label="before")
    ax.plot(place, buses["vm_after_pu"], "o", color=AFTER, markersize=size, label="after")
    for column, name in (("min_vm_pu", "limits"), ("max_vm_pu", None)):
        if (near := buses[column].where(buses[column].between(0.5, 1.5))).notna().any():
            ax.plot(place, near, "--", drawstyle="steps-mid", color=LIMIT, linewidth=1, label=name)
    for role, bus, marker in (("seller", trade.seller, "^"), ("buyer", trade.buyer, "v")):
        point = buses.index.get_loc(bus), buses.loc[bus, "vm_after_pu"]
        ax.plot(*point, marker, color="black", fillstyle="none", markersize=11, label=f"{role}, bus {bus}")
    ax.set_xticks(*_ticks(buses.index), fontsize="small", rotation=90 if buses.index.max() > 99 else 0)
    label(ax, "Bus", "Voltage (pu)", _title(trade))
    legend_beside(ax)
    return ax


def plot_loadings(trade: WheelingResult, ax: Axes | None = None) -> Axes:
    ax, shown = axes_or_new(ax), trade.branches.nlargest(_MOST_BARS, "loading_after_percent")
    place = np.arange(len(shown))
    ax.bar(place - 0.2, shown["loading_before_percent"], 0.4, color=BEFORE, label="before")
    ax.bar(place + 0.2, shown["loading_after_percent"], 0.4, color=AFTER, label="after")
    ax.set_xticks(place, [f"{element} {index}" for element, index in shown.index], rotation=90, fontsize="small")
    label(ax, f"The {len(shown)} most loaded of {len(trade.branches)} branches", "Loading (%)", _title(trade))
    legend_beside(ax)
    return ax


def plot_matrix(table: pd.DataFrame, column: str, ax: Axes | None = None) -> Axes:
    cells = table.drop_duplicates(["seller", "buyer"]).set_index(["seller", "buyer"])[column]
    matrix, refused = cells.unstack(), cells.isna().unstack(fill_value=False)
    values, known = matrix.to_numpy(dtype=float), cells.dropna()
    ax = axes_or_new(ax, (9.0, float(np.clip(1.6 + 0.4 * len(matrix), 3.0, 7.0))))
    is_wide = len(known) > 0 and known.max() > 20 * known.min() > 0
    norm = LogNorm(max(known.min(), known.max() / 1e3), known.max()) if is_wide else Normalize()
    image = ax.imshow(values, norm=norm, aspect="auto", interpolation="nearest")
    bar = ax.figure.colorbar(image, ax=ax, label=f"{_TITLES[column]} (MW)", format="%g")
    if is_wide:
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    is_small = all(np.less_equal(values.shape, _MOST_NUMBERED))
    for row, place in np.argwhere(np.isfinite(values)) if is_small else ():
        value = values[row, place]
        colour = "black" if norm(value) > 0.6 else "white"
        text = f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
        ax.text(place, row, text, ha="center", va="center", color=colour, fontsize="x-small")
    if refused.to_numpy().any():
        rows, places = np.nonzero(refused.to_numpy())
        ax.plot(places, rows, "x", color=LIMIT, markersize=6 if is_small else 2, label="no trade is feasible")
        ax.legend(loc="lower right", bbox_to_anchor=(1.0, 1.0), frameon=False, fontsize="small")
    ax.set_xticks(*_ticks(matrix.columns), fontsize="small", rotation=0 if is_small else 90)
    ax.set_yticks(*_ticks(matrix.index), fontsize="small")
    label(ax, "Buyer bus", "Seller bus", "Wheeling capability")
    ax.grid(False)
    return ax


def _ticks(buses: pd.Index) -> tuple[np.ndarray, list[str]]:
    places = np.arange(0, len(buses), -(-len(buses) // _MOST_TICKS))
    return places, [str(bus) for bus in buses[places]]


def _title(trade: WheelingResult) -> str:
    return f"Bus {trade.seller} sells {trade.seller_mw:.4g} MW to bus {trade.buyer}"
