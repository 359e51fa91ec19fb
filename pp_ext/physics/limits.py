"""The one definition of each steady-state limit, and of "violated"."""

from dataclasses import dataclass

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid
from pp_ext.physics.pqvsi import pqvsi
from pp_ext.physics.state import State

TOLERANCE = 1e-6  # in per unit or radians: a limit is violated beyond this
_BINDING = 1e-4  # and binds within this
_BINDING_ROTOR_ANGLE = 3e-3


@dataclass(frozen=True, eq=False)
class Check:
    """One family of limits on the nodes, injections, branches or machines at `position`.

    `value` and `limit` are in per unit, and either may have a leading axis of scenarios.
    """

    family: str
    position: Array
    value: Array
    limit: Array

    def only(self, chosen: Array) -> "Check":
        return Check(self.family, self.position[chosen], self.value[..., chosen], self.limit[..., chosen])

    @property
    def excess(self) -> Array:
        """Positive beyond the limit."""
        return self.limit - self.value if self.family.startswith("min_") else self.value - self.limit

    @property
    def scale(self) -> Array:
        """Makes excesses comparable: 1 is a doubled flow or angle, 0.1 pu of voltage, or 1 pu of power."""
        if self.family.endswith(("_vm", "_p", "_q", "_mw", "_mvar")):
            return np.full(self.limit.shape, 10.0 if self.family.endswith("_vm") else 1.0)
        return 1 / np.maximum(np.abs(self.limit), 1e-3)

    @property
    def violated(self) -> Array:
        return self.excess > TOLERANCE

    @property
    def binding(self) -> Array:
        """Rotor angles are held a little inside their limit, to cover the error of the integration step."""
        return self.excess > -(_BINDING_ROTOR_ANGLE if self.family == "max_rotor_angle" else _BINDING)


def _check(family: str, applies: Array, value: Array, limit: Array) -> Check:
    position = np.flatnonzero(applies & np.isfinite(limit))
    return Check(family, position, value[..., position], limit[position])


def loading(grid: Grid, vm: Array, flow: Array) -> Array:
    """Each branch's larger end current, as a fraction of its rating."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.abs(flow) / (vm[..., grid.branches.node] * grid.branches.rated_current)
    return np.maximum(ends[..., 0], ends[..., 1])


def angle_difference(grid: Grid, va: Array) -> Array:
    """Across each branch, between -pi and pi."""
    return (va[..., grid.branches.node[:, 0]] - va[..., grid.branches.node[:, 1]] + np.pi) % (2 * np.pi) - np.pi


def network_checks(grid: Grid, va: Array, vm: Array, flow: Array) -> list[Check]:
    """The limits of nodes and branches, from voltages (..., nodes) and metered flows (..., branches, 2)."""
    nodes, branches, live = grid.nodes, grid.branches, grid.live_branches
    apparent = np.abs(flow)
    checks = [
        _check("min_vm", grid.energised, vm, nodes.min_vm),
        _check("max_vm", grid.energised, vm, nodes.max_vm),
        _check("max_s", live, np.maximum(apparent[..., 0], apparent[..., 1]), branches.max_s),
        _check("max_loading", live, loading(grid, vm, flow), branches.max_loading),
    ]
    if np.isfinite(branches.min_angle).any() or np.isfinite(branches.max_angle).any():
        angle = angle_difference(grid, va)
        checks += [
            _check("min_angle", live, angle, branches.min_angle),
            _check("max_angle", live, angle, branches.max_angle),
        ]
    if np.isfinite(grid.max_pqvsi):
        checks.append(_check("max_pqvsi", live, pqvsi(grid, vm, flow), np.full(len(live), grid.max_pqvsi)))
    return checks


def unit_checks(grid: Grid, power: Array, moving: Array | None = None) -> list[Check]:
    """The limits of nominal powers (..., injections).

    They apply to what a study can change: the P of slack units, the Q of regulating ones, and both for the mask
    `moving`. A set-point that stays as the user gave it is not a finding.
    """
    injections, live = grid.injections, grid.live_injections
    moving = np.zeros(len(live), dtype=bool) if moving is None else moving
    active, reactive = live & (injections.slack | moving), live & (injections.regulates | moving)
    return [
        _check("min_p", active, power.real, injections.min_p),
        _check("max_p", active, power.real, injections.max_p),
        _check("min_q", reactive, power.imag, injections.min_q),
        _check("max_q", reactive, power.imag, injections.max_q),
    ]


def check_limits(state: State, moving: Array | None = None) -> list[Check]:
    """Every steady-state limit of the state's grid."""
    network = network_checks(state.grid, state.va, state.vm, state.metered_flow)
    return network + unit_checks(state.grid, state.nominal_power, moving)


def on_held_voltage(check: Check, grid: Grid) -> Array:
    """The mask of limits on a voltage that a unit holds."""
    nodes = grid.injections.node[grid.injections.regulates & grid.live_injections]
    return np.isin(check.position, nodes) & check.family.endswith("_vm")


def worst_excess(checks: list[Check]) -> Array:
    """The largest excess, per scenario if there are several."""
    return np.max([check.excess.max(axis=-1, initial=-np.inf) for check in checks], axis=0)


def holds(checks: list[Check]) -> bool:
    return bool(worst_excess(checks) <= TOLERANCE)
