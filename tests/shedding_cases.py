"""The load-shedding cases of Charoenphan (2009), and the checks that several test files share.

data/least_shedding.csv has the published totals, and the least totals that SLSQP finds on an exact power flow with the
current limited at both ends.
"""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import pp_ext as px
from tests.random_nets import add_line, empty_net

CASES = pd.read_csv(Path(__file__).parent / "data" / "least_shedding.csv", index_col="table")


@cache
def _bundled(name):
    return getattr(px.networks, name)()


def published_case(table):
    """The net, with the case's limits in its own tables, the outage, and the PQVSI limit."""
    case = CASES.loc[table]
    net = copy.deepcopy(_bundled(case.network))
    net.load[["p_mw", "q_mvar"]] *= case.load_scale
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = case.min_vm_pu, case.max_vm_pu
    if case.max_current_pu != "rate_a":  # every branch of the 118-bus grid is rated 99 pu
        percent = np.nan if case.max_current_pu == "none" else 100 * float(case.max_current_pu) / 99
        net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = percent
    unlimited = ["min_p_mw", "max_p_mw"] + ["min_q_mvar", "max_q_mvar"] * (case.gen_q_limits == "no")
    net.gen[unlimited] = net.ext_grid[unlimited] = np.nan
    outage = ("line" if case.outage_branch in net.line.index else "trafo", int(case.outage_branch))
    return net, outage, px.Limits(max_pqvsi=case.max_pqvsi)


def two_buses(r_pu, x_pu, b_pu, vm_pu, p_pu, q_pu, circuits=1):
    """A source, `circuits` equal lines and a load, on 100 MVA and 100 kV."""
    net = empty_net(100.0)
    pp.create_buses(net, 2, 100.0)
    pp.create_ext_grid(net, 0, vm_pu)
    per_km = {
        "r_ohm_per_km": 100 * r_pu,
        "x_ohm_per_km": 100 * x_pu,
        "c_nf_per_km": b_pu * 1e7 / (2 * np.pi * net.f_hz),
    }
    for _ in range(circuits):
        add_line(net, 0, 1, 1.0, **per_km)
    pp.create_load(net, 1, 100 * p_pu, 100 * q_pu)
    return net


def line_pqvsi(net):
    """The index of each line of a net that pandapower has solved, from the line's own pi circuit."""
    line, result = net.line, net.res_line
    impedance = (line.r_ohm_per_km + 1j * line.x_ohm_per_km) * line.length_km / line.parallel
    a = 1 + impedance * 1j * np.pi * net.f_hz * 1e-9 * line.c_nf_per_km * line.length_km * line.parallel
    forward = result.p_from_mw > result.p_to_mw
    power = np.where(forward, result.p_to_mw + 1j * result.q_to_mvar, result.p_from_mw + 1j * result.q_from_mvar)
    sending_kv = np.where(forward, result.vm_from_pu, result.vm_to_pu) * net.bus.vn_kv[line.from_bus].to_numpy()
    nose = (a * np.conj(impedance)).to_numpy()
    index = 2 * (nose.imag * power.imag - nose.real * power.real + np.abs(nose * power)) / sending_kv**2
    return pd.Series(index, line.index)[line.in_service]


def zip_truth(net, outage, seed):
    """Random ZIP loads that draw the net's own powers after the outage, and the net with ZP loads fitted to them."""
    rng, truth = np.random.default_rng(seed), copy.deepcopy(net)
    vm = _readings(net, outage).vm_pu
    for part, name in (("p", "p_mw"), ("q", "q_mvar")):
        shares = rng.random((3, len(vm)))
        z, i, p = shares / shares.sum(axis=0)
        truth.load[name] /= z * vm**2 + i * vm + p
        truth.load[f"const_z_{part}_percent"], truth.load[f"const_i_{part}_percent"] = 100 * z, 100 * i
    fitted, columns = copy.deepcopy(net), px.fit_zp(_readings(truth, None), _readings(truth, outage))
    fitted.load[columns.columns] = columns
    return truth, fitted


def shed_from(truth, outage, plan):
    """The true net after the outage and a plan that was made on another model of its loads."""
    net = copy.deepcopy(truth)
    net[outage[0]].loc[outage[1], "in_service"] = False
    net.load["scaling"] *= 1 - plan.loads.shed_percent / 100
    return net


def _readings(net, outage):
    net = copy.deepcopy(net)
    if outage is not None:
        net[outage[0]].loc[outage[1], "in_service"] = False
    px.runpp(net)
    return net.res_load.assign(vm_pu=net.res_bus.vm_pu[net.load.bus].to_numpy())
