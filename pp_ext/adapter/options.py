"""pandapower's options that change the model, from a call's keywords and from `net.user_pf_options`."""

import math
from dataclasses import dataclass, fields
from typing import Any

from pandapower import pandapowerNet

from pp_ext.arguments import require_between, require_choice
from pp_ext.errors import InvalidArgument

# These choose how pandapower finds the answer, and not which answer it is.
_SOLVER_OPTIONS = {
    *("algorithm", "max_iteration", "tolerance_mva", "numba", "lightsim2grid", "check_connectivity", "recycle"),
    *("suppress_warnings", "delta", "use_umfpack", "permc_spec", "init_vm_pu", "init_va_degree"),
}
_NOT_MODELLED = ("tdpf", "run_control")
_CHOICES = {
    "trafo_model": ("t", "pi"),
    "trafo_loading": ("current", "power"),
    "trafo3w_losses": ("hv", "mv", "lv", "star"),
    "calculate_voltage_angles": (True, False, "auto"),
}


@dataclass(frozen=True)
class Options:
    calculate_voltage_angles: bool = True
    trafo_model: str = "t"
    trafo_loading: str = "current"
    trafo3w_losses: str = "hv"
    switch_rx_ratio: float = 2.0
    voltage_depend_loads: bool = True
    consider_line_temperature: bool = False
    neglect_open_switch_branches: bool = False
    enforce_p_lims: bool = False
    enforce_q_lims: bool = False
    distributed_slack: bool = False


def read_options(net: pandapowerNet, **given: Any) -> Options:
    """A keyword that is not None overrides the net's stored option."""
    known = {field.name for field in fields(Options)}
    for name in given.keys() - known - _SOLVER_OPTIONS - set(_NOT_MODELLED):
        if not name.startswith(("PDIPM_", "OPF_VIOLATION", "SCPDIPM_")):
            raise InvalidArgument(f"unknown option {name!r}")
    stored = getattr(net, "user_pf_options", None) or {}
    chosen = stored | {name: value for name, value in given.items() if value is not None}
    for name in _NOT_MODELLED:
        if chosen.get(name):
            raise InvalidArgument(f"pandapower's option {name} is not modelled")
    for name, choices in _CHOICES.items():
        if name in chosen:
            require_choice(name, chosen[name], choices)
    for name in (field.name for field in fields(Options) if field.type is bool and field.name not in _CHOICES):
        if chosen.get(name):  # the text "False" would count as true
            require_choice(name, chosen[name], (True, False))
    if "switch_rx_ratio" in chosen:
        require_between("switch_rx_ratio", chosen["switch_rx_ratio"], 0, math.inf)
    if chosen.get("calculate_voltage_angles") == "auto":
        meshed = set(net.line.from_bus) & set(net.line.to_bus)
        chosen["calculate_voltage_angles"] = bool(meshed & set(net.bus.index[net.bus.vn_kv > 70]))
    return Options(**{name: value for name, value in chosen.items() if name in known})
