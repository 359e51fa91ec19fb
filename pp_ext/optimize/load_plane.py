"""The loads that a sink can draw in every one of several cases, when the source follows a fixed rule."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.kernels.lanes import LANES
from pp_ext.optimize import first_limit as search
from pp_ext.optimize.outline import Edge
from pp_ext.physics.host import COLLAPSE, HORIZON, Limit, limit_at, side_by_side
from pp_ext.physics.limits import Check
from pp_ext.physics.state import State
from pp_ext.physics.transfer import Solution, Transfer
from pp_ext.physics.transfer_slopes import Slopes, slopes

NO_LOAD, UNBOUNDED = Limit(0, "min_sink_p", 0), Limit(0, "horizon", 0)
_OWN_LIMITS = (NO_LOAD, UNBOUNDED)
_NOSE_MARGIN = 1e-6  # a point of collapse stands this far inside, where a power flow still converges
_AIM = 1e-7  # the excess that steps aim for, so that a quantity resting on its limit stops none of them
_NODES_PER_BATCH = 30_000  # larger batches leave the cache, and are slower


class HalfPlanes(NamedTuple):
    """A step s keeps limit k, to first order, if Re(s conj(normal[k])) <= room[k]. Each case's nose comes last."""

    normal: Array
    room: Array
    excess: Array


class LoadPlane:
    """Columns of excess: the sink's P must not be negative, the load is finite, and then each case's limits."""

    def __init__(self, cases: list[Transfer]) -> None:
        self.cases = cases
        self.anchors = [case.anchor for case in cases if case.anchor is not None]

    def excess(self, loads: Array) -> Array:
        size = LANES * max(1, _NODES_PER_BATCH // (LANES * self.cases[0].grid.size))
        if len(loads) > size:
            return np.concatenate([self.excess(loads[first : first + size]) for first in range(0, len(loads), size)])
        parts = [np.column_stack([-loads.real, np.abs(loads) - HORIZON])]
        for case in self.cases:
            solutions = case.solve_many(loads)
            parts[0][np.isnan(solutions.supply)] = np.nan
            parts.append(side_by_side(case.checks(solutions)))
        return np.concatenate(parts, axis=1)

    def limit(self, column: int) -> Limit:
        """Of a column of `excess` or of `half_planes`."""
        limits = sum(len(check.position) for checks in self._layout for check in checks) + len(_OWN_LIMITS)
        if column >= limits:
            return Limit(column - limits, COLLAPSE, 0)
        return _OWN_LIMITS[column] if column < len(_OWN_LIMITS) else limit_at(column - len(_OWN_LIMITS), self._layout)

    def rays(
        self, origin: complex, directions: Array, step: float = 0.1, precision: float = search.PRECISION
    ) -> list[Edge]:
        """The first limit in each direction from a feasible load, by repeated power flow."""
        at_origin = np.repeat(self.excess(np.array([origin])), len(directions), axis=0)
        reach = search.first_limit(
            lambda rays, far: self.excess(origin + far * directions[rays]), at_origin, step=step, precision=precision
        )
        ends = []
        for direction, distance, column in zip(directions, *reach, strict=True):
            beyond = origin + (distance + precision * max(distance, 1.0)) * direction
            limit = self._collapse_at(beyond) if column == search.COLLAPSE else self.limit(column)
            ends.append(Edge(complex(origin + distance * direction), complex(direction), (limit,)))
        return ends

    def states(self, edge: Edge) -> list[State]:
        """Of each case."""
        solutions = edge.solution or [
            Solution(*(part[0] for part in case.solve_many(np.array([edge.point])))) for case in self.cases
        ]
        return [case.state(solution) for case, solution in zip(self.cases, solutions, strict=True)]

    def slopes_at(self, load: complex, near: list[Slopes] | None = None) -> list[Slopes] | None:
        """Of each case, on the same side of the nose as `near` or else on the stable side. None if one has none."""
        found = []
        for number, (case, anchor) in enumerate(zip(self.cases, self._at_anchors, strict=True)):
            start = anchor.solution if near is None else near[number].predicted(load)
            if (solution := case.solve(load, start, 30 if near is None else 15)) is None:
                return None
            found.append(slopes(case, solution))
            if found[-1].side != (anchor if near is None else near[number]).side:
                return None
        return found

    def other_side(self, near: list[Slopes]) -> list[Slopes] | None:
        """The solution of the only case at the same load, across the nose."""
        (case,), (here,) = self.cases, near
        if self._at_anchors[0].side != here.side:
            return self.slopes_at(complex(here.solution.load))
        solution = case.solve(complex(here.solution.load), here.mirrored())
        return None if solution is None or (found := slopes(case, solution)).side == here.side else [found]

    def half_planes(self, here: list[Slopes]) -> HalfPlanes:
        load = complex(here[0].solution.load)
        normals, rooms = [np.array([-1, load / abs(load) if load else 1])], [np.array([load.real, HORIZON - abs(load)])]
        for case in here:
            size = np.maximum(np.abs(case.gradient), 1e-12)
            normal, room = case.gradient / size, (np.where(size > 1e-5, _AIM, 5 * _AIM) - case.excess) / size
            # Towards the nose a quantity changes as the root of the distance, and so ever faster.
            approach = room * (normal * case.nose_direction.conjugate()).real / case.nose_distance
            normals.append(normal)
            rooms.append(room * (1 - np.clip(approach, -8.0, 2.0) / 4))
        to_noses = np.array([case.nose_distance for case in here]) - _NOSE_MARGIN
        return HalfPlanes(
            np.concatenate([*normals, [case.nose_direction for case in here]]),
            np.concatenate([*rooms, to_noses]),
            np.concatenate([-rooms[0], *(case.excess for case in here), -to_noses - _NOSE_MARGIN / 2]),
        )

    @cached_property
    def _at_anchors(self) -> list[Slopes]:
        return [slopes(case, anchor) for case, anchor in zip(self.cases, self.anchors, strict=True)]

    @cached_property
    def _layout(self) -> list[list[Check]]:
        pairs = zip(self.cases, self.anchors, strict=True)
        return [case.checks(Solution(*(np.asarray(part)[None] for part in anchor))) for case, anchor in pairs]

    def _collapse_at(self, load: complex) -> Limit:
        lost = (n for n, case in enumerate(self.cases[1:], 1) if np.isnan(case.solve_many(np.array([load])).supply[0]))
        return Limit(next(lost, 0), COLLAPSE, 0)
