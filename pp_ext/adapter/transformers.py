"""Two- and three-winding transformers as two-ports, with pandapower's equivalent circuits."""

from dataclasses import dataclass

import numpy as np

from pp_ext.adapter.options import Options
from pp_ext.adapter.tables import Table, Tables
from pp_ext.kernels.compiler import Array
from pp_ext.physics.taps import Taps, log_turns

WINDINGS = ("hv", "mv", "lv")


@dataclass(frozen=True)
class Circuit:
    """A transformer on the base of its own rating and of its tapped `winding_kv`, which is complex, shape (rows, 2)."""

    sn_mva: Array
    winding_kv: Array
    impedance: Array
    magnetising: Array
    hv_impedance: Array  # the T model's part of `impedance` on the hv side

    def two_port(self, base_kv: Array, base_mva: float, options: Options) -> tuple[Array, Array, Array]:
        """`y_self`, `y_mutual` and the no-load ratio, in per unit of the nodes' `base_kv`."""
        turns = self.winding_kv / base_kv
        if options.trafo_model == "t":
            legs = np.column_stack([self.hv_impedance, self.impedance - self.hv_impedance])
            series = 1 / (self.impedance + legs[:, 0] * legs[:, 1] * self.magnetising)
            shunts = (self.magnetising * series)[:, None] * legs[:, ::-1]
        else:
            series, shunts = 1 / self.impedance, self.magnetising[:, None] / 2
        scale, series = (self.sn_mva / base_mva)[:, None], series[:, None]
        y_self = scale * (series + shunts) / np.abs(turns) ** 2
        return y_self, -scale * series / (turns.conj() * turns[:, ::-1]), turns[:, 0] / turns[:, 1]


