"""From a net to a `Grid`. Only the net's tables are read: no private call of pandapower's is used."""

import numpy as np
from pandapower import pandapowerNet

from pp_ext.adapter import validation
from pp_ext.adapter.branches import BranchReader
from pp_ext.adapter.injections import InjectionReader
from pp_ext.adapter.nodes import NodeRegister, tightest_voltage_limits
from pp_ext.adapter.options import Options, read_options
from pp_ext.adapter.tables import Tables
from pp_ext.adapter.transformers import controllable_taps
from pp_ext.kernels.fill import minimum_degree_rank
from pp_ext.physics.grid import Branches, Grid, Injections, Nodes
from pp_ext.physics.topology import Topology


def to_grid(net: pandapowerNet, options: Options | None = None) -> Grid:
    """Validate the net and convert it, warning of load that no slack reaches. The grid shares no array with it."""
    tables = Tables(net)
    options = options or read_options(net)
    validation.check_modelled(tables)
    base_mva, register = _base_mva(tables), NodeRegister(tables)
    branches = BranchReader(tables, register, base_mva, options).read()
    reader = InjectionReader(tables, register, branches, base_mva, options)
    injections = reader.read()

    size = len(register.base_kv)
    rank = minimum_degree_rank(size, *branches["node"].T)
    order = np.argsort(rank)
    nodes = {"base_kv": register.base_kv, "is_bus": np.arange(size) < register.bus_nodes}
    nodes |= tightest_voltage_limits(tables, register)
    branches["node"], injections["node"] = rank[branches["node"]], rank[injections["node"]]
    grid = Grid(
        base_mva=base_mva,
        f_hz=float(net.f_hz),
        bus_index=tables["bus"].index.copy(),
        bus_node=rank[register.of_bus],
        nodes=Nodes(**{name: column[order] for name, column in nodes.items()}),
        branches=Branches(**branches),
        injections=Injections(**injections),
        links=reader.links(injections),
        taps=controllable_taps(tables, first_branch=len(tables["line"])),
        steps=reader.steps(injections),
        topology=Topology.of(size, branches["node"]),
    )
    validation.check_set_points(grid)
    validation.warn_of_unsupplied(grid)
    return grid


def _base_mva(tables: Tables) -> float:
    """A power of ten below the net's turnover, at most 100, so that tolerances suit feeders and ignore `sn_mva`."""
    powered = (tables[name] for name in ("load", "sgen", "gen", "storage"))
    turnover = max(np.abs(table.optional("p_mw", 0.0)[table.in_service]).sum() for table in powered)
    return float(np.clip(10.0 ** np.floor(np.log10(turnover)), 0.01, 100.0)) if turnover > 0 else 1.0
