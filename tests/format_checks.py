"""What the tests of the file formats share."""

import random
import re
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp

import pp_ext as px

DATA = Path(__file__).parent / "data"

SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "no last line end": lambda text: text.rstrip().encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
}
_INSERTS = [
    *"[](){}'\";,:/%=\n\0^@Q0-",
    "...",
    "1e999",
    "1e300",
    "-1",
    "0.5",
    "NaN",
    "Inf",
    "end",
    "%{\n",
    "99999999999",
]


def voltages(net):
    """Complex bus voltages from plain pandapower."""
    pp.runpp(net, numba=False, lightsim2grid=False)
    return net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))


def saved(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def edited(text, old, new):
    assert old in text
    return text.replace(old, new, 1)


def line_of(text, piece):
    return text[: text.index(piece)].count("\n") + 1


def same_tables(net, other):
    tables = ["bus", "line", "trafo", "load", "gen", "sgen", "ext_grid", "shunt", "dcline", "poly_cost", "pwl_cost"]
    return all(net[table].equals(other[table]) for table in tables)


def mutated(content, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice([1, 1, 3, 40])
        numbers = [match.span() for match in re.finditer(rb"[0-9][0-9.]*", content)]
        kind = rng.randrange(7)
        if kind >= 5 and numbers:
            start, end = rng.choice(numbers)
        insert = rng.choice(_INSERTS).encode()
        middle = [b"", content[start:end] * 2, rng.randbytes(1), insert + content[start:end]]
        content = (
            content[:start]
            if kind == 4
            else content[:start] + middle[kind if kind < 4 else 0] + insert * (kind > 4) + content[end:]
        )
    return content


def fuzz(read, path, content, seeds):
    """Returns how many mutations were refused. Any other error, and any warning but ours, fails the test."""
    refused = 0
    for seed in seeds:
        saved(path, mutated(content, random.Random(seed)))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", px.NetWarning)
            try:
                read(path)
            except px.InvalidFile as error:
                assert error.path is not None
                assert error.line is not None or path.suffix == ".mat", (seed, error)
                refused += 1
    return refused
