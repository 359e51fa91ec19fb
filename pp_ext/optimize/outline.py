"""Predictor-corrector tracing of the outline of a plane region. A point is the complex x + jy.

From the edge point B with the outward normal n, the predictor aims outside, at B + l (j n + n / 2). The corrector
returns the region's nearest point to that target, and the direction from there to the target is the next normal.
The target thus rolls round the region, and turns on the spot at a corner.
"""

from cmath import phase
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_ext.kernels.compiler import Array

_MOST_STEPS = 2000
_DEEPEST = 8  # halvings of one step
_GAP = 0.5  # of the target from the edge, in steps


@dataclass(frozen=True, eq=False)
class Edge:
    """A point of the outline, the limits that meet there, foremost first, and the solution behind it.

    `warm` speeds up the next correction. It can be large, so a finished outline does not keep it.
    """

    point: complex
    normal: complex
    limits: tuple[Any, ...]
    solution: Any = None
    warm: Any = None


Corrector = Callable[[complex, Edge], Edge | None]
"""(target, a nearby edge point) to the region's nearest point, or None if the target is inside or none was found."""


def trace(nearest: Corrector, first: Edge, extent: float, tolerance: float) -> list[Edge] | None:
    """The outline, anticlockwise from `first`, or None if it does not close.

    `extent` is the region's rough size, and `tolerance` how far a chord may stray from the true edge.
    """
    outline, here, turned = [first], first, 0.0
    step, gap = min(30 * tolerance, extent / 10), _GAP
    for _ in range(_MOST_STEPS):
        found = nearest(here.point + step * (1j + gap) * here.normal, here)
        if found is None or not _follows(here, found, step):
            if step > 2 * tolerance:
                step /= 2
                continue
            if found is None:  # in a notch, only a steeper aim leaves the region
                gap *= 2
                if gap > 1e3:
                    return None
                continue
        turned, gap = turned + phase(found.normal / here.normal), _GAP
        # The far side of a thin region passes the start too, but facing the other way.
        if turned > 1.5 * np.pi and _passes(here.point, found.point, first.point, tolerance):
            return _distinct([*outline, *_between(nearest, here, first, tolerance)], tolerance)
        if abs(turned) > 5 * np.pi:
            return None
        outline += [replace(edge, warm=None) for edge in (*_between(nearest, here, found, tolerance), found)]
        if abs(found.point - here.point) > step / 2:
            growth = np.clip(np.sqrt(0.7 * tolerance / max(_sag(here, found), 1e-3 * tolerance)), 0.7, 2.0)
            step = float(np.clip(step * growth, tolerance, max(extent, abs(found.point - first.point)) / 10))
        here = found
    return None


def _follows(here: Edge, found: Edge, step: float) -> bool:
    """False where the corrector has leapt to another part of the outline."""
    return abs(found.point - here.point) < 2.5 * step and -1.0 < phase(found.normal / here.normal) < 2.0


def _passes(start: complex, end: complex, point: complex, tolerance: float) -> bool:
    return abs(point - (start + end) / 2) <= 0.6 * abs(end - start) + 2 * tolerance


def _angles(start: Edge, end: Edge) -> tuple[float, float]:
    """Between the chord and the tangent at each end; both are positive where the edge bulges outwards."""
    outward = -1j * (end.point - start.point)
    return phase(outward * start.normal.conjugate()), phase(end.normal * outward.conjugate())


def _sag(start: Edge, end: Edge) -> float:
    """How far an arc strays from the chord: half the height at which the two tangents cross."""
    first, second = (abs(angle) for angle in _angles(start, end))
    return abs(end.point - start.point) * first * second / (2 * (first + second) + 1e-300)


def _between(nearest: Corrector, start: Edge, end: Edge, tolerance: float, depth: int = 0) -> list[Edge]:
    """The points that a chord needs. Aimed at where the tangents cross, the corrector lands on any corner."""
    chord = end.point - start.point
    changes = depth < 3 and not set(start.limits) & set(end.limits)
    if abs(chord) < tolerance or depth == _DEEPEST or not (changes or _sag(start, end) > tolerance):
        return []
    first, second = _angles(start, end)
    aim = 0.5 + 0j
    if min(first, second) > -0.2 and 1e-3 < first + second < 2.5:
        crossing = np.sin(second) / np.sin(first + second) * np.exp(-1j * first)
        aim = complex(np.clip(crossing.real, 0.02, 0.98), np.clip(crossing.imag, -1.0, 0.0))
    bisector = start.normal + end.normal
    outward = bisector / abs(bisector) if abs(bisector) > 0.1 else -1j * chord / abs(chord)
    found = nearest(start.point + aim * chord + _GAP * abs(chord) * outward, start if aim.real < 0.5 else end)
    if found is None or not 1e-3 < ((found.point - start.point) / chord).real < 1 - 1e-3:
        return []
    before, after = (_between(nearest, *ends, tolerance, depth + 1) for ends in ((start, found), (found, end)))
    return [*before, found, *after]


def _distinct(outline: list[Edge], tolerance: float) -> list[Edge]:
    """Of points that coincide, the one at which most limits meet."""
    kept = outline[:1]
    for edge in outline[1:]:
        if abs(edge.point - kept[-1].point) > tolerance / 10:
            kept.append(edge)
        elif len(edge.limits) > len(kept[-1].limits):
            kept[-1] = edge
    return kept[:-1] if len(kept) > 1 and abs(kept[-1].point - kept[0].point) <= tolerance / 10 else kept


def area(corners: Array) -> float:
    """Of a polygon, positive if it runs anticlockwise."""
    centred = corners - corners.mean()
    return float((centred.conj() * np.roll(centred, -1)).imag.sum() / 2)


def depth_inside(corners: Array, points: Array) -> Array:
    """Each point's distance from the polygon's outline, negative outside it."""
    distance, is_inside = np.full(points.shape, np.inf), np.zeros(points.shape, dtype=bool)
    for start, side in zip(corners, np.roll(corners, -1) - corners, strict=True):
        if side != 0:
            relative = (points - start) / side
            distance = np.minimum(distance, np.abs(relative - np.clip(relative.real, 0, 1)) * abs(side))
    for start, end in zip(corners, np.roll(corners, -1), strict=True):
        on_left = ((points - start) * (end - start).conjugate()).imag > 0
        is_inside ^= ((start.imag <= points.imag) != (end.imag <= points.imag)) & (on_left == (end.imag > start.imag))
    return np.where(is_inside, distance, -distance)
