"""The columns of MATPOWER's matrices, under its own names, with the value that a missing one stands for."""

from math import inf

REQUIRED = None

# fmt: off
COLUMNS: dict[str, dict[str, float | None]] = {
    "bus": {
        "BUS_I": REQUIRED, "BUS_TYPE": REQUIRED, "PD": REQUIRED, "QD": REQUIRED, "GS": 0, "BS": 0, "BUS_AREA": 1,
        "VM": 1, "VA": 0, "BASE_KV": 0, "ZONE": 1, "VMAX": inf, "VMIN": -inf,
    },
    "gen": {
        "GEN_BUS": REQUIRED, "PG": REQUIRED, "QG": REQUIRED, "QMAX": REQUIRED, "QMIN": REQUIRED, "VG": REQUIRED,
        "MBASE": 0, "GEN_STATUS": 1, "PMAX": inf, "PMIN": -inf, "PC1": 0, "PC2": 0, "QC1MIN": 0, "QC1MAX": 0,
        "QC2MIN": 0, "QC2MAX": 0, "RAMP_AGC": 0, "RAMP_10": 0, "RAMP_30": 0, "RAMP_Q": 0, "APF": 0,
    },
    "branch": {
        "F_BUS": REQUIRED, "T_BUS": REQUIRED, "BR_R": REQUIRED, "BR_X": REQUIRED, "BR_B": 0, "RATE_A": 0,
        "RATE_B": 0, "RATE_C": 0, "TAP": 0, "SHIFT": 0, "BR_STATUS": 1, "ANGMIN": -360, "ANGMAX": 360,
    },
    "dcline": {
        "F_BUS": REQUIRED, "T_BUS": REQUIRED, "BR_STATUS": REQUIRED, "PF": REQUIRED, "PT": 0, "QF": 0, "QT": 0,
        "VF": 1, "VT": 1, "PMIN": 0, "PMAX": inf, "QMINF": -inf, "QMAXF": inf, "QMINT": -inf, "QMAXT": inf,
        "LOSS0": 0, "LOSS1": 0,
    },
}
# fmt: on

PIECEWISE_LINEAR, POLYNOMIAL = 1, 2

# A field of our own, which MATPOWER ignores: 1 for each branch whose RATE_A limits current, as MVA at 1 pu.
CURRENT_LIMITS = "branch_limits_current"


def _numbered(names: list[str], first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names, first)}


_GEN, _BRANCH = list(COLUMNS["gen"]), list(COLUMNS["branch"])

# What each function returns, in the order of its outputs, which is not always that of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered(["PQ", "PV", "REF", "NONE"])
    | _numbered([*COLUMNS["bus"], "LAM_P", "LAM_Q", "MU_VMAX", "MU_VMIN"]),
    "idx_gen": _numbered(_GEN[:10])
    | _numbered(["MU_PMAX", "MU_PMIN", "MU_QMAX", "MU_QMIN"], 22)
    | _numbered(_GEN[10:], 11),
    "idx_brch": _numbered(_BRANCH[:11])
    | _numbered(["PF", "QF", "PT", "QT", "MU_SF", "MU_ST"], 14)
    | _numbered(_BRANCH[11:], 12)
    | _numbered(["MU_ANGMIN", "MU_ANGMAX"], 20),
    "idx_cost": _numbered(["PW_LINEAR", "POLYNOMIAL"]) | _numbered(["MODEL", "STARTUP", "SHUTDOWN", "NCOST", "COST"]),
}


def cost_column(power_type: str, exponent: int) -> str:
    """The column of `poly_cost` for this power of "p" or "q"."""
    unit = "mw" if power_type == "p" else "mvar"
    per = "" if exponent == 0 else f"_per_{unit}{exponent if exponent > 1 else ''}"
    return f"c{power_type}{exponent}_eur{per}"
