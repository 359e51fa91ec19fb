"""From a solved state to pandapower's `res_*` tables."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.options import Options
from pp_ext.adapter.tables import Tables
from pp_ext.kernels.compiler import Array
from pp_ext.physics.limits import loading
from pp_ext.physics.state import State, share_reactive

Columns = dict[str, Array]
_AT_A_BUS = (
    *("ext_grid", "gen", "sgen", "load", "storage", "motor", "asymmetric_load", "asymmetric_sgen", "shunt"),
    *("ward", "xward"),
)
_OTHERS = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "dcline", "switch", "svc", "tcsc", "ssc", "vsc", "bus_dc"),
    *("line_dc", "load_dc", "source_dc", "vsc_stacked", "vsc_bipolar"),
)


def clear_results(net: pandapowerNet) -> None:
    """Leave the net as a failed run of pandapower's does, so that no old result passes for a new one."""
    write_results(net, {})
    net["converged"] = False


@contextmanager
def cleared_on_error(net: pandapowerNet) -> Iterator[None]:
    """Clear the results if the block fails. An interrupt leaves the net as it was."""
    try:
        yield
    except Exception:
        if isinstance(net, pandapowerNet):
            clear_results(net)
        raise


def write_results(net: pandapowerNet, results: dict[str, pd.DataFrame], cost: float | None = None) -> None:
    """Store `result_tables` of a power flow or, with its `cost`, of an OPF."""
    for name in _AT_A_BUS + _OTHERS:
        old = net.get(f"res_{name}")
        if f"res_{name}" not in results and name in net and old is not None and (len(old) or len(net[name])):
            net[f"res_{name}"] = pd.DataFrame(np.nan, index=net[name].index.copy(), columns=old.columns)
    net.update(results)
    net["converged"], net["OPF_converged"] = cost is None, cost is not None
    net.pop("res_cost", None)
    if cost is not None:
        net["res_cost"] = cost


def stored_voltages(net: pandapowerNet, va: Array, vm: Array, bus_node: Array) -> tuple[Array, Array]:
    """`va` and `vm` per node, overwritten by `net.res_bus` where it has values."""
    stored = net.res_bus.reindex(index=net.bus.index, columns=["va_degree", "vm_pu"]).to_numpy(dtype=float)
    known = np.isfinite(stored).all(axis=1) & (stored[:, 1] > 0)
    va, vm = va.copy(), vm.copy()
    va[bus_node[known]], vm[bus_node[known]] = np.radians(stored[known, 0]), stored[known, 1]
    return va, vm


def result_tables(net: pandapowerNet, state: State, options: Options | None = None) -> dict[str, pd.DataFrame]:
    """The `res_*` table of each element table that has rows, by name."""
    tables = Tables(net)
    with np.errstate(divide="ignore", invalid="ignore"):
        results = dict(_Results(tables, state, options or Options()).all())
    return {
        f"res_{name}": pd.DataFrame(np.array([*columns.values()]).T, tables[name].frame.index.copy(), list(columns))
        for name, columns in results.items()
    }


