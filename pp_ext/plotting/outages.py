"""The ranking of outages."""

import pandas as pd
from matplotlib.axes import Axes

from pp_ext.arguments import require_choice, require_count
from pp_ext.errors import InvalidArgument
from pp_ext.plotting.axes import AFTER, BEFORE, LIMIT, axes_or_new, label, legend_beside

_MEASURES = {
    "severity": "Severity of the worst limit (1: doubled flow, or 0.1 pu of voltage)",
    "min_vm_pu": "Lowest voltage (pu)",
    "max_vm_pu": "Highest voltage (pu)",
    "max_loading_percent": "Highest loading (%)",
    "max_pqvsi": "Highest PQVSI",
    "lost_load_mw": "Lost load (MW)",
    "lost_generation_mw": "Lost generation (MW)",
    "violations": "Violated limits",
    "new_violations": "Newly violated limits",
}
_COLOURS = {"diverged": "black", "islanded": BEFORE, "violated": LIMIT, "secure": AFTER}


def plot_ranking(table: pd.DataFrame, by: str, most: int, ax: Axes | None) -> Axes:
    require_choice("by", by, tuple(_MEASURES))
    if not isinstance(table, pd.DataFrame) or not {"element", "index", "status", "converged", by} <= set(table):
        raise InvalidArgument("table must be a result of screen_outages, or some of its rows")
    require_count("most", most)
    # Outages with no solution lead, but leave room for those that have a figure.
    unsolved, solved = table[~table["converged"]], table[table["converged"]]
    unsolved = unsolved.head(max((most + 2) // 3, most - len(solved)))
    solved = solved.sort_values(by, ascending=by == "min_vm_pu", kind="stable").head(most - len(unsolved))
    shown = pd.concat([unsolved, solved], ignore_index=True)

    ax = axes_or_new(ax, (8.0, 1.8 + 0.2 * len(shown)))
    for status, colour in _COLOURS.items():
        rows = shown[shown["status"] == status]
        if len(rows):
            values = rows[by].where(rows["converged"])
            ax.plot(values, rows.index, "x" if status == "diverged" else "o", color=colour, label=status)
    for place, status in shown["status"][: len(unsolved)].items():
        text, left_edge = "no power-flow solution", ax.get_yaxis_transform()
        ax.text(0.01, place, text, color=_COLOURS[status], transform=left_edge, va="center", fontsize="small")
    ax.set_yticks(shown.index, list(map(_name, shown["element"], shown["index"])), fontsize="small")
    ax.set_ylim(max(len(shown), 1) - 0.4, -0.6)
    counts = table["status"].value_counts()
    summary = ", ".join(f"{counts[status]} {status}" for status in _COLOURS if status in counts)
    label(ax, _MEASURES[by], "Outage", f"The worst {len(shown)} of {len(table)} outages ({summary})")
    if len(shown):
        legend_beside(ax)
    return ax


def _name(element: str, index: int | tuple[int, ...]) -> str:
    if not isinstance(index, tuple):
        return f"{element} {index}"
    names = [f"{table} {number}" for table, number in zip(element.split(" + "), index, strict=False)]
    return " + ".join(names[:2]) + (f" + {len(names) - 2} more" if len(names) > 2 else "") or "none"
