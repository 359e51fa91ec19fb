"""The power flow's solutions as load grows: F(x) = growth * d(x), followed through the nose.

Each step fixes the angle or magnitude that moves fastest and solves for the growth, so nothing depends on the scale
of d and the nose is an ordinary point. Events are solved for exactly: the nose, and each node that runs out of Q.
"""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import brentq

from pp_ext.kernels.blocks import solve_lu
from pp_ext.kernels.compiler import Array
from pp_ext.kernels.newton import factor_jacobian, fill_jacobian, fill_mismatch
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.state import State

LOWEST_VM = 0.1
_SCALE = np.array([1.0, 4.0])  # a step is measured in radians, or in quarters of a per-unit voltage
_LONGEST_STEP, _SHORTEST_STEP = 0.06, 1e-7
_MOST_STEPS = 2000  # not counting those that end at a Q limit
_MOST_ITERATIONS = 8
_Q_TOLERANCE = 1e-7

Stop = Literal["nose", "q_limit", "low_voltage", "no_convergence", "step_limit"]


class Point(NamedTuple):
    """`x` holds each node's angle and magnitude, `supply` its mismatch in Q, and `response` is dx / d(growth)."""

    x: Array
    growth: float
    supply: Array
    response: Array


class Event(NamedTuple):
    """At `growth`, the units on `node` reach their upper (`side` 1) or lower (-1) limit."""

    growth: float
    node: int
    side: int


class _Fork(NamedTuple):
    point: Point
    heading: Array
    power: Array
    free: Array


class _NoSolution(Exception):
    pass