class _Results:
    def __init__(self, tables: Tables, state: State, options: Options) -> None:
        self.tables, self.state, self.grid, self.options = tables, state, state.grid, options
        grid = state.grid
        self.vm = np.where(grid.energised, state.vm, np.nan)
        self.va = np.where(grid.energised, np.angle(state.voltage, deg=True), np.nan)
        self.flow = state.flow * grid.base_mva
        self.i_ka = np.abs(self.flow) / (np.sqrt(3) * self.vm * grid.nodes.base_kv)[grid.branches.node]
        self.loading = 100 * loading(grid, self.vm, state.flow)
        self.by_power = options.trafo_loading == "power"
        self.injected = _as_pandapower_shares(state, options) * grid.base_mva
        self.drawn_at_bus = np.zeros(len(grid.bus_index), dtype=complex)

    def all(self) -> Iterator[tuple[str, Columns]]:
        present = {name for name in _AT_A_BUS + _OTHERS if len(self.tables.net.get(name, ()))}
        for name in _AT_A_BUS:
            if name in present:
                yield name, self._at_a_bus(name)
        for name in ("line", "trafo", "trafo3w", "impedance", "dcline", "switch", "bus"):
            if name in present:
                yield name, getattr(self, f"_{name}")()

    def _at_a_bus(self, name: str) -> Columns:
        table, injections = self.tables[name], self.grid.injections
        rows = np.flatnonzero(injections.table == name).reshape(-1, len(table))
        node, drawn = injections.node[rows[0]], -self.injected[rows[:2]].sum(axis=0)
        if name == "xward":
            drawn += self.flow[self._branches(name), 0]
        np.add.at(self.drawn_at_bus, table.refers_to("bus", self.tables["bus"]), drawn)
        own = -injections.sign[rows[0]] * drawn + 0.0
        columns = {"p_mw": own.real, "q_mvar": own.imag}
        if name == "gen":
            live = self.grid.live_injections[rows[0]]
            columns |= {"va_degree": np.where(live, self.va[node], 0.0), "vm_pu": np.where(live, self.vm[node], 0.0)}
        if name in ("shunt", "ward", "xward"):
            columns["vm_pu"] = np.nan_to_num(self.vm[node])
        if name == "xward":
            columns |= self._internal(injections.node[rows[2]])
        return columns

    def _bus(self) -> Columns:
        node, on = self.grid.bus_node, self.tables["bus"].in_service
        drawn = np.where(on, self.drawn_at_bus, complex(np.nan, np.nan))
        return {"vm_pu": self.vm[node], "va_degree": self.va[node], "p_mw": drawn.real, "q_mvar": drawn.imag}

    def _line(self) -> Columns:
        rows, ends = self._branches("line"), ("from", "to")
        columns = _flows(ends, self.flow[rows], self.i_ka[rows]) | {"i_ka": self.i_ka[rows].max(axis=1)}
        columns |= self._voltages(ends, self.grid.branches.node[rows])
        rated_ka = self.tables["line"].optional("max_i_ka")
        rated_ka[np.isinf(self.tables["line"].derating())] = np.nan
        columns["loading_percent"] = np.select(
            [np.isnan(rated_ka), rated_ka == 0], [np.nan, np.inf], self.loading[rows]
        )
        if self.options.consider_line_temperature:
            line, branches = self.tables["line"], self.grid.branches
            ohm = (-1 / branches.y_mutual[rows, 0]).real * self.grid.nodes.base_kv[branches.node[rows, 0]] ** 2
            columns["r_ohm_per_km"] = ohm / self.grid.base_mva * line.positive("parallel", 1) / line.number("length_km")
        return columns

    def _trafo(self) -> Columns:
        rows, ends, trafo = self._branches("trafo"), ("hv", "lv"), self.tables["trafo"]
        columns = _flows(ends, self.flow[rows], self.i_ka[rows]) | self._voltages(ends, self.grid.branches.node[rows])
        columns["loading_percent"] = self.loading[rows]
        if self.by_power:
            rated_mva = trafo.number("sn_mva") * trafo.positive("parallel", 1) * trafo.derating()
            columns["loading_percent"] = 100 * np.abs(self.flow[rows]).max(axis=1) / rated_mva
        columns["loading_percent"][np.isinf(trafo.derating())] = np.nan
        return columns

    def _trafo3w(self) -> Columns:
        rows, ends, outer = self._branches("trafo3w").reshape(3, -1).T, ("hv", "mv", "lv"), np.array([0, 1, 1])
        node, flow = self.grid.branches.node, self.flow[rows, outer]
        columns = _flows(ends, flow, self.i_ka[rows, outer]) | self._voltages(ends, node[rows, outer])
        rated_mva = np.column_stack([self.tables["trafo3w"].number(f"sn_{end}_mva") for end in ends])
        percent = 100 * np.abs(flow) / rated_mva if self.by_power else self.loading[rows]
        return columns | self._internal(node[rows[:, 0], 1]) | {"loading_percent": percent.max(axis=1)}

    def _impedance(self) -> Columns:
        rows = self._branches("impedance")
        return _flows(("from", "to"), self.flow[rows], self.i_ka[rows])

    def _dcline(self) -> Columns:
        """As in pandapower, a DC line is a branch, and so no part of `res_bus`."""
        rows, ends = np.column_stack([self.grid.links.source, self.grid.links.sink]), ("from", "to")
        drawn, live = -self.injected[rows] + 0.0, self.grid.live_injections[rows]
        columns = _flows(ends, drawn)
        del columns["ql_mvar"]
        voltages = self._voltages(ends, self.grid.injections.node[rows])
        return columns | {name: np.where(live[:, int("_to_" in name)], value, 0.0) for name, value in voltages.items()}

    def _switch(self) -> Columns:
        switch, rows = self.tables["switch"], self._branches("switch")
        i_ka, flow = np.full(len(switch), np.nan), np.full((len(switch), 2), complex(np.nan, np.nan))
        position = switch.frame.index.get_indexer(self.grid.branches.index[rows])
        i_ka[position], flow[position] = self.i_ka[rows].max(axis=1), self.flow[rows]
        for kind, name in (("l", "line"), ("t", "trafo")):
            chosen = switch.text("et") == kind
            element = switch.refers_to("element", self.tables[name], chosen)
            currents = self.i_ka[self._branches(name)[element]]
            if name == "line":
                i_ka[chosen] = currents.max(axis=1)
            else:
                at_hv = self.tables[name].optional("hv_bus")[element] == switch.optional("bus")[chosen]
                i_ka[chosen] = np.where(at_hv, currents[:, 0], currents[:, 1])
        i_ka[~switch.flag("closed", True)] = 0.0
        flows = _flows(("from", "to"), flow)
        del flows["pl_mw"], flows["ql_mvar"]
        return {"i_ka": i_ka, "loading_percent": 100 * i_ka / switch.optional("in_ka")} | flows

    def _branches(self, name: str) -> Array:
        return np.flatnonzero(self.grid.branches.table == name)

    def _voltages(self, ends: tuple[str, ...], node: Array) -> Columns:
        columns = {}
        for k, end in enumerate(ends):
            columns[f"vm_{end}_pu"], columns[f"va_{end}_degree"] = self.vm[node[:, k]], self.va[node[:, k]]
        return columns

    def _internal(self, node: Array) -> Columns:
        return {"va_internal_degree": self.va[node], "vm_internal_pu": self.vm[node]}


