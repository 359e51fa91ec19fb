"""Split PSS/E files into records, and a RAW file into its sections."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_ext.errors import InvalidFile
from pp_ext.formats.files import Origin, TextFile, shown

VERSIONS = range(32, 36)
MAX_LINE_LENGTH = 100_000

_FIELD = re.compile(r"""\s*+(?:'([^']*+)'|"([^"]*+)"|([^\s,/'"]++)|(?=,))\s*+,?""")
_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?")
_TEXT_FIELDS = {"NAME", "ID", "CKT"}

_OWNERS = "- " * 8
_THREE_RATINGS = "RATE1=0 RATE2=0 RATE3=0"
_TWELVE_RATINGS = _THREE_RATINGS + " -" * 9
_SET_POINTS = "I ID=1 PG=0 QG=0 QT=9999 QB=-9999 VS=1 IREG=0"
_MACHINE = "MBASE=nan ZR=0 ZX=1 RT=0 XT=0 - STAT=1 - PT=9999 PB=-9999"
_WINDING = "WINDV=nan NOMV=0 ANG=0 {} COD=0 - {} RMA=nan RMI=nan - - NTP=33 TAB=0"

# The fields of each record by the version that brought them, up to the last one that matters here. NAME=default,
# where nan is a default that depends on other fields. A bare name is required, and - is a field without effect.
_LAYOUTS = {
    "header": {32: "IC=0 SBASE=100 REV=0 XFRRAT=0 NXFRAT=0 BASFRQ=60"},
    "bus": {32: "I NAME= BASKV=0 IDE=1 AREA=1 ZONE=1 - VM=1 VA=0 NVHI=1.1 NVLO=0.9"},
    "load": {32: "I ID=1 STAT=1 - - PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0 - - - DGENP=0 DGENQ=0 DGENM=0"},
    "fixed shunt": {32: "I ID=1 STAT=1 GL=0 BL=0"},
    "generator": {
        32: f"{_SET_POINTS} {_MACHINE} {_OWNERS} WMOD=0 WPF=1",
        35: f"{_SET_POINTS} - {_MACHINE} - {_OWNERS} WMOD=0 WPF=1",
    },
    "branch": {
        32: f"I J CKT=1 R=0 X B=0 {_THREE_RATINGS} GI=0 BI=0 GJ=0 BJ=0 STAT=1",
        34: f"I J CKT=1 R=0 X B=0 NAME= {_TWELVE_RATINGS} GI=0 BI=0 GJ=0 BJ=0 STAT=1",
    },
    "switching device": {32: f"I J CKT=1 X=0.0001 {_TWELVE_RATINGS} STAT=1 - - - NAME="},
    "transformer": {32: "I J K=0 CKT=1 CW=1 CZ=1 CM=1 MAG1=0 MAG2=0 - NAME= STAT=1"},
    "transformer impedance": {
        32: "R12=0 X12 SBASE12=nan R23=0 X23=nan SBASE23=nan R31=0 X31=nan SBASE31=nan VMSTAR=1 ANSTAR=0"
    },
    "winding": {
        32: _WINDING.format(_THREE_RATINGS, ""),
        34: _WINDING.format(_TWELVE_RATINGS, ""),
        35: _WINDING.format(_TWELVE_RATINGS, "-"),
    },
    "area": {32: "I - - - NAME="},
    "switched shunt": {32: "I - - STAT=1 - - - - - BINIT=0", 35: "I ID=1 - - STAT=1 - - - - - - BINIT=0"},
}
_SECTIONS = [
    *("bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer", "area"),
    *("two-terminal DC line", "VSC DC line", "impedance correction", "multi-terminal DC line", "multi-section line"),
    *("zone", "inter-area transfer", "owner", "FACTS device", "switched shunt", "GNE device", "induction machine"),
]
_OPTIONAL_SECTIONS = ("GNE device", "induction machine")
# Equipment that is not modelled, and the position of the field that is 0 when it is switched off.
_STATUS_FIELDS = {
    "two-terminal DC line": 1,
    "VSC DC line": 1,
    "multi-terminal DC line": 4,
    "FACTS device": 3,
    "GNE device": None,
    "induction machine": 2,
}


class Record(NamedTuple):
    line: int
    fields: list[str]  # An omitted field is "".
    comment: str | None  # what follows the slash, if there is one

    def get(self, position: int) -> str:
        return self.fields[position] if position < len(self.fields) else ""


