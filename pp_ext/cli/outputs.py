"""Tables and pictures as the bytes of a file."""

import csv
import io
import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from pp_ext.cli.report import plain, plain_rows
from pp_ext.errors import InvalidArgument

_FORMULA_STARTS = ("=", "+", "-", "@")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384


def as_csv(table: pd.DataFrame) -> bytes:
    """Text is quoted, and a leading apostrophe keeps a spreadsheet from running it as a formula."""
    stream = io.StringIO()
    csv.writer(stream).writerow(table.columns)
    stream.writelines(",".join(map(_csv_cell, row)) + "\r\n" for row in plain_rows(table))
    text = stream.getvalue()
    # Excel takes a file for UTF-8 only if it has the mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace")


def _csv_cell(value: Any) -> str:
    if value is None or isinstance(value, int | float):
        return "" if value is None else str(value)
    guard = "'" if str(value).lstrip().startswith(_FORMULA_STARTS) else ""
    return '"' + guard + str(value).replace('"', '""') + '"'


def as_workbook(tables: dict[str, pd.DataFrame], figures: dict[str, Any]) -> bytes:
    """A sheet for the main table and each other that has rows, and a last one for the figures."""
    import xlsxwriter

    main = next(iter(tables))
    sheets = {name: table for name, table in tables.items() if len(table) or name == main}
    sheets["figures"] = pd.DataFrame(plain(list(figures.items())), columns=["figure", "value"], dtype=object)
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True}) as book:
        bold = book.add_format({"bold": True})
        for name, table in sheets.items():
            if len(table) >= _SHEET_ROWS or len(table.columns) > _SHEET_COLUMNS:
                raise InvalidArgument(f"the table {name} is too large for an Excel sheet; write it as .csv")
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, 0)
            for column, heading in enumerate(table.columns):
                sheet.write_string(0, column, heading, bold)
                sheet.set_column(column, column, max(len(heading), 10) + 2)
            for row, cells in enumerate(plain_rows(table), start=1):
                for column, value in enumerate(cells):
                    if isinstance(value, int | float) and math.isfinite(value):
                        sheet.write(row, column, value)
                    elif value is not None:  # `write` would make formulas and links of some names
                        sheet.write_string(row, column, str(value).encode(errors="replace").decode())
    return stream.getvalue()


def as_picture(draw: Callable[[], Any], suffix: str) -> bytes:
    """The figure that `draw` makes, with no need of a display."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    draw()
    figure, stream = plt.gcf(), io.BytesIO()
    try:
        figure.savefig(stream, format=suffix.lower().removeprefix("."), dpi=120)
    finally:
        plt.close(figure)
    return stream.getvalue()
