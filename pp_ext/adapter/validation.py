"""Checks that span several columns or tables."""

import sys
import warnings
from pathlib import Path

import numpy as np
from pandapower import pandapowerNet

from pp_ext.adapter.labels import first_few
from pp_ext.adapter.tables import Tables
from pp_ext.adapter.transformers import check_controllable_taps
from pp_ext.errors import InvalidNet, NetWarning
from pp_ext.physics.grid import Grid

_NOT_MODELLED = (
    *("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("line_dc", "load_dc", "source_dc"),
)
_POWER = (("min_p_mw", "max_p_mw"), ("min_q_mvar", "max_q_mvar"))
_VOLTAGE, _ANGLE = (("min_vm_pu", "max_vm_pu"),), (("min_angle_diff_degree", "max_angle_diff_degree"),)
_RANGES = {
    "bus": _VOLTAGE,
    "gen": _POWER + _VOLTAGE,
    **dict.fromkeys(("ext_grid", "sgen", "load", "storage"), _POWER),
    **dict.fromkeys(("line", "trafo", "impedance"), _ANGLE),
    "dcline": (_POWER[0], ("min_q_from_mvar", "max_q_from_mvar"), ("min_q_to_mvar", "max_q_to_mvar")),
}


def warn(message: str) -> None:
    """Issue a `NetWarning` that points at the user's own call."""
    package, frame, level = str(Path(__file__).parents[1]), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NetWarning, stacklevel=level)


def check_modelled(tables: Tables) -> None:
    for name in _NOT_MODELLED:
        if len(tables.net.get(name, ())):
            table = tables[name]
            table.require(~table.in_service, "in_service", f"{name} is not modelled; take it out of service")
    if not len(tables["bus"]):
        raise InvalidNet("the net has no bus, and so no slack", "bus")
    if not 0 < tables.net.f_hz < np.inf:
        raise InvalidNet("must be a positive number", "f_hz")


def check_set_points(grid: Grid) -> None:
    injections = grid.injections
    if not grid.energised.any():
        raise InvalidNet("there is no slack: add an ext_grid, or a gen with slack=True", "ext_grid", "in_service")
    held = {
        "vm_pu": (injections.regulates, injections.vm),
        "va_degree": (injections.table == "ext_grid", injections.va),
    }
    for column, (holds, values) in held.items():
        rows = np.flatnonzero(holds & grid.live_injections)
        _, first, same_node = np.unique(injections.node[rows], return_index=True, return_inverse=True)
        leader = rows[first][same_node]
        if (differs := ~np.isclose(values[rows], values[leader])).any():
            row, other = rows[differs][0], leader[differs][0]
            cause = f"differs from that of {injections.table[other]} {injections.index[other]} on the same bus"
            raise InvalidNet(cause, str(injections.table[row]), column, int(injections.index[row]))


def check_ranges(net: pandapowerNet, grid: Grid) -> None:
    """For studies that use limits: no minimum may lie above its maximum."""
    tables = Tables(net)
    for name, ranges in _RANGES.items():
        table = tables[name]
        unused = ~table.flag("controllable", False) if name in ("sgen", "load", "storage") else False
        for low, high in ranges:
            if low in table and high in table:
                table.require(np.less_equal(*table.limits(low, high)) | unused, low, f"is above {high}")
    nodes = grid.nodes
    for node in np.flatnonzero((nodes.min_vm > nodes.max_vm) & grid.energised)[:1]:
        cause = f"is above the max_vm_pu of bus {nodes.max_vm_bus[node]}, or of a gen there"
        raise InvalidNet(cause, "bus", "min_vm_pu", int(nodes.min_vm_bus[node]))


def check_controls(net: pandapowerNet) -> None:
    """For studies that move taps and shunts."""
    tables = Tables(net)
    check_controllable_taps(tables)
    shunt = tables["shunt"]
    fixed = ~shunt.flag("controllable", False)
    ordered = shunt.optional("min_step", 0.0) <= shunt.optional("max_step")
    shunt.require(fixed | ordered, "max_step", "a controllable shunt needs one, of at least min_step")
    tabulated = shunt.flag("step_dependency_table", False)
    shunt.require(fixed | ~tabulated, "step_dependency_table", "a tabulated shunt cannot be a control")


def warn_of_unsupplied(grid: Grid) -> None:
    injections = grid.injections
    cut_off = injections.in_service & ~grid.live_injections & (injections.power != 0) & (injections.table != "shunt")
    if cut_off.any():
        p_mw = injections.power.real[cut_off] * grid.base_mva
        buses = grid.bus_index[np.isin(grid.bus_node, injections.node[cut_off])]
        generation = f" and {p_mw[p_mw > 0].sum():.6g} MW of generation" if (p_mw > 0).any() else ""
        load_mw = abs(p_mw[p_mw < 0].sum())
        warn(
            f"{load_mw:.6g} MW of load{generation} is cut off from every slack and left out (bus {first_few(buses, 8)})"
        )
