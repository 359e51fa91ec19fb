"""Lines, transformers, impedances, the branches inside xwards, and switches with an impedance."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pp_ext.adapter.nodes import NodeRegister, open_ends
from pp_ext.adapter.options import Options
from pp_ext.adapter.tables import Table, Tables, rows_of, stacked
from pp_ext.adapter.transformers import WINDINGS, Circuit, three_winding, two_winding
from pp_ext.kernels.compiler import Array

Rows = dict[str, Array]


class BranchReader:
    """Reads the columns of `Branches`: lines, then trafos, the hv, mv and lv windings of trafo3ws, and the rest."""

    def __init__(self, tables: Tables, nodes: NodeRegister, base_mva: float, options: Options) -> None:
        self.tables, self.nodes, self.base_mva, self.options = tables, nodes, base_mva, options

    def read(self) -> Rows:
        readers = {
            "trafo": self._trafos,
            "trafo3w": self._trafo3ws,
            "impedance": self._impedances,
            "xward": self._xwards,
            "switch": self._switches,
        }
        parts = [*self._lines(self.tables["line"])]  # even if empty, so that there is always a part
        for name, reader in readers.items():
            if len(self.tables[name]):
                parts += reader(self.tables[name])
        rows = stacked(parts)
        rows["in_service"] &= self.nodes.in_service[rows["node"]].all(axis=1)
        return rows

    def _lines(self, line: Table) -> Iterator[Rows]:
        node = self._ends(line, "from_bus", "to_bus")
        length, parallel = line.number("length_km"), line.positive("parallel", 1)
        line.require(length > 0, "length_km", "must be positive, or the impedance is zero")
        resistance = line.number("r_ohm_per_km")
        if self.options.consider_line_temperature:
            heating = line.number("temperature_degree_celsius") - 20
            resistance = resistance * (1 + line.optional("alpha", 0.0 if "alpha" in line else 4.03e-3) * heating)
        base_ohm = self.nodes.base_kv[node[:, 0]] ** 2 / self.base_mva
        impedance = (resistance + 1j * line.number("x_ohm_per_km")) * length / parallel / base_ohm
        susceptance = 2e-9 * np.pi * self.tables.net.f_hz * line.number("c_nf_per_km")
        shunt = (line.optional("g_us_per_km", 0.0) * 1e-6 + 1j * susceptance) * length * parallel * base_ohm
        rated_ka = line.rating("max_i_ka") * line.derating() * parallel
        rated_current = np.sqrt(3) * rated_ka[:, None] * self.nodes.base_kv[node] / self.base_mva
        rows = self._rows(line, node, *_pi(line, "x_ohm_per_km", impedance[:, None], shunt[:, None] / 2))
        rows |= self._limits(line, rated_current)
        # A line to a bus that is out of service still draws its charging current.
        alive = self.nodes.in_service[node]
        yield self._opened(rows, open_ends(self.tables, "line", "l", ("from_bus", "to_bus")), ~alive & alive[:, ::-1])

    def _trafos(self, trafo: Table) -> Iterator[Rows]:
        rated_kv = np.column_stack([trafo.positive("vn_hv_kv"), trafo.positive("vn_lv_kv")])
        circuit = two_winding(self.tables, self.options)
        rated_mva = (circuit.sn_mva * trafo.derating())[:, None]
        rows = self._transformer(trafo, circuit, self._ends(trafo, "hv_bus", "lv_bus"), rated_mva / rated_kv)
        charging = [trafo.optional(f"charging_{side}_mvar", 0.0) for side in ("hv", "lv")]
        rows["charging"] = np.column_stack(charging) / self.base_mva
        yield self._opened(rows, open_ends(self.tables, "trafo", "t", ("hv_bus", "lv_bus")))

    def _trafo3ws(self, trafo: Table) -> Iterator[Rows]:
        star = self.nodes.add(self.nodes.at(trafo, "hv_bus"))
        opened = open_ends(self.tables, "trafo3w", "t3", tuple(f"{side}_bus" for side in WINDINGS))
        for winding, (side, circuit) in enumerate(zip(WINDINGS, three_winding(self.tables, self.options), strict=True)):
            outer = np.array([side == "hv", side != "hv"])
            node = np.where(outer, self.nodes.at(trafo, f"{side}_bus")[:, None], star[:, None])
            rating = np.where(outer, (circuit.sn_mva / trafo.positive(f"vn_{side}_kv"))[:, None], np.inf)
            yield self._opened(self._transformer(trafo, circuit, node, rating), opened[:, [winding]] & outer)

    def _impedances(self, table: Table) -> Iterator[Rows]:
        scale = (table.positive("sn_mva") / self.base_mva)[:, None]
        series = np.column_stack([table.number(f"r{way}_pu") + 1j * table.number(f"x{way}_pu") for way in ("ft", "tf")])
        shunt = np.column_stack(
            [table.optional(f"g{end}_pu", 0.0) + 1j * table.optional(f"b{end}_pu", 0.0) for end in "ft"]
        )
        rows = self._rows(
            table, self._ends(table, "from_bus", "to_bus"), *_pi(table, "xft_pu", series / scale, shunt * scale)
        )
        if "max_s_mva" in table:
            yield rows | self._limits(table, rows["rated_current"])
        else:  # pandapower's rule
            yield rows | self._limits(table, np.repeat(scale, 2, axis=1)) | {"max_loading": np.ones(len(table))}

    def _xwards(self, xward: Table) -> Iterator[Rows]:
        bus = self.nodes.at(xward, "bus")
        impedance = (xward.number("r_ohm") + 1j * xward.number("x_ohm")) * self.base_mva / self.nodes.base_kv[bus] ** 2
        yield self._rows(
            xward, np.column_stack([bus, self.nodes.add(bus)]), *_pi(xward, "x_ohm", impedance[:, None], 0)
        )

    def _switches(self, switch: Table) -> Iterator[Rows]:
        nodes, ratio = self.nodes, self.options.switch_rx_ratio
        kept = nodes.coupler_closed & (nodes.coupler_ohm > 0)
        node, ohm = np.zeros((len(switch), 2), dtype=np.int64), np.ones(len(switch))
        position = np.flatnonzero(nodes.couples)[kept]
        node[position], ohm[position] = nodes.of_bus[nodes.coupled_buses[kept]], nodes.coupler_ohm[kept]
        impedance = ohm * (ratio + 1j) / np.hypot(ratio, 1) * self.base_mva / nodes.base_kv[node[:, 0]] ** 2
        rows = self._rows(switch, node, *_pi(switch, "z_ohm", impedance[:, None], 0))
        yield {name: column[position] for name, column in rows.items()}

    def _ends(self, table: Table, *columns: str) -> Array:
        return np.column_stack([self.nodes.at(table, column) for column in columns])

    def _rows(self, table: Table, node: Array, y_self: Array, y_mutual: Array, ratio: Any = 1 + 0j) -> Rows:
        unlimited = dict.fromkeys(("rated_s", "max_loading", "max_s", "max_angle"), np.inf) | {"min_angle": -np.inf}
        per_end = {"charging": np.zeros(node.shape), "rated_current": np.full(node.shape, np.inf)}
        return rows_of(table, node=node, y_self=y_self, y_mutual=y_mutual, ratio=ratio, **per_end, **unlimited)

    def _transformer(self, trafo: Table, circuit: Circuit, node: Array, mva_per_kv: Array) -> Rows:
        base_kv = self.nodes.base_kv[node]
        rows = self._rows(trafo, node, *circuit.two_port(base_kv, self.base_mva, self.options))
        return rows | self._limits(trafo, mva_per_kv * base_kv / self.base_mva)

    def _limits(self, table: Table, rated_current: Array) -> Rows:
        max_s = table.rating("max_s_mva") / self.base_mva
        by_current = np.isinf(max_s) & np.isfinite(rated_current).any(axis=1)
        low, high = table.limits("min_angle_diff_degree", "max_angle_diff_degree")
        return {
            "rated_current": rated_current,
            "rated_s": max_s,
            "max_loading": np.where(by_current, table.rating("max_loading_percent") / 100, np.inf),
            "max_s": max_s,
            "min_angle": np.where(low > -360, np.radians(low), -np.inf),
            "max_angle": np.where(high < 360, np.radians(high), np.inf),
        }

    def _opened(self, rows: Rows, switched: Array, dangling: Array | bool = False) -> Rows:
        """Move each open end to a node of its own."""
        if self.options.neglect_open_switch_branches:
            rows["in_service"] = rows["in_service"] & ~switched.any(axis=1)
        opened = switched | dangling
        rows["node"][opened] = self.nodes.add(rows["node"][opened])
        return rows


def _pi(table: Table, column: str, impedance: Array, shunt: Array | float) -> tuple[Array, Array]:
    table.require((impedance != 0).all(axis=1), column, "the impedance is zero")
    series = np.broadcast_to(1 / np.where(impedance != 0, impedance, 1.0), (len(table), 2))
    return series + shunt, -series
