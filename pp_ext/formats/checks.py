"""Checks of bus and area numbers that every file format shares."""

import numpy as np
import pandas as pd

from pp_ext.formats.case import ISOLATED, PQ, PV, REFERENCE
from pp_ext.formats.files import Origin

# pandapower's look-up arrays are as long as the largest bus index.
MAX_BUS_NUMBER = 100_000_000


def bus_index(origin: Origin, numbers: pd.Series, kinds: pd.Series) -> pd.Index:
    """The buses' numbers as an index, once they and the buses' types are known to be valid."""
    is_valid = numbers.between(0, MAX_BUS_NUMBER) & (numbers == np.floor(numbers))
    origin.refuse(~is_valid, f"the bus number {{}} is not a whole number from 0 to {MAX_BUS_NUMBER:,}", numbers)
    origin.refuse(numbers.duplicated(), "duplicate bus number {}", numbers)
    origin.refuse(~kinds.isin([PQ, PV, REFERENCE, ISOLATED]), "the bus type {} is not 1, 2, 3 or 4", kinds)
    return pd.Index(numbers.to_numpy(np.int64))


def area_numbers(origin: Origin, areas: pd.Series) -> pd.Series:
    origin.refuse((areas.abs() > MAX_BUS_NUMBER) | (areas != np.floor(areas)), "{} is no valid area number", areas)
    return areas.astype(np.int64)


def known_buses(origin: Origin, numbers: pd.Series, buses: pd.Index) -> pd.Series:
    origin.refuse(~numbers.isin(buses), "unknown bus {}", numbers)
    return numbers.astype(np.int64)
