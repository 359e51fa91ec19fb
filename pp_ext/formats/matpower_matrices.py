"""MATPOWER's matrices for any net, from its array model."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.convert import to_grid
from pp_ext.adapter.costs import read_costs
from pp_ext.adapter.labels import first_few
from pp_ext.adapter.tables import SHEDDING_DEFAULTS
from pp_ext.adapter.zones import COLUMN as ZONES_COLUMN
from pp_ext.errors import InvalidNet
from pp_ext.formats.case import ISOLATED, PQ, PV, REFERENCE
from pp_ext.formats.matpower_columns import COLUMNS, CURRENT_LIMITS, PIECEWISE_LINEAR, POLYNOMIAL
from pp_ext.optimize.costs import Costs
from pp_ext.physics.grid import Branches, Injections
from pp_ext.physics.powerflow import PowerFlow

# MATPOWER holds the power factor of any unit with PMIN < PMAX = 0, so a load whose Q is free stops just short of 0.
_JUST_BELOW_ZERO_MW = -1e-9
_ROUNDING = 1e-14


class MatpowerCase:
    """`fields` are those of the struct `mpc`, and `remarks` say what they could not hold."""

    def __init__(self, net: pandapowerNet) -> None:
        self.net, self.grid = net, to_grid(net)
        self.base_mva = self.grid.base_mva
        self.remarks: list[str] = []
        self.fields: dict[str, Any] = {"version": "2", "baseMVA": float(net.sn_mva)}
        if not 0 < net.sn_mva < np.inf:
            raise InvalidNet("must be a positive number", "sn_mva")
        self._number_nodes()
        self.units = self._unit_rows()
        self.shunt = np.zeros(self.grid.size, complex)
        self._add_branches()
        self._add_units()
        self._add_dclines()
        self._add_buses()
        self._add_costs()
        self._remark_on_controls()

    def _number_nodes(self) -> None:
        """A node has the index of its first bus, plus 1 if there is a bus 0. Inner nodes follow the last bus."""
        grid = self.grid
        first_bus = np.sort(np.unique(grid.bus_node, return_index=True)[1])
        # The array model gives the open end of a line a node, which one that is out of service does not need.
        idle = np.flatnonzero((grid.branches.table == "line") & ~grid.branches.in_service)
        inner = np.setdiff1d(np.flatnonzero(~grid.nodes.is_bus), grid.branches.node[idle])
        index = grid.bus_index + max(1 - grid.bus_index.min(), 0)
        self.nodes = np.concatenate([grid.bus_node[first_bus], inner])
        self.number = np.empty(grid.size, np.int64)
        self.number[self.nodes] = np.concatenate([index[first_bus], index.max() + 1 + np.arange(len(inner))])
        ends = self.net.line.loc[grid.branches.index[idle], ["from_bus", "to_bus"]].to_numpy()
        end_nodes = grid.bus_node[self.net.bus.index.get_indexer(ends.ravel())]
        self.number[grid.branches.node[idle].ravel()] = self.number[end_nodes]
        self.buses = self.net.bus.iloc[first_bus].reset_index(drop=True).reindex(range(len(self.nodes)))

    def _column(self, rows: Branches | Injections, chosen: np.ndarray, column: str) -> pd.Series:
        """A column of the net's tables, for these rows of the array model."""
        values = np.full(len(chosen), None, object)
        tables, index = rows.table[chosen], rows.index[chosen]
        for table in set(tables):
            if column in self.net[table]:
                values[tables == table] = self.net[table].loc[index[tables == table], column].to_numpy(object)
        return pd.Series(values)

    def _numbers(self, rows: Branches | Injections, chosen: np.ndarray, column: str, default: float) -> np.ndarray:
        return _numeric(self._column(rows, chosen, column), default)

    def _add_texts(self, name: str, texts: pd.Series) -> None:
        if texts.notna().any():
            self.fields[name] = texts.where(texts.notna(), "").map(str).tolist()

    def _add_matrix(self, name: str, **columns: Any) -> None:
        ordered: list[Any] = [columns.get(column, default) for column, default in COLUMNS[name].items()]
        self.fields[name] = np.column_stack(np.broadcast_arrays(*ordered)).astype(float) + 0.0

    def _add_branches(self) -> None:
        """Each two-port becomes a ratio and a pi section. Any admittance to ground that is left goes to its buses."""
        grid, branches = self.grid, self.grid.branches
        rows = np.arange(len(branches.index))
        if len(np.unique(branches.index)) == len(rows):
            rows = np.argsort(branches.index)
        # MATPOWER's tap is at the from bus.
        turned = (branches.table[rows] == "trafo") & (self._column(branches, rows, "tap_side") == "lv").to_numpy()
        ends = rows[:, None], np.column_stack([turned, ~turned]).astype(int)
        node, ratio = branches.node[ends], np.where(turned, 1 / branches.ratio[rows], branches.ratio[rows])
        series = -branches.y_mutual[ends][:, 0] * ratio.conj()
        for row in rows[~np.isclose(-branches.y_mutual[ends][:, 1] * ratio, series, rtol=1e-10, atol=0)][:1]:
            cause = "MATPOWER cannot hold an impedance that differs between its two directions"
            raise InvalidNet(cause, str(branches.table[row]), "xtf_pu", int(branches.index[row]))
        seen = np.column_stack([np.abs(ratio) ** -2.0, np.ones(len(rows))])
        to_ground = _denoised(branches.y_self[ends] - series[:, None] * seen, series[:, None] * seen)
        half_charging = to_ground[:, 1].imag + branches.charging[ends][:, 1]
        left = _denoised(to_ground - 1j * half_charging[:, None] * seen, series[:, None] * seen)
        np.add.at(self.shunt, node, left * branches.in_service[rows, None])

        by_current = np.isfinite(branches.max_loading[rows])
        current = branches.max_loading[rows] * branches.rated_current[rows].min(axis=1)
        rating = np.where(by_current, current, branches.max_s[rows]) * self.base_mva
        low, high = np.degrees(branches.min_angle[rows]), np.degrees(branches.max_angle[rows])
        is_transformer = np.isin(branches.table[rows], ("trafo", "trafo3w"))
        rebase = self.net.sn_mva / self.base_mva
        impedance = _denoised(rebase / series, rebase / series)
        self._add_matrix(
            "branch",
            F_BUS=self.number[node[:, 0]],
            T_BUS=self.number[node[:, 1]],
            BR_R=impedance.real,
            BR_X=impedance.imag,
            BR_B=2 * half_charging / rebase,
            RATE_A=np.where(np.isfinite(rating), rating, 0),
            RATE_B=self._numbers(branches, rows, "rate_b_mva", 0),
            RATE_C=self._numbers(branches, rows, "rate_c_mva", 0),
            TAP=np.abs(ratio) * is_transformer,
            SHIFT=np.angle(ratio, deg=True),
            BR_STATUS=branches.in_service[rows],
            ANGMIN=np.maximum(np.where(turned, -high, low), -360),
            ANGMAX=np.minimum(np.where(turned, -low, high), 360),
        )
        self._add_texts("branch_name", self._column(branches, rows, "name"))
        if (by_current & grid.live_branches[rows]).any():
            self.fields[CURRENT_LIMITS] = by_current[:, None].astype(float)
            self.remarks.append(
                f"{by_current.sum()} ratings limit current, which MATPOWER does only with opf.flow_lim = 'I'"
            )

    def _unit_rows(self) -> np.ndarray:
        """The injections that become rows of `gen`: in the order of their case, and a slack first on its bus."""
        injections = self.grid.injections
        rows = np.flatnonzero((injections.regulates | injections.controllable) & (injections.table != "dcline"))
        rows = rows[np.argsort(self._numbers(injections, rows, "case_row", np.inf), kind="stable")]
        running = rows[injections.in_service[rows]]
        first = running[np.unique(injections.node[running], return_index=True)[1]]
        if not np.isin(running[injections.slack[running]], first).all():
            rows = rows[np.argsort(~injections.slack[rows], kind="stable")]
        return rows

    def _add_units(self) -> None:
        injections, rows = self.grid.injections, self.units
        power = injections.power[rows] * self.base_mva + self._numbers(injections, rows, "case_p_mw", 0)
        limits = (injections.min_p, injections.max_p, injections.min_q, injections.max_q)
        min_p, max_p, min_q, max_q = (limit[rows] * self.base_mva for limit in limits)
        pinned = ~injections.controllable[rows] & ~injections.slack[rows]
        min_p, max_p = np.where(pinned, power.real, min_p), np.where(pinned, power.real, max_p)

        q_per_p = np.where(injections.controllable[rows], injections.q_per_p[rows], np.nan)
        is_load = (min_p < 0) & (max_p == 0)
        tied = is_load & np.isfinite(q_per_p) & np.isfinite(min_p) & (min_q <= 0) & (max_q >= 0)
        with np.errstate(all="ignore"):
            most_q = np.clip(q_per_p * min_p, min_q, max_q)
            min_p = np.where(tied & (q_per_p != 0), most_q / q_per_p, min_p)
        min_q, max_q = np.where(tied, np.minimum(most_q, 0), min_q), np.where(tied, np.maximum(most_q, 0), max_q)
        max_p = np.where(is_load & ~tied, np.maximum(_JUST_BELOW_ZERO_MW, min_p), max_p)
        self._remark(rows[np.isfinite(q_per_p) & ~tied], "the fixed power factor of {} is left out")

        set_point = np.ones(self.grid.size)
        for holds in (injections.regulates, injections.regulates & injections.in_service):
            set_point[injections.node[holds]] = injections.vm[holds]
        self._add_matrix(
            "gen",
            GEN_BUS=self.number[injections.node[rows]],
            PG=power.real,
            QG=np.where(tied & injections.regulates[rows], q_per_p * power.real, power.imag),
            QMAX=max_q,
            QMIN=min_q,
            VG=set_point[injections.node[rows]],
            MBASE=self._numbers(injections, rows, "sn_mva", self.net.sn_mva),
            GEN_STATUS=injections.in_service[rows],
            PMAX=max_p,
            PMIN=min_p,
        )
        self._add_texts("gen_name", self._column(injections, rows, "name"))
        if (fuels := self._column(injections, rows, "fuel")).notna().any():
            self._add_texts("gentype", self._column(injections, rows, "type"))
            self._add_texts("genfuel", fuels)

    def _add_dclines(self) -> None:
        injections, links = self.grid.injections, self.grid.links
        if not len(links.source):
            return
        source, sink = links.source, links.sink
        sent, received = -injections.power.real[source] * self.base_mva, injections.power.real[sink] * self.base_mva
        self._add_matrix(
            "dcline",
            F_BUS=self.number[injections.node[source]],
            T_BUS=self.number[injections.node[sink]],
            BR_STATUS=injections.in_service[source] & injections.in_service[sink],
            PF=sent,
            PT=received,
            VF=injections.vm[source],
            VT=injections.vm[sink],
            PMIN=-injections.max_p[source] * self.base_mva,
            PMAX=-injections.min_p[source] * self.base_mva,
            QMINF=injections.min_q[source] * self.base_mva,
            QMAXF=injections.max_q[source] * self.base_mva,
            QMINT=injections.min_q[sink] * self.base_mva,
            QMAXT=injections.max_q[sink] * self.base_mva,
            LOSS0=_denoised(links.gain * sent - received + 0j, sent).real,
            LOSS1=1 - links.gain,
        )

    def _add_buses(self) -> None:
        grid, injections, nodes = self.grid, self.grid.injections, self.nodes
        demand, shunt = self._demand_and_shunts()
        running, is_unit = injections.in_service, injections.table != "dcline"
        # On a PV bus every running unit regulates, so a regulator that is off must not make its bus one for others.
        regulated = self._any(injections.regulates & is_unit) & ~self._any(running & injections.controllable)
        regulated |= self._any(injections.regulates & running)
        kind = np.select(
            [~grid.energised, self._any(injections.slack & running), regulated], [ISOLATED, REFERENCE, PV], PQ
        )
        min_vm, max_vm = np.maximum(grid.nodes.min_vm, 0), grid.nodes.max_vm.copy()
        pinned = running & injections.regulates & ~injections.controllable
        min_vm[injections.node[pinned]] = max_vm[injections.node[pinned]] = injections.vm[pinned]
        vm, va_degree = self._voltages()
        zone = _numeric(self.buses.get("zone", self.buses.vn_kv * np.nan), 1)
        self._add_matrix(
            "bus",
            BUS_I=self.number[nodes],
            BUS_TYPE=kind[nodes],
            PD=demand.real[nodes],
            QD=demand.imag[nodes],
            GS=shunt.real[nodes],
            BS=shunt.imag[nodes],
            BUS_AREA=np.round(zone),
            VM=vm[nodes],
            VA=va_degree[nodes],
            BASE_KV=grid.nodes.base_kv[nodes],
            ZONE=_numeric(self.buses.loss_zone, 1) if "loss_zone" in self.buses else 1,
            VMAX=max_vm[nodes],
            VMIN=min_vm[nodes],
        )
        self._add_texts("bus_name", self.buses.name)

    def _any(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.grid.injections.node[rows], minlength=self.grid.size) > 0

    def _demand_and_shunts(self) -> tuple[np.ndarray, np.ndarray]:
        """By node, in MW and Mvar. The constant-impedance part of a load is a shunt."""
        injections = self.grid.injections
        fixed = ~(injections.regulates | injections.controllable)
        parts = (
            injections.power.real[:, None] * injections.zip_p + 1j * injections.power.imag[:, None] * injections.zip_q
        )
        unfit = (parts[:, 1] != 0) | (~fixed & (parts[:, 2] != 0))
        for row in np.flatnonzero(unfit & injections.in_service)[:1]:
            cause = "MATPOWER cannot hold a load that draws constant current, or a controllable voltage-dependent one"
            column = f"const_{'i' if parts[row, 1] else 'z'}_{'p' if parts[row, 1:].real.any() else 'q'}_percent"
            raise InvalidNet(cause, str(injections.table[row]), column, int(injections.index[row]))
        # What stands on a bus that is out of service is kept, because that bus is written as isolated.
        counted = fixed & self._column(injections, np.arange(len(fixed)), "in_service").to_numpy(bool)
        is_charging = self._column(injections, np.arange(len(fixed)), "trafo_charging").eq(True).to_numpy()
        self._remark(np.flatnonzero(fixed & ~counted & ~is_charging), "what is out of service is left out: {}")
        drawn = np.zeros((self.grid.size, 3), complex)
        np.subtract.at(drawn, injections.node[counted], parts[counted])
        shunt = _denoised(drawn[:, 2].conj() + self.shunt, 1000 * self.shunt)
        return drawn[:, 0] * self.base_mva, shunt * self.base_mva

    def _voltages(self) -> tuple[np.ndarray, np.ndarray]:
        """MATPOWER starts from these: the voltages that the net was read with, or else its power flow's."""
        grid, injections = self.grid, self.grid.injections
        vm, va_degree = np.ones(grid.size), np.zeros(grid.size)
        stored = self.buses.reindex(columns=["case_vm_pu", "case_va_degree"]).to_numpy(float)
        if np.isfinite(stored).all():
            vm[self.nodes], va_degree[self.nodes] = stored.T
        elif (state := PowerFlow(grid).solve()) is not None:
            vm, va_degree = state.vm.copy(), np.degrees(state.va)
        slack = injections.slack & injections.in_service
        va_degree[injections.node[slack]] = np.degrees(injections.va[slack])
        return vm, va_degree

    def _add_costs(self) -> None:
        if self.net.poly_cost.empty and self.net.pwl_cost.empty:
            return
        # Units that are off keep their costs.
        injections, source = self.grid.injections, self.grid.links.source
        costs = read_costs(self.net, self.grid.with_injections(in_service=np.ones_like(injections.in_service)))
        priced = np.count_nonzero(costs.polynomial, axis=2) > 0
        curves: dict[tuple[int, int], list] = {}
        for curve in costs.curves:
            curves.setdefault((curve.part, curve.injection), []).append(curve)
            priced[curve.part, curve.injection] = True
        parts = (0, 1) if priced[1, self.units].any() else (0,)
        rows = [self._cost_row(costs, curves, part, unit, self.base_mva) for part in parts for unit in self.units]
        self.fields["gencost"] = _padded(rows)
        if priced[0, source].any():
            self.fields["dclinecost"] = _padded(
                [self._cost_row(costs, curves, 0, row, -self.base_mva) for row in source]
            )
        self._remark(source[priced[1, source]], "the reactive cost of {} is left out")
        uneven = np.array([curve.injection for curve in costs.curves if not curve.is_convex], int)
        self._remark(uneven, "the piecewise cost of {} is not convex, and MATPOWER's OPF will misprice it")

    def _cost_row(self, costs: Costs, curves: dict, part: int, row: int, mw_per_pu: float) -> list[float]:
        coefficients = np.trim_zeros(costs.polynomial[part, row], "b")
        if (part, row) not in curves:
            coefficients = np.append(coefficients, np.zeros(max(2 - len(coefficients), 0)))
            return [
                POLYNOMIAL,
                0,
                0,
                len(coefficients),
                *(coefficients / mw_per_pu ** np.arange(len(coefficients)))[::-1],
            ]
        if len(coefficients) > 2:
            injections = self.grid.injections
            cause = "MATPOWER cannot hold the sum of a piecewise and a curved polynomial cost"
            raise InvalidNet(cause, str(injections.table[row]), None, int(injections.index[row]))
        points = np.unique(np.concatenate([curve.points for curve in curves[part, row]]))[:: int(np.sign(mw_per_pu))]
        values = np.polyval(coefficients[::-1], points) + sum(curve.at(points) for curve in curves[part, row])
        return [PIECEWISE_LINEAR, 0, 0, len(points), *np.column_stack([points * mw_per_pu, values]).ravel()]

    def _remark(self, rows: np.ndarray, sentence: str) -> None:
        injections = self.grid.injections
        if len(rows):
            named = dict.fromkeys(f"{injections.table[row]} {injections.index[row]}" for row in rows)
            self.remarks.append(sentence.format(first_few(list(named), 3)))

    def _remark_on_controls(self) -> None:
        has_inertia = self._numbers(self.grid.injections, self.units, "h_s", 0) != 0
        self._remark(self.units[has_inertia], "the machine data of {} are left out")
        self._remark(self.grid.steps.injection, "the step of {} is fixed, and no control")
        if len(self.grid.taps.branch):
            self.remarks.append(f"{len(self.grid.taps.branch)} controllable taps are fixed at their positions")
        if "valve_eur" in self.net.poly_cost and _numeric(self.net.poly_cost.valve_eur, 0).any():
            self.remarks.append("the valve-point terms of net.poly_cost are left out")
        zones = self._column(self.grid.injections, self.units, ZONES_COLUMN)
        self._remark(self.units[zones.map(_is_filled).to_numpy(bool)], "the prohibited zones of {} are left out")
        for column, default in SHEDDING_DEFAULTS.items():
            if column in self.net.load and (_numeric(self.net.load[column], default) != default).any():
                self.remarks.append(f"net.load.{column} is left out")
        if len(self.net.get("controller", ())):
            self.remarks.append("net.controller is left out")


def _is_filled(cell: Any) -> bool:
    return isinstance(cell, Sized) and len(cell) > 0


def _numeric(values: pd.Series, default: float) -> np.ndarray:
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(numbers), default, numbers)


def _denoised(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Zero for each part that is only what rounding left of a difference between terms of this size."""
    noise = _ROUNDING * np.abs(terms)
    return values.real * (np.abs(values.real) > noise) + 1j * values.imag * (np.abs(values.imag) > noise)


def _padded(rows: list[list[float]]) -> np.ndarray:
    width = max(map(len, rows))
    return np.array([row + [0.0] * (width - len(row)) for row in rows]) + 0.0
