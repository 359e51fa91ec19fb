"""Prohibited operating zones, from the column `prohibited_zones_mw` and back to the table of limits."""

import json
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.tables import Table, Tables
from pp_ext.adapter.validation import warn
from pp_ext.kernels.compiler import Array
from pp_ext.optimize.costs import Zones
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import TOLERANCE
from pp_ext.physics.state import State

COLUMN = "prohibited_zones_mw"
TABLES = ("ext_grid", "gen", "sgen", "load", "storage")
_AT_EDGE = 1e-4


def read_zones(net: pandapowerNet, grid: Grid, moving: Array, tables_read: tuple[str, ...] = TABLES) -> Zones:
    """The zones of the injections in the mask `moving`. A set-point that may not move overrides its zones."""
    tables, injections, found = Tables(net), grid.injections, []
    for table in (tables[name] for name in tables_read if COLUMN in net[name]):
        for position, row in enumerate(np.flatnonzero(injections.table == table.name)):
            if not grid.live_injections[row] or not len(listed := _merged(table, position)):
                continue
            sign = injections.sign[row]
            low, high = (sign * listed / grid.base_mva)[::sign, ::sign].T
            if moving[row]:
                if not _leave_output(low, high, injections.min_p[row], injections.max_p[row]):
                    table.fail(np.array([position]), COLUMN, "the zones leave no output between min_p_mw and max_p_mw")
                found.append(Zones(np.full(len(low), row), low, high))
            elif Zones(low=low, high=high).depth(injections.power.real[row]).max() > TOLERANCE:
                warn(f"{table.name} {table.index[position]} is not controllable, and stays inside a prohibited zone")
    return Zones(*map(np.concatenate, zip(*found, strict=True)))


def zone_limits(state: State, zones: Zones, violated: bool = False) -> pd.DataFrame:
    """Rows for a table of limits: the units at the edge of a zone, or those inside one, with the nearer edge."""
    injections, power = state.grid.injections, state.nominal_power.real[zones.injection]
    chosen = zones.depth(power) > (TOLERANCE if violated else -_AT_EDGE)
    rows = zones.injection[chosen]
    mw_per_pu = injections.sign[rows] * state.grid.base_mva
    amounts = {"value": power[chosen] * mw_per_pu, "limit": zones.nearest_edge(power)[chosen] * mw_per_pu}
    labels = {"element": injections.table[rows], "index": injections.index[rows], "quantity": COLUMN}
    return pd.DataFrame(labels | amounts | {"case": ""})


def _merged(table: Table, position: int) -> Array:
    """One cell's zones in rising order, with those that overlap joined."""
    zones = _pairs(table.frame[COLUMN].iloc[position])
    if zones is None or not np.isfinite(zones).all() or (zones[:, 0] >= zones[:, 1]).any():
        table.fail(np.array([position]), COLUMN, "must be a list of [from, to], each from a lower to a higher power")
    merged: list[list[float]] = []
    for low, high in sorted(zones.tolist()):
        if merged and low < merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], high)
        else:
            merged.append([low, high])
    return np.array(merged)


def _pairs(cell: Any) -> Array | None:
    if pd.api.types.is_scalar(cell) and (pd.isna(cell) or cell == ""):
        return np.zeros((0, 2))
    try:
        zones = np.array(json.loads(cell) if isinstance(cell, str) else cell, dtype=float)  # Excel stores text
    except (TypeError, ValueError):
        return None
    return zones.reshape(-1, 2) if zones.shape in ((0,), (2,)) or zones.shape[1:] == (2,) else None


def _leave_output(low: Array, high: Array, least: float, most: float) -> bool:
    """Whether a stretch of the range is left, or all of a range that is a single point."""
    widths = np.minimum(np.append(low, np.inf), most) - np.maximum(np.append(-np.inf, high), least)
    return bool((widths > 0).any() or (least == most and (widths == 0).any()))
