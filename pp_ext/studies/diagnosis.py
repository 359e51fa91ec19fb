"""Why there is no feasible point, in the user's own terms."""

import numpy as np
from pandapower import pandapowerNet

from pp_ext.adapter.findings import MOST_VIOLATIONS, describe, violations_by_case
from pp_ext.adapter.results import result_tables
from pp_ext.errors import Infeasible
from pp_ext.optimize.controls import Controls
from pp_ext.physics.grid import Grid
from pp_ext.studies.optimum import Optimum


def infeasible(net: pandapowerNet, optimum: Optimum, headline: str) -> Infeasible:
    """The error for a point of least violation. `headline` says what was not found."""
    table = violations_by_case(optimum.findings)
    message = (
        f"{headline}. At the point of least violation, {describe(table)}. "
        "This is a local finding and no proof: widening other limits may serve too."
    )
    return Infeasible(message, table.head(MOST_VIOLATIONS), result_tables(net, optimum.state))


def power_shortage(grid: Grid, controls: Controls) -> str:
    """A clause on an island whose generation cannot match its load whatever the network does, or nothing."""
    injections = grid.injections
    for island in range(grid.island.max() + 1):
        inside = grid.live_injections & (grid.island[injections.node] == island)
        load = -injections.power.real[inside & ~controls.p].sum()
        least, most = (limit[inside & controls.p].sum() for limit in (injections.min_p, injections.max_p))
        if load > most or 1.1 * abs(load) < least:  # losses can absorb a small surplus
            bus = grid.bus_index[np.flatnonzero(grid.island[grid.bus_node] == island)[0]]
            where = f" in the island of bus {bus}" if grid.island.max() else ""
            cause, bound, supply = ("shortage", "at most", most) if load > most else ("surplus", "at least", least)
            amounts = (
                f"the load is {load * grid.base_mva:.6g} MW, and the units give {bound} {supply * grid.base_mva:.6g} MW"
            )
            return f": there is a {cause} of generation{where} ({amounts})"
    return ""
