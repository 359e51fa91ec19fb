"""pandapower's JSON, read as data alone.

`pandapower.from_json` imports the module that each `_module` names, builds its `_class`, and hands a table's other keys
to `pandas.read_json`. So the file is parsed here first, and pandapower is given a copy that names only plain data.
"""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from pp_ext.errors import InvalidFile
from pp_ext.formats.files import FilePath, as_path, read_text, shown, warn, write_atomically

_NET = "pandapower.auxiliary.pandapowerNet"
_CURVE = "pandapower.control.util.characteristic.Characteristic"  # two lists of numbers; Q limits are read from it
_TABLE = re.compile(r"pandas(\.core\.frame)?\.DataFrame|pandas(\.core\.series)?\.Series")
_VALUE = re.compile(
    r"numpy\.(array|bool_?|u?int(8|16|32|64|c)|u?longlong|float(16|32|64))"
    r"|builtins\.(tuple|set|frozenset|complex)|pandas\.(Range)?Index"
)
_TABLE_KEYS = {"_module", "_class", "_object", "orient", "dtype", "typ", "is_multiindex", "is_multicolumn"}
_TABLE_KEYS |= {"index_name", "index_names", "column_name", "column_names"}
# Objects that ordinary nets carry and that no study uses. A controller may be of the user's own class.
_UNUSED_PACKAGES = ("pandapower", "geopandas", "shapely", "networkx")
_UNUSED_TABLES = ("controller", "output_writer", "protection")


def read_json(path: FilePath, *, encoding: str | None = None) -> pp.pandapowerNet:
    """Read a net. Controllers and the like are left out with a warning; any other object raises `InvalidFile`."""
    file = read_text(path, encoding)
    screen = _Screen(file.path)
    try:
        document = json.loads(file.text)
    except (ValueError, RecursionError) as error:
        cause = getattr(error, "msg", "it is nested too deeply, or a number is too long")
        raise InvalidFile(f"is not valid JSON: {cause}", file.path, getattr(error, "lineno", None)) from error
    try:
        net = pp.from_json_string(json.dumps(screen.net(document)), convert=True)
    except InvalidFile:
        raise
    except Exception as error:  # pandapower and pandas raise all kinds on a damaged table
        raise InvalidFile(f"is not a readable pandapower net: {type(error).__name__}: {error}", file.path) from error
    for name in ("bus", "line", "trafo", "ext_grid", "gen", "load"):
        if not isinstance(net.get(name), pd.DataFrame):
            raise InvalidFile(f"is not a readable pandapower net: {name} is not a table", file.path)
    if screen.left_out:
        counts = ", ".join(f"{count} in {shown(name)}" for name, count in screen.left_out.items())
        warn(file.path, f"Python objects, such as controllers, are not loaded and are left out: {counts}")
    return net


def write_json(net: pp.pandapowerNet, path: FilePath) -> None:
    write_atomically(as_path(path), pp.to_json(net).encode())


class _Screen:
    """Copies a parsed file, object by object."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.left_out: Counter[str] = Counter()

    def net(self, document: Any) -> dict[str, Any]:
        # Early releases wrote the entries with no wrapper, and then as a string inside it.
        entries = _parsed(document.get("_object")) if _kind(document) == _NET else document
        if not isinstance(entries, dict) or "bus" not in entries or _kind(entries):
            raise InvalidFile("holds no pandapower net; write one with pandapower.to_json", self.path)
        kept = {}
        for name, entry in entries.items():
            copy = self.copy(entry, name)
            if name not in self.left_out or (copy is not None and name not in _UNUSED_TABLES):
                kept[name] = copy
        module, _, class_name = _NET.rpartition(".")
        return {"_module": module, "_class": class_name, "_object": kept} if _kind(document) else kept

    def copy(self, value: Any, entry: str) -> Any:
        if isinstance(value, list):
            return [self.copy(item, entry) if isinstance(item, list | dict) else item for item in value]
        if not isinstance(value, dict):
            return value
        kind = _kind(value)
        if kind and (kind == _CURVE or _TABLE.fullmatch(kind)):
            if extra := sorted(value.keys() - _TABLE_KEYS):
                raise InvalidFile(f"the table {shown(entry)} has the unknown setting {shown(extra[0])}", self.path)
            # Text that is not JSON would be taken for the path of another file.
            cells = _parsed(value.get("_object"))
            if not isinstance(cells, dict):
                raise InvalidFile(f"the table {shown(entry)} is damaged, or is not held in the file", self.path)
            settings = {key: self.copy(item, entry) for key, item in value.items() if key != "_object"}
            return settings | {"_object": json.dumps(self.copy(cells, entry))}
        if not kind or _VALUE.fullmatch(kind):
            return {key: self.copy(item, entry) for key, item in value.items()}
        if entry not in _UNUSED_TABLES and kind.partition(".")[0] not in _UNUSED_PACKAGES:
            cause = (
                f"{shown(entry)} names the Python object {shown(kind)}, which a net does not need and is never loaded"
            )
            raise InvalidFile(cause, self.path)
        self.left_out[entry] += 1
        return None


def _kind(value: Any) -> str | None:
    is_object = isinstance(value, dict) and "_module" in value and "_class" in value
    return f"{value['_module']}.{value['_class']}" if is_object else None


def _parsed(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except ValueError:
        return None
