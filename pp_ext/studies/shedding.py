"""The least load to shed, so that the grid holds its limits after an outage."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Real

import numpy as np
from pandapower import pandapowerNet
from tqdm.auto import tqdm

from pp_ext.adapter.elements import OutageLike, find_outage
from pp_ext.adapter.findings import MOST_VIOLATIONS, describe, violations
from pp_ext.adapter.results import result_tables
from pp_ext.adapter.tables import SHEDDING_DEFAULTS, Tables
from pp_ext.arguments import require_choice, require_positive
from pp_ext.errors import Infeasible, InvalidArgument, OptimizationNotConverged
from pp_ext.kernels.compiler import Array
from pp_ext.kernels.newton import fill_mismatch
from pp_ext.optimize.block_shedding import choose_blocks
from pp_ext.optimize.least_shedding import Answer, on_network, on_sensitivities, verified
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import Check, check_limits, holds, on_held_voltage
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.shedding import Shed, Shedding
from pp_ext.physics.state import State
from pp_ext.studies.limits import Limits, limited_grid
from pp_ext.studies.powerflow import single_slack_options, try_solve
from pp_ext.studies.shedding_plan import SheddingPlan, plan_of

_TIE_BREAK = 1e-4  # of the lowest cost: what shedding costs per MVA where it would be free, so that none is needless


def shed_load(
    net: pandapowerNet,
    *,
    outage: OutageLike | None = None,
    limits: Limits | None = None,
    method: str = "lp",
    time_limit_s: float = 30.0,
    max_gap_percent: float = 1.0,
    progress: bool = False,
) -> SheddingPlan:
    """Find the cheapest shedding, at constant power factor, after which an exact power flow holds every limit.

    Generators keep their set-points. The columns `sheddable`, `shed_cost_eur_per_mw` and `max_shed_percent` of
    `net.load` say what may go and at what price. A negative load is generation, and stays.

    Args:
        outage: an element, a list that trips together, or None for the net as it stands.
        method: "lp" (successive LP), "nlp" (interior point), or "blocks", which trips whole rows of `net.load`.
        time_limit_s, max_gap_percent: "blocks" stops at this time, or when it is this near its lower bound.

    Raises:
        Infeasible: shedding what may be shed is not enough.

    >>> import pp_ext as px
    >>> plan = px.shed_load(px.networks.thai313_shedding(), outage=("line", 237), limits=px.Limits(max_pqvsi=0.7))
    >>> round(plan.shed_mw)
    173
    """
    require_choice("method", method, ("lp", "nlp", "blocks"))
    require_positive("time_limit_s", time_limit_s, finite=False)
    if not isinstance(max_gap_percent, Real) or not 0 <= max_gap_percent < 100:
        raise InvalidArgument(f"max_gap_percent must be at least 0 and below 100, and not {max_gap_percent!r}")
    intact = limited_grid(net, limits, replace(single_slack_options(net, "shed_load"), enforce_q_lims=False))
    tripped = find_outage(intact, () if outage is None else outage)
    shedding, prices = _candidates(net, tripped.applied_to(intact), whole=method == "blocks")
    if not shedding.grid.energised.any():
        raise Infeasible(f"the outage of {tripped} leaves no slack, so every load is lost")

    nothing = np.zeros(len(shedding.rows))
    flow = shedding.flow(nothing)
    state = try_solve(net, flow)
    if state is None and (known := try_solve(net, PowerFlow(intact))) is not None:
        state = flow.solve_from(known.va, known.vm)
    before = None if state is None else Shed(shedding, nothing, flow, state)
    after, gap, timed_out = before, 0.0, False
    if after is None or not after.holds:
        with tqdm(unit="solve", leave=False, disable=not progress) as bar:
            after = _continuous(net, shedding, before, "lp" if method == "lp" else "nlp", bar.update)
            if method == "blocks":
                after, gap, timed_out = _blocks(net, after, max_gap_percent / 100, time_limit_s, bar.update)
    return plan_of(net, intact, tripped, state, after, prices, method, 100 * gap, timed_out)


def _candidates(net: pandapowerNet, grid: Grid, whole: bool) -> tuple[Shedding, Array]:
    """What may be shed, and the price of each row of `net.load`."""
    load = Tables(net)["load"]
    given = {column: load.optional(column, default) for column, default in SHEDDING_DEFAULTS.items()}
    price, most = given["shed_cost_eur_per_mw"], given["max_shed_percent"] / 100
    load.require((price >= 0) & np.isfinite(price), "shed_cost_eur_per_mw", "must be finite and not negative")
    load.require((most >= 0) & (most <= 1), "max_shed_percent", "must be between 0 and 100")
    sheddable = given["sheddable"] != 0

    rows = np.flatnonzero(grid.injections.table == "load")
    power = -grid.injections.power[rows]
    chosen = sheddable & grid.live_injections[rows] & (power.real >= 0) & (np.abs(power) > 1e-12)
    chosen &= most >= 1 if whole else most > 0
    paid = price[chosen & (price > 0)]
    cost = np.maximum(price * power.real, _TIE_BREAK * (paid.min() if len(paid) else 1.0) * np.abs(power))
    return Shedding(grid, rows[chosen], most[chosen], cost[chosen]), price


def _continuous(
    net: pandapowerNet, shedding: Shedding, before: Shed | None, method: str, tick: Callable[[], object]
) -> Shed:
    start = _first_guess(shedding) if before is None else before.state
    _require_set_points_in_band(start)
    if before is not None and not len(shedding.rows):
        raise _infeasible(net, before.state, "no load may be shed")
    plans, refusals = [], []
    for answer in _answers(shedding, before, start, method):
        tick()
        if answer.status == "optimal" and (shed := verified(shedding, answer.fraction, before is None)) is not None:
            plans.append(shed)
            # A plan that no limit explains ends on a nose. A grid has many, so a second method may find a better one.
            if before is not None or any(
                (check.binding & ~on_held_voltage(check, start.grid)).any() for check in shed.checks
            ):
                break
        elif answer.status == "infeasible":
            refusals.append(answer)
        if len(plans) + len(refusals) == 2:
            break
    if plans:
        return min(plans, key=lambda shed: shed.cost)
    if not refusals:
        raise OptimizationNotConverged("no method found a plan; this does not show that the limits cannot be met")
    for answer in refusals:
        if (shed := shedding.solve(answer.fraction)) is not None:
            if shed.holds:
                raise OptimizationNotConverged("the limits can be met, but no method found the least shedding")
            raise _infeasible(net, shed.state, "shedding what may be shed is not enough")
    raise _unsolvable(shedding.flow(refusals[0].fraction), refusals[0].near)


def _answers(shedding: Shedding, before: Shed | None, start: State, method: str) -> Iterator[Answer]:
    """The method's own answer, and then second opinions. Sensitivities need a power flow to start from."""
    if before is not None and method == "lp":
        yield on_sensitivities(before)
    elif method == "lp":
        yield on_network(shedding, start, "lp")
    yield on_network(shedding, start, "ipm")
    if before is not None and method != "lp":
        yield on_sensitivities(before)
    if before is not None or method != "lp":
        yield on_network(shedding, start, "lp")


