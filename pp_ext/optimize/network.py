"""A grid's steady state as variables and rows of a problem."""

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.problem import Problem, Solution
from pp_ext.optimize.terms import EndPower, Univariate, VoltageDependent
from pp_ext.physics.grid import Grid
from pp_ext.physics.powerflow import node_power, solve_dispatch
from pp_ext.physics.state import State, unit_parts

# What the least-violation problem pays per unit. Power that appears from nowhere explains least, so it costs most.
BALANCE_PRICE = 300.0
_POWER_PRICE = 3.0
_VOLTAGE_PRICE = 30.0


class Network:
    """Adds each node's voltage and balance, and the variables and bounds of the `controls`.

    `va`, `vm` (per node), `p`, `q` (per injection, -1 if fixed), `tap` and `step` are columns, and `balance[node]` is
    its P and Q row, which reads: what leaves - what is injected = 0.

    Given the `intact` network, this is the state after an outage: set-points are that network's variables, and only
    what `controls` moves is new.
    """

    p: Array
    q: Array

    def __init__(
        self, problem: Problem, grid: Grid, controls: Controls, start: Start, intact: "Network | None" = None
    ) -> None:
        self.problem, self.grid, self.controls = problem, grid, controls
        self._add_voltages(start, intact)
        self._add_powers(start, intact)
        self._add_taps(start, intact)
        self._add_balance()
        if intact is not None:
            mine, theirs = (np.concatenate([n.va, n.vm, n.p, n.q, n.tap, n.step]) for n in (self, intact))
            problem.coupling.update(mine[(mine == theirs) & (mine >= 0)].tolist())

    def inject(self, nodes: Array, columns: Array, power: Array, like: Array | None = None) -> None:
        """Inject each variable times its complex `power`, depending on voltage as the injections at `like` do."""
        coefficients = np.zeros((len(nodes), 2, 3))
        if like is None:
            coefficients[:, 0, 0], coefficients[:, 1, 0] = power.real, power.imag
        else:
            coefficients[:, 0] = power.real[:, None] * self.grid.injections.zip_p[like]
            coefficients[:, 1] = power.imag[:, None] * self.grid.injections.zip_q[like]
        self._inject(nodes, columns, coefficients)

    def ends(self, branch: Array, end: Array, y_self: Array) -> tuple[Array, Array, Array]:
        """The columns and admittances that `EndPower` needs for these branch ends."""
        columns = [inner[branch, side] for inner in (self.end_va, self.end_vm) for side in (end, 1 - end)]
        return np.column_stack(columns), y_self[branch, end], self.grid.branches.y_mutual[branch, end]

    def dispatched(self, x: Array) -> Grid:
        """The grid with the set-points of `x`."""
        injections, va, vm = self.grid.injections, x[self.va], x[self.vm]
        p = np.where(self.p >= 0, x[self.p], injections.power.real)
        q = np.where(self.q >= 0, x[self.q], injections.power.imag)
        grid = self.grid.with_injections(power=p + 1j * q, vm=vm[injections.node], va=va[injections.node])
        return grid.with_taps(x[self.tap]).with_steps(x[self.step])

    def state(self, x: Array) -> State | None:
        """The exact power flow of those set-points."""
        return solve_dispatch(self.dispatched(x), x[self.va], x[self.vm])

    def prices(self, solution: Solution) -> dict[str, Array]:
        """The saving per unit by which each bound is widened, by family of `Check`."""
        prices = {}
        for name, columns in (("vm", self.vm), ("p", self.p), ("q", self.q)):
            price = np.where(columns >= 0, solution.bound_prices[columns], 0.0)
            prices[f"min_{name}"], prices[f"max_{name}"] = np.maximum(-price, 0.0), np.maximum(price, 0.0)
        return prices

    def _add_voltages(self, start: Start, intact: "Network | None") -> None:
        problem, nodes = self.problem, self.grid.nodes
        held_va, held_vm = self.controls.held(self.grid)
        free_va, free_vm = np.isnan(held_va), np.isnan(held_vm)
        bounds = np.where(free_va, -np.inf, held_va), np.where(free_va, np.inf, held_va)
        self.va = problem.add_variables(np.where(free_va, start.va, held_va), *bounds, move=1.0)
        # A magnitude with no limits stays positive, and below 2 pu as in pandapower.
        bounds = (
            np.where(free_vm, np.maximum(nodes.min_vm, 0.05), held_vm),
            np.where(free_vm, np.where(np.isinf(nodes.max_vm), 2.0, nodes.max_vm), held_vm),
        )
        price = np.where(free_vm, _VOLTAGE_PRICE * _roominess(nodes.max_vm - nodes.min_vm, 0.1), np.inf)
        self.vm = problem.add_variables(
            np.where(free_vm, start.vm, held_vm), *bounds, move=0.1, beside=self.va, price=price
        )
        self._pivots = np.column_stack([self.va, self.vm])
        if intact is not None:
            self.va, self.vm = np.where(free_va, self.va, intact.va), np.where(free_vm, self.vm, intact.vm)
            shared = np.flatnonzero(~free_vm & self.grid.energised & np.isnan(intact.controls.held(intact.grid)[1]))
            problem.tighten(self.vm[shared], nodes.min_vm[shared], nodes.max_vm[shared])

    def _add_powers(self, start: Start, intact: "Network | None") -> None:
        injections, live = self.grid.injections, self.grid.live_injections
        inherited = (np.full(len(live), -1),) * 2 if intact is None else (intact.p, intact.q)
        self.p, self.q = (np.where(live, columns, -1) for columns in inherited)
        parts = (
            (self.p, self.controls.p, start.power.real, injections.min_p, injections.max_p, 2.0),
            (self.q, self.controls.q, start.power.imag, injections.min_q, injections.max_q, 0.5),
        )
        for columns, moves, first, low, high, least_move in parts:
            span, beside = (high - low)[moves], self._pivots[injections.node[moves], 0]
            # Only generators' limits bend, and a unit that makes no active power is never asked to.
            soft = injections.regulates[moves] | (injections.table[moves] == "sgen")
            price = np.where(soft & ((columns is self.q) | (high[moves] != 0)), _POWER_PRICE, np.inf)
            price = price * (_roominess(span, 0.3) if columns is self.q else 1.0)
            move = np.maximum(least_move, 0.1 * np.minimum(span, 50.0))
            columns[moves] = self.problem.add_variables(
                first[moves], low[moves], high[moves], move=move, beside=beside, price=price
            )
        if intact is None:
            self._couple_powers()
        else:
            moved = intact.p >= 0
            self.share_slack(np.where(moved, intact.p, self.problem.one), np.where(moved, 1.0, injections.power.real))

    def _couple_powers(self) -> None:
        problem, links, ratio = self.problem, self.grid.links, self.grid.injections.q_per_p
        running = (self.p[links.source] >= 0) & (self.p[links.sink] >= 0)
        source, sink = self.p[links.source[running]], self.p[links.sink[running]]
        rows = problem.add_equalities(-links.loss[running], sink)
        problem.add_linear(rows, sink, 1.0)
        problem.add_linear(rows, source, links.gain[running])
        stranded = np.concatenate([links.source[~running], links.sink[~running]])  # the other end has no slack
        stranded = stranded[self.p[stranded] >= 0]
        problem.tighten(self.p[stranded], *(self.grid.injections.power.real[stranded],) * 2)

        tied = np.isfinite(ratio) & (self.p >= 0) & (self.q >= 0)
        rows = problem.add_equalities(0.0, self.q[tied])
        problem.add_linear(rows, self.q[tied], 1.0)
        problem.add_linear(rows, self.p[tied], -ratio[tied])

    def share_slack(self, columns: Array, scale: Array) -> None:
        """Slack units on one node split a change as in the power flow. Each had the P `scale * x[columns]` before."""
        problem, rows, part = self.problem, np.flatnonzero(self.controls.p), unit_parts(self.grid)[0]
        rows = rows[np.argsort(-part[rows], kind="stable")]
        _, first, same_node = np.unique(self.grid.injections.node[rows], return_index=True, return_inverse=True)
        leader = rows[first][same_node]
        follower, leader = rows[rows != leader], leader[rows != leader]
        share = part[follower] / part[leader]
        equal = problem.add_equalities(0.0, self.p[follower])
        for units, weight in ((follower, 1.0), (leader, -share)):
            problem.add_linear(equal, self.p[units], weight)
            problem.add_linear(equal, columns[units], -weight * scale[units])

    def _add_taps(self, start: Start, intact: "Network | None") -> None:
        """A tapped winding gets an inner voltage of its own: ln(inner) + ln(ratio) = ln(terminal)."""
        problem, taps, steps, node = self.problem, self.grid.taps, self.grid.steps, self.grid.branches.node
        self.end_va, self.end_vm = self.va[node], self.vm[node]
        self.tap = self.step = np.zeros(0, dtype=int)
        if intact is not None:
            self.tap, self.step = intact.tap, intact.step
        elif self.controls.taps_and_steps:
            self.tap, self.step = (
                problem.add_variables(
                    np.where(live, np.clip(rows.position, rows.min_position, rows.max_position), rows.position),
                    np.where(live, rows.min_position, rows.position),
                    np.where(live, rows.max_position, rows.position),
                    move=np.maximum((rows.max_position - rows.min_position) / 2, 1e-3),
                )
                for rows, live in (
                    (taps, self.grid.live_branches[taps.branch]),
                    (steps, self.grid.live_injections[steps.injection]),
                )
            )
        if not len(self.tap):
            return
        terminal, moved = node[taps.branch, taps.end], taps.log_ratio(problem.variables.start[self.tap])[0]
        beside = self._pivots[terminal, 0]
        va = problem.add_variables(start.va[terminal] - moved.imag, move=1.0, beside=beside)
        vm = problem.add_variables(start.vm[terminal] / np.exp(moved.real), 0.05, move=0.1, beside=beside)
        self.end_va[taps.branch, taps.end], self.end_vm[taps.branch, taps.end] = va, vm
        angle, magnitude = problem.add_equalities(0.0, va), problem.add_equalities(0.0, vm)
        problem.add_linear(angle, va, 1.0)
        problem.add_linear(angle, self.va[terminal], -1.0)
        problem.add_term(Univariate(angle, self.tap, lambda tap: tuple(part.imag for part in taps.log_ratio(tap))))
        problem.add_term(Univariate(magnitude, self.tap, lambda tap: tuple(part.real for part in taps.log_ratio(tap))))
        problem.add_term(Univariate(magnitude, vm, lambda v: (np.log(v), 1 / v, -(v**-2))))
        problem.add_term(Univariate(magnitude, self.vm[terminal], lambda v: (-np.log(v), -1 / v, v**-2)))

    def _add_balance(self) -> None:
        problem, grid, injections = self.problem, self.grid, self.grid.injections
        fixed = np.where(self.p < 0, injections.power.real, 0.0) + 1j * np.where(self.q < 0, injections.power.imag, 0.0)
        stepped = grid.steps.injection[: len(self.step)]
        fixed[stepped] = 0.0
        power = node_power(grid, fixed)
        live = np.flatnonzero(grid.energised)
        self.balance = np.full((grid.size, 2), -1)
        self.balance[live] = problem.add_equalities(power[live, :2], self._pivots[live], price=BALANCE_PRICE)

        branch = np.repeat(np.flatnonzero(grid.live_branches), 2)
        end = np.arange(len(branch)) % 2
        problem.add_term(
            EndPower(self.balance[grid.branches.node[branch, end]], *self.ends(branch, end, grid.branches.y_self))
        )
        power[:, :2] = 0.0
        dependent = np.flatnonzero(power.any(axis=1))
        self._inject(
            dependent, np.full(len(dependent), problem.one), power[dependent].reshape(-1, 3, 2).transpose(0, 2, 1)
        )
        for columns, unit in ((self.p, 1 + 0j), (self.q, 1j)):
            rows = np.flatnonzero(columns >= 0)
            self.inject(injections.node[rows], columns[rows], np.full(len(rows), unit), like=rows)
        on = np.flatnonzero(grid.live_injections[stepped])
        self.inject(injections.node[stepped[on]], self.step[on], grid.steps.per_step[on], like=stepped[on])

    def _inject(self, nodes: Array, columns: Array, coefficients: Array) -> None:
        dependent = np.abs(coefficients[:, :, 1:]).sum(axis=(1, 2)) > 0
        piece, part = np.nonzero(coefficients[:, :, 0] * ~dependent[:, None])
        self.problem.add_linear(self.balance[nodes[piece], part], columns[piece], -coefficients[piece, part, 0])
        pairs = np.column_stack([columns, self.vm[nodes]])[dependent]
        self.problem.add_term(VoltageDependent(self.balance[nodes[dependent]], pairs, -coefficients[dependent]))


def _roominess(span: Array, usual: float) -> Array:
    """A range much narrower than usual is the likelier cause of infeasibility, so it is cheaper to break."""
    return np.clip(span / usual, 0.1, 1.0)
