"""Correctors for a `LoadPlane`: the feasible load nearest to a target, by Newton steps or by a particle swarm."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog, nnls

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.load_plane import HalfPlanes, LoadPlane
from pp_ext.optimize.outline import Edge
from pp_ext.optimize.swarm import SwarmOptions, minimise
from pp_ext.physics.limits import TOLERANCE
from pp_ext.physics.transfer_slopes import Slopes

CORRECTOR_SWARM = SwarmOptions(particles=24, iterations=20, restart_after_stall=8, velocity_limit=0.5)
_MOST_STEPS = 40
_MOST_PLANES = 200


@dataclass(frozen=True, eq=False)
class SwarmCorrector:
    """A particle is a load, and a generation is one batch power flow."""

    plane: LoadPlane
    options: SwarmOptions
    rng: np.random.Generator

    def __call__(self, target: complex, near: Edge) -> Edge | None:
        def evaluate(x: Array) -> tuple[Array, Array]:
            offset = x[:, 0] + 1j * x[:, 1]
            return np.abs(offset), self.plane.excess(target + offset).max(axis=1) - TOLERANCE / 2

        known = near.point - target
        reach, start = np.full(2, abs(known)), np.array([[known.real, known.imag], [0.0, 0.0]])
        best = minimise(evaluate, -reach, reach, options=replace(self.options, target=0.0), seed=self.rng, start=start)
        if not best.feasible or best.objective == 0:
            return None
        # The best particle stops a little inside. The last stretch puts it on the limit, and names that.
        outward = np.array([-complex(*best.x) / best.objective])
        return self.plane.rays(target + complex(*best.x), outward, step=best.objective / 10)[0]


@dataclass(frozen=True, eq=False)
class NewtonCorrector:
    """Projects the target on the linearised limits, solves the power flow there, and repeats.

    A swarm takes over where that does not settle, as on a limit that jumps. With `both_sides`, a load is also
    feasible if its solution beyond the nose is.
    """

    plane: LoadPlane
    both_sides: bool = False

    def __call__(self, target: complex, near: Edge) -> Edge | None:
        here = near.warm or self.plane.slopes_at(near.point)
        settled, found = (False, None) if here is None else self._descend(target, here)
        if here is not None and found is not None and not self.both_sides:
            settled, found = self._on_usual_solution(target, here, found)
        if here is not None and self.both_sides and (other := self._other_side(target, here)) is not None:
            also_settled, rival = self._descend(target, other)
            if also_settled and (rival is None or not settled or (found and _is_nearer(rival, found, target))):
                return rival
        if settled or self.both_sides:
            return found
        return SwarmCorrector(self.plane, CORRECTOR_SWARM, np.random.default_rng(0))(target, near)

    def _on_usual_solution(self, target: complex, start: list[Slopes], found: Edge) -> tuple[bool, Edge | None]:
        """A long step from near the nose can land on a low-voltage solution whose determinant has the usual sign."""
        if all(abs(target - case.solution.load) < case.nose_distance for case in start):
            return True, found
        usual = self.plane.slopes_at(found.point) or found.warm
        pairs = zip(usual, found.warm, strict=True)
        is_same = all(np.allclose(first.solution.vm, second.solution.vm, atol=1e-4) for first, second in pairs)
        return (True, found) if is_same else self._descend(target, usual)

    def _other_side(self, target: complex, here: list[Slopes]) -> list[Slopes] | None:
        other, gap = self.plane.other_side(here), abs(target - here[0].solution.load)
        return None if other is None or self.plane.half_planes(other).room.min() < -3 * gap else other

    def _descend(self, target: complex, here: list[Slopes]) -> tuple[bool, Edge | None]:
        """Whether the steps settled, and where: None if on the target itself."""
        longest = 2 * abs(target - complex(here[0].solution.load))
        for _ in range(_MOST_STEPS):
            load, planes = complex(here[0].solution.load), self.plane.half_planes(here)
            step, active = _projected(target - load, planes)
            gap = target - load - step
            if planes.excess.max() <= TOLERANCE / 2 and abs(step) <= 0.02 * abs(gap) + 1e-4 * longest:
                if not len(active):
                    return True, None
                is_reached = (planes.excess[active] > -3 * TOLERANCE).all()
                if is_reached and planes.room[active].max() < 1e-3 * abs(gap) + TOLERANCE:
                    limits = tuple(map(self.plane.limit, active.tolist()))
                    return True, Edge(load, gap / abs(gap), limits, [case.solution for case in here], here)
            if (moved := _advanced(self.plane, here, step * min(1.0, longest / max(abs(step), 1e-300)))) is None:
                break
            here = moved
        return False, None


def deepest_load(plane: LoadPlane, here: list[Slopes]) -> tuple[complex, float]:
    """A load well inside the region, climbed to from any other, and its rough depth: 0 or less if none was found."""
    planes = plane.half_planes(here)
    reach = max(abs(complex(here[0].solution.load)), 1.0)
    for _ in range(_MOST_STEPS):
        depth, near = planes.room.min(), np.argsort(planes.room)[:_MOST_PLANES]
        rows = np.column_stack([planes.normal[near].real, planes.normal[near].imag, np.ones(len(near))])
        best = linprog([0, 0, -1], rows, planes.room[near], bounds=[(-reach, reach), (-reach, reach), (None, None)])
        if best.x is None or best.x[2] - depth <= (0.5 if depth > 0 else 1e-3) * abs(depth) + 1e-9:
            break
        step = complex(*best.x[:2])
        moved = _advanced(plane, here, step)
        if moved is not None and (tried := plane.half_planes(moved)).room.min() > depth:
            here, planes = moved, tried
        else:
            reach = max(abs(step.real), abs(step.imag)) / 3
    return complex(here[0].solution.load), float(planes.room.min())


def _is_nearer(first: Edge, second: Edge, target: complex) -> bool:
    return abs(first.point - target) < abs(second.point - target)


def _projected(target: complex, planes: HalfPlanes) -> tuple[complex, Array]:
    """The step within the half-planes that is nearest to `target`, and the planes that stop it, foremost first.

    This is least-distance programming (Lawson and Hanson). If the planes exclude each other, the step only mends
    the one that is most violated.
    """
    scale = max(abs(target), -planes.room.min(), 1e-300)
    near = np.flatnonzero(planes.room < 4 * scale)
    normal = planes.normal[near]
    beyond = ((target * normal.conj()).real - planes.room[near]) / scale
    if not (beyond > 0).any():
        return target, near[:0]
    matrix = np.array([-normal.real, -normal.imag, beyond])
    weights = nnls(matrix, np.array([0.0, 0.0, 1.0]), maxiter=100 + 3 * len(near))[0]
    x, y, last = matrix @ weights
    if 1 - last < 1e-3:
        worst = planes.room.argmin()
        return complex(planes.room[worst] * planes.normal[worst]), np.array([worst])
    order = np.argsort(-weights)[:2]
    return target + scale * complex(x, y) / (1 - last), near[order[weights[order] > 0]]


def _advanced(plane: LoadPlane, here: list[Slopes], step: complex) -> list[Slopes] | None:
    """The solution a step away. A step that would pass the nose is bent back from it."""
    load, weakest = complex(here[0].solution.load), min(here, key=lambda case: case.nose_distance)
    outward = weakest.nose_direction
    step -= outward * max((step * outward.conjugate()).real - 0.9 * weakest.nose_distance, 0.0)
    for length, bend in ((1, 0), (1, 1e-3), (1, 1e-2), (1, 0.1), (0.5, 0.3), (0.1, 0.1)):
        if (moved := plane.slopes_at(load + length * step - bend * abs(step) * outward, here)) is not None:
            return moved
    return None
