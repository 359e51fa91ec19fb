"""One seller's largest trade with each of several buyers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_ext.adapter.elements import Outage, case_name
from pp_ext.adapter.findings import Finding, describe, violations_by_case
from pp_ext.errors import Error, Infeasible, InvalidArgument, NotConverged
from pp_ext.kernels.compiler import Array
from pp_ext.optimize import first_limit as search
from pp_ext.physics.host import COLLAPSE, HORIZON, Limit, limit_at, side_by_side
from pp_ext.physics.limits import Check, holds
from pp_ext.physics.state import State
from pp_ext.physics.trade import Trades, with_seller
from pp_ext.studies.transfer_limits import after

RATIO_MARGIN = 1e-4  # in per unit: the ratio rule stops this near a limit


@dataclass(frozen=True, eq=False)
class Terms:
    """What all trades of a study share, in per unit. `unit_load` is what the buyer draws per unit of active power."""

    host: State
    outages: list[Outage]
    unit_load: complex
    seller_vm: float | None
    max_seller_p: float


class Seller:
    """A seller's trades in the intact grid, and after each outage."""

    def __init__(self, terms: Terms, bus: int, node: int) -> None:
        self.terms, self.bus, self.node = terms, bus, node
        self.case_names = [case_name(outage) for outage in (None, *terms.outages)]
        self.vm = float(terms.host.vm[node] if terms.seller_vm is None else terms.seller_vm)
        grid = with_seller(terms.host, bus, node, self.vm, terms.max_seller_p)
        grids = [grid, *(outage.applied_to(grid) for outage in terms.outages)]
        self.cases = [Trades(each, terms.host) for each in grids]
        self._idle = self.checks(np.array([node]), np.zeros(1))

    def checks(self, nodes: Array, amounts: Array) -> list[list[Check]]:
        return [case.outcome(nodes, amounts * self.terms.unit_load).checks for case in self.cases]

    def excess(self, nodes: Array, amounts: Array) -> Array:
        return _joined(self.checks(nodes, amounts))

    def refusal(self, bus: int, node: int) -> Error | None:
        """Why this buyer can be sold nothing, if that is so."""
        pair = f"seller {self.bus} and buyer {bus}"
        if node == self.node:
            cause = "are the same bus" if bus == self.bus else "are joined by closed switches, and so are the same bus"
            return InvalidArgument(f"{pair} {cause}")
        for name, case in zip(self.case_names, self.cases, strict=True):
            if not case.grid.energised[node]:
                return (Infeasible if name else InvalidArgument)(f"{pair} lie in different islands{after(name)}")
        return self._idle_refusal

    @cached_property
    def _idle_refusal(self) -> Infeasible | None:
        headline = f"infeasible at zero transfer, with seller {self.bus} at {self.vm:.4g} pu"
        findings = []
        for name, case, checks in zip(self.case_names, self.cases, self._idle, strict=True):
            if case.idle is None:
                return Infeasible(f"{headline}: the power flow has no solution{after(name)}")
            single = [Check(check.family, check.position, check.value[0], check.limit) for check in checks]
            if not holds(single):
                findings.append(Finding(name, case.grid, single))
        if not findings:
            return None
        table = violations_by_case(findings)
        return Infeasible(f"{headline}: {describe(table)}", table)

    def bracket(self, nodes: Array) -> tuple[Array, list[Limit]]:
        """What each buyer can draw up to the first limit, and that limit."""
        at_zero = np.repeat(_joined(self._idle), len(nodes), axis=0)
        reach = search.first_limit(lambda rays, amounts: self._within_horizon(nodes[rays], amounts), at_zero)
        return reach.distance, [self._limit(*ray) for ray in zip(nodes, *reach, strict=True)]

    def _within_horizon(self, nodes: Array, amounts: Array) -> Array:
        if amounts.max() > 100 * HORIZON:
            raise InvalidArgument(f"the trade of seller {self.bus} is unbounded: it meets no limit and no collapse")
        return self.excess(nodes, amounts)

    def _limit(self, node: int, amount: float, column: int) -> Limit:
        if column != search.COLLAPSE:
            return limit_at(column, self._idle)
        load = (amount + 2 * search.PRECISION * max(amount, 1.0)) * self.terms.unit_load
        lost = (number for number, case in enumerate(self.cases) if case.state(node, load) is None)
        return Limit(next(lost, 0), COLLAPSE, 0)

    def ratio_rule(self, node: int, max_iterations: int) -> tuple[float, Limit]:
        """Scale the trade by V / V_min or S_max / S of the tightest limit, until that is reached from inside."""
        nodes, amount = np.array([node]), self._first_guess(node)
        idle = _joined(self._idle)[0]
        for _ in range(max_iterations):
            cases = self.checks(nodes, np.array([amount]))
            excess = _joined(cases)[0]
            if np.isnan(excess).any():
                amount /= 2
                continue
            # A limit that the trade does not approach, such as a voltage held at its maximum, must not steer.
            excess[excess <= idle + 1e-9] = -np.inf
            tightest = int(excess.argmax())
            if -RATIO_MARGIN <= excess[tightest] <= 0:
                return amount, limit_at(tightest, self._idle)
            sizes = [np.maximum(np.abs(check.value[0]), np.abs(check.limit)) for checks in cases for check in checks]
            change = -(excess[tightest] + RATIO_MARGIN / 2) / np.concatenate(sizes)[tightest]
            amount *= 1 + float(np.clip(change, -0.5, 1.0))
        raise NotConverged(f"the ratio rule reached no limit in {max_iterations} iterations; use method='bracket'")

    def _first_guess(self, node: int) -> float:
        """The buyer's own load, scaled by the spare rating of its branches."""
        host, grid = self.terms.host, self.terms.host.grid
        load = -host.power.real[(grid.injections.node == node) & (grid.injections.table == "load")].sum()
        at_buyer = (grid.branches.node == node).any(axis=1)
        used = (np.abs(host.flow[at_buyer, 0]) / grid.branches.max_s[at_buyer]).max()
        return float(load / used) if load > 0 and used > 0 else 0.1


def _joined(cases: list[list[Check]]) -> Array:
    return side_by_side([check for checks in cases for check in checks])
