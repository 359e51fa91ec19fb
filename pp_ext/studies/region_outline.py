"""The outline and the margin of the loads that hold in some cases of a transfer, by any of the methods."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_ext.adapter.findings import Finding, describe, violations_by_case
from pp_ext.errors import Infeasible, InvalidArgument, NotConverged
from pp_ext.optimize.controlled_loads import ControlledLoads
from pp_ext.optimize.load_plane import UNBOUNDED, LoadPlane
from pp_ext.optimize.nearest_load import NewtonCorrector, SwarmCorrector, deepest_load
from pp_ext.optimize.outline import Corrector, Edge, area, depth_inside, trace
from pp_ext.optimize.swarm import SwarmOptions
from pp_ext.physics.limits import TOLERANCE, check_limits
from pp_ext.physics.transfer import Transfer
from pp_ext.physics.transfer_slopes import slopes
from pp_ext.studies.transfer_setup import HIGHEST_VM

_CHORD_ERROR = {"trace": 5e-4, "pso": 1.5e-3}  # as a share of the region's width
_THINNEST = 1e-5


@dataclass(frozen=True)
class Method:
    """The options of `feasible_region` that say how an outline is found. `tolerance` is in per unit."""

    name: str
    boundary: str
    frees_dispatch: bool
    beyond_nose: bool
    tolerance: float | None
    rays: int
    swarm: SwarmOptions
    seed: int

    @property
    def has_controls(self) -> bool:
        return self.frees_dispatch or self.boundary == "outermost"


class Outline(NamedTuple):
    """`method` is "rays" also where a tracing did not close. `margin` is None if no load on that line is feasible."""

    loads: LoadPlane | ControlledLoads
    edges: list[Edge]
    margin: Edge | None
    method: str


class _Survey(NamedTuple):
    """A load inside the region, some points of its edge, and its least and largest size."""

    centre: complex
    ends: list[Edge]
    width: float
    extent: float


def find_outline(cases: list[Transfer], names: list[str], method: Method) -> Outline:
    """Raises `Infeasible` with the cause if the region is empty."""
    loads: LoadPlane | ControlledLoads
    if method.has_controls:
        loads = ControlledLoads(cases, method.boundary == "outermost", not method.frees_dispatch)
        survey = _survey_by_optimum(loads)
    else:
        loads = LoadPlane(cases)
        survey = _survey_by_rays(loads)
    if survey is None or survey.width < _THINNEST:
        raise _empty(cases, names)
    _require_bounded(cases, survey.ends, method)
    edges = None if method.name == "rays" else _traced(loads, survey, method)
    used = "rays" if edges is None else method.name
    edges = edges or _fan(loads, survey, method.rays)
    _require_bounded(cases, edges, method)
    margin = _margin(loads, edges)
    if method.beyond_nose and isinstance(loads, LoadPlane):
        margin = _margin_on_both_sides(loads, edges, margin)
    return Outline(loads, edges, margin, used)


def load_direction(base: complex) -> complex:
    """Of constant power factor. A sink with no load grows at unity."""
    return base / abs(base) if base.real > 0 else 1 + 0j


def _directions(count: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.arange(count) / count)


def _survey_by_rays(plane: LoadPlane) -> _Survey | None:
    starts = (plane.slopes_at(complex(anchor.load)) for anchor in plane.anchors)
    if (start := next((found for found in starts if found is not None), None)) is None:
        return None
    centre, depth = deepest_load(plane, start)
    if depth < _THINNEST / 2:
        return None
    ends = plane.rays(centre, _directions(8), step=depth, precision=min(depth, 1.0) / 50)
    chords = [abs(ends[k].point - ends[k + 4].point) for k in range(4)]
    return _Survey(centre, sorted(ends, key=lambda end: abs(end.point - centre)), min(chords), max(chords))


def _survey_by_optimum(loads: ControlledLoads) -> _Survey | None:
    # Oblique directions: a region's flat sides often lie along the axes, and would have no single farthest point.
    directions = _directions(6) * np.exp(0.3j)
    ends = []
    for direction in directions:
        if (end := loads.farthest(complex(direction))) is not None:
            ends.append(end)
        elif not ends and direction == directions[1]:
            return None
    corners = np.array([end.point for end in ends])
    extent = float(np.abs(corners[:, None] - corners).max())
    return _Survey(complex(corners.mean()), ends, abs(area(corners)) / max(extent, _THINNEST), extent)


def _traced(loads: LoadPlane | ControlledLoads, survey: _Survey, method: Method) -> list[Edge] | None:
    nearest: Corrector
    if isinstance(loads, ControlledLoads):
        nearest = loads
    elif method.name == "pso":
        nearest = SwarmCorrector(loads, method.swarm, np.random.default_rng(method.seed))
    else:
        nearest = NewtonCorrector(loads, method.beyond_nose)
    tolerance = method.tolerance or _CHORD_ERROR[method.name] * survey.width
    for end in survey.ends[:3]:  # another start and shorter steps, should a tracing lose its way
        first = nearest(end.point + survey.width / 10 * end.normal, end)
        edges = None if first is None else trace(nearest, first, survey.extent, min(tolerance, survey.width / 20))
        if edges is not None and area(np.array([edge.point for edge in edges])) > 0:
            if isinstance(loads, ControlledLoads) and loads.frees_voltages:
                return loads.improved(edges, tolerance)
            return edges
        survey = survey._replace(extent=survey.extent / 2)
    return None


def _fan(loads: LoadPlane | ControlledLoads, survey: _Survey, count: int) -> list[Edge]:
    """The directions are stretched like the region, so that a long one gets rays into its far ends too."""
    known, even = np.array([end.point for end in survey.ends]), _directions(count)
    stretched = even.real * np.ptp(known.real) + 1j * even.imag * np.ptp(known.imag)
    directions = stretched / np.abs(stretched)
    if isinstance(loads, LoadPlane):
        return loads.rays(survey.centre, directions, step=survey.width / 4)
    ends = [end for way in directions if (end := loads.along(survey.centre, complex(way))) is not None]
    if len(ends) < max(3, count // 2):
        raise NotConverged(f"the optimiser found the end of only {len(ends)} of {count} rays")
    return ends


def _margin(loads: LoadPlane | ControlledLoads, edges: list[Edge]) -> Edge | None:
    """The first limit at constant power factor: above the base load if that is feasible, and otherwise below it."""
    base, corners = loads.cases[0].sides.base, np.array([edge.point for edge in edges])
    direction = load_direction(base)
    if isinstance(loads, ControlledLoads):
        end = loads.along(base, direction)
        is_clear_of_base = depth_inside(corners, np.array(base)) < -1e-3 * np.abs(corners - base).max()
        return None if end is None or (is_clear_of_base and end.point.real > base.real) else end
    lighter = base * np.linspace(1, 0, 500)
    for load in [base, *lighter[depth_inside(corners, lighter) > 0][:5]]:
        if loads.excess(np.array([load])).max() <= TOLERANCE:
            return loads.rays(complex(load), np.array([direction]))[0]
    return None


def _margin_on_both_sides(plane: LoadPlane, edges: list[Edge], stable: Edge | None) -> Edge | None:
    """A ray sees only the stable side. Where the region goes on beyond its end, the margin is read off the outline."""
    base, corners = plane.cases[0].sides.base, np.array([edge.point for edge in edges])
    step = np.abs(corners - base).max() / 2000
    line = base + step * load_direction(base) * np.arange(2002)
    crossing = complex(line[np.argmax(depth_inside(corners, line) < 0)])
    if crossing == base or (stable is not None and abs(stable.point - crossing) < 3 * step):
        return stable
    near = edges[np.abs(corners - crossing).argmin()]
    near = replace(near, warm=[slopes(plane.cases[0], near.solution[0])])
    return NewtonCorrector(plane, both_sides=True)(crossing + step * near.normal, near)


def _require_bounded(cases: list[Transfer], edges: list[Edge], method: Method) -> None:
    grid, base = cases[0].grid, cases[0].sides.base
    for edge in edges:
        limit, way = edge.limits[0], edge.point - base
        is_unlimited = limit.family == "max_vm" and grid.nodes.max_vm[limit.position] == HIGHEST_VM
        if limit == UNBOUNDED:
            part, sign = ("P", way.real) if abs(way.real) > abs(way.imag) else ("Q", way.imag)
            cause = f"no limit stops the sink's {part} from {'rising' if sign > 0 else 'falling'}"
            advice = "give the units P and Q limits"
            if method.boundary == "solvable":
                advice = "with the limits dropped, a unit at the sink supplies any amount"
            raise InvalidArgument(f"the region is unbounded: {cause}; {advice}")
        if is_unlimited and method.boundary != "solvable":
            raise InvalidArgument(
                f"the region is unbounded: no limit stops the voltage of bus {grid.nodes.max_vm_bus[limit.position]} "
                f"below {HIGHEST_VM:g} pu; set net.bus.max_vm_pu, or Limits(max_vm_pu=...)"
            )


def _empty(cases: list[Transfer], names: list[str]) -> Infeasible:
    findings = [
        Finding(name, case.grid, check_limits(case.state(case.anchor), case.moving))
        for name, case in zip(names, cases, strict=True)
        if case.anchor is not None
    ]
    table = violations_by_case(findings)
    if table.empty:
        return Infeasible("the limits leave the sink's load no room to move in both P and Q")
    broken = describe(table.drop(columns="case"))
    return Infeasible(f"no load of the sink was found that holds every limit; as it is, {broken}", table)
