"""The least-cost choice of whole loads to trip: an integer program on tangents of the exact limits.

The first tangents touch at the continuous optimum. Each plan that the program proposes is checked by a power flow. One
that fails adds its own tangents, and is mended into a plan that holds, so there is an answer when time runs out.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import highspy
import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.highs import run_interruptibly
from pp_ext.physics.limits import TOLERANCE
from pp_ext.physics.shedding import Shed

_NEAR = 0.02  # of severity: such a limit gets a tangent too
_FEW_BLOCKS = 20  # up to here the search is exact, whatever gap is allowed
_DOUBT = 0.1  # how far such a search lets a tangent's slopes be wrong, since a limit need not be convex
_PLANS_PER_SOLVE = 8  # checking one costs far less than another solve
_OPTIONS = {"output_flag": False, "mip_abs_gap": 0.0, "mip_feasibility_tolerance": 1e-7}
# On a few dense rows, restarts and sub-MIPs take three times as long as the search that they shorten.
_OPTIONS |= {f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "feasibility_jump", "root_reduced_cost")}
_OPTIONS |= {"mip_allow_restart": False, "mip_improving_solution_save": True}


class Blocks(NamedTuple):
    """`best` holds every limit, and `nearest` is the least violated otherwise. `bound` is a floor under the cost."""

    best: Shed | None
    nearest: Shed | None
    bound: float
    timed_out: bool


def choose_blocks(continuous: Shed, gap: float, time_limit_s: float, tick: Callable[[], object]) -> Blocks:
    """Search until the relative `gap` is proved or the time is up. `tick` is called once per integer program."""
    deadline, search = time.monotonic() + time_limit_s, _Search(continuous)
    gap = 1e-9 if search.is_exact else gap
    search.mend((continuous.fraction > 0.5).astype(float))
    if search.best is None:
        search.mend((continuous.fraction > 0).astype(float))
    while search.best is None or search.bound < (1 - gap) * search.best.cost:
        if (remaining := deadline - time.monotonic()) <= 0:
            return Blocks(search.best, search.nearest, search.bound, True)
        tick()
        for plan in search.propose(gap, remaining):
            search.mend(plan)
        if search.best is None and np.isinf(search.bound):
            break
    return Blocks(search.best, search.nearest, search.bound, False)


class _Search:
    def __init__(self, continuous: Shed) -> None:
        self.continuous, self.shedding = continuous, continuous.shedding
        self.count, self.unit = len(self.shedding.rows), self.shedding.cost.mean()
        self.is_exact, self.bound = self.count <= _FEW_BLOCKS, 0.0
        self.best: Shed | None = None
        self.nearest: Shed | None = None
        self.seen: set[bytes] = set()
        self.rows: list[Array] = []  # each reads: row[:-1] . plan <= row[-1]
        self._add_tangents(continuous)

    def propose(self, gap: float, seconds: float) -> list[Array]:
        """The cheapest plans that the tangents allow, as far as they beat the best. Raises `bound`."""
        cost, rows = self.shedding.cost, np.array(self.rows).reshape(-1, self.count + 1)
        best = np.inf if self.best is None else self.best.cost
        ceiling = best * (1 - gap)
        plans, bound = _solve_binary(cost / self.unit, rows, ceiling / self.unit, gap / 2, seconds)
        self.bound = max(self.bound, min(bound * self.unit, ceiling))
        return [plan for plan in plans if cost @ plan < best]

    def mend(self, plan: Array) -> None:
        """Check a plan and learn from it. Then trip more until it holds, and spare what it does not need."""
        shed = self._solve(plan)
        # Tangents mostly rule a failed plan out. A row that names it hides from HiGHS which blocks are alike.
        if self.is_exact or shed is None or plan.tobytes() in self.seen:
            self.rows.append(np.append(2 * plan - 1, plan.sum() - 1))
        self.seen.add(plan.tobytes())
        if shed is None:
            self._add_edge(plan)
        else:
            self._add_tangents(shed)
        for _ in range(self.count):
            if shed is None or shed.holds or (more := self._most_useful(shed)) is None:
                break
            shed = self._solve(np.where(np.arange(self.count) == more, 1.0, shed.fraction))
        if shed is not None and shed.holds:
            self._spare(shed)

    def _solve(self, plan: Array) -> Shed | None:
        shed = self.shedding.solve(plan)
        if shed is not None and shed.holds and (self.best is None or shed.cost < self.best.cost):
            self.best = shed
        if shed is not None and (self.nearest is None or _violation(shed) < _violation(self.nearest)):
            self.nearest = shed
        return shed

    def _most_useful(self, shed: Shed) -> int | None:
        """The block that removes most of the violation for its cost."""
        limits = np.flatnonzero(shed.excess * shed.scale > -_NEAR)
        after = np.maximum(shed.excess[limits, None] + shed.slopes(limits), 0.0)
        worth = (_violation(shed) - shed.scale[limits] @ after) * (1 - shed.fraction) / self.shedding.cost
        return int(worth.argmax()) if worth.max() > 0 else None

    def _spare(self, shed: Shed) -> None:
        limits = np.flatnonzero(shed.excess * shed.scale > -_NEAR)
        needless = (shed.excess[limits, None] <= shed.slopes(limits)).all(axis=0) & (shed.fraction > 0)
        for block in sorted(np.flatnonzero(needless), key=lambda block: -self.shedding.cost[block])[:_FEW_BLOCKS]:
            trial = self._solve(np.where(np.arange(self.count) == block, 0.0, shed.fraction))
            shed = trial if trial is not None and trial.holds else shed

    def _add_tangents(self, shed: Shed) -> None:
        limits = np.flatnonzero(shed.excess * shed.scale > -_NEAR)
        self._add_rows(shed.excess[limits] - TOLERANCE, shed.slopes(limits), shed.fraction)

    def _add_edge(self, unsolvable: Array) -> None:
        """Close in on the nose between a plan that holds and one with no solution, and add the tangents there.

        At the nose, the slopes of the voltage that moves most are the normal of the region that has solutions.
        """
        inside, outside = self.best or self.continuous, unsolvable
        for _ in range(12):
            middle = (inside.fraction + outside) / 2
            shed = self.shedding.solve(middle, inside.state)
            inside, outside = (inside, middle) if shed is None else (shed, outside)
        self._add_tangents(inside)
        self._add_rows(np.zeros(1), -inside.change_of("vm", np.argmin(inside.state.vm, keepdims=True)), outside)

    def _add_rows(self, excess: Array, slopes: Array, at: Array) -> None:
        # For a plan of zeros and ones, |plan - at| is the linear at + (1 - 2 at) plan.
        doubt = _DOUBT * self.is_exact * np.abs(slopes)
        rows = np.column_stack([slopes - doubt * (1 - 2 * at), (slopes + doubt) @ at - excess])
        size = np.abs(rows[:, :-1]).max(axis=1, initial=0.0)
        can_break = (np.maximum(rows[:, :-1], 0.0).sum(axis=1) > rows[:, -1]) & (size > 1e-12)
        self.rows.extend(rows[can_break] / size[can_break, None])


def _violation(shed: Shed) -> float:
    return float(np.maximum(shed.excess, 0.0) @ shed.scale)


def _solve_binary(cost: Array, rows: Array, ceiling: float, gap: float, seconds: float) -> tuple[list[Array], float]:
    """The best plans that HiGHS met, cheapest first, and a lower bound that is valid up to the `ceiling`."""
    highs, (height, width) = highspy.Highs(), rows[:, :-1].shape
    for name, value in (_OPTIONS | {"mip_rel_gap": gap, "time_limit": seconds, "objective_bound": ceiling}).items():
        highs.setOptionValue(name, value)
    row, column = np.nonzero(np.abs(rows[:, :-1]) > 1e-8)
    starts = np.searchsorted(row, np.arange(height + 1))
    by_rows, minimise = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    bounds = np.zeros(width), np.ones(width), np.full(height, -np.inf), rows[:, -1].copy()
    matrix = starts.astype(np.int32), column.astype(np.int32), rows[row, column]
    highs.passModel(width, height, len(row), by_rows, minimise, 0.0, cost, *bounds, *matrix, np.ones(width, np.int32))
    run_interruptibly(highs)
    status, bound, solution = highs.getModelStatus(), highs.getInfo().mip_dual_bound, highs.getSolution()
    if status == highspy.HighsModelStatus.kInfeasible:
        return [], np.inf
    met = [each.col_value for each in highs.getSavedMipSolutions()[-_PLANS_PER_SOLVE:]]
    plans = sorted(np.unique(np.round(np.abs(met + [solution.col_value] * solution.value_valid)), axis=0), key=cost.dot)
    if status == highspy.HighsModelStatus.kOptimal and cost @ plans[0] >= ceiling:
        return plans, cost @ plans[0] * (1 - gap)  # all that its search, cut off by the ceiling, has shown
    return plans, bound
