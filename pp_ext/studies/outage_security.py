"""The requirement that a dispatch holds its limits after outages, with its set-points unchanged."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pp_ext.adapter.elements import Outage, case_name
from pp_ext.adapter.findings import Finding, severity
from pp_ext.errors import OptimizationNotConverged
from pp_ext.kernels.compiler import Array
from pp_ext.optimize.branch_limits import watch_pqvsi
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.network import Network
from pp_ext.optimize.problem import Solution
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import Check, on_held_voltage
from pp_ext.physics.outages import OutageFlow, Supply
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.state import State
from pp_ext.studies.limits import Limits, with_limits
from pp_ext.studies.optimum import LimitedNetwork
from pp_ext.studies.workers import Workers

_NEW_NODES = 8000  # per round, at first: the worst few outages usually mend most of the others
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
        splits = Supply(grid).splits(outages) if outages else np.zeros(0, dtype=bool)
        self.outages = [outage for outage, split in zip(outages, splits, strict=True) if not split]
        self.islanding: list[Any] = [outage.as_given for outage, split in zip(outages, splits, strict=True) if split]
        self.enforced: dict[Outage, _Enforced] = {}
        self.released: set[Outage] = set()  # an outage that stops binding loses its copy, but only once
        self.reached: list[Finding] = []

    def review(self, state: State) -> bool:
        if not self.outages:
            return False
        flow = OutageFlow(PowerFlow(with_limits(state.grid, self.emergency)), state.va, state.vm)
        worst: dict[Any, tuple[float, int]] = {}
        for part, found in self.workers.map_chunks(partial(_worst, flow), self.outages, flow.chunk_size, "outage"):
            for limit, size, number in found:
                key = ("diverged", part.start + number) if limit is None else limit
                worst[key] = min(worst.get(key, (0.0, 0)), (-size, part.start + number))
        nominated = dict.fromkeys(self.outages[number] for _, number in sorted(worst.values()))
        most = max(int(np.clip(_NEW_NODES // state.grid.size, 3, 12)), len(self.enforced) // 3)
        new = [outage for outage in nominated if outage not in self.enforced][:most]
        self.enforced |= {outage: _Enforced(np.zeros(len(state.grid.live_branches), dtype=bool)) for outage in new}

        after, widened, self.reached = flow.solve(list(self.enforced)), False, []
        for number, (outage, enforced) in enumerate(list(self.enforced.items())):
            if (solved := after.state(number, outage)) is None:
                continue
            finding = Finding(case_name(outage), solved.grid, after.checks_of(number))
            is_idle = not any(check.binding.any() for check in _of_its_own(finding).checks)
            if new and is_idle and outage not in self.released:
                self.released.add(outage)
                del self.enforced[outage]
            else:
                widened |= _watch(enforced, solved, finding.checks)
                self.reached.append(finding)
        if worst and not new and not widened:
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
            enforced.limited = LimitedNetwork(after, case_name(outage), enforced.branches, enforced.pqvsi_ends)
            added.append(enforced.limited)
        return added

    def findings(self, solution: Solution) -> list[Finding]:
        if solution.status != "optimal":
            return []  # the networks of `constrain` speak for themselves
        prices = {each.limited.case: each.limited.prices(solution) for each in self.enforced.values() if each.limited}
        return [_of_its_own(finding)._replace(prices=prices[finding.case]) for finding in self.reached]


def _worst(flow: OutageFlow, outages: list[Outage]) -> list[tuple[Any, float, int]]:
    """Each violated limit nominates the outage that breaks it most: (limit, severity, the outage's place).

    An outage that diverges nominates itself, with None for the limit.
    """
    found: list[tuple[Any, float, int]] = []
    for first in range(0, len(outages), flow.chunk_size):
        after = flow.solve(outages[first : first + flow.chunk_size])
        found += [(None, np.inf, first + int(number)) for number in np.flatnonzero(~after.converged)]
        for check in after.checks:
            broken = check.only(check.violated.sum(axis=0) > 0)
            size = np.where(broken.violated, severity(broken), 0.0)
            limits = [(check.family, position) for position in broken.position]
            found += zip(limits, size.max(axis=0), first + size.argmax(axis=0), strict=True)
    return found


def _watch(enforced: _Enforced, state: State, checks: list[Check]) -> bool:
    """Take in the limits that the outage's latest state comes near. Returns whether any is new."""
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
    return finding._replace(checks=[check.only(~on_held_voltage(check, finding.grid)) for check in finding.checks])
