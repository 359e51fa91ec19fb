"""The loop that optimising studies share: solve, check exactly, add what is still violated, and solve again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np

from pp_ext.adapter.findings import Finding, describe, violations
from pp_ext.errors import OptimizationNotConverged
from pp_ext.kernels.compiler import Array
from pp_ext.optimize.branch_limits import Prices, limit_angles, limit_flows, limit_pqvsi, watch_pqvsi
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.network import Network
from pp_ext.optimize.problem import Iterate, Problem, Program, Solution
from pp_ext.optimize.solvers import solve
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import Check, check_limits, holds, network_checks, unit_checks
from pp_ext.physics.state import State

_MOST_ROUNDS = 40


class Requirement(Protocol):
    """Constraints that join the problem only once a solution is seen to break them."""

    def review(self, state: State) -> bool:
        """Check an exact state, and remember what it breaks. Returns whether the problem must be solved again."""

    def constrain(self, network: Network) -> list["LimitedNetwork"]:
        """Add what is remembered. Returns the further states that this took."""

    def findings(self, solution: Solution) -> list[Finding]:
        """At the solution of the problem that was last constrained."""


class LimitedNetwork:
    """A network with all its branch limits, or those in the mask `branches`, and PQVSI at `pqvsi_ends`."""

    def __init__(
        self, network: Network, case: str = "", branches: Array | None = None, pqvsi_ends: Array | None = None
    ) -> None:
        self.network, self.case = network, case
        self.readers: list[Prices] = [network.prices, limit_flows(network, branches), limit_angles(network, branches)]
        self.extent = slice(len(network.problem.variables.start)), slice(len(network.problem.rows.lower))
        if pqvsi_ends is not None:
            self.readers.append(limit_pqvsi(network, pqvsi_ends))

    def prices(self, solution: Solution) -> dict[str, Array]:
        return {family: price for reader in self.readers for family, price in reader(solution).items()}

    def unverified(self, solution: Solution, imbalance: Array) -> tuple[State, Finding]:
        """The optimiser's own state and its limits, with the power that each node's rows leave unbalanced."""
        network, x = self.network, solution.x
        state = State(network.dispatched(x), x[network.va], x[network.vm], np.zeros(network.grid.size), dispatched=True)
        grid, moving = state.grid, network.controls.p
        checks = network_checks(grid, state.va, state.vm, state.metered_flow) + unit_checks(
            grid, grid.injections.power, moving
        )
        nodes = np.flatnonzero(grid.energised & grid.nodes.is_bus)
        for part, family in enumerate(("balance_mw", "balance_mvar")):
            checks.append(Check(family, nodes, imbalance[network.balance[nodes, part]], np.zeros(len(nodes))))
        return state, Finding(self.case, grid, checks)


class Round(NamedTuple):
    method: str
    state: State | None
    history: list[Iterate]
    was_insecure: bool = False


@dataclass(frozen=True, eq=False)
class Optimum:
    """If `feasible`, an exact power flow that holds every limit; otherwise the point of least violation.

    `nodal_prices` has the marginal cost of P and of Q per node. The first of the `rounds` had no requirement yet.
    `solution` is the solver's own, if it found an optimum.
    """

    feasible: bool
    state: State
    findings: list[Finding]
    nodal_prices: Array
    rounds: list[Round]
    solution: Solution | None = None

    @property
    def is_secured(self) -> bool:
        """Whether any requirement had to be enforced."""
        return any(each.was_insecure for each in self.rounds)


@dataclass(eq=False)
class Optimisation:
    """A study's short list: its controls, its objective, and what it requires beyond the grid's own limits."""

    grid: Grid
    controls: Controls
    objective: Callable[[Network], None]
    requirements: Sequence[Requirement] = ()
    pqvsi_ends: Array | None = field(default=None, init=False)

    def solve(self, method: str = "auto", start: Start | None = None, max_iterations: int | None = None) -> Optimum:
        start = start or Start.central(self.grid, self.controls)
        rounds: list[Round] = []
        for _ in range(_MOST_ROUNDS):
            networks = self.formulate(start)
            intact = networks[0].network
            if rounds:  # the grid's own limits can be met, so any blame lies with what was added since
                intact.problem.harden(*networks[0].extent)
            used, solution = solve(intact.problem, method, max_iterations)
            state = intact.state(solution.x) if solution.status == "optimal" else None
            rounds.append(Round(used, state, solution.history))
            if solution.status == "infeasible":
                return self._least_violation(networks, solution, rounds)
            if state is None:
                raise OptimizationNotConverged(
                    f"method {used!r} stopped after {len(solution.history)} iterations with no optimum, "
                    f"at a violation of {solution.history[-1].violation:.2g} pu; "
                    "this does not show that the limits cannot be met"
                )
            if not self.review(state):
                return self._verified(networks, solution, state, rounds)
            start, rounds[-1] = Start.at(state), rounds[-1]._replace(was_insecure=True)
        raise OptimizationNotConverged(f"new limits were still being violated after {_MOST_ROUNDS} rounds")

    def formulate(self, start: Start) -> list[LimitedNetwork]:
        """The problem as far as it is known. The intact network comes first."""
        network = Network(Problem(), self.grid, self.controls, start)
        networks = [LimitedNetwork(network, pqvsi_ends=self.pqvsi_ends)]
        self.objective(network)
        return networks + [added for requirement in self.requirements for added in requirement.constrain(network)]

    def review(self, state: State) -> bool:
        """Requirements are met a kind at a time, so that the costly ones start from a point that holds the others."""
        if np.isfinite(self.grid.max_pqvsi):
            watched, ends = self.pqvsi_ends, watch_pqvsi(state, self.pqvsi_ends)
            is_new = watched is None or (ends & ~watched).any()
            if is_new and not holds([check for check in check_limits(state) if check.family == "max_pqvsi"]):
                self.pqvsi_ends = ends
                return True
        for _, alike in groupby(self.requirements, type):
            if sum(requirement.review(state) for requirement in alike):
                return True
        return False

    def _verified(
        self, networks: list[LimitedNetwork], solution: Solution, state: State, rounds: list[Round]
    ) -> Optimum:
        findings = [Finding("", state.grid, check_limits(state, self.controls.p), networks[0].prices(solution))]
        findings += [finding for requirement in self.requirements for finding in requirement.findings(solution)]
        for finding in findings:
            if not holds(finding.checks):
                broken = describe(violations(finding.grid, finding.checks).assign(case=finding.case))
                raise OptimizationNotConverged(f"the optimum failed its exact check: {broken}")
        balances = np.array([limited.network.balance for limited in networks])
        prices = np.where(balances >= 0, solution.row_prices[balances], 0.0).sum(axis=0)
        return Optimum(True, state, findings, prices, rounds, solution)

    def _least_violation(self, networks: list[LimitedNetwork], solution: Solution, rounds: list[Round]) -> Optimum:
        program = Program(networks[0].network.problem)
        imbalance = program.violation(program.constraints(solution.x))
        states, findings = zip(*(limited.unverified(solution, imbalance) for limited in networks), strict=True)
        others = [finding for requirement in self.requirements for finding in requirement.findings(solution)]
        return Optimum(False, states[0], [*findings, *others], np.full((self.grid.size, 2), np.nan), rounds)