def two_winding(tables: Tables, options: Options) -> Circuit:
    trafo = tables["trafo"]
    tabulated = _tabulated(tables, trafo, ("vk_percent", "vkr_percent"))
    impedance = _short_circuit_impedance(trafo, tabulated, "")
    winding_kv = np.column_stack([trafo.positive("vn_hv_kv"), trafo.positive("vn_lv_kv")]).astype(complex)
    winding_kv[:, 0] *= _shift(trafo, "shift_degree", options)
    for changer in ("tap", "tap2"):
        if f"{changer}_pos" in trafo:
            turns = _turns(trafo, changer, tabulated if changer == "tap" else {})
            side = trafo.text(f"{changer}_side")
            winding_kv *= np.where(np.column_stack([side == "hv", side == "lv"]), turns[:, None], 1.0)
    resistance_share, reactance_share = (
        trafo.optional(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance")
    )
    hv_impedance = impedance.real * resistance_share + 1j * impedance.imag * reactance_share
    sn_mva = trafo.positive("sn_mva")
    return Circuit(
        sn_mva * trafo.positive("parallel", 1), winding_kv, impedance, magnetising(trafo, sn_mva), hv_impedance
    )


def three_winding(tables: Tables, options: Options) -> list[Circuit]:
    """The star equivalent: hv bus to star point, and star point to the mv and to the lv bus."""
    trafo = tables["trafo3w"]
    tabulated = _tabulated(tables, trafo, tuple(f"{vk}_{side}_percent" for side in WINDINGS for vk in ("vk", "vkr")))
    sn_mva = np.array([trafo.positive(f"sn_{side}_mva") for side in WINDINGS])
    # vk_hv, vk_mv and vk_lv are measured hv-mv, mv-lv and lv-hv, each on the smaller rating of its pair.
    pairs = np.array([_short_circuit_impedance(trafo, tabulated, f"_{side}") for side in WINDINGS])
    pairs /= np.minimum(sn_mva, np.roll(sn_mva, -1, axis=0))
    star = (pairs + np.roll(pairs, 1, axis=0) - np.roll(pairs, -1, axis=0)) / 2 * sn_mva
    turns, tap_side = _turns(trafo, "tap", tabulated), trafo.text("tap_side")
    at_star, loss_side = trafo.flag("tap_at_star_point", False), trafo.text("loss_side", options.trafo3w_losses)
    circuits = []
    for winding, side in enumerate(WINDINGS):
        trafo.require(star[winding] != 0, f"vk_{side}_percent", "leaves this winding with zero impedance")
        winding_kv = np.column_stack([trafo.positive("vn_hv_kv"), trafo.positive(f"vn_{side}_kv")]).astype(complex)
        if side != "hv":
            winding_kv[:, 0] *= _shift(trafo, f"shift_{side}_degree", options)
        terminal = 0 if side == "hv" else 1
        winding_kv[:, terminal] *= np.where((tap_side == side) & ~at_star, turns, 1.0)
        winding_kv[:, 1 - terminal] /= np.where((tap_side == side) & at_star, turns, 1.0)
        impedance = np.where(star[winding] != 0, star[winding], 1j)
        losses = magnetising(trafo, sn_mva[winding]) * (loss_side == side)
        circuits.append(Circuit(sn_mva[winding], winding_kv, impedance, losses, impedance / 2))
    return circuits


def magnetising(trafo: Table, sn_mva: Array) -> Array:
    conductance = trafo.optional("pfe_kw", 0.0) / 1000 / sn_mva
    return conductance - 1j * np.sqrt(np.maximum((trafo.optional("i0_percent", 0.0) / 100) ** 2 - conductance**2, 0))


def controllable_taps(tables: Tables, first_branch: int) -> Taps:
    trafo = tables["trafo"]
    rows = np.flatnonzero(trafo.flag("controllable", False) & trafo.in_service)
    if not len(rows):
        return Taps(rows, rows, *(np.zeros(0),) * 7)
    positions = (trafo.optional(f"tap_{name}")[rows] for name in ("pos", "min", "max", "neutral"))
    steps = (step[rows] for step in _tap_steps(trafo, "tap"))
    return Taps(first_branch + rows, (trafo.text("tap_side")[rows] == "lv").astype(int), *positions, *steps)


def check_controllable_taps(tables: Tables) -> None:
    trafo, three = tables["trafo"], tables["trafo3w"]
    three.require(~three.flag("controllable", False), "controllable", "only two-winding taps can be controls")
    fixed = ~trafo.flag("controllable", False)
    if fixed.all():
        return
    for column in ("tap_pos", "tap_neutral", "tap_min", "tap_max"):
        trafo.require(fixed | np.isfinite(trafo.optional(column)), column, "a controllable tap needs this number")
    needs = {
        "tap_min": (trafo.optional("tap_min") <= trafo.optional("tap_max"), "is above tap_max"),
        "tap_side": (np.isin(trafo.text("tap_side"), ("hv", "lv")), "a controllable tap needs 'hv' or 'lv'"),
        "tap_dependency_table": (~trafo.flag("tap_dependency_table", False), "a tabulated tap cannot be a control"),
        "tap_changer_type": (
            np.isin(trafo.text("tap_changer_type"), ("Ratio", "Symmetrical", "Ideal")),
            "a controllable tap needs 'Ratio', 'Symmetrical' or 'Ideal'",
        ),
        "tap_step_percent": (np.any(_tap_steps(trafo, "tap"), axis=0), "a controllable tap needs a step"),
    }
    for column, (valid, cause) in needs.items():
        trafo.require(fixed | valid, column, cause)


def _shift(trafo: Table, column: str, options: Options) -> Array:
    return np.exp(1j * np.radians(trafo.optional(column, 0.0)) * options.calculate_voltage_angles)


def _short_circuit_impedance(trafo: Table, tabulated: dict[str, Array], side: str) -> Array:
    names = (f"vk{side}_percent", f"vkr{side}_percent")
    vk, vkr = (trafo.number(name) for name in names)
    if tabulated:
        vk, vkr = (np.where(np.isnan(tabulated[n]), own, tabulated[n]) for n, own in zip(names, (vk, vkr), strict=True))
    trafo.require(vk != 0, names[0], "the impedance is zero")
    trafo.require(np.abs(vkr) <= np.abs(vk), names[1], f"is larger than {names[0]}")
    return np.where(vk != 0, vkr + 1j * np.sign(vk) * np.sqrt(np.maximum(vk**2 - vkr**2, 0)), 1.0) / 100


def _tap_steps(trafo: Table, changer: str) -> tuple[Array, Array, Array]:
    """The `step`, `angle_step` and `chord_step` of `log_turns`. A changer of no type does nothing, as in pandapower."""
    kind = trafo.text(f"{changer}_changer_type")
    size = trafo.optional(f"{changer}_step_percent", 0.0) / 100
    angle = np.radians(trafo.optional(f"{changer}_step_degree", 0.0))
    ratio, ideal = (kind == "Ratio") | (kind == "Symmetrical"), kind == "Ideal"
    cause = f"an ideal phase shifter takes this or {changer}_step_degree, not both"
    trafo.require(~ideal | (size == 0) | (angle == 0), f"{changer}_step_percent", cause)
    return ratio * size * np.exp(1j * angle), ideal * angle, ideal * size


def _turns(trafo: Table, changer: str, tabulated: dict[str, Array]) -> Array:
    offset = np.nan_to_num(trafo.optional(f"{changer}_pos") - trafo.optional(f"{changer}_neutral"))
    with np.errstate(divide="ignore", invalid="ignore"):
        turns = np.exp(log_turns(offset, *_tap_steps(trafo, changer))[0])
    if tabulated:
        listed = tabulated["voltage_ratio"] * np.exp(1j * np.radians(np.nan_to_num(tabulated["angle_deg"])))
        turns = np.where(np.isnan(listed), turns, listed)
    valid = np.abs(turns) > 0
    trafo.require(valid, f"{changer}_pos", "gives no valid ratio")
    return np.where(valid, turns, 1.0)


def _tabulated(tables: Tables, trafo: Table, columns: tuple[str, ...]) -> dict[str, Array]:
    spline = trafo.flag("tap_dependent_impedance", False)
    trafo.require(~spline, "tap_dependent_impedance", "splines are not modelled; use tap_dependency_table")
    characteristic = tables["trafo_characteristic_table"]
    return trafo.looked_up(characteristic, "tap_dependency_table", "tap_pos", ("voltage_ratio", "angle_deg", *columns))
