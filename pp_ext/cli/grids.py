"""The net that a command names, and the rows that it selects."""

from argparse import Namespace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import pandapowerNet
from pandapower.topology import unsupplied_buses

import pp_ext as px
from pp_ext.cli.parser import GRIDS
from pp_ext.errors import InvalidArgument, InvalidFile
from pp_ext.formats.pandapower_json import read_json, write_json

PANDAPOWER, MATPOWER, PSSE = "pandapower", "MATPOWER", "PSS/E"
_FORMATS = {".json": PANDAPOWER, ".m": MATPOWER, ".mat": MATPOWER, ".raw": PSSE}


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of these options that the user has set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def format_of(grid: str | Path) -> str | None:
    return _FORMATS.get(Path(grid).suffix.lower())


def load_net(arguments: Namespace) -> pandapowerNet:
    grid, kind = arguments.grid, format_of(arguments.grid)
    if kind is None and grid not in GRIDS:
        raise _unknown(grid)
    if arguments.dyr is not None and kind != PSSE:
        raise InvalidArgument("--dyr goes with a PSS/E .raw file")
    if arguments.f_hz is not None and kind != MATPOWER:
        raise InvalidArgument("--f-hz goes with a MATPOWER case; other grids state their own frequency")
    if kind == PANDAPOWER:
        return read_json(grid, encoding=arguments.encoding)
    if kind == MATPOWER:
        return px.read_matpower(grid, **given(arguments, "f_hz", "encoding"))
    if kind == PSSE:
        return px.read_psse(grid, arguments.dyr, encoding=arguments.encoding)
    return getattr(px.networks, grid)()


def _unknown(grid: str) -> px.Error:
    suffix = Path(grid).suffix.lower()
    if suffix in (".p", ".pkl", ".pickle"):
        return InvalidFile("a pickle can run any code, and is never loaded; save the net with pandapower.to_json", grid)
    if suffix:
        return InvalidFile("is not a pandapower .json, MATPOWER .m or .mat, or PSS/E .raw file", grid)
    similar = get_close_matches(grid.lower(), GRIDS, 1)
    advice = f"did you mean {similar[0]}?" if similar else f"give a file, or one of {', '.join(GRIDS)}"
    return InvalidArgument(f"there is no bundled grid {grid!r}; {advice}")


def save_net(net: pandapowerNet, path: Path) -> None:
    (write_json if format_of(path) == PANDAPOWER else px.write_matpower)(net, path)


def selected(net: pandapowerNet, table: str, terms: list[int | range | str]) -> list[int]:
    """A range, a zone or "all" takes the supplied rows in it. A single index is left for the study to judge."""
    if all(isinstance(term, int) for term in terms):
        return list(dict.fromkeys(terms))  # type: ignore[arg-type]
    rows = net[table][net[table]["in_service"].astype(bool)]
    buses = rows.index.to_series() if table == "bus" else rows["bus"]
    buses = buses[buses.isin(net.bus.index[net.bus["in_service"].astype(bool)]) & ~buses.isin(unsupplied_buses(net))]
    found: list[int] = []
    for term in terms:
        matches = [term] if isinstance(term, int) else _matching(net, buses, term)
        if not matches:
            name = f"{term.start}-{term.stop - 1}" if isinstance(term, range) else term
            raise InvalidArgument(f"{name!r} holds no {table} that is in service and supplied")
        found += matches
    return list(dict.fromkeys(found))


def _matching(net: pandapowerNet, buses: pd.Series, term: range | str) -> list[int]:
    if isinstance(term, range):
        return [index for index in buses.index.tolist() if index in term]
    if term == "all":
        return buses.index.tolist()
    zones = buses.map(net.bus["zone"]).astype(str).str.removesuffix(".0")
    return buses.index[zones == term.removeprefix("zone:")].tolist()