class Continuation:
    """Starts at `state`, a solution of `flow`, and adds `growth` times the `node_power` in `direction`.

    A node that reaches a Q limit stays there, as in pandapower and MATPOWER. That may leave the point on the lower
    branch of the new curve, where more load has a solution only with the node above its set-point: `unstable` is the
    first such point. As in MATPOWER, the nose still counts if the limit merely carried the curve past it, and otherwise
    the limit ends the rise.
    """

    def __init__(self, flow: PowerFlow, state: State, direction: Array) -> None:
        self.flow, self.direction, topology = flow, direction, flow.grid.topology
        self.power, self.free = flow.power.copy(), flow.free.copy()
        self.jacobian, self.blocks = np.empty((len(topology.row), 4)), topology.empty_blocks()
        self.events: list[Event] = []
        self.unstable: _Fork | None = None
        for node in np.flatnonzero(state.saturated):
            self._saturate(Event(0.0, int(node), int(state.saturated[node])))
        self.point = self._at(np.column_stack([state.va, state.vm]), 0.0)
        self.heading, self.step = self._tangent(self.point, self.point.response)[0], _LONGEST_STEP / 2
        self.stop: Stop = "step_limit"

    def rise(self) -> Iterator[Point]:
        """The points up to the largest growth. Afterwards `stop` says what ended them."""
        yield self.point
        steps = 0
        while steps < _MOST_STEPS:
            known = len(self.events)
            if (stop := self._advance(rising=True)) != "no_convergence":
                yield self.point
            if stop is not None:
                self.stop = stop
                return
            steps += len(self.events) == known

    def fall(self, lowest: float) -> Iterator[Point]:
        """The lower branch, until growth is under `lowest`, turns up again, or the voltage is gone."""
        if self.unstable is not None:
            self.point, self.heading, self.power, self.free = self.unstable
        for _ in range(_MOST_STEPS if self.stop in ("nose", "q_limit") else 0):
            before = self.point.growth
            if self._advance(rising=False) is not None or self.point.growth > before + 1e-9:
                return
            yield self.point
            if self.point.growth < lowest:
                return

    def _advance(self, rising: bool) -> Stop | None:
        while self.step > _SHORTEST_STEP:
            try:
                point, event, is_nose = self._next(rising)
            except _NoSolution:
                self.step /= 2
                continue
            self.point, self.heading = point, self._tangent(point, self.heading)[0]
            self.step = min(1.5 * self.step, _LONGEST_STEP)
            if event is not None:
                self._saturate(event)
                self.point = self._at(point.x, point.growth)
                onward = np.zeros(point.x.shape)
                onward[event.node, 1] = -event.side  # with no Q to spare, the voltage can only sag
                self.heading, slope = self._tangent(self.point, onward)
                if rising and slope < 0:
                    self.unstable = self.unstable or _Fork(
                        self.point, self.heading, self.power.copy(), self.free.copy()
                    )
                    if 1 + (point.response * self.point.response).sum() > 0:  # the two tangents, each towards more load
                        return "q_limit"
                    self.heading = -self.heading
            return "nose" if is_nose else "low_voltage" if point.x[:, 1].min() < LOWEST_VM else None
        return "no_convergence"

    def _next(self, rising: bool) -> tuple[Point, Event | None, bool]:
        """One step on, or the first event within it."""
        start, (tangent, slope) = self.point, self._tangent(self.point, self.heading)
        fastest = np.unravel_index(np.abs(tangent * _SCALE).argmax(), tangent.shape)

        def along(length: float) -> Point:
            guess = start.x + length * tangent
            point = self._correct(
                guess, start.growth + length * slope, lambda step, response: float(-step[fastest] / response[fastest])
            )
            if np.abs((point.x - guess) * _SCALE).max() > 0.3 * length + 1e-7:  # it may have left the curve
                raise _NoSolution
            return point

        end, event = along(self.step), None
        for _ in range(len(self.free)):
            if (first := self._first_limit(start, end)) is None:
                break
            reached, event = self._at_limit(start, end, *first)
            if not -1e-6 <= (reached.x - start.x)[fastest] / tangent[fastest] <= self.step + 1e-6:
                raise _NoSolution
            end = reached
        if not rising or self._tangent(end, tangent)[1] > 0:
            return end, event, False

        def slope_at(length: float) -> float:
            return self._tangent(along(length), tangent)[1]

        length = (end.x - start.x)[fastest] / tangent[fastest]
        if slope_at(0.0) * slope_at(length) >= 0:
            raise _NoSolution
        return along(brentq(slope_at, 0.0, length, xtol=1e-7)), None, True

    def _first_limit(self, start: Point, end: Point) -> tuple[float, int, int] | None:
        """Of the nodes that are past a Q limit at `end`: how far on the first gets there, which it is, and the side."""
        if (q_range := self.flow.q_range) is None:
            return None
        limit = np.clip(end.supply, q_range[:, 0], q_range[:, 1])
        nodes = np.flatnonzero((self.free[:, 1] == 0) & (np.abs(end.supply - limit) > _Q_TOLERANCE))
        if not len(nodes):
            return None
        with np.errstate(divide="ignore"):
            parts = np.clip((limit - start.supply)[nodes] / (end.supply - start.supply)[nodes], 0.0, 1.0)
        node = int(nodes[parts.argmin()])
        return float(parts.min()), node, 1 if end.supply[node] > limit[node] else -1

    def _at_limit(self, start: Point, end: Point, part: float, node: int, side: int) -> tuple[Point, Event]:
        pattern, limit = self.flow.grid.topology.pattern, self._q_limit(node, side)
        entries = slice(pattern.row_start[node], pattern.row_start[node + 1])

        def to_limit(step: Array, response: Array) -> float:
            row, others = self.jacobian[entries, 2:], pattern.column[entries]
            missing = limit - self._supply[node] - (row * step[others]).sum()
            return missing / ((row * response[others]).sum() - self._demand[node, 1])

        if abs(start.supply[node] - limit) <= _Q_TOLERANCE:
            return start, Event(start.growth, node, side)
        guess = start.x + part * (end.x - start.x), start.growth + part * (end.growth - start.growth)
        point = self._correct(*guess, to_limit, at_least=2)
        if abs(point.supply[node] - limit) > _Q_TOLERANCE:
            raise _NoSolution
        return point, Event(point.growth, node, side)

    def _correct(self, x: Array, growth: float, rule: Callable[[Array, Array], float], at_least: int = 0) -> Point:
        """Newton's method. `rule` chooses the change in growth, from the step without one and the response to it."""
        for iteration in range(_MOST_ITERATIONS):
            point = self._at(x, growth)
            error = np.abs(self._error).max()
            if error < 10 * self.flow.tolerance and iteration >= at_least:
                return point
            if not np.isfinite(error):
                break
            step = -self._error
            solve_lu(self.flow.grid.topology.fill, self.blocks, step)
            with np.errstate(all="ignore"):
                change = rule(step, point.response)
                x, growth = x + step + change * point.response, growth + change
            if not np.isfinite(change) or x[:, 1].min() <= 0:
                break
        raise _NoSolution

    def _at(self, x: Array, growth: float) -> Point:
        """Evaluate and factor the equations here."""
        grid, topology, (va, vm) = self.flow.grid, self.flow.grid.topology, x.T
        voltage = np.column_stack([vm * np.cos(va), vm * np.sin(va), vm])
        power, mismatch, parts = self.power + growth * self.direction, np.empty(x.shape), self.direction
        fill_mismatch(topology.pattern, grid.admittance, voltage, power, mismatch)
        fill_jacobian(topology.pattern, grid.admittance, voltage, power, self.jacobian)
        factor_jacobian(topology.pattern, topology.fill, self.jacobian, self.free, self.blocks)
        self._demand = parts[:, :2] + x[:, 1:] * (parts[:, 2:4] + x[:, 1:] * parts[:, 4:])
        self._error, self._supply, response = mismatch * self.free, mismatch[:, 1], self._demand * self.free
        solve_lu(topology.fill, self.blocks, response)
        return Point(x, float(growth), self._supply, response)

    @staticmethod
    def _tangent(point: Point, heading: Array) -> tuple[Array, float]:
        """The change in x and in growth per unit of step, in the sense of `heading`."""
        slope = np.copysign(1 / np.abs(point.response * _SCALE).max(), (point.response * heading * _SCALE**2).sum())
        return slope * point.response, float(slope)

    def _saturate(self, event: Event) -> None:
        self.power[event.node, 1] += self._q_limit(event.node, event.side)
        self.free[event.node, 1] = 1.0
        self.events.append(event)

    def _q_limit(self, node: int, side: int) -> float:
        assert self.flow.q_range is not None
        return float(self.flow.q_range[node, int(side > 0)])
