"""Pictures of the studies that give a bare table: a power flow, and a list of faults."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator
from pandapower import pandapowerNet

from pp_ext.plotting.axes import AFTER, BEFORE, LIMIT, axes_or_new, label, legend_beside

_MOST_BARS = 40


def plot_voltages(net: pandapowerNet, ax: Axes | None = None) -> Axes:
    """The buses are spaced evenly, since their indices may have wide gaps."""
    ax, vm_pu = axes_or_new(ax), net.res_bus["vm_pu"].dropna().sort_index()
    places = np.arange(len(vm_pu))
    ax.plot(places, vm_pu, "o", color=AFTER, markersize=4 if len(vm_pu) < 100 else 2, label="voltage")
    band = net.bus.reindex(index=vm_pu.index, columns=["min_vm_pu", "max_vm_pu"]).astype(float)
    band = band.where((band > 0) & (band < 2)).dropna(axis="columns", how="all")  # pandapower writes 0 and 2 for none
    for number, side in enumerate(band):
        ax.hlines(band[side], places - 0.5, places + 0.5, color=LIMIT, linewidth=1, label="" if number else "limit")
    ticks = dict(enumerate(map(str, vm_pu.index)))
    ax.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda place, _: ticks.get(place, "")))
    label(ax, "Bus", "Voltage (pu)", "Voltages of the power flow")
    legend_beside(ax)
    return ax


def plot_faults(table: pd.DataFrame, limit_degree: float, ax: Axes | None = None) -> Axes:
    """The largest angles of a table from `screen_faults`, with one fault to a bus."""
    ax, shown = axes_or_new(ax), table.nlargest(_MOST_BARS, "max_angle_degree").reset_index(drop=True)
    for name, colour, rows in (
        ("unstable", BEFORE, shown[~shown["stable"]]),
        ("stable", AFTER, shown[shown["stable"]]),
    ):
        if len(rows):
            ax.bar(rows.index, rows["max_angle_degree"], color=colour, label=name)
    ax.axhline(limit_degree, color=LIMIT, linestyle="dashed", label="limit")
    ax.set_xticks(shown.index, shown["bus"].astype(str), rotation=90 if len(shown) > 12 else 0, fontsize="small")
    ax.set_ylim(0, min(ax.get_ylim()[1], 4 * limit_degree))  # a machine that runs away would flatten the other bars
    title = f"The worst {len(shown)} of {len(table)} faults"
    label(ax, "Faulted bus", "Largest angle from the centre of inertia (degrees)", title)
    legend_beside(ax)
    return ax
