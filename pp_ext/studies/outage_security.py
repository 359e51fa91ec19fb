"""The requirement that a dispatch holds its limits after outages, with its set-points unchanged."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pp_ext.adapter.elements import Outage
from pp_ext.adapter.findings import Finding, severity
from pp_ext.errors import OptimizationNotConverged
from pp_ext.kernels.compiler import Array
from pp_ext.optimize.branch_limits import watch_pqvsi
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.network import Network
from pp_ext.optimize.problem import Solution
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import Check, check_limits
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.state import State
from pp_ext.studies.limits import Limits, with_limits
from pp_ext.studies.optimum import LimitedNetwork
from pp_ext.studies.workers import Workers

_MOST_NEW_OUTAGES = 12  # per round: the worst few usually mend most of the others
_WATCHED_LOADING = 0.8
_BRANCH_FAMILIES = ("max_s", "max_loading", "min_angle", "max_angle")


@dataclass(eq=False)
class _Enforced:
    """An outage that has its own state in the problem, with the branch limits that matter there."""

    branches: Array
    pqvsi_ends: Array | None = None
    state: State | None = None
    limited: LimitedNetwork | None = None


class OutageRequirement:
    """Screens every outage, and gives only the worst a copy of the network."""

    def __init__(self, grid: Grid, outages: list[Outage], emergency: Limits, workers: Workers) -> None:
        self.emergency, self.workers = emergency, workers
        supplied = grid.energised & grid.nodes.is_bus
        splits = [bool((supplied & ~outage.applied_to(grid).energised).any()) for outage in outages]
        self.outages = [outage for outage, split in zip(outages, splits, strict=True) if not split]
        self.islanding: list[Any] = [outage.as_given for outage, split in zip(outages, splits, strict=True) if split]
        self.enforced: dict[Outage, _Enforced] = {}
        self.reached: list[Finding] = []

    def review(self, state: State) -> bool:
        if not self.outages:
            return False
        solve = partial(_after, with_limits(state.grid, self.emergency), (state.va, state.vm))
        after = dict(zip(self.outages, self.workers.map(solve, self.outages, 16, "outage"), strict=True))
        checks = {outage: check_limits(found) for outage, found in after.items() if found is not None}
        self.reached = [
            Finding(f"outage of {outage}", state.grid, found)
            for outage, found in checks.items()
            if outage in self.enforced
        ]

        # Each violated limit nominates the outage that breaks it most.
        worst: dict[tuple[str, int], tuple[float, Outage]] = {}
        for number, (outage, found) in enumerate(after.items()):
            if found is None:
                worst["diverged", number] = np.inf, outage
            for check in checks.get(outage, ()):
                for position, size in zip(check.position[check.violated], severity(check)[check.violated], strict=True):
                    if size > worst.get((check.family, position), (0.0,))[0]:
                        worst[check.family, position] = size, outage
        nominated = dict.fromkeys(outage for _, outage in sorted(worst.values(), key=lambda pair: -pair[0]))
        new = [outage for outage in nominated if outage not in self.enforced][:_MOST_NEW_OUTAGES]
        self.enforced |= {outage: _Enforced(np.zeros(len(state.grid.live_branches), dtype=bool)) for outage in new}
        widened = [
            _watch(enforced, after[outage], checks.get(outage, [])) for outage, enforced in self.enforced.items()
        ]
        if worst and not new and not any(widened):
            raise OptimizationNotConverged(
                f"the optimum failed its exact check after the outage of {next(iter(nominated))}"
            )
        return bool(worst)

    def constrain(self, network: Network) -> list[LimitedNetwork]:
        first, added = network.problem.variables.start, []
        for outage, enforced in self.enforced.items():
            grid = outage.applied_to(with_limits(network.grid, self.emergency))
            known = enforced.state
            start = (
                Start(first[network.va], first[network.vm], grid.injections.power) if known is None else Start.at(known)
            )
            after = Network(network.problem, grid, Controls.of_power_flow(grid), start, intact=network)
            enforced.limited = LimitedNetwork(after, f"outage of {outage}", enforced.branches, enforced.pqvsi_ends)
            added.append(enforced.limited)
        return added

    def findings(self, solution: Solution) -> list[Finding]:
        if solution.status != "optimal":
            return []  # the networks of `constrain` speak for themselves
        prices = {each.limited.case: each.limited.prices(solution) for each in self.enforced.values() if each.limited}
        return [_of_its_own(finding)._replace(prices=prices[finding.case]) for finding in self.reached]


def _after(grid: Grid, start: tuple[Array, Array], outage: Outage) -> State | None:
    return PowerFlow(outage.applied_to(grid)).solve(start)


def _watch(enforced: _Enforced, state: State | None, checks: list[Check]) -> bool:
    """Take in the limits that the outage's latest state comes near. Returns whether any is new."""
    if state is None:
        return False
    enforced.state, known, ends = state, enforced.branches.sum(), enforced.pqvsi_ends
    for check in checks:
        if check.family in _BRANCH_FAMILIES:
            enforced.branches[check.position[check.excess > (_WATCHED_LOADING - 1) * np.abs(check.limit)]] = True
    turned = False
    if np.isfinite(state.grid.max_pqvsi):
        enforced.pqvsi_ends = watch_pqvsi(state, ends)
        turned = ends is None or bool((enforced.pqvsi_ends & ~ends).any())
    return turned or enforced.branches.sum() > known


def _of_its_own(finding: Finding) -> Finding:
    """Without the voltages that units hold: those are set-points, and the intact grid lists them."""
    injections = finding.grid.injections
    held = injections.node[injections.regulates & finding.grid.live_injections]
    checks = [
        check.only(~np.isin(check.position, held)) if check.family.endswith("_vm") else check
        for check in finding.checks
    ]
    return finding._replace(checks=checks)
