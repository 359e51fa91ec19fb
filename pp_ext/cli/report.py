"""What a command found, and its form as text and as JSON."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.studies.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Result):
    """For the studies that return a bare table."""

    text: str
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        return self.text, self.tables


@dataclass(frozen=True, eq=False)
class Report:
    """The first of `tables` is the main one. `draw` makes the picture, and `apply` writes the answer to a net."""

    summary: Result
    figures: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    draw: Callable[[], Any] = lambda: None
    apply: Callable[[pandapowerNet], None] = lambda _: None


def labelled(table: pd.DataFrame, net: pandapowerNet) -> pd.DataFrame:
    """The table with its index as columns, one line of headings, and the `name` that the net gives each row."""
    flat = table.set_axis([_heading(column, table.columns.name) for column in table.columns], axis="columns")
    flat = flat.reset_index(drop=not any(table.index.names) or table.index.name in flat)
    first = flat.columns[0] if len(flat.columns) else None
    if "element" in flat and "index" in flat:
        key, rows = "index", list(zip(flat["element"], flat["index"], strict=True))
    elif isinstance(net.get(first), pd.DataFrame):
        key, rows = str(first), [(first, index) for index in flat[first]]
    else:
        return flat
    kinds = {element for element, _ in rows if isinstance(net.get(element), pd.DataFrame) and "name" in net[element]}
    names = {element: net[element]["name"].dropna().astype(str).to_dict() for element in kinds}
    column = pd.Series([names.get(element, {}).get(index) for element, index in rows], dtype=object)
    flat.insert(list(flat.columns).index(key) + 1, "name", column)
    return flat


def _heading(column: Any, kind: Any) -> str:
    parts = column if isinstance(column, tuple) else (kind, column) if kind else (column,)
    return " ".join(map(str, parts))


def plain(value: Any) -> Any:
    """Python's own types, with None for what is missing."""
    if isinstance(value, pd.DataFrame):
        return [dict(zip(value.columns, row, strict=True)) for row in plain_rows(value)]
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if pd.isna(value):
        return None
    return value.item() if isinstance(value, np.generic) else value


def plain_rows(table: pd.DataFrame) -> list[list[Any]]:
    return [plain(row) for row in table.itertuples(index=False, name=None)]


def as_json(content: dict[str, Any]) -> str:
    return json.dumps(_finite(plain(content)), allow_nan=False)


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def as_text(table: pd.DataFrame) -> str:
    """Every row. Columns that hold nothing are left out."""
    if table.empty:
        return "The table has no rows."
    cells = pd.DataFrame([list(map(_cell, row)) for row in plain_rows(table)], columns=table.columns)
    return cells.loc[:, (cells != "").any()].to_string(index=False)


def _cell(value: Any) -> str:
    text = "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    return "".join(letter if letter.isprintable() else " " for letter in text)
