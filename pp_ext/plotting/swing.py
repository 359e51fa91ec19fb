"""Swing curves."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from pp_ext.errors import InvalidArgument
from pp_ext.plotting.axes import LIMIT, axes_or_new, label, legend_beside
from pp_ext.studies.faults import SwingResult
from pp_ext.studies.opf_result import OpfResult

_COLOURS = [f"C{number}" for number in range(10) if number != 3] + ["black"]  # red is the limit's
_ANGLE = "Angle from the centre of inertia (degrees)"


def plot_swing(swing: SwingResult, ax: Axes | None = None) -> Axes:
    ax = axes_or_new(ax)
    _curves(ax, swing, _named_machines(swing), str(swing.fault).capitalize())
    legend_beside(ax)
    return ax


def plot_before_and_after(opf: OpfResult, ax: Axes | None = None) -> Any:
    if not opf.swings:
        raise InvalidArgument("this dispatch has no faults, and so no swing curves")
    if ax is not None:
        return _largest_angles(opf, ax)
    size = (12.0, 4.4 * len(opf.swings))
    _, rows = plt.subplots(len(opf.swings), 2, figsize=size, sharey="row", squeeze=False, layout="constrained")
    for (left, right), before, after in zip(rows, opf.plain_swings, opf.swings, strict=True):
        named, fault = _named_machines(before), str(after.fault).capitalize()
        _curves(right, after, named, f"{fault}\nSecure dispatch: cost {opf.cost:.2f} per hour")
        _curves(left, before, named, f"{fault}\nCheapest dispatch: cost {opf.plain_cost:.2f} per hour")
        right.set_ylabel("")
        legend_beside(right)
    return rows


def _named_machines(swing: SwingResult) -> list[Any]:
    """Those that swing farthest. The others are drawn in grey."""
    return sorted(swing.angle_degree.abs().max().nlargest(len(_COLOURS)).index)


def _curves(ax: Axes, swing: SwingResult, named: list[Any], title: str) -> None:
    angles = swing.angle_degree
    for machine, colour in zip(named, _COLOURS, strict=False):
        ax.plot(angles.index, angles[machine], color=colour, linewidth=1.3, label=f"{machine[0]} {machine[1]}")
    if others := [machine for machine in angles.columns if machine not in named]:
        lines = ax.plot(angles.index, angles[others].to_numpy(), color="0.7", linewidth=0.7, zorder=1)
        lines[0].set_label(f"{len(others)} more")
    ax.axvspan(0, swing.fault.clearing_time_s, color="0.9", zorder=0, label="fault on")
    ax.hlines([-swing.limit_degree, swing.limit_degree], 0, angles.index[-1], LIMIT, "dashed", label="limit")
    ax.set_xlim(0, angles.index[-1])
    reach = max(2.5 * swing.limit_degree, 400.0)
    if swing.max_angle_degree > reach:  # a machine that runs away would flatten all the others
        ax.set_ylim(*np.clip(ax.get_ylim(), -reach, reach))
    label(ax, "Time (s)", _ANGLE, title)


def _largest_angles(opf: OpfResult, ax: Axes) -> Axes:
    for number, pair in enumerate(zip(opf.plain_swings, opf.swings, strict=True)):
        for swing, style, name in zip(pair, (":", "-"), ("cheapest", "secure"), strict=True):
            colour = _COLOURS[number % len(_COLOURS)]
            ax.plot(swing.angle_degree.abs().max(axis=1), style, color=colour, label=f"bus {swing.fault.bus}, {name}")
    limit = opf.swings[0].limit_degree
    ax.axhline(limit, color=LIMIT, linestyle="dashed", label="limit")
    ax.set_ylim(0, min(ax.get_ylim()[1], 4 * limit))
    label(ax, "Time (s)", "Largest " + _ANGLE.lower())
    legend_beside(ax)
    return ax