def _flows(ends: tuple[str, ...], flow: Array, i_ka: Array | None = None) -> Columns:
    columns = {}
    for k, end in enumerate(ends):
        columns[f"p_{end}_mw"], columns[f"q_{end}_mvar"] = flow[:, k].real, flow[:, k].imag
    columns["pl_mw"], columns["ql_mvar"] = flow.real.sum(axis=1), flow.imag.sum(axis=1)
    return columns if i_ka is None else columns | {f"i_{end}_ka": i_ka[:, k] for k, end in enumerate(ends)}


def _as_pandapower_shares(state: State, options: Options) -> Array:
    """`state.power`, with a bus's Q split as `pandapower.runpp` does: an ext_grid takes only what gens leave."""
    grid, injections = state.grid, state.grid.injections
    regulating, external = injections.regulates & grid.live_injections, injections.table == "ext_grid"
    if (
        state.dispatched
        or not (grid.sum_at_nodes(np.ones(len(external)), regulating)[injections.node[external]] > 1).any()
    ):
        return state.power
    low, high = np.where(external, 0.0, injections.min_q), np.where(external, 0.0, injections.max_q)
    total = grid.sum_at_nodes(state.power.imag, regulating)
    shares = share_reactive(grid, regulating, total, low, high)
    if options.enforce_q_lims:
        limited = regulating & ~injections.slack & ((shares < low) | (shares > high))
        clipped = np.clip(shares, low, high)
        rest = share_reactive(grid, regulating & ~limited, total - grid.sum_at_nodes(clipped, limited), low, high)
        shares = np.where(limited, clipped, rest)
    return np.where(regulating, state.power.real + 1j * shares, state.power)
