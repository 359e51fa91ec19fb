"""Classical machine data, from the columns of `gen` and `ext_grid`."""

import numpy as np
from pandapower import pandapowerNet

from pp_ext.adapter.tables import Tables
from pp_ext.errors import InvalidNet
from pp_ext.physics.grid import Grid
from pp_ext.physics.swing import STIFF, Machines, centre_of_inertia

_NEEDED = {
    "h_s": "its inertia constant",
    "xds_pu": "its transient reactance",
    "sn_mva": "the rating on which its h_s and xds_pu are given",
}


def read_machines(net: pandapowerNet, grid: Grid) -> Machines:
    """Every live gen, and every live ext_grid: without `h_s` and `xds_pu` it is an infinite bus."""
    tables, parts, synchronous = Tables(net), [], 2 * np.pi * grid.f_hz
    for table in (tables["ext_grid"], tables["gen"]):
        rows = np.flatnonzero(grid.injections.table == table.name)
        live, data = grid.live_injections[rows], {column: table.optional(column) for column in _NEEDED}
        infinite = np.isnan(data["h_s"]) & np.isnan(data["xds_pu"]) & (table.name == "ext_grid")
        for column, meaning in _NEEDED.items():
            valid = (data[column] > 0) & np.isfinite(data[column])
            table.require(valid | infinite | ~live, column, f"a fault study needs {meaning}, as a positive number")
            data[column] = np.where(valid, data[column], 1.0)
        size = data["sn_mva"] / grid.base_mva
        impedance = np.where(infinite, STIFF, (table.optional("ra_pu", 0.0) + 1j * data["xds_pu"]) / size)
        inverse_inertia = np.where(infinite, 0.0, synchronous / (2 * data["h_s"] * size))
        damping = table.optional("damping_pu", 0.0) * size / synchronous
        parts.append([column[live] for column in (rows, impedance, inverse_inertia, damping)])
    injection, impedance, inverse_inertia, damping = (np.concatenate(column) for column in zip(*parts, strict=True))
    if not inverse_inertia.any():
        raise InvalidNet("a fault study needs a machine: a gen or ext_grid with sn_mva, h_s and xds_pu", "gen", "h_s")
    island = grid.island[grid.injections.node[injection]]
    return Machines(injection, impedance, inverse_inertia, damping, centre_of_inertia(inverse_inertia, island))
