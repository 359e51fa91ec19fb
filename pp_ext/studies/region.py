"""The region of the P-Q plane in which a sink's load can be fed from a source."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.elements import Outage, OutageLike, case_name, find_outages
from pp_ext.adapter.validation import warn
from pp_ext.arguments import checked_seed, require_choice, require_count, require_optional, require_positive
from pp_ext.errors import Infeasible, InvalidArgument
from pp_ext.optimize.nearest_load import CORRECTOR_SWARM
from pp_ext.optimize.swarm import SwarmOptions
from pp_ext.studies.limits import Limits
from pp_ext.studies.region_outline import Method, find_outline
from pp_ext.studies.region_result import RegionResult, labelled
from pp_ext.studies.transfer_limits import warn_of_islanding
from pp_ext.studies.transfer_setup import Sharing, TransferSetup, transfer_setup
from pp_ext.studies.workers import Workers


def feasible_region(
    net: pandapowerNet,
    source: int | Iterable[int],
    sink: int | Iterable[int],
    *,
    method: str = "trace",
    boundary: str = "feasible",
    sharing: Sharing = "headroom",
    outages: Iterable[OutageLike] | str | None = (),
    limits: Limits | None = None,
    free_reference: bool = False,
    beyond_nose: bool = False,
    tolerance_mva: float | None = None,
    rays: int = 120,
    swarm: SwarmOptions | None = None,
    seed: int | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = False,
) -> RegionResult:
    """Outline the total loads that the `sink` buses can draw from the units at the `source` buses.

    The source covers the losses. Every other unit keeps its P, and a unit that reaches a Q limit ends the region.

    Args:
        method: "trace", "pso" (the tracing with a particle swarm as its corrector) or "rays" (repeated power flow).
        boundary: "feasible", "solvable" (no limits but voltage collapse) or "outermost" (voltage set-points free too).
        sharing: of a change among the source's units: by "headroom", "proportional" to their output, "free", or
            factors that sum to one, by bus or by element. "outermost" takes "headroom" as "free".
        outages: also find the region under each; the result is then what they have in common with the intact one.
        free_reference: the slack unit joins the source.
        beyond_nose: also admit loads whose low-voltage solution holds the limits.
        tolerance_mva: how far the traced outline may stray from the true edge. By default it suits the region's width.
        rays: how many, for that method.
        swarm, seed: for each corrector step of "pso".
        n_jobs, executor, progress: for the outages.

    Raises:
        Infeasible: the region is empty.
        InvalidArgument: among other causes, the region is unbounded.

    >>> import pp_ext as px
    >>> region = px.feasible_region(px.networks.two_bus(), source=1, sink=2)
    >>> round(region.base_p_mw + region.margin_mw, 5), region.classify([0.25, 0.4, 0.6], 0.0).tolist()
    (0.29664, ['feasible', 'infeasible', 'unsolvable'])
    """
    require_choice("method", method, ("trace", "pso", "rays"))
    require_choice("boundary", boundary, ("feasible", "solvable", "outermost"))
    require_count("rays", rays, 3)
    require_optional("swarm", swarm, SwarmOptions)
    if tolerance_mva is not None:
        require_positive("tolerance_mva", tolerance_mva)
    workers = Workers(n_jobs, executor, progress)
    if boundary == "outermost" and isinstance(sharing, str) and sharing == "headroom":
        sharing = "free"
    setup = transfer_setup(net, source, sink, sharing, limits, free_reference)
    found = find_outages(setup.base.grid, () if outages is None else outages)
    chosen = Method(
        name=method,
        boundary=boundary,
        frees_dispatch=isinstance(sharing, str) and sharing == "free" and len(setup.sides.source) > 1,
        beyond_nose=beyond_nose,
        tolerance=None if tolerance_mva is None else tolerance_mva / setup.grid.base_mva,
        rays=rays,
        swarm=swarm or CORRECTOR_SWARM,
        seed=checked_seed(seed),
    )
    _require_compatible(chosen, found)

    region = _region(setup, chosen, [None])
    if isinstance(region, Infeasible):
        raise Infeasible(f"The region is empty: {region}", region.violations)
    if found:
        each = workers.map(partial(_region, setup, chosen), [[outage] for outage in found], 1, "outage")
        region = _intersection(setup, chosen, region, _not_empty(dict(zip(found, each, strict=True))))
        warn_of_islanding(setup.base.grid, found)
    if any(each.method != method for each in (region, region.intact or region, *region.outages.values())):
        warn("a tracing did not close, so rays from the centre stand in for it; they miss what lies round a bend")
    return region


def _require_compatible(method: Method, outages: list[Outage]) -> None:
    if method.frees_dispatch and method.boundary == "solvable":
        raise InvalidArgument("with no limits a free dispatch has no edge; give the solvable boundary another sharing")
    if method.has_controls and method.name == "pso":
        raise InvalidArgument("the swarm moves only the load; a free dispatch or voltage needs 'trace' or 'rays'")
    if method.beyond_nose and (
        method.name != "trace" or method.boundary != "feasible" or method.has_controls or outages
    ):
        raise InvalidArgument("beyond_nose is for tracing the feasible boundary, with a fixed sharing and no outages")


def _region(setup: TransferSetup, method: Method, outages: list[Outage | None]) -> RegionResult | Infeasible:
    """What these cases have in common, where None is the intact grid."""
    names = [case_name(outage) for outage in outages]
    try:
        cases = judged = [setup.case(outage) for outage in outages]
        if method.boundary == "solvable":
            cases = [setup.without_limits().case(outage) for outage in outages]
        return labelled(find_outline(cases, names, method), names, method, judged)
    except Infeasible as error:
        return error


def _not_empty(regions: dict[Outage, RegionResult | Infeasible]) -> dict[Outage, RegionResult]:
    if empty := {outage: error for outage, error in regions.items() if isinstance(error, Infeasible)}:
        (outage, error), *others = empty.items()
        also = (
            f" It is also empty after the outage of {', '.join(str(other) for other, _ in others)}." if others else ""
        )
        tables = [error.violations for error in empty.values() if len(error.violations)]
        violations = pd.concat(tables, ignore_index=True) if tables else None
        raise Infeasible(f"The region is empty after the outage of {outage}: {error}.{also}", violations)
    return {outage: region for outage, region in regions.items() if isinstance(region, RegionResult)}


def _intersection(
    setup: TransferSetup, method: Method, intact: RegionResult, regions: dict[Outage, RegionResult]
) -> RegionResult:
    """Traced like any region. An outage joins the cases only once the outline is seen to leave its own region."""
    common, joined = intact, []
    while True:
        p, q = common.boundary["p_mw"].to_numpy(), common.boundary["q_mvar"].to_numpy()
        if common.binding.size:
            grown = 1 + common.margin_mw / common.base_p_mw if common.base_p_mw > 0 else 1.0
            p, q = np.append(p, common.base_p_mw + common.margin_mw), np.append(q, common.base_q_mvar * grown)
        outside = {
            outage: np.count_nonzero(~_admits(region, p, q))
            for outage, region in regions.items()
            if outage not in joined
        }
        if not any(outside.values()):
            break
        joined.append(max(outside, key=lambda outage: outside[outage]))
        traced = _region(setup, method, [None, *joined])
        if isinstance(traced, Infeasible):
            listed = ", ".join(map(str, joined))
            cause = f"the regions of the intact grid and of the outages of {listed} have no load in common"
            raise Infeasible(f"The region is empty: {cause}", traced.violations)
        common = traced
    cases = [case for region in (intact, *regions.values()) for case in region._cases]
    return replace(common, _cases=cases, intact=intact, outages={str(name): each for name, each in regions.items()})


def _admits(region: RegionResult, p_mw: np.ndarray, q_mvar: np.ndarray) -> np.ndarray:
    status = region.classify(p_mw, q_mvar)
    return (
        (status != "unsolvable") & region.contains(p_mw, q_mvar) if region.kind == "solvable" else status == "feasible"
    )
