"""The loads that a sink can draw when the source's dispatch, and perhaps every voltage set-point, may be chosen.

Each point is an optimal power flow. Every case has a network and controls of its own; only the load is common.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.branch_limits import Prices, limit_angles, limit_flows, limit_pqvsi, watch_pqvsi
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.interior_point import solve_ipm
from pp_ext.optimize.load_plane import NO_LOAD, UNBOUNDED
from pp_ext.optimize.network import Network
from pp_ext.optimize.outline import Edge
from pp_ext.optimize.problem import Polynomial, Problem, Solution
from pp_ext.optimize.solvers import solve
from pp_ext.optimize.terms import EndCone, Univariate
from pp_ext.physics.host import COLLAPSE, HORIZON, Limit
from pp_ext.physics.limits import check_limits, holds
from pp_ext.physics.powerflow import solve_dispatch
from pp_ext.physics.state import State
from pp_ext.physics.transfer import Transfer

_PQVSI_ROUNDS = 5
_SHORT_OF_NOSE = 0.999


class _Search(NamedTuple):
    """Over the loads `origin + x . axes`. Each x has bounds, a start, and a cost of degree 2."""

    origin: complex
    axes: Array
    lower: Array
    start: Array
    cost: Array


class ControlledLoads:
    """With `keeps_rule` the source shares by its fixed weights, and only the voltages are chosen."""

    def __init__(self, cases: list[Transfer], frees_voltages: bool, keeps_rule: bool) -> None:
        self.cases, self.frees_voltages, self.keeps_rule = cases, frees_voltages, keeps_rule
        self.controls = []
        for case in cases:
            injections, plain = case.grid.injections, Controls.of_power_flow(case.grid)
            freed = frees_voltages & np.isin(injections.table, ("gen", "ext_grid"))
            self.controls.append(Controls(case.moving, plain.q, plain.holds_vm & ~freed, plain.holds_va))
        self._bases = [case.state(case.anchor) for case in cases if case.anchor is not None]

    def __call__(self, target: complex, near: Edge) -> Edge | None:
        """The corrector of a tracing."""
        # Free voltages have many local optima, and a tracing from one start would stay on the first that it met.
        tries = [self._nearest(target, near, states) for states in (near.warm, self._bases)[: 1 + self.frees_voltages]]
        found = min(tries, key=lambda edge: np.inf if edge is None else abs(edge.point - target))
        return None if found is None or abs(target - found.point) < 0.01 * abs(target - near.point) else found

    def improved(self, edges: list[Edge], tolerance: float) -> list[Edge]:
        """Carry each better local optimum backwards too, over the points that were traced before it was met."""
        edges = list(edges)
        for number in range(len(edges) - 2, -1, -1):
            edge, following = edges[number : number + 2]
            gap = max(abs(following.point - edge.point) / 2, 20 * tolerance)
            found = self._nearest(edge.point + gap * edge.normal, edge, following.solution)
            gain = 0j if found is None else (found.point - edge.point) / edge.normal
            if found is not None and gain.real > max(tolerance, abs(gain.imag)):
                edges[number] = found
        return edges

    def farthest(self, direction: complex) -> Edge | None:
        """The load that lies farthest in a direction, whatever its place across it."""
        base = self.cases[0].sides.base
        cost = np.array([[0, -direction.real, 0], [0, -direction.imag, 0]])
        found = self._solve(_Search(base, np.array([1, 1j]), np.array([-base.real, -HORIZON]), np.zeros(2), cost))
        return None if found is None else replace(found, normal=direction)

    def along(self, origin: complex, direction: complex) -> Edge | None:
        """The farthest load on a line. It may lie behind `origin`."""
        sign = -1 if direction.real < 0 else 1  # x grows with P, so that its lower bound is the one at P = 0
        lower = np.array([max(-origin.real / max(abs(direction.real), 1e-12), -HORIZON)])
        return self._solve(_Search(origin, np.array([sign * direction]), lower, np.zeros(1), np.array([[0, -sign, 0]])))

    def states(self, edge: Edge) -> list[State]:
        return [replace(state) for state in edge.solution]

    def _nearest(self, target: complex, near: Edge, states: list[State]) -> Edge | None:
        offset = near.point - target
        lower, start = np.array([-target.real, -HORIZON]), np.array([offset.real, offset.imag])
        found = self._solve(_Search(target, np.array([1, 1j]), lower, start, np.tile([0, 0, 0.5], (2, 1))), states)
        return None if found is None else replace(found, normal=np.exp(1j * np.angle(target - found.point)))

    def _solve(self, search: _Search, near: list[State] | None = None) -> Edge | None:
        """A point that has passed an exact power flow in every case."""
        states = near or self._bases
        watched = [watch_pqvsi(state) if np.isfinite(state.grid.max_pqvsi) else None for state in states]
        for _ in range(_PQVSI_ROUNDS):
            problem = Problem()
            columns = problem.add_variables(search.start, search.lower, HORIZON, move=1.0)
            problem.minimise(Polynomial(columns, search.cost.astype(float)))
            networks = [
                self._add_case(problem, number, search, columns, state, ends)
                for number, (state, ends) in enumerate(zip(states, watched, strict=True))
            ]
            solution = solve_ipm(problem) if near else solve(problem)[1]
            if solution.status != "optimal":
                return None
            change = complex(solution.x[columns] @ search.axes)
            solved = [self._state(*each, solution.x, change) for each in zip(self.cases, networks, strict=True)]
            states = [state for state in solved if state is not None]
            if len(states) < len(solved):
                return None
            if all(holds(check_limits(state, case.moving)) for state, case in zip(states, self.cases, strict=True)):
                load = search.origin + change
                limits = self._limits(load, states, networks, solution)
                return Edge(load, 1, limits, [replace(state) for state in states], states)  # copies hold no flows
            if watched[0] is None:
                return None
            watched = [watch_pqvsi(state, ends) for state, ends in zip(states, watched, strict=True)]
        return None

    def _add_case(
        self, problem: Problem, number: int, search: _Search, columns: Array, near: State, pqvsi_ends: Array | None
    ) -> tuple[Network, list[Prices]]:
        case = self.cases[number]
        sides, injections = case.sides, case.grid.injections
        power = injections.power.copy()
        power[sides.sink] += sides.sink_change(search.origin - sides.base)
        network = Network(problem, case.grid.with_injections(power=power), self.controls[number], Start.at(near))
        for column, axis in zip(columns, search.axes, strict=True):
            network.inject(
                injections.node[sides.sink], np.full(len(sides.sink), column), sides.sink_change(axis), like=sides.sink
            )
        if self.keeps_rule:
            units = np.flatnonzero(case.moving)
            supply = problem.add_variables([(near.nominal_power - power).real[units].sum()], move=1.0)
            rows = problem.add_equalities(power.real[units], network.p[units])
            problem.add_linear(rows, network.p[units], 1.0)
            problem.add_linear(rows, supply, -case.rise[units])
        readers = [network.prices, limit_flows(network), limit_angles(network), _limit_to_stable_side(network)]
        return network, readers + ([] if pqvsi_ends is None else [limit_pqvsi(network, pqvsi_ends)])

    def _state(self, case: Transfer, added: tuple[Network, list[Prices]], x: Array, change: complex) -> State | None:
        network = added[0]
        grid = network.dispatched(x)
        grid.injections.power[case.sides.sink] += case.sides.sink_change(change)
        return solve_dispatch(grid, x[network.va], x[network.vm])

    def _limits(
        self, load: complex, states: list[State], networks: list[tuple[Network, list[Prices]]], solution: Solution
    ) -> tuple[Limit, ...]:
        """The limits that bind, by falling price. A set-point that rests on a limit is none of them."""
        if abs(load) > HORIZON / 2:
            return (UNBOUNDED,)
        priced = [(np.inf, NO_LOAD)] if load.real < 1e-5 else []
        for number, (state, (network, readers)) in enumerate(zip(states, networks, strict=True)):
            prices = {family: price for reader in readers for family, price in reader(solution).items()}
            is_free = np.isnan(network.controls.held(network.grid)[1])
            for check in check_limits(state, network.controls.p):
                is_voltage = check.family.endswith("_vm")
                for position in check.position[check.binding & (is_free[check.position] if is_voltage else True)]:
                    price = prices.get(check.family, np.zeros(position + 1))[position] * (0.1 if is_voltage else 1.0)
                    priced.append((price, Limit(number, check.family, int(position))))
            if prices[COLLAPSE].any():
                priced.append((prices[COLLAPSE].max(), Limit(number, COLLAPSE, 0)))
        return tuple(limit for _, limit in sorted(priced, reverse=True)) or (Limit(0, COLLAPSE, 0),)


def _limit_to_stable_side(network: Network) -> Prices:
    """|S| <= |y| V^2 at branch ends that no unit holds: a branch delivers most when the load matches its impedance.

    Ends whose rating keeps them far from that are left out.
    """
    problem, grid, branches = network.problem, network.grid, network.grid.branches
    is_held = np.isin(branches.node, grid.injections.node[network.controls.q])
    rating = np.minimum(branches.max_s[:, None], branches.max_loading[:, None] * branches.rated_current)
    most = _SHORT_OF_NOSE * np.abs(branches.y_self)
    branch, end = np.nonzero(grid.live_branches[:, None] & ~is_held & ~(rating < most / 2))
    most, vm = most[branch, end], network.vm[branches.node[branch, end]]
    rows = problem.add_inequalities(-np.inf, np.zeros(len(branch)), near=0.2, price=1.0)
    problem.add_term(EndCone(rows, network.ends(branch, end, branches.y_self), 1 / most, 1e-2 * most))
    problem.add_term(Univariate(rows, vm, lambda v: (-(v**2), -2 * v, np.full(len(v), -2.0))))
    return lambda solution: {COLLAPSE: np.where(solution.row_prices[rows] > 1e-4, solution.row_prices[rows], 0.0)}
