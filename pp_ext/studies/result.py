"""What all results share: one summary, shown as text or in a notebook."""

from abc import ABC, abstractmethod
from html import escape
from importlib import import_module
from typing import Any

import pandas as pd

_SHOWN_ROWS = 12


class Result(ABC):
    """Subclasses are dataclasses with `repr=False`."""

    @abstractmethod
    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        """A few lines of text, and the tables to show below them, by title."""

    def __repr__(self) -> str:
        text, tables = self._shown()
        blocks = (
            f"{title}:\n{table.to_string(float_format='{:.6g}'.format, index=named)}" for title, table, named in tables
        )
        return "\n\n".join([text, *blocks])

    def _repr_html_(self) -> str:
        text, tables = self._shown()
        blocks = (f"<p><b>{escape(title)}</b></p>{table.to_html(index=named)}" for title, table, named in tables)
        return "<p>" + escape(text).replace("\n", "<br>") + "</p>" + "".join(blocks)

    def _shown(self) -> tuple[str, list[tuple[str, pd.DataFrame, bool]]]:
        text, tables = self._summary()
        shown = []
        for title, table in tables.items():
            if len(table):
                cut = f" (first {_SHOWN_ROWS} of {len(table)})" if len(table) > _SHOWN_ROWS else ""
                shown.append((title + cut, table.head(_SHOWN_ROWS), any(table.index.names)))
        return text, shown

    def _draw(self, picture: str, *arguments: Any, **options: Any) -> Any:
        return draw(picture, self, *arguments, **options)


def draw(picture: str, *arguments: Any, **options: Any) -> Any:
    """Call "module.function" of the plotting layer, which is loaded only now."""
    module, function = picture.split(".")
    return getattr(import_module(f"pp_ext.plotting.{module}"), function)(*arguments, **options)
