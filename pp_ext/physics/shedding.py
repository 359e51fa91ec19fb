"""A grid whose loads may be shed at constant power factor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import Check, check_limits, holds
from pp_ext.physics.powerflow import MAX_ITERATIONS, PowerFlow
from pp_ext.physics.sensitivity import Sensitivity
from pp_ext.physics.state import State


@dataclass(frozen=True, eq=False)
class Shedding:
    """Candidate k is the injection at `rows[k]`. Up to the fraction `most[k]` may go, and all of it costs `cost[k]`."""

    grid: Grid
    rows: Array
    most: Array
    cost: Array

    @property
    def node(self) -> Array:
        return self.grid.injections.node[self.rows]

    def flow(self, fraction: Array) -> PowerFlow:
        power = self.grid.injections.power.copy()
        power[self.rows] *= 1 - fraction
        return PowerFlow(self.grid.with_injections(power=power))

    def solve(self, fraction: Array, near: State | None = None) -> "Shed | None":
        """The exact power flow with these fractions shed, from the voltages `near` or else from its own starts."""
        flow = self.flow(fraction)
        state = flow.solve() if near is None else flow.solve_from(near.va, near.vm, MAX_ITERATIONS // 2)
        return None if state is None else Shed(self, fraction, flow, state)


@dataclass(frozen=True, eq=False)
class Shed:
    """One plan, solved. Its limits are numbered through all its `checks`, alike for every plan of one `Shedding`."""

    shedding: Shedding
    fraction: Array
    flow: PowerFlow
    state: State

    @property
    def cost(self) -> float:
        return float(self.shedding.cost @ self.fraction)

    @cached_property
    def checks(self) -> list[Check]:
        return check_limits(self.state)

    @cached_property
    def holds(self) -> bool:
        return holds(self.checks)

    @cached_property
    def excess(self) -> Array:
        return np.concatenate([check.excess for check in self.checks])

    @cached_property
    def scale(self) -> Array:
        return np.concatenate([check.scale for check in self.checks])

    def slopes(self, limits: Array) -> Array:
        """Shape (limits, candidates): how the excess of these numbered limits grows with each fraction."""
        slopes, first = np.empty((len(limits), len(self.fraction))), 0
        for check in self.checks:
            chosen = (limits >= first) & (limits < first + len(check.position))
            if chosen.any():
                side, _, quantity = check.family.partition("_")
                change = self.change_of(quantity, check.position[limits[chosen] - first])
                slopes[chosen] = change if side == "max" else -change
            first += len(check.position)
        return slopes

    def change_of(self, quantity: str, position: Array) -> Array:
        """Shape (positions, candidates): the derivative of a quantity of `Sensitivity` by each fraction."""
        return self._sensitivity.to_demand(quantity, position, self.shedding.node, self._whole)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self.flow, self.state)

    @cached_property
    def _whole(self) -> Array:
        """The demand that each candidate adds by going altogether: what all of it injects at the present voltage."""
        injections = self.shedding.grid.injections
        return injections.at_voltage(injections.power, self.state.vm)[self.shedding.rows]
