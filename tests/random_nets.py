"""Seeded random nets."""

import copy
from functools import cache

import numpy as np
import pandapower as pp


@cache
def _empty():
    return pp.create_empty_network()


def empty_net(sn_mva=1.0):
    net = copy.deepcopy(_empty())
    net.sn_mva = sn_mva
    return net


def add_line(net, from_bus, to_bus, length_km=10.0, **columns):
    values = {"r_ohm_per_km": 0.08, "x_ohm_per_km": 0.4, "c_nf_per_km": 9.0, "max_i_ka": 0.8} | columns
    return pp.create_line_from_parameters(net, from_bus, to_bus, length_km, **values)


def meshed_net(seed, buses=8):
    """A 110 kV ring with chords and gaps in its indices, with limits, costs and machine data that allow an OPF."""
    rng, net = np.random.default_rng(seed), empty_net(10.0 ** (seed % 3))
    bus = rng.choice(5 * buses, buses, replace=False)
    pp.create_buses(net, buses, 110.0, index=bus, min_vm_pu=0.92, max_vm_pu=1.08)
    ends = [(bus[k - 1], bus[k]) for k in range(buses)] + [rng.choice(bus, 2, replace=False) for _ in range(buses // 3)]
    first, second = np.array(ends).T
    lengths, index = rng.uniform(5, 30, len(ends)), 2 * rng.permutation(len(ends))
    pp.create_lines_from_parameters(
        net, first, second, lengths, 0.08, 0.4, 9.0, 0.8, index=index, max_loading_percent=100.0
    )
    pp.create_loads(
        net, bus[1:], rng.uniform(5, 20, buses - 1), rng.uniform(0, 6, buses - 1), index=3 * np.arange(buses - 1)
    )
    unit = {"min_p_mw": 0.0, "min_q_mvar": -60.0, "max_q_mvar": 60.0, "controllable": True, "h_s": 4.0, "xds_pu": 0.3}
    pp.create_ext_grid(net, bus[0], 1.02, max_p_mw=30.0 * buses, sn_mva=300.0, **unit)
    for index, place in enumerate((bus[buses // 3], bus[2 * buses // 3])):
        pp.create_gen(
            net, place, rng.uniform(10, 40), rng.uniform(1.0, 1.02), 100.0, index=4 * index + 1, max_p_mw=80.0, **unit
        )
    for table in ("ext_grid", "gen"):
        for index in net[table].index:
            pp.create_poly_cost(net, index, table, rng.uniform(10, 30), cp2_eur_per_mw2=rng.uniform(0.01, 0.1))
    return net


def menagerie(seed):
    """`meshed_net` with one of everything that the adapter models, some of it open or out of service."""
    rng, net = np.random.default_rng(seed + 1), meshed_net(seed)
    hv = net.bus.index.to_numpy()

    def anywhere():
        return rng.choice(hv[1:])

    def often():
        return bool(rng.random() < 0.8)

    mv, mv2, lv, fused, coupled, stub, apart, apart2 = pp.create_buses(net, 8, [20, 20, 10, 20, 20, 110, 20, 20])
    kind = rng.choice(["Ratio", "Symmetrical", "Ideal"])
    tap = {"tap_neutral": 1, "tap_min": -9, "tap_max": 9, "tap_pos": rng.integers(-3, 4), "tap_step_percent": 1.5}
    pp.create_transformer_from_parameters(
        net, anywhere(), mv, 40, 115, 21, 0.3, 12, 20, 0.2, 150, tap_side=rng.choice(["hv", "lv"]),
        tap_changer_type=kind, tap_step_degree=0 if kind == "Ideal" else rng.choice([0, 30]), parallel=2, df=0.9,
        index=7, **tap,
    )  # fmt: skip
    pp.create_transformer3w_from_parameters(
        net, anywhere(), mv2, lv, 112, 20, 10.5, 60, 40, 20, 10, 11, 12, 0.3, 0.31, 0.32, 30, 0.1, 30, 150,
        tap_side=rng.choice(["hv", "mv", "lv"]), tap_changer_type="Ratio", tap_at_star_point=not often(),
        tap_step_degree=0.0, index=3, **tap,
    )  # fmt: skip
    pp.create_switch(net, mv, fused, "b", closed=often())
    pp.create_switch(net, mv, coupled, "b", z_ohm=0.1, in_ka=1.0)
    pp.create_switch(net, mv, 7, "t", closed=often())
    pp.create_switch(net, lv, 3, "t3", closed=often())
    pp.create_switch(net, stub, add_line(net, anywhere(), stub, parallel=2, g_us_per_km=1.0), "l", closed=often())
    add_line(net, anywhere(), pp.create_bus(net, 110, in_service=False))
    add_line(net, hv[1], hv[4], in_service=often())
    pp.create_impedance(net, hv[1], hv[3], 0.01, 0.1, 50, rtf_pu=0.012, xtf_pu=0.11, bf_pu=0.01, gt_pu=0.001)
    for place in (fused, coupled, mv2, lv, stub, apart2):
        pp.create_load(net, place, rng.uniform(1, 4), 0.5, scaling=rng.uniform(0.5, 1.2), in_service=often())
    pp.create_sgen(net, mv, 3, -0.5, scaling=0.7, in_service=often())
    pp.create_storage(net, anywhere(), rng.uniform(-3, 3), 10, q_mvar=0.4, scaling=0.9)
    pp.create_motor(net, mv2, 1.5, 0.85, efficiency_percent=93, loading_percent=80, scaling=0.9)
    pp.create_asymmetric_load(net, mv2, 0.1, 0.2, 0.3, 0.1, scaling=0.8)
    pp.create_shunt(net, anywhere(), -2, 0.01, vn_kv=115, step=2, max_step=3, in_service=often())
    pp.create_ward(net, anywhere(), 1, 0.5, 2, -1, in_service=often())
    pp.create_xward(net, hv[3], 1, 0.5, 2, -1, 1.0, 30.0, 1.01, in_service=often())
    pp.create_dcline(net, hv[4], hv[7], rng.uniform(-10, 10), 2.0, 0.1, 1.005, 1.01, max_p_mw=20, in_service=often())
    net.gen["scaling"] = rng.uniform(0.6, 1.0)
    twin = net.gen.iloc[0]
    pp.create_gen(
        net, twin.bus, 5, twin.vm_pu, min_q_mvar=-2, max_q_mvar=10, min_p_mw=0, max_p_mw=9, in_service=often()
    )
    pp.create_ext_grid(net, hv[6], 1.01, va_degree=-1.0, in_service=not often())
    pp.create_gen(net, apart, 0, 1.01, slack=True, controllable=True)
    add_line(net, apart, apart2, 3.0)
    return net
