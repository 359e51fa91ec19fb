"""How results and messages name elements."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Branches, Injections


def element_index(rows: Branches | Injections, positions: Array) -> pd.MultiIndex:
    """The `(element, index)` of a grid's branches or injections at these positions."""
    return pd.MultiIndex.from_arrays([rows.table[positions], rows.index[positions]], names=["element", "index"])


def name_elements(elements: Iterable[tuple[str, int]]) -> str:
    """Such as "line 3 + trafo 1"."""
    return " + ".join(f"{table} {index}" for table, index in elements)


def first_few(labels: Any, most: int = 5) -> str:
    """Such as "1, 2, 3, 4, 5 and 7 more"."""
    return ", ".join(map(str, labels[:most])) + (f" and {len(labels) - most} more" if len(labels) > most else "")
