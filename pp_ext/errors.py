"""One exception per cause. Each also derives from the class that pandapower users already catch."""

from typing import Any

import pandas as pd
from pandapower.auxiliary import LoadflowNotConverged, OPFNotConverged, ppException


class Error(ppException):
    """The base of every error that pp_ext raises."""


class InvalidNet(Error, ValueError):
    """The net's data cannot be used. `table`, `column` and `index` say where, as far as they apply."""

    def __init__(self, cause: str, table: str | None = None, column: str | None = None, index: Any = None) -> None:
        super().__init__(cause)
        self.table, self.column, self.index = table, column, index

    def __str__(self) -> str:
        if self.table is None:
            return str(self.args[0])
        column = f".{self.column}" if self.column else ""
        index = "" if self.index is None else f" at index {self.index}"
        if self.table == "fault":
            return f"Fault{column} at bus {self.index}: {self.args[0]}"
        return f"net.{self.table}{column}{index}: {self.args[0]}"


class InvalidArgument(InvalidNet):
    """An argument of the call cannot be used with this net, or with any."""


class InvalidFile(Error, ValueError):
    """A case file cannot be read or written. `path` and `line` say where."""

    def __init__(self, cause: str, path: Any = None, line: int | None = None) -> None:
        super().__init__(cause)
        self.path, self.line = path, line

    def __str__(self) -> str:
        line = "" if self.line is None else f", line {self.line}"
        return str(self.args[0]) if self.path is None else f"{self.path}{line}: {self.args[0]}"


class NotConverged(Error, LoadflowNotConverged):
    """A power flow found no solution."""


class OptimizationNotConverged(NotConverged, OPFNotConverged):
    """An optimiser stopped early. Unlike `Infeasible`, this says nothing about the net."""


class Infeasible(Error, OPFNotConverged):
    """No point was found that holds every limit.

    `violations` ranks the limits that are broken at the least-violation point. `point` holds that point as
    pandapower result tables, by name, where the study has one.
    """

    def __init__(
        self, message: str, violations: pd.DataFrame | None = None, point: dict[str, pd.DataFrame] | None = None
    ) -> None:
        super().__init__(message)
        columns = ["element", "index", "quantity", "value", "limit"]
        self.violations = pd.DataFrame(columns=columns) if violations is None else violations
        self.point = point


class NetWarning(UserWarning):
    """The study ran, but left out or simplified something in the net."""
