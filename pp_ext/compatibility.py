"""Whether the installed pandapower is one that pp_ext can work with."""

import inspect
import re
from functools import cache

OLDEST, NEXT_MAJOR = (3, 2), 4  # as in setup.cfg

# What pp_ext takes from pandapower. The parameters stand for the columns that they fill: were such a column renamed,
# pp_ext would read it as empty, and answer wrongly without a word.
_NEEDED = {
    "pandapowerNet": "",
    "auxiliary.ppException": "",
    "auxiliary.LoadflowNotConverged": "",
    "auxiliary.OPFNotConverged": "",
    "topology.unsupplied_buses": "",
    "create_empty_network": "",
    "to_json": "",
    "from_json_string": "convert",
    "create_bus": "vn_kv min_vm_pu max_vm_pu",
    "create_load": "scaling controllable const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent",
    "create_gen": "slack slack_weight min_p_mw max_p_mw min_q_mvar max_q_mvar",
    "create_shunt": "step max_step step_dependency_table",
    "create_switch": "closed z_ohm",
    "create_line_from_parameters": "c_nf_per_km g_us_per_km max_i_ka df parallel max_loading_percent",
    "create_transformer_from_parameters": "shift_degree tap_pos tap_changer_type tap_dependency_table",
    "create_poly_cost": "cp0_eur cp1_eur_per_mw cp2_eur_per_mw2",
}


@cache
def require_supported_pandapower() -> None:
    """Raise an `ImportError` that says what to install."""
    wanted = f"pandapower>={'.'.join(map(str, OLDEST))},<{NEXT_MAJOR}"
    try:
        import pandapower
    except ImportError as error:
        raise ImportError(f'pandapower cannot be imported ({error}); run: pip install -U "{wanted}"') from error
    version = getattr(pandapower, "__version__", "of unknown version")
    if not OLDEST <= tuple(map(int, re.findall(r"\d+", version)[:3])) < (NEXT_MAJOR,):
        raise ImportError(f'pp_ext does not work with pandapower {version}; run: pip install "{wanted}"')
    for name, columns in _NEEDED.items():
        module, _, member = name.rpartition(".")
        found = getattr(getattr(pandapower, module, None) if module else pandapower, member, None)
        parameters = inspect.signature(found).parameters if found and columns else ()
        missing = [f"{name}({column}=...)" for column in columns.split() if column not in parameters]
        if found is None or missing:
            raise ImportError(
                f"pandapower {version} has no {name if found is None else missing[0]}, on which pp_ext relies; "
                "install a newer pp_ext, or an older pandapower"
            )
