"""Checks that use only pandapower and plain numpy."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd


def reference_runpp(net, **options):
    """A solved copy of the net."""
    net = copy.deepcopy(net)
    pp.runpp(net, **{"lightsim2grid": False, "max_iteration": 50} | options)
    return net


def replay(net, result, **options):
    """A copy of the net with the result's set-points, solved by pandapower."""
    net = copy.deepcopy(net)
    result.apply(net)
    return reference_runpp(net, **options)


def element_tables(net):
    tables = {name: table for name, table in net.items() if isinstance(table, pd.DataFrame)}
    return {name: table.copy() for name, table in tables.items() if not name.startswith(("res_", "_"))}


def assert_tables_unchanged(net, before):
    for name, table in before.items():
        pd.testing.assert_frame_equal(net[name], table, obj=name)


def assert_same_results(net, reference, atol=1e-5):
    for name, expected in reference.items():
        if name.startswith("res_") and isinstance(expected, pd.DataFrame) and len(expected):
            pd.testing.assert_frame_equal(net[name], expected, rtol=1e-6, atol=atol, check_dtype=False, obj=name)
    np.testing.assert_allclose(net.res_bus.vm_pu, reference.res_bus.vm_pu, atol=1e-7)


def broken_limits(net, tolerance=1e-5):
    """The limits in a solved net's tables that its results break. Powers and percentages get 100 tolerances."""
    broken = []

    def bound(name, column, values, scale):
        if column in net[name] and len(net[name]):
            limit = net[name][column].astype(float)
            excess = (limit - values if column.startswith("min") else values - limit)[net[name].in_service]
            broken.extend((name, index, column) for index in excess.index[excess > scale * tolerance])

    for side in ("min", "max"):
        bound("bus", f"{side}_vm_pu", net.res_bus.vm_pu, 1)
        for name in ("gen", "ext_grid"):
            for column in ("p_mw", "q_mvar"):
                bound(name, f"{side}_{column}", net[f"res_{name}"][column], 100)
    for name, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        result = net[f"res_{name}"]
        apparent = np.maximum(*(np.hypot(result[f"p_{end}_mw"], result[f"q_{end}_mvar"]) for end in ends))
        bound(name, "max_s_mva", apparent, 100)
        by_current = net[name].get("max_s_mva", pd.Series(np.nan, result.index)).isna()
        bound(name, "max_loading_percent", result.loading_percent.where(by_current), 100)
        for side in ("min", "max"):
            bound(
                name, f"{side}_angle_diff_degree", result[f"va_{ends[0]}_degree"] - result[f"va_{ends[1]}_degree"], 100
            )
    return broken


def finite_differences(function, x, step=1e-6):
    """Central differences, with a last axis over `x`."""
    return np.stack(
        [(function(x + step * unit) - function(x - step * unit)) / (2 * step) for unit in np.eye(len(x))], axis=-1
    )
