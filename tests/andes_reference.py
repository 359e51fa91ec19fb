"""The same fault in ANDES, for a net of lines, two-winding transformers, loads and machines."""

import numpy as np

START_S = 0.01


def andes_system(net, fault, duration_s, step_s):
    import andes

    andes.config_logger(stream_level=50, file=False)
    system = andes.System(no_output=True, default_config=True)
    system.config.freq, kv, base_mva = net.f_hz, net.bus.vn_kv, 100.0
    for bus in net.bus.index:
        system.add("Bus", {"idx": int(bus), "Vn": kv[bus]})
    for row in net.load.itertuples():
        power = {"p0": row.p_mw / base_mva, "q0": row.q_mvar / base_mva}
        system.add("PQ", {"bus": row.bus, "Vn": kv[row.bus], "vmin": 0.1, "vmax": 2.0} | power)
    for row in net.line.itertuples():
        base_ohm = kv[row.from_bus] ** 2 / base_mva
        pi = {"r": row.r_ohm_per_km / base_ohm, "x": row.x_ohm_per_km / base_ohm}
        pi["b"] = 2e-9 * np.pi * net.f_hz * row.c_nf_per_km * base_ohm
        ends = {"bus1": row.from_bus, "bus2": row.to_bus, "Vn1": kv[row.from_bus], "Vn2": kv[row.to_bus]}
        system.add(
            "Line", {"idx": f"line{row.Index}"} | ends | {name: value * row.length_km for name, value in pi.items()}
        )
    for row in net.trafo.itertuples():
        tap = 1 + np.nan_to_num((row.tap_pos - row.tap_neutral) * row.tap_step_percent / 100)
        hv, lv = row.vn_hv_kv / kv[row.hv_bus], row.vn_lv_kv / kv[row.lv_bus]
        hv, lv = (hv, lv * tap) if row.tap_side == "lv" else (hv * tap, lv)
        scale = lv**2 * base_mva / row.sn_mva / 100
        series = {"r": row.vkr_percent * scale, "x": np.sqrt(row.vk_percent**2 - row.vkr_percent**2) * scale}
        ends = {"bus1": row.hv_bus, "bus2": row.lv_bus, "Vn1": kv[row.hv_bus], "Vn2": kv[row.lv_bus]}
        system.add("Line", {"idx": f"trafo{row.Index}", "trans": 1, "tap": hv / lv} | ends | series)
    for model, table in (("Slack", "ext_grid"), ("PV", "gen")):
        for row in net[table].itertuples():
            place, name = {"bus": row.bus, "Vn": kv[row.bus], "Sn": row.sn_mva}, f"{table}{row.Index}"
            system.add(model, {"idx": name, "v0": row.vm_pu, "p0": getattr(row, "p_mw", 0.0) / base_mva} | place)
            machine = {"M": 2 * row.h_s, "xd1": row.xds_pu, "D": np.nan_to_num(getattr(row, "damping_pu", 0.0))}
            system.add("GENCLS", {"gen": name, "fn": net.f_hz} | place | machine)
    reactance = fault.x_fault_ohm * base_mva / kv[fault.bus] ** 2
    system.add("Fault", {"bus": fault.bus, "tf": START_S, "tc": START_S + fault.clearing_time_s, "xf": reactance})
    system.add("Toggle", {"model": "Line", "dev": "{}{}".format(*fault.trip), "t": START_S + fault.clearing_time_s})
    system.setup()
    system.PFlow.run()
    config = system.TDS.config
    config.tf, config.tstep, config.no_tqdm, config.criteria = START_S + duration_s, step_s, 1, 0
    return system


def andes_angles(system, times):
    """Run the simulation. Returns degrees from the centre of inertia, at these times after the fault."""
    assert system.TDS.run()
    series, inertia = system.dae.ts, system.GENCLS.M.v
    angles = np.degrees(series.x[:, system.GENCLS.delta.a])
    angles -= (angles @ inertia / inertia.sum())[:, None]
    return np.column_stack([np.interp(times, series.t - START_S, column) for column in angles.T])
