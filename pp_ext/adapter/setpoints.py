"""From a solved state to the set-points that reproduce it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.tables import Tables
from pp_ext.errors import InvalidArgument
from pp_ext.kernels.compiler import Array
from pp_ext.physics.state import State

SetPoints = dict[str, pd.DataFrame]
"""By table: the new values, with the net's own index and columns. NaN leaves a cell as it is."""


def set_points(state: State, moved: Array) -> SetPoints:
    """For the injections in the mask `moved`, and for controllable taps and shunts."""
    return {name: pd.DataFrame(columns, index=index) for name, index, columns in _changes(state, moved) if len(index)}


def apply_set_points(net: pandapowerNet, changes: SetPoints) -> None:
    """Write all of them, or none if the net lacks one of the rows."""
    tables = Tables(net)
    for name, table in changes.items():
        for index in table.index.difference(tables[name].frame.index)[:1]:
            raise InvalidArgument("the result belongs to another net, which has this row", name, None, index)
    for name, table in changes.items():
        for column in table.columns:
            values = table[column].dropna().infer_objects()
            if values.dtype.kind == "f" and column in net[name] and net[name][column].dtype.kind != "f":
                if (values == values.round()).all():
                    values = values.astype(net[name][column].dtype)
                else:
                    net[name][column] = net[name][column].astype(float)
            net[name].loc[values.index, column] = values


def _changes(state: State, moved: Array) -> Iterator[tuple[str, Array, dict[str, Array]]]:
    grid, injections = state.grid, state.grid.injections
    own = state.nominal_power * injections.sign * grid.base_mva
    idle = injections.scaling == 0  # no set-point makes such a row produce, so its scaling becomes 1
    setting = own / np.where(idle, 1.0, injections.scaling)
    vm, va = state.vm[injections.node], np.degrees(state.va[injections.node])
    for name in ("ext_grid", "gen", "sgen", "load", "storage"):
        rows = np.flatnonzero((injections.table == name) & moved)
        columns = {"p_mw": setting.real[rows], "q_mvar": setting.imag[rows]}
        if name == "gen":
            columns = {"p_mw": setting.real[rows], "vm_pu": vm[rows]}
        if name == "ext_grid":
            # Where slacks share an island, the angle between them is what sets their power.
            island = grid.island[injections.node]
            shared = np.bincount(island[injections.slack & grid.live_injections])[island[rows]] > 1
            columns = {"vm_pu": vm[rows]} | ({"va_degree": np.where(shared, va[rows], np.nan)} if shared.any() else {})
        if idle[rows].any():
            columns["scaling"] = np.where(idle[rows], 1.0, np.nan)
        yield name, injections.index[rows], columns

    links = grid.links
    chosen = moved[links.source] & moved[links.sink]
    source, sink = links.source[chosen], links.sink[chosen]
    sent, returned = own.real[source], own.real[sink]
    # The sign of p_mw says which end sends, and pandapower reads 0 as the to end.
    forward = np.where(links.forward[chosen], sent > -1e-6, returned < -1e-6)
    p_mw = np.where(forward, np.maximum(sent, 1e-12), -np.maximum(returned, 0.0))
    yield "dcline", injections.index[source], {"p_mw": p_mw, "vm_from_pu": vm[source], "vm_to_pu": vm[sink]}
    yield "trafo", grid.branches.index[grid.taps.branch], {"tap_pos": grid.taps.position}
    yield "shunt", injections.index[grid.steps.injection], {"step": grid.steps.position}
