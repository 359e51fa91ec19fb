"""Nets with seeded non-convex costs, their cost by plain formulas, and their optimum by enumeration."""

import itertools

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

from pp_ext.optimize.branch_limits import limit_flows
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.interior_point import solve_ipm
from pp_ext.optimize.network import Network
from pp_ext.optimize.problem import Problem
from pp_ext.studies.limits import limited_grid
from tests.oracles import broken_limits, replay
from tests.random_nets import meshed_net

ZONES = "prohibited_zones_mw"


def with_valve_points(net, seed, steepest=0.9):
    """Two to five humps on every unit that has a cost, from 0.2 to `steepest` times as steep as its linear term."""
    rng, costs = np.random.default_rng(seed), net.poly_cost
    units = [net[table].loc[index] for table, index in zip(costs.et, costs.element, strict=True)]
    span = np.array([max(unit.max_p_mw - unit.min_p_mw, 1.0) for unit in units])
    costs["valve_rad_per_mw"] = np.pi * rng.uniform(2, 5, len(costs)) / span
    costs["valve_eur"] = rng.uniform(0.2, steepest, len(costs)) * costs.cp1_eur_per_mw / costs.valve_rad_per_mw
    return net


def case118_valve(seed=0):
    return with_valve_points(pandapower.networks.case118(), seed)


def set_zones(net, table, index, zones):
    cells = dict(net[table].get(ZONES, {})) | {index: zones}
    net[table][ZONES] = pd.Series(cells, dtype=object)
    return net


def rough_net(seed):
    """Three units with any mix of valve points, stepped curves and zones. Every other net has tight lines."""
    rng, net = np.random.default_rng(seed), meshed_net(seed)
    net.ext_grid["max_p_mw"] = 100.0
    with_valve_points(net, seed, steepest=1.3)
    if seed % 2:
        net.line["max_loading_percent"] = rng.uniform(13, 25)
    for row, cost in net.poly_cost.iterrows():
        kind, most = rng.integers(5), net[cost.et].max_p_mw[cost.element]
        if kind < 2:
            net.poly_cost.loc[row, "valve_eur"] = 0.0
        if kind == 0:
            points = np.linspace(0, most, 5) + np.array([0, *rng.uniform(-8, 8, 3), 0])
            segments = np.column_stack([points[:-1], points[1:], rng.uniform(0, 20, 4)]).tolist()
            pp.create_pwl_cost(net, cost.element, cost.et, segments, check=False)
        if rng.random() < 0.4:
            low = rng.uniform(5, 50)
            set_zones(net, cost.et, cost.element, [[low, low + rng.uniform(3, 25)]])
    return net


def unit_cost(net, table, index):
    """The cost of one unit as a function of its MW, straight from the tables."""
    poly, pwl = (costs[(costs.et == table) & (costs.element == index)] for costs in (net.poly_cost, net.pwl_cost))
    poly, pwl, least = poly.fillna(0).to_dict("records"), pwl.to_dict("records"), net[table].min_p_mw[index]

    def cost(p):
        total = 0.0
        for row in poly:
            total += row["cp0_eur"] + row["cp1_eur_per_mw"] * p + row["cp2_eur_per_mw2"] * p**2
            total += abs(row.get("valve_eur", 0) * np.sin(row.get("valve_rad_per_mw", 0) * (least - p)))
        for row in pwl:
            total += np.nan_to_num(row.get("offset_eur", 0)) + row["points"][0][0] * row["points"][0][2]
            total += sum(slope * (np.clip(p, start, end) - start) for start, end, slope in row["points"])
        return total

    return cost


def priced_units(net):
    return sorted(
        {pair for costs in (net.poly_cost, net.pwl_cost) for pair in zip(costs.et, costs.element, strict=True)}
    )


def solved_cost(net):
    return sum(unit_cost(net, table, index)(net[f"res_{table}"].p_mw[index]) for table, index in priced_units(net))


def zones_of(net, table, index):
    zones = net[table].get(ZONES, {}).get(index)
    return zones if isinstance(zones, list) else []


def in_zones(net):
    """The units that a solved net runs inside a zone."""
    return [
        (table, index)
        for table in ("ext_grid", "gen")
        for index in net[table].index
        for low, high in zones_of(net, table, index)
        if low + 1e-3 < net[f"res_{table}"].p_mw[index] < high - 1e-3
    ]


def verified(net, opf):
    """The result's cost, once pandapower has confirmed it and all its limits."""
    solved = replay(net, opf)
    assert broken_limits(solved) == []
    assert in_zones(solved) == []
    np.testing.assert_allclose(solved_cost(solved), opf.cost, rtol=1e-6)
    return opf.cost


def _stretches(net, table, index):
    """The unit's allowed range, cut at every kink and at the top of every hump."""
    least, most, zones = net[table].min_p_mw[index], net[table].max_p_mw[index], zones_of(net, table, index)
    cuts = [least, most, *np.ravel(zones)]
    for row in net.poly_cost.query("et == @table and element == @index and valve_eur > 0").itertuples():
        cuts += list(np.arange(least, most, np.pi / 2 / row.valve_rad_per_mw))
    for points in net.pwl_cost.query("et == @table and element == @index").points:
        cuts += [segment[0] for segment in points]
    pairs = itertools.pairwise(np.unique(np.clip(cuts, least, most)))
    return [pair for pair in pairs if not any(low < np.mean(pair) < high for low, high in zones)]


class _Fitted:
    """A polynomial through one smooth stretch of a cost, as a cost of the problem form."""

    def __init__(self, cost, ends, base_mva):
        self.fit = np.polynomial.Chebyshev.interpolate(lambda p: cost(p * base_mva), 10, np.array(ends) / base_mva)
        self.derivatives = self.fit, self.fit.deriv(), self.fit.deriv(2)

    def evaluate(self, values):
        return tuple(derivative(values) for derivative in self.derivatives)


def enumerated_cost(net):
    """The least cost over a smooth OPF for every combination of stretches; infinite if none is feasible."""
    grid, units, load, best = limited_grid(net, None), priced_units(net), net.load.p_mw.sum(), np.inf
    controls, injections = Controls.of_dispatch(grid), grid.injections
    rows = [np.flatnonzero((injections.table == table) & (injections.index == index))[0] for table, index in units]
    fits = [[_Fitted(unit_cost(net, *unit), ends, grid.base_mva) for ends in _stretches(net, *unit)] for unit in units]
    start = Start.central(grid, controls)
    for combination in itertools.product(*fits):
        low, high = np.array([each.fit.domain for each in combination]).T
        floor = sum(each.fit.linspace(20)[1].min() for each in combination)
        if low.sum() * grid.base_mva < 1.1 * load and load < high.sum() * grid.base_mva and floor < best + 1:
            network = Network(Problem(), grid, controls, start)
            limit_flows(network)
            network.problem.tighten(network.p[rows], low, high)
            for row, each in zip(rows, combination, strict=True):
                each.columns = network.p[[row]]
                network.problem.minimise(each)
            if (solution := solve_ipm(network.problem, 50)).status == "optimal":
                best = min(best, solution.cost)
    return best
