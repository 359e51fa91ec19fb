"""From buses and switches to electrical nodes."""

import numpy as np

from pp_ext.adapter.tables import Table, Tables
from pp_ext.kernels.compiler import Array
from pp_ext.physics.topology import components


class NodeRegister:
    """Numbers the nodes: first the fused buses, then the inner nodes that elements ask for."""

    def __init__(self, tables: Tables) -> None:
        self.bus = bus = tables["bus"]
        self.bus_kv = bus.positive("vn_kv")
        switch = tables["switch"]
        self.couples = switch.text("et") == "b"
        near, far = switch.refers_to("bus", bus, self.couples), switch.refers_to("element", bus, self.couples)
        self.coupled_buses = np.column_stack([near, far])
        self.coupler_closed = switch.flag("closed", True)[self.couples] & bus.in_service[near] & bus.in_service[far]
        self.coupler_ohm = switch.optional("z_ohm", 0.0)[self.couples]

        fused = self.coupler_closed & (self.coupler_ohm <= 0)
        self.of_bus = components(len(bus), near[fused], far[fused]) if fused.any() else np.arange(len(bus))
        first_bus = np.unique(self.of_bus, return_index=True)[1]
        self.bus_nodes = len(first_bus)
        self.base_kv, self.in_service = self.bus_kv[first_bus], bus.in_service[first_bus]

    def at(self, table: Table, column: str) -> Array:
        return self.of_bus[table.refers_to(column, self.bus)]

    def add(self, like: Array) -> Array:
        """New nodes, on the base voltages of the nodes `like`."""
        first = len(self.base_kv)
        self.base_kv = np.concatenate([self.base_kv, self.base_kv[like]])
        self.in_service = np.concatenate([self.in_service, np.ones(len(like), dtype=bool)])
        return np.arange(first, len(self.base_kv))


def open_ends(tables: Tables, name: str, switch_type: str, bus_columns: tuple[str, ...]) -> Array:
    """For each row of a branch table and each of its buses, whether an open switch lies between them."""
    switch, table = tables["switch"], tables[name]
    opened = np.zeros((len(table), len(bus_columns)), dtype=bool)
    rows = (switch.text("et") == switch_type) & ~switch.flag("closed", True)
    if rows.any():
        element, bus = switch.refers_to("element", table, rows), switch.refers_to("bus", tables["bus"], rows)
        buses = np.column_stack([table.refers_to(column, tables["bus"]) for column in bus_columns])
        matches = buses[element] == bus[:, None]
        if not matches.any(axis=1).all():
            switch.fail(np.flatnonzero(rows)[~matches.any(axis=1)], "bus", f"is not an end of the switch's {name}")
        opened[element, matches.argmax(axis=1)] = True
    return opened


def tightest_voltage_limits(tables: Tables, nodes: NodeRegister) -> dict[str, Array]:
    """Each node's voltage band: the tightest of its buses', and of its generators' own."""
    bus, gen, size = tables["bus"], tables["gen"], len(nodes.base_kv)
    low, high = bus.limits("min_vm_pu", "max_vm_pu")
    gen_bus = gen.refers_to("bus", bus)[gen.in_service]
    gen_low, gen_high = gen.limits("min_vm_pu", "max_vm_pu")
    np.maximum.at(low, gen_bus, gen_low[gen.in_service])
    np.minimum.at(high, gen_bus, gen_high[gen.in_service])
    low[low <= 0] = -np.inf
    limits = {}
    for name, values, direction in (("min_vm", low, 1), ("max_vm", high, -1)):
        limit, owner = np.full(size, -direction * np.inf), np.full(size, -1)
        tightest_last = np.argsort(direction * values, kind="stable")
        limit[nodes.of_bus[tightest_last]] = values[tightest_last]
        owner[nodes.of_bus[tightest_last]] = bus.index[tightest_last]
        limits[name], limits[name + "_bus"] = limit, owner
    return limits