def split_line(file: TextFile, line: int, text: str) -> Record:
    """Commas or blanks separate fields, and a slash ends them, except inside quotes."""
    if len(text) > MAX_LINE_LENGTH:
        raise InvalidFile(f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters", file.path, line)
    fields, position = [], 0
    while match := _FIELD.match(text, position):
        fields.append(match[match.lastindex].strip() if match.lastindex else "")
        position = match.end()
    rest = text[position:].lstrip()
    if rest and rest[0] != "/":
        raise InvalidFile("a quote is never closed", file.path, line)
    return Record(line, fields, rest[1:] if rest else None)


def data_lines(file: TextFile) -> Iterator[tuple[int, str]]:
    """The numbered lines, without the column headings that later versions write."""
    for line, match in enumerate(re.finditer(r"([^\n]*+)\n", file.text), 1):
        if not match[1].lstrip().startswith("@!"):
            yield line, match[1]


def number(file: TextFile, record: Record, position: int, name: str, default: float | None = None) -> float:
    text = record.get(position)
    if not text and default is not None:
        return default
    value = float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(value):
        cause = f"is {shown(text)}, which is not a number" if text else "is missing"
        raise InvalidFile(f"{name} (field {position + 1}) {cause}", file.path, record.line)
    return value


@dataclass
class Raw:
    """A RAW file's records by section. Those of a transformer are spread over five sections, a line in each."""

    file: TextFile
    version: int = VERSIONS[0]
    sections: dict[str, list[Record]] = field(default_factory=dict)
    left_out: Counter[str] = field(default_factory=Counter)

    def table(self, section: str) -> tuple[pd.DataFrame, Origin]:
        layouts = _LAYOUTS[section.rstrip(" 123")]
        layout = layouts[max(version for version in layouts if version <= self.version)]
        records = self.sections.get(section, [])
        columns: dict[str, np.ndarray] = {}
        for position, entry in enumerate(layout.split()):
            name, has_default, default = entry.partition("=")
            if name in _TEXT_FIELDS:
                columns[name] = np.array([record.get(position) or default for record in records], object)
            elif name != "-":
                label, fallback = f"{section} data: {name}", float(default) if has_default else None
                columns[name] = np.array([number(self.file, each, position, label, fallback) for each in records])
        return pd.DataFrame(columns), Origin(self.file.path, f"{section} data", [record.line for record in records])


def parse_raw(file: TextFile) -> Raw:
    return _RawParser(file).parse()


class _RawParser:
    def __init__(self, file: TextFile) -> None:
        self.file, self.raw, self.lines = file, Raw(file), data_lines(file)

    def next_record(self, section: str) -> Record | None:
        for line, text in self.lines:
            record = split_line(self.file, line, text)
            if record.fields:
                return record
        if section in _OPTIONAL_SECTIONS:
            return None
        raise self.truncated(section)

    def continuation(self, section: str) -> Record:
        """The next line of a record. A blank one leaves all its fields at their defaults."""
        for line, text in self.lines:
            return split_line(self.file, line, text)
        raise self.truncated(section)

    def truncated(self, section: str) -> InvalidFile:
        return self.file.error_at(len(self.file.text), f"the file ends in the {section} data; is it truncated?")

    def parse(self) -> Raw:
        self.header()
        ending = ""
        for section in _SECTIONS:
            # Some programs write version 34 without the section of switching devices, and their comment says so.
            if section == "switching device" and (self.raw.version < 34 or "BEGIN TRANSFORMER" in ending):
                continue
            last = self.section(section)
            if last is None or last.fields[0].upper() == "Q":
                return self.raw
            ending = (last.comment or "").upper()
        rest = takewhile(lambda text: text.upper() != "Q", (text.split("/")[0].strip() for _, text in self.lines))
        if any(text not in ("", "0") for text in rest):
            self.raw.left_out["section of substation data"] += 1
        return self.raw

    def header(self) -> None:
        first = self.next_record("header")
        assert first is not None
        if not all(_NUMBER.fullmatch(text) for text in first.fields[:3] if text):
            raise InvalidFile("this is not the first line of a PSS/E RAW file", self.file.path, first.line)
        self.raw.sections["header"] = [first]
        table, origin = self.raw.table("header")
        if table.REV[0] not in VERSIONS:
            found = f"version {table.REV[0]:g}" if table.REV[0] else "no version"
            cause = f"the header states {found}; RAW versions {VERSIONS[0]} to {VERSIONS[-1]} can be read"
            raise InvalidFile(cause, self.file.path, first.line)
        origin.refuse(table.IC != 0, "IC is {}: the file holds changes to another case, and no whole case", table.IC)
        origin.refuse(table.SBASE <= 0, "SBASE is {}", table.SBASE)
        origin.refuse(table.BASFRQ < 0, "BASFRQ is {}", table.BASFRQ)
        self.raw.version = int(table.REV[0])
        for _title in range(2):
            next(self.lines, None)

    def section(self, section: str) -> Record | None:
        """Read a section, and return the record that ends it."""
        records = self.raw.sections.setdefault(section, [])
        in_settings = section == "bus" and self.raw.version >= 34
        while (record := self.next_record(section)) and record.fields[0].upper() != "Q":
            is_end = record.fields[0] == "0" and not (section == "impedance correction" and any(record.fields[1:]))
            if in_settings and (is_end or record.fields[0][:1].isalpha()):
                # Solver settings may come before the buses, as a section of their own.
                in_settings = not is_end
            elif is_end:
                break
            elif section in _STATUS_FIELDS:
                self.skip_if_off(section, record)
            else:
                in_settings = False
                records.append(record)
                if section == "transformer":
                    self.rest_of_transformer(record)
        return record

    def rest_of_transformer(self, first: Record) -> None:
        has_third = number(self.file, first, 2, "transformer data: K", 0.0) != 0
        for part in ("transformer impedance", "winding 1", "winding 2", "winding 3"):
            is_present = has_third or part != "winding 3"
            record = self.continuation("transformer") if is_present else Record(first.line, [], None)
            self.raw.sections.setdefault(part, []).append(record)

    def skip_if_off(self, section: str, record: Record) -> None:
        position = _STATUS_FIELDS[section]
        default = 0.0 if section in ("two-terminal DC line", "multi-terminal DC line") else 1.0
        if position is None or number(self.file, record, position, f"{section} data: the status", default):
            cause = f"the {section} {shown(record.fields[0])} changes the power flow, and is not modelled"
            raise InvalidFile(cause, self.file.path, record.line)
        further_lines = 2.0 if section.endswith("DC line") else 0.0
        if section == "multi-terminal DC line":
            further_lines = sum(number(self.file, record, k, f"{section} data: a count", 0.0) for k in (1, 2, 3))
        while further_lines > 0:
            self.continuation(section)
            further_lines -= 1
        self.raw.left_out[f"{section} out of service"] += 1
