"""PV curves."""

from collections.abc import Iterable

from matplotlib.axes import Axes

from pp_ext.adapter.elements import listed_buses
from pp_ext.errors import InvalidArgument
from pp_ext.plotting.axes import LIMIT, axes_or_new, label, legend_beside
from pp_ext.studies.voltage_stability import PvCurve


def plot_pv_curve(curve: PvCurve, ax: Axes | None, buses: Iterable[int] | None) -> Axes:
    shown = list(curve.weakest_buses.index[:5]) if buses is None else listed_buses(buses, "plotted")
    for bus in shown:
        if bus not in curve.vm_pu.columns:
            raise InvalidArgument("the bus does not exist", "bus", None, bus)
    stable = int((curve.vm_pu.index[: curve.nose + 1] <= curve.stable_load_factor).sum())
    ax, upper, lower = axes_or_new(ax), curve.vm_pu.iloc[:stable], curve.vm_pu.iloc[stable - 1 :]
    for bus in shown:
        (line,) = ax.plot(upper[bus], label=f"bus {bus}")
        ax.plot(lower[bus], "--", color=line.get_color(), linewidth=1)
    if len(lower) > 1:
        ax.plot([], "--", color="0.4", linewidth=1, label="unstable branch")
    if len(events := curve.q_limits["load_factor"]):
        foot = ax.get_xaxis_transform()
        ax.plot(events, [0.02] * len(events), "|", color="0.3", transform=foot, label="a unit's Q limit")
    if curve.stable_load_factor < curve.max_load_factor:
        ax.axvline(curve.stable_load_factor, color=LIMIT, linewidth=0.8, label="unstable from a Q limit")
    end = {"nose": "nose", "q_limit": "collapse at a Q limit"}.get(curve.stop_reason, "last point")
    at_nose = curve.vm_pu[shown].iloc[curve.nose]
    ax.plot([curve.max_load_factor] * len(shown), at_nose, "o", color="black", markersize=4, label=end)
    title = f"Largest load factor {curve.max_load_factor:.4g}, a margin of {curve.margin_mw:,.5g} MW"
    label(ax, "Load factor", "Voltage (pu)", title)
    legend_beside(ax)
    return ax
