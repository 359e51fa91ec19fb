"""Everything that stands at a bus, as rows of `Injections`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pp_ext.adapter.nodes import NodeRegister
from pp_ext.adapter.options import Options
from pp_ext.adapter.tables import Table, Tables, rows_of, stacked
from pp_ext.adapter.transformers import magnetising
from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Links, Steps

Rows = dict[str, Array]
_CONSTANT_POWER, _CONSTANT_IMPEDANCE = np.array([1.0, 0.0, 0.0]), np.array([0.0, 0.0, 1.0])


class InjectionReader:
    """Reads the columns of `Injections`, a table at a time and in each table's own order.

    A ward gives its constant-power rows and then its impedance rows; an xward then its sources too; a dcline its
    from ends and then its to ends.
    """

    def __init__(self, tables: Tables, nodes: NodeRegister, branches: Rows, base_mva: float, options: Options) -> None:
        self.tables, self.nodes, self.branches, self.base_mva, self.options = tables, nodes, branches, base_mva, options

    def read(self) -> Rows:
        readers = {
            "gen": self._gens,
            **dict.fromkeys(("sgen", "load", "storage"), self._fixed_power),
            "motor": self._motors,
            **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), self._asymmetric),
            "shunt": self._shunts,
            **dict.fromkeys(("ward", "xward"), self._wards),
            "dcline": self._dclines,
            "trafo3w": self._star_losses,
        }
        parts = [*self._ext_grids(self.tables["ext_grid"])]  # even if empty, so that there is always a part
        for name, reader in readers.items():
            if len(self.tables[name]):
                parts += reader(self.tables[name])
        rows = stacked(parts)
        rows["in_service"] &= self.nodes.in_service[rows["node"]]
        return rows

    def links(self, rows: Rows) -> Links:
        dcline = self.tables["dcline"]
        source, sink = np.flatnonzero(rows["table"] == "dcline").reshape(2, -1)
        gain, loss = self._dcline_law(dcline)
        return Links(source, sink, gain, loss / self.base_mva, dcline.number("p_mw") >= 0)

    def steps(self, rows: Rows) -> Steps:
        shunt = self.tables["shunt"]
        chosen = shunt.flag("controllable", False) & shunt.in_service
        columns = (
            np.flatnonzero(rows["table"] == "shunt"),
            -self._shunt_mva(shunt, shunt.optional("p_mw", 0.0) + 1j * shunt.number("q_mvar")) / self.base_mva,
            shunt.optional("step", 1.0),
            shunt.optional("min_step", 0.0),
            shunt.optional("max_step"),
        )
        return Steps(*(column[chosen] for column in columns))

    def _ext_grids(self, table: Table) -> Iterator[Rows]:
        va = np.radians(table.optional("va_degree", 0.0)) * self.options.calculate_voltage_angles
        held: dict[str, Any] = {"regulates": True, "slack": True, "vm": table.positive("vm_pu"), "va": va}
        weight, controllable = table.optional("slack_weight", 1.0), table.flag("controllable", False)
        yield self._rows(table, 0j, 1, **held, **self._limits(table, 1), slack_weight=weight, controllable=controllable)

    def _gens(self, gen: Table) -> Iterator[Rows]:
        limits, scaling, p_mw = self._limits(gen, 1), gen.optional("scaling", 1.0), gen.number("p_mw")
        if self.options.enforce_p_lims:
            p_mw = np.clip(p_mw, *gen.limits("min_p_mw", "max_p_mw"))
        held: dict[str, Any] = {"regulates": True, "slack": gen.flag("slack", False), "vm": gen.positive("vm_pu")}
        roles = {"slack_weight": gen.optional("slack_weight", 0.0), "controllable": gen.flag("controllable", True)}
        yield self._rows(gen, p_mw * scaling, 1, scaling=scaling, **held, **limits, **roles)

    def _fixed_power(self, table: Table) -> Iterator[Rows]:
        sign = 1 if table.name == "sgen" else -1
        p_mw, q_mvar, scaling = table.number("p_mw"), table.number("q_mvar"), table.optional("scaling", 1.0)
        columns = self._limits(table, sign) | {"scaling": scaling, "controllable": table.flag("controllable", False)}
        if table.name == "sgen" and self.options.enforce_p_lims:
            p_mw = np.clip(p_mw, *table.limits("min_p_mw", "max_p_mw"))
        if table.name == "sgen" and self.options.enforce_q_lims:
            q_mvar = np.clip(q_mvar, *self._q_limits(table))
        if table.name == "load" and self.options.voltage_depend_loads:
            for part in "pq":
                impedance, current = (table.optional(f"const_{kind}_{part}_percent", 0.0) / 100 for kind in "zi")
                columns[f"zip_{part}"] = np.column_stack([1 - impedance - current, current, impedance])
        yield self._rows(table, (p_mw + 1j * q_mvar) * scaling, sign, **columns)

    def _motors(self, motor: Table) -> Iterator[Rows]:
        cos_phi = motor.positive("cos_phi")
        motor.require(cos_phi <= 1, "cos_phi", "must not exceed 1")
        p_mw = motor.number("pn_mech_mw") * motor.number("loading_percent") / motor.positive("efficiency_percent")
        p_mw = p_mw * motor.optional("scaling", 1.0)
        yield self._rows(motor, p_mw + 1j * np.abs(p_mw) * np.sqrt(np.maximum(cos_phi**-2 - 1, 0)), -1)

    def _asymmetric(self, table: Table) -> Iterator[Rows]:
        total = sum(table.number(f"p_{phase}_mw") + 1j * table.number(f"q_{phase}_mvar") for phase in "abc")
        yield self._rows(table, total * table.optional("scaling", 1.0), 1 if table.name.endswith("sgen") else -1)

    def _shunts(self, shunt: Table) -> Iterator[Rows]:
        rated = (shunt.optional("p_mw", 0.0) + 1j * shunt.number("q_mvar")) * shunt.optional("step", 1.0)
        source = self.tables["shunt_characteristic_table"]
        if listed := shunt.looked_up(source, "step_dependency_table", "step", ("p_mw", "q_mvar")):
            rated = np.where(np.isnan(listed["q_mvar"]), rated, np.nan_to_num(listed["p_mw"]) + 1j * listed["q_mvar"])
        yield self._rows(shunt, self._shunt_mva(shunt, rated), -1, shares=_CONSTANT_IMPEDANCE)

    def _shunt_mva(self, shunt: Table, rated: Array) -> Array:
        base_kv = self.nodes.base_kv[self.nodes.at(shunt, "bus")]
        rated_kv = shunt.optional("vn_kv", base_kv)
        shunt.require(rated_kv > 0, "vn_kv", "must be positive")
        return rated * (base_kv / np.where(rated_kv > 0, rated_kv, 1.0)) ** 2

    def _wards(self, ward: Table) -> Iterator[Rows]:
        weight = ward.optional("slack_weight", 0.0) * (ward.name == "xward")
        yield self._rows(ward, ward.number("ps_mw") + 1j * ward.number("qs_mvar"), -1, slack_weight=weight)
        yield self._rows(ward, ward.number("pz_mw") + 1j * ward.number("qz_mvar"), -1, shares=_CONSTANT_IMPEDANCE)
        if ward.name == "xward":
            yield self._rows(ward, 0j, 1, node=self._inner_nodes(ward), regulates=True, vm=ward.positive("vm_pu"))

    def _star_losses(self, trafo: Table) -> Iterator[Rows]:
        if self.options.trafo3w_losses == "star":
            star, sn_mva = self._inner_nodes(trafo), trafo.positive("sn_hv_mva")
            drawn = (
                magnetising(trafo, sn_mva).conj()
                * sn_mva
                * (self.nodes.base_kv[star] / trafo.positive("vn_hv_kv")) ** 2
            )
            yield self._rows(trafo, drawn, -1, node=star, shares=_CONSTANT_IMPEDANCE)

    def _inner_nodes(self, table: Table) -> Array:
        return self.branches["node"][self.branches["table"] == table.name, 1][: len(table)]

    def _dcline_law(self, dcline: Table) -> tuple[Array, Array]:
        """`gain` and `loss` of `Links`, in MW. The losses fall to the receiving end, so the law has a direction."""
        kept, loss = 1 - dcline.optional("loss_percent", 0.0) / 100, dcline.optional("loss_mw", 0.0)
        dcline.require(kept > 0, "loss_percent", "must be below 100")
        kept, forward = np.where(kept > 0, kept, 1.0), dcline.number("p_mw") >= 0
        return np.where(forward, kept, 1 / kept), np.where(forward, loss, loss / kept)

    def _dclines(self, dcline: Table) -> Iterator[Rows]:
        (gain, loss), p_mw, most = self._dcline_law(dcline), dcline.number("p_mw"), dcline.optional("max_p_mw", np.inf)

        def drawn(setting: Array) -> Array:  # at the from end; a negative setting is what the to end draws
            return np.where(p_mw >= 0, setting, (setting + loss) / gain)

        low, high = dcline.optional("min_p_mw", np.where(p_mw < 0, -most, 0.0)), most
        lossy = (gain != 1) | (loss != 0)  # such a line keeps its direction
        low, high = np.where(lossy & (p_mw >= 0), np.maximum(low, 0), low), np.where(lossy & (p_mw < 0), 0, high)
        sent = {"from": drawn(p_mw), "to": loss - gain * drawn(p_mw)}
        idle = p_mw == 0  # pandapower takes an idle line's losses from its from end
        sent = {"from": np.where(idle, loss, sent["from"]), "to": np.where(idle, 0.0, sent["to"])}
        for end in ("from", "to"):
            min_q, max_q = dcline.limits(f"min_q_{end}_mvar", f"max_q_{end}_mvar")
            limits = {"min_q": min_q, "max_q": max_q} | (
                {"min_p": -drawn(high), "max_p": -drawn(low)} if end == "from" else {}
            )
            held = {"node": self.nodes.at(dcline, f"{end}_bus"), "vm": dcline.positive(f"vm_{end}_pu")}
            limits = {name: limit / self.base_mva for name, limit in limits.items()}
            yield self._rows(dcline, sent[end], -1, regulates=True, controllable=True, **held, **limits)

    def _q_limits(self, table: Table) -> tuple[Array, Array]:
        """A capability curve is read at the row's own `p_mw`, as in pandapower."""
        low, high = table.limits("min_q_mvar", "max_q_mvar")
        curved = table.flag("reactive_capability_curve", False) & table.in_service
        if curved.any() and len(curves := self.tables["q_capability_characteristic"]):
            rows = table.refers_to("id_q_capability_characteristic", curves, curved)
            for limit, column in ((low, "q_min_characteristic"), (high, "q_max_characteristic")):
                points = zip(curves.frame[column].to_numpy()[rows], table.number("p_mw")[curved], strict=True)
                values = np.array([float(curve(p_mw)) for curve, p_mw in points])
                limit[curved] = np.where(np.isnan(values), limit[curved], values)
        return low, high

    def _limits(self, table: Table, sign: int) -> Rows:
        limits = {"q_per_p": table.optional("q_per_p")}
        for part, pair in (("p", table.limits("min_p_mw", "max_p_mw")), ("q", self._q_limits(table))):
            limits[f"min_{part}"], limits[f"max_{part}"] = (sign * limit / self.base_mva for limit in pair[::sign])
        return limits

    def _rows(self, table: Table, own_mva: Any, sign: int, shares: Array = _CONSTANT_POWER, **columns: Any) -> Rows:
        """`own_mva` has the table's own sign."""
        zips = np.broadcast_to(shares, (len(table), 3))
        defaults = {
            **{
                "power": sign * own_mva / self.base_mva + 0j,
                "sign": sign,
                "scaling": 1.0,
                "zip_p": zips,
                "zip_q": zips,
            },
            **{"regulates": False, "slack": False, "vm": 1.0, "va": 0.0, "slack_weight": 0.0, "controllable": False},
            **{"min_p": -np.inf, "max_p": np.inf, "min_q": -np.inf, "max_q": np.inf, "q_per_p": np.nan},
        }
        if "node" not in columns:
            columns["node"] = self.nodes.at(table, "bus")
        return rows_of(table, **defaults | columns)
