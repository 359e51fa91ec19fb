"""Write a net as a MATPOWER case."""

import io
import re
from typing import Any

import numpy as np
import scipy.io
from pandapower import pandapowerNet

from pp_ext.errors import InvalidFile
from pp_ext.formats.files import FilePath, as_path, warn, write_atomically
from pp_ext.formats.matpower_columns import COLUMNS
from pp_ext.formats.matpower_matrices import MatpowerCase

_ORDER = ["version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost"]


def write_matpower(net: pandapowerNet, path: FilePath) -> None:
    """Write the net as a MATPOWER case, to a file that ends in `.m` or `.mat`.

    Bus numbers are the net's indices, plus 1 if there is a bus 0. What would change the power flow and has no place
    in the format raises `InvalidNet`; what only other studies would miss is named in a `NetWarning`. An existing file
    is replaced only by a complete one.

    >>> import tempfile, pathlib
    >>> import pp_ext as px
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_matpower(px.networks.ieee24(), pathlib.Path(folder, "rts.m"))
    ...     len(px.read_matpower(pathlib.Path(folder, "rts.m")).trafo)
    5
    """
    target = as_path(path)
    if target.suffix.lower() not in (".m", ".mat"):
        raise InvalidFile("the name of a MATPOWER case must end in .m or .mat", target)
    case = MatpowerCase(net)
    fields = {name: case.fields[name] for name in _ORDER if name in case.fields} | case.fields
    fields |= {name: list(map(_printable, texts)) for name, texts in fields.items() if isinstance(texts, list)}
    content = _as_mat(fields) if target.suffix.lower() == ".mat" else _as_script(target.stem, fields).encode()
    if case.remarks:
        warn(target, "; ".join(case.remarks))
    write_atomically(target, content)


def _printable(text: str) -> str:
    """A line end would close a name's quotes, and make code of the rest."""
    return text if text.isprintable() else "".join(letter if letter.isprintable() else " " for letter in text)


def _as_script(stem: str, fields: dict[str, Any]) -> str:
    function = re.sub(r"[^A-Za-z0-9_]", "_", stem)
    lines = [f"function mpc = {function if function[:1].isalpha() else 'case_' + function}", "% Written by pp_ext."]
    if "dcline" in fields:
        lines.append("% MATPOWER solves the DC lines after mpc = toggle_dcline(mpc, 'on').")
    for name, value in fields.items():
        lines.append("")
        if isinstance(value, list):
            lines += [f"mpc.{name} = {{", *("\t'" + text.replace("'", "''") + "';" for text in value), "};"]
        elif isinstance(value, np.ndarray):
            if name in COLUMNS:
                lines.append("%\t" + "\t".join(COLUMNS[name]))
            row_format = "\t%.12g" * value.shape[1] + ";"
            rows = ((row_format % tuple(row)).replace("inf", "Inf") for row in value.tolist())
            lines += [f"mpc.{name} = [", *rows, "];"]
        else:
            lines.append(f"mpc.{name} = {value!r};")
    return "\n".join(lines) + "\n"


def _as_mat(fields: dict[str, Any]) -> bytes:
    cells = {name: np.array(texts, object)[:, None] for name, texts in fields.items() if isinstance(texts, list)}
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, {"mpc": fields | cells}, do_compression=True)
    return buffer.getvalue()
