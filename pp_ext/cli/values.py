"""The spelling of elements, buses, faults and file names on the command line."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

Elements = list[tuple[str, int]]


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ArgumentTypeError(f"{text!r} is not a number")
    return value


def elements(text: str) -> Elements:
    """Elements that trip together.

    >>> elements("line:3+trafo:7")
    [('line', 3), ('trafo', 7)]
    """
    matches = [re.fullmatch(r"\s*([a-z]\w*)[: ](\d{1,18})\s*", part) for part in text.split("+")]
    if not all(matches):
        raise ArgumentTypeError(f"{text!r} is not an element such as line:3, or several such as line:3+trafo:7")
    return [(match[1], int(match[2])) for match in matches if match]


def outage_or_all(text: str) -> Elements | str:
    return text if text == "all" else elements(text)


def fault(text: str) -> tuple[int, float, Elements | None]:
    """The bus, the clearing time and what trips.

    >>> fault("22,0.1,line:27")
    (22, 0.1, [('line', 27)])
    """
    if not (match := re.fullmatch(r"(\d{1,18}),([^,]+)(?:,(.+))?", text)):
        raise ArgumentTypeError(f"{text!r} is not BUS,SECONDS or BUS,SECONDS,TRIP, such as 22,0.1,line:27")
    return int(match[1]), number(match[2]), elements(match[3]) if match[3] else None


def load_point(text: str) -> tuple[float, float]:
    if text.count(",") != 1:
        raise ArgumentTypeError(f"{text!r} is not MW,MVAR, such as 300,50")
    p_mw, q_mvar = map(number, text.split(","))
    return p_mw, q_mvar


def selection(text: str) -> list[int | range | str]:
    """Indices, ranges of them, "zone:NAME" and "all", to be looked up in the net.

    >>> selection("1,5-8,zone:2")
    [1, range(5, 9), 'zone:2']
    """
    terms: list[int | range | str] = []
    for term in map(str.strip, text.split(",")):
        if match := re.fullmatch(r"(\d{1,18})(?:-(\d{1,18}))?", term):
            terms.append(range(int(match[1]), int(match[2]) + 1) if match[2] else int(term))
        elif term == "all" or term.startswith("zone:"):
            terms.append(term)
        else:
            raise ArgumentTypeError(f"{term!r} is not an index, a range such as 5-8, zone:NAME or all")
    return terms


def file_ending_in(*suffixes: str) -> Callable[[str], Path]:
    def path(text: str) -> Path:
        if Path(text).suffix.lower() not in suffixes:
            raise ArgumentTypeError(f"{text!r} must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}")
        return Path(text)

    return path
