"""What all plots share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

BEFORE, AFTER, LIMIT = "tab:orange", "tab:blue", "tab:red"


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (8.0, 4.5)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def label(ax: Axes, x: str, y: str, title: str | None = None) -> None:
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    if title:
        ax.set_title(plain(title), fontsize="medium")
    ax.grid(alpha=0.3)
    ax.set_axisbelow(True)


def legend_beside(ax: Axes, *entries: Any) -> None:
    """To the right of the axes, where it hides nothing."""
    ax.legend(*entries, loc="upper left", bbox_to_anchor=(1.01, 1.0), frameon=False, fontsize="small")


def plain(text: Any) -> str:
    """Keep a user's name from being read as a formula."""
    return str(text).replace("$", r"\$")