def _first_guess(shedding: Shedding) -> State:
    """Voltages to start from where the outage leaves no solution: those of a lighter load."""
    for part in (0.05, 0.2, 0.5, 0.8, 1.0):
        if (shed := shedding.solve(part * shedding.most)) is not None:
            return shed.state
    flow = shedding.flow(np.zeros(len(shedding.rows)))
    return State(flow.grid, *flow.estimate(flow.power), np.zeros(flow.grid.size, dtype=np.int8))


def _blocks(
    net: pandapowerNet, continuous: Shed, gap: float, time_limit_s: float, tick: Callable[[], object]
) -> tuple[Shed, float, bool]:
    best, nearest, bound, timed_out = choose_blocks(continuous, gap, time_limit_s, tick)
    if best is not None:
        floor = max(bound, continuous.cost)
        return best, max(1 - floor / best.cost, 0.0), timed_out
    if timed_out:
        raise OptimizationNotConverged(f"no choice of whole loads was found within time_limit_s={time_limit_s:g}")
    cause = "no choice of whole loads holds the limits, though shedding parts of them does (see split_loads)"
    raise Infeasible(cause) if nearest is None else _infeasible(net, nearest.state, cause)


def _require_set_points_in_band(state: State) -> None:
    grid = state.grid
    checks = [check.only(on_held_voltage(check, grid)) for check in check_limits(state)]
    if not holds(checks):
        table = violations(grid, checks)
        raise Infeasible(f"no shedding moves a voltage that a unit holds, and {describe(table)}", table)


def _infeasible(net: pandapowerNet, state: State, cause: str) -> Infeasible:
    table = violations(state.grid, check_limits(state))
    message = f"{cause}. At the point of least violation, {describe(table)}"
    return Infeasible(message, table.head(MOST_VIOLATIONS), result_tables(net, state))


def _unsolvable(flow: PowerFlow, near: State) -> Infeasible:
    grid, mismatch = flow.grid, np.empty((flow.grid.size, 2))
    voltage = np.column_stack([near.voltage.real, near.voltage.imag, near.vm])
    fill_mismatch(grid.topology.pattern, grid.admittance, voltage, flow.power, mismatch)
    nodes, missing = np.flatnonzero(grid.energised & grid.nodes.is_bus), np.abs(mismatch * flow.free)
    checks = [
        Check(family, nodes, missing[nodes, part], np.zeros(len(nodes)))
        for part, family in enumerate(("balance_mw", "balance_mvar"))
    ]
    table = violations(grid, checks + check_limits(near))
    message = f"shedding what may be shed restores no power-flow solution. At the nearest point, {describe(table)}"
    return Infeasible(message, table.head(MOST_VIOLATIONS))
