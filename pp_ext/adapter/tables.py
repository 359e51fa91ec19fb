"""Reading a net's tables as arrays, with errors that name the table, column and index."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.errors import InvalidNet
from pp_ext.kernels.compiler import Array

SHEDDING_DEFAULTS = {"sheddable": 1.0, "shed_cost_eur_per_mw": 1.0, "max_shed_percent": 100.0}  # of net.load


class Table:
    """A read-only view of one table. Only rows that are in service need valid data."""

    def __init__(self, net: pandapowerNet, name: str) -> None:
        self.name = name
        self.frame: pd.DataFrame = net[name] if name in net else pd.DataFrame()
        self.index: Array = self.frame.index.to_numpy()
        if len(self) and not self.frame.index.is_unique:
            self.fail(self.frame.index.duplicated(), None, "the index occurs more than once")
        if len(self) and self.index.dtype.kind != "i":
            try:
                self.index = self.index.astype(np.int64)
            except (TypeError, ValueError):
                raise InvalidNet("the index must hold integers", name) from None

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    @cached_property
    def in_service(self) -> Array:
        return self.flag("in_service", True)

    def fail(self, rows: Array, column: str | None, cause: str) -> NoReturn:
        raise InvalidNet(cause, self.name, column, self.index[rows].tolist()[0])

    def require(self, valid: Array, column: str | None, cause: str) -> None:
        if not valid.all() and (invalid := ~valid & self.in_service).any():
            self.fail(invalid, column, cause)

    def optional(self, column: str, default: Any = np.nan) -> Array:
        """The column as floats, with `default` where it is absent or empty."""
        if not len(self) or column not in self:
            return np.full(len(self), default, dtype=float)
        series = self.frame[column]
        values = series.to_numpy()
        if values.dtype.kind not in "fiub":
            values = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
            self.require(~np.isnan(values) | series.isna().to_numpy(), column, "is not a number")
        return np.where(np.isnan(values), default, values).astype(float, copy=False)

    def number(self, column: str) -> Array:
        """A column that every row needs. Rows out of service read as 1 if they have none."""
        values = self.optional(column)
        finite = np.isfinite(values)
        self.require(finite, column, "needs a finite number")
        return np.where(finite, values, 1.0)

    def positive(self, column: str, default: float | None = None) -> Array:
        values = self.number(column) if default is None else self.optional(column, default)
        self.require(values > 0, column, "must be positive")
        return np.where(values > 0, values, 1.0)

    def rating(self, column: str) -> Array:
        """An upper limit for which NaN and 0 both mean none."""
        values = self.optional(column, np.inf)
        self.require(values >= 0, column, "must not be negative")
        return np.where(values > 0, values, np.inf)

    def derating(self) -> Array:
        """The factor `df` on a branch's rating. Where it is NaN pandapower gives no loading, so there is no rating."""
        return self.positive("df", np.inf if "df" in self else 1.0)

    def limits(self, low: str, high: str) -> tuple[Array, Array]:
        return self.optional(low, -np.inf), self.optional(high, np.inf)

    def flag(self, column: str, default: bool) -> Array:
        if not len(self) or column not in self:
            return np.full(len(self), default)
        values = self.frame[column].to_numpy()
        if values.dtype == bool:
            return values.copy()
        values = np.where(pd.isna(values), default, values)
        if values.dtype == object and str in set(map(type, values)):  # the text "False" would count as true
            worded = np.array([isinstance(value, str) and value != "" for value in values])
            if worded.any():
                self.fail(worded, column, f"must be True or False, and not the text {values[worded][0]!r}")
        return values.astype(bool)

    def text(self, column: str, default: str = "") -> Array:
        if not len(self) or column not in self:
            return np.full(len(self), default, dtype=object)
        values = self.frame[column].to_numpy(dtype=object)
        return np.where(pd.isna(values), default, values)

    def refers_to(self, column: str, target: "Table", rows: Array | None = None) -> Array:
        """The positions in `target` of the indices in `column`, for all rows or for the mask `rows`."""
        if not len(self):
            return np.zeros(0, dtype=np.int64)
        if column not in self:
            raise InvalidNet("the column is missing", self.name, column)
        labels = self.frame[column].to_numpy()
        positions = target.frame.index.get_indexer(labels.astype(np.int64) if labels.dtype.kind == "u" else labels)
        unknown = (positions < 0) if rows is None else (positions < 0) & rows
        if unknown.any():
            self.fail(unknown, column, f"there is no {target.name} {labels[unknown][0]}")
        return positions if rows is None else positions[rows]

    def looked_up(self, source: "Table", flag: str, step: str, columns: tuple[str, ...]) -> dict[str, Array]:
        """`columns` of a characteristic table at each flagged row's `step`, NaN elsewhere. Empty if none is flagged."""
        flagged = self.flag(flag, False) & self.in_service
        if not flagged.any():
            return {}
        keys = zip(source.optional("id_characteristic"), source.optional("step"), strict=True)
        row_of = {key: row for row, key in enumerate(keys)}
        wanted = zip(self.optional("id_characteristic_table"), self.optional(step), strict=True)
        rows = np.array([row_of.get(key, -1) for key in wanted])
        self.require(~flagged | (rows >= 0), step, f"net.{source.name} has no row for this id and step")
        return {column: np.where(flagged, source.optional(column)[rows], np.nan) for column in columns}


class Tables(dict[str, Table]):
    """The tables of one net, each read once."""

    def __init__(self, net: pandapowerNet) -> None:
        if not isinstance(net, pandapowerNet):
            raise InvalidNet(f"expected a pandapower net, and got a {type(net).__name__}")
        self.net = net

    def __missing__(self, name: str) -> Table:
        return self.setdefault(name, Table(self.net, name))


def rows_of(table: Table, **columns: Any) -> dict[str, Array]:
    """Columns of the array model for one table, labelled, with scalars spread over its rows."""
    columns = {"table": table.name, "index": table.index, "in_service": table.in_service} | columns
    return {name: np.full(len(table), value) if np.ndim(value) == 0 else value for name, value in columns.items()}


def stacked(parts: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
