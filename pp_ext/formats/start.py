"""Let pandapower start from a case's stored voltages where its own start would lead it astray."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

# A DC power flow sends the power meant for the losses to the slack. On MATPOWER's cases Newton's method recovers from
# the angles that this gives up to 93 degrees off, and from 372 on it diverges or finds another solution.
MAX_DC_ERROR_DEGREE = 120.0


def keep_start_if_needed(net: pandapowerNet, branches: pd.DataFrame) -> None:
    """`branches` are those of the net's `Case`."""
    if "case_vm_pu" not in net.bus or not _dc_start_fails(net, branches[branches.in_service]):
        return
    stored = {"vm_pu": net.bus.case_vm_pu.where(net.bus.case_vm_pu > 0, 1.0), "va_degree": net.bus.case_va_degree}
    net.res_bus = pd.DataFrame(stored).reindex(columns=net.res_bus.columns)
    net.user_pf_options["init"] = "results"


def _dc_start_fails(net: pandapowerNet, branches: pd.DataFrame) -> bool:
    if (branches.x_pu == 0).any():
        return True
    stored = np.deg2rad(net.bus.case_va_degree.to_numpy())
    if not np.ptp(stored):
        return False
    size, position = len(net.bus), net.bus.index.get_indexer
    ends = np.concatenate([position(branches.from_bus), position(branches.to_bus)])
    signs, rows = np.repeat([1.0, -1.0], len(branches)), np.tile(np.arange(len(branches)), 2)
    incidence = coo_array((signs, (rows, ends)), shape=(len(branches), size)).tocsr()
    susceptance = 1 / (branches.x_pu * branches.ratio.replace(0, 1)).to_numpy()

    mismatch = -incidence.T @ (susceptance * (incidence @ stored - np.deg2rad(branches.shift_degree.to_numpy())))
    injections = [("gen", "bus", 1), ("sgen", "bus", 1), ("load", "bus", -1), ("shunt", "bus", -1)]
    for table, bus, sign in [*injections, ("dcline", "from_bus", -1), ("dcline", "to_bus", 1)]:
        running = net[table][net[table].in_service]
        mismatch += sign * np.bincount(position(running[bus]), running.p_mw, size) / net.sn_mva
    # A stiff tie to ground holds each slack, and a slight one keeps buses without a slack from making this singular.
    grounding = np.where(net.bus.index.isin(net.ext_grid.bus), 1e12, 1e-9)
    matrix = incidence.T @ diags_array(susceptance) @ incidence + diags_array(grounding)
    if not np.isfinite(matrix.data).all():
        return False
    try:
        factors = splu(matrix.tocsc())
    except RuntimeError:
        return False
    error_degree = np.rad2deg(np.abs(factors.solve(mismatch)))
    is_supplied = factors.solve(grounding * (grounding > 1)) > 0.5
    return bool((error_degree[is_supplied] > MAX_DC_ERROR_DEGREE).any())
