"""Wheeling trades in pandapower alone, and the reference tables of the transfer studies."""

import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from tests.oracles import reference_runpp


def reference_table(name):
    return pd.read_csv(Path(__file__).parent / "data" / f"{name}.csv", comment="#")


def areas(net, *zones):
    return [net.bus.index[net.bus.zone == zone] for zone in zones]


def trading_net(net, seller, buyer, seller_vm_pu=None):
    """A copy in which the seller is the only slack, and the last load is the buyer's."""
    host, net = reference_runpp(net, enforce_q_lims=True), copy.deepcopy(net)
    for index, unit in net.ext_grid.iterrows():
        limits = unit.reindex(["min_q_mvar", "max_q_mvar"]).astype(float)
        pp.create_gen(net, unit.bus, host.res_ext_grid.p_mw[index], unit.vm_pu, **limits)
    net.ext_grid = net.ext_grid.iloc[:0]
    merged = net.gen.bus == seller
    pp.create_sgen(net, seller, net.gen.p_mw[merged].sum())
    net.gen = net.gen[~merged].drop(columns=["min_p_mw", "max_p_mw"], errors="ignore")
    pp.create_ext_grid(net, seller, seller_vm_pu or host.res_bus.vm_pu[seller])
    pp.create_load(net, buyer, 0.0)
    return net


def set_trade(net, buyer_mw, power_factor):
    net.load.loc[net.load.index[-1], ["p_mw", "q_mvar"]] = buyer_mw, buyer_mw * np.tan(np.arccos(power_factor))
    return net
