"""Classical machine data from a DYR file."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pp_ext.errors import InvalidFile
from pp_ext.formats.files import TextFile, shown
from pp_ext.formats.psse_records import Record, data_lines, number, split_line

# GENCLS with H = 0 is a source whose angle never moves, and a net can hold no infinity.
INFINITE_INERTIA_S = 1e9

_ROUND_ROTOR = "T'do T''do T'qo T''qo H D Xd Xq X'd X'q X''d Xl S(1.0) S(1.2)"
_SALIENT_POLE = "T'do T''do T''qo H D Xd Xq X'd X''d Xl S(1.0) S(1.2)"
_PARAMETERS = {
    "GENCLS": "H D",
    "GENROU": _ROUND_ROTOR,
    "GENROE": _ROUND_ROTOR,
    "GENSAL": _SALIENT_POLE,
    "GENSAE": _SALIENT_POLE,
}
_FIRST_PARAMETER = 3  # after bus, model and machine identifier


def read_machines(file: TextFile, generators: pd.DataFrame) -> tuple[pd.DataFrame, Counter[str], Counter[str]]:
    """Machine columns for the RAW file's generator records, and counts of what was simplified and left out."""
    rows = {key: row for row, key in enumerate(zip(generators.I, generators.ID.map(str.upper), strict=True))}
    h_s, damping_pu, x_pu = np.full((3, len(generators)), np.nan)
    simplified: Counter[str] = Counter()
    left_out: Counter[str] = Counter()
    for record in _records(file):
        model = record.fields[1].upper()
        if model not in _PARAMETERS:
            left_out[model] += 1
            continue
        bus, identifier = number(file, record, 0, f"{model}: the bus"), record.get(2).upper() or "1"
        machine = f"{model} for machine {shown(identifier)} at bus {bus:.12g}"
        row = rows.get((bus, identifier))
        if row is None or not np.isnan(h_s[row]):
            cause = "the RAW file has no such machine" if row is None else "the machine has a model already"
            raise InvalidFile(f"{machine}: {cause}", file.path, record.line)
        values = _parameters(file, record, model, machine)
        h_s[row], damping_pu[row] = values["H"] or INFINITE_INERTIA_S, values["D"]
        x_pu[row] = values.get("X'd", generators.ZX.iloc[row])
        if model != "GENCLS":
            simplified[f"{model} as a classical machine"] += 1
        elif values["H"] == 0:
            simplified[f"GENCLS with H = 0 as one with H = {INFINITE_INERTIA_S:g} s"] += 1

    is_machine = ~np.isnan(h_s)
    # A step-up transformer in the generator's record is no part of the power flow, but lies in series here.
    simplified["step-up transformer as part of its machine's impedance"] += int(
        (is_machine & ((generators.RT != 0) | (generators.XT != 0))).sum()
    )
    simplified["running unit without machine data"] += int((~is_machine & (generators.STAT != 0)).sum())
    columns = {"h_s": h_s, "damping_pu": damping_pu, "xds_pu": x_pu + generators.XT}
    return pd.DataFrame(columns | {"ra_pu": (generators.ZR + generators.RT).where(is_machine)}), +simplified, left_out


def _parameters(file: TextFile, record: Record, model: str, machine: str) -> dict[str, float]:
    names = _PARAMETERS[model].split()
    given = len(record.fields) - _FIRST_PARAMETER
    if given > len(names):
        cause = f"{given} parameters stand where {len(names)} should; is the closing slash missing?"
        raise InvalidFile(f"{machine}: {cause}", file.path, record.line)
    values = {
        name: number(file, record, position, f"{machine}: {name}", None if name in ("H", "X'd") else 0.0)
        for position, name in enumerate(names, _FIRST_PARAMETER)
    }
    if values["H"] < 0 or (model != "GENCLS" and min(values["H"], values["X'd"]) <= 0):
        raise InvalidFile(f"{machine}: H and X'd must be positive", file.path, record.line)
    return values


def _records(file: TextFile) -> Iterator[Record]:
    """A record runs over any number of lines, up to a slash."""
    first_line, fields = 0, list[str]()
    for line, text in data_lines(file):
        part = split_line(file, line, text)
        if not fields:
            first_line = line
        elif part.get(1).upper() in _PARAMETERS:
            raise InvalidFile("this record has no closing slash", file.path, first_line)
        fields += part.fields
        is_complete = bool(fields) and part.comment is not None
        if (is_complete or len(fields) > 1) and not re.fullmatch(r"\d*+[A-Za-z][\w-]{1,30}", "".join(fields[1:2])):
            raise InvalidFile("this is no DYR record: its second field should name a model", file.path, first_line)
        if is_complete:
            yield Record(first_line, fields, None)
            fields = []
    if fields:
        raise InvalidFile("this record has no closing slash; is the file truncated?", file.path, first_line)
