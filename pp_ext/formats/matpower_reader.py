"""Read a MATPOWER case as the same power flow and the same OPF."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.arguments import require_positive
from pp_ext.errors import InvalidFile
from pp_ext.formats import mat_file, matlab_interpreter
from pp_ext.formats.case import PQ, PV, Case, rows_with_power
from pp_ext.formats.checks import area_numbers, bus_index, known_buses
from pp_ext.formats.files import FilePath, Origin, as_path, decode, read_bytes, warn
from pp_ext.formats.matpower_columns import COLUMNS, CURRENT_LIMITS, PIECEWISE_LINEAR, POLYNOMIAL, REQUIRED, cost_column
from pp_ext.formats.net_builder import build_net

MAX_COST_DEGREE = 20

_UNLIMITED_MW = 1e6
_LIMITS = {"VMAX", "VMIN", "QMAX", "QMIN", "PMAX", "PMIN", "RATE_A", "RATE_B", "RATE_C", "ANGMIN", "ANGMAX"}
_LIMITS |= {"QMINF", "QMAXF", "QMINT", "QMAXT"}
_MAY_BE_NAN = {"MBASE", "PT", "QF", "QT", *list(COLUMNS["gen"])[10:]}
_VERSION_1_OUTPUTS = {
    4: ["baseMVA", "bus", "gen", "branch"],
    6: ["baseMVA", "bus", "gen", "branch", "areas", "gencost"],
}
_VERSION_1_WIDTHS = {"gen": 10, "branch": 11}  # Results follow, where version 2 has more data.
_SET_POINTS = {"bus": "vm_pu", "from_bus": "vm_from_pu", "to_bus": "vm_to_pu"}
_READ = {"version", "baseMVA", "gencost", "dclinecost", "bus_name", "gen_name", "branch_name", "gentype", "genfuel"}
_WITHOUT_EFFECT = {"areas", "order", "et", "success", "iterations", "f", "x", "mu", "var", "nle", "nli", "lin", "qdc"}
_WITHOUT_EFFECT |= {"raw", "om", "cost", "internal"}
_NOT_MODELLED = {"bus3p": "three-phase buses", "convdc": "a DC grid", "dcconv": "a DC grid", "switch": "switches"}


def read_matpower(path: FilePath, *, f_hz: float = 60.0, encoding: str | None = None) -> pandapowerNet:
    """Read a MATPOWER case from an `.m` or `.mat` file. The file's statements are interpreted, never executed.

    Buses keep their numbers as indices, and lines and transformers their row numbers, counted from 1. The format has
    no frequency, so `f_hz` gives it. `encoding` names the code page of a file that is not Unicode. A file that
    cannot be used raises `InvalidFile`, with its line and the cause.

    >>> import tempfile, pathlib
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tiny.m")
    ...     _ = path.write_text('''mpc.baseMVA = 100;
    ...         mpc.bus = [1 3 0 0; 2 1 50/2 10];
    ...         mpc.gen = [1 0 0 90 -90 1.02];
    ...         mpc.branch = [1 2 0.01 0.1];''')
    ...     read_matpower(path).load.p_mw.tolist()
    [25.0]
    """
    require_positive("f_hz", f_hz)
    source = _load(as_path(path), encoding)
    with np.errstate(all="ignore"):
        net = build_net(_case(source, f_hz))
    if net.ext_grid.empty:
        raise source.error("gen", "has no unit in service at a reference or voltage-controlled bus")
    return net


@dataclass
class _Source:
    """The fields of a case, and where they stand in the file."""

    path: Path
    name: str
    fields: dict[str, Any]
    lines: dict[str, int | None] = field(default_factory=dict)
    row_lines: dict[str, list[int]] = field(default_factory=dict)
    last_line: int | None = None

    def error(self, name: str, cause: str) -> InvalidFile:
        return InvalidFile(f"mpc.{name} {cause}", self.path, self.lines.get(name) or self.last_line)

    def matrix(self, name: str, required: bool = False) -> tuple[np.ndarray, Origin]:
        if required and name not in self.fields:
            raise self.error(name, "is missing: the file is truncated, or is no MATPOWER case")
        matrix = self.fields.get(name, np.zeros((0, 0)))
        if not isinstance(matrix, np.ndarray):
            raise self.error(name, "is not a matrix of numbers")
        matrix = matrix.astype(float) if matrix.size else np.zeros((0, 0))
        lines = self.row_lines.get(name, [])
        fallback = [self.lines.get(name) or self.last_line] * len(matrix)
        return matrix, Origin(self.path, f"mpc.{name}", lines if len(lines) == len(matrix) else fallback)

    def table(self, name: str) -> tuple[pd.DataFrame, Origin]:
        """A matrix with named columns and rows numbered from 1."""
        matrix, origin = self.matrix(name, required=name != "dcline")
        if self.version() == "1":
            matrix = matrix[:, : _VERSION_1_WIDTHS.get(name)]
        columns = {}
        for position, (column, default) in enumerate(COLUMNS[name].items()):
            if position < matrix.shape[1]:
                values = matrix[:, position]
                if column not in _MAY_BE_NAN:
                    bad = np.isnan(values) if column in _LIMITS else ~np.isfinite(values)
                    origin.refuse(bad, f"{column} (column {position + 1}) is {{}}", values)
            elif default is REQUIRED and len(matrix):
                raise origin.error(0, f"there are only {position} columns, so {column} is missing")
            else:
                values = np.full(len(matrix), default, float)
            columns[column] = values
        return pd.DataFrame(columns, index=pd.RangeIndex(1, len(matrix) + 1)), origin

    def version(self) -> str:
        version = self.fields.get("version", "2" if self.matrix("branch")[0].shape[1] not in (15, 17) else "1")
        if "version" not in self.fields and self.matrix("gen")[0].shape[1] >= len(COLUMNS["gen"]):
            return "2"
        if isinstance(version, np.ndarray) and version.size == 1:
            version = f"{version.item():g}"
        if not isinstance(version, str) or version not in ("1", "2"):
            raise self.error("version", "must be '1' or '2'")
        return version

    def texts(self, count: int, **columns: str) -> dict[str, list[str]]:
        """The cell arrays of text that the case has, by the column that each fills."""
        found = {}
        for column, name in columns.items():
            cells = self.fields.get(name)
            if isinstance(cells, list) and len(cells) == count and all(isinstance(cell, str) for cell in cells):
                found[column] = [cell.strip() for cell in cells]
            elif cells is not None and len(cells):
                warn(self.path, f"mpc.{name} is left out, because it does not hold one text for each of {count} rows")
        return found


def _load(path: Path, encoding: str | None) -> _Source:
    content = read_bytes(path)
    if path.suffix.lower() == ".mat" or content.startswith(b"MATLAB "):
        variables = mat_file.load(path, content)
        case = variables.get(_struct_name(variables))
        return _Source(path, path.stem, case if isinstance(case, dict) else variables)
    file = decode(path, content, encoding)
    workspace = matlab_interpreter.run(file)
    variables, outputs = workspace.variables, workspace.outputs
    struct = outputs[0] if len(outputs) == 1 else _struct_name(variables)
    if isinstance(variables.get(struct), dict):
        fields, names = variables[struct], {name: f"{struct}.{name}" for name in variables[struct]}
    else:
        standard = _VERSION_1_OUTPUTS.get(len(outputs), _VERSION_1_OUTPUTS[6])
        given = outputs if len(outputs) in _VERSION_1_OUTPUTS else standard
        names = {name: output for name, output in zip(standard, given, strict=True) if output in variables}
        fields = {name: variables[output] for name, output in names.items()}
    cells = [cell for value in fields.values() if isinstance(value, list) for cell in value]
    file.warn_of_guessed_names([cell for cell in cells if isinstance(cell, str)])
    return _Source(
        path,
        workspace.function_name or path.stem,
        fields,
        {name: workspace.lines.get(dotted) for name, dotted in names.items()},
        {name: workspace.row_lines.get(dotted, []) for name, dotted in names.items()},
        file.line_at(len(file.text)),
    )


def _struct_name(variables: dict[str, Any]) -> str:
    """The name of the only struct that looks like a case, or else the usual one."""
    cases = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    return cases[0] if len(cases) == 1 else "mpc"


def _case(source: _Source, f_hz: float) -> Case:
    base_mva = source.matrix("baseMVA", required=True)[0]
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise source.error("baseMVA", "must be one positive number")
    _report_other_fields(source)
    bus, origin = source.table("bus")
    if bus.empty:
        raise source.error("bus", "is empty")
    bus.index = bus_index(origin, bus.BUS_I, bus.BUS_TYPE)
    origin.refuse(bus.BASE_KV < 0, "BASE_KV is {}", bus.BASE_KV)
    buses = pd.DataFrame(
        {
            "kind": bus.BUS_TYPE,
            "vn_kv": bus.BASE_KV,
            "zone": area_numbers(origin, bus.BUS_AREA),
            "min_vm_pu": _limit(bus.VMIN),
            "max_vm_pu": _limit(bus.VMAX),
            "loss_zone": bus.ZONE,
            "case_vm_pu": bus.VM,
            "case_va_degree": bus.VA,
        }
        | source.texts(len(bus), name="bus_name")
    )
    units, branches, dclines = _units(source, bus.index), _branches(source, bus.index), _dclines(source, bus.index)
    _hold_terminal_voltages(buses, units, dclines)
    unit_costs, dcline_costs = (
        _costs(source, "gencost", "unit", len(units)),
        _costs(source, "dclinecost", "dcline", len(dclines)),
    )
    return Case(
        name=source.name,
        base_mva=base_mva.item(),
        f_hz=f_hz,
        buses=buses,
        branches=branches,
        units=units,
        loads=rows_with_power(bus.PD, bus.QD),
        shunts=rows_with_power(bus.GS, -bus.BS),
        dclines=dclines,
        poly_cost=pd.DataFrame(unit_costs[0] + dcline_costs[0]).fillna(0.0),
        pwl_cost=pd.DataFrame(unit_costs[1] + dcline_costs[1]),
    )


def _report_other_fields(source: _Source) -> None:
    known = _READ | _WITHOUT_EFFECT | {*COLUMNS, CURRENT_LIMITS}
    others = [name for name, value in source.fields.items() if name not in known and not isinstance(value, str)]
    others = [name for name in others if source.fields[name] is None or len(source.fields[name])]
    for name in others:
        if name in _NOT_MODELLED:
            raise source.error(name, f"holds {_NOT_MODELLED[name]}, which cannot be read")
    if others:
        warn(source.path, "left out: " + ", ".join(f"mpc.{name}" for name in others))


def _limit(values: pd.Series) -> pd.Series:
    return values.where(np.isfinite(values))


def _positive(values: pd.Series) -> pd.Series:
    return _limit(values).where(values > 0)


def _units(source: _Source, buses: pd.Index) -> pd.DataFrame:
    gen, origin = source.table("gen")
    if gen.empty:
        raise source.error("gen", "is empty")
    units = pd.DataFrame(
        {
            "bus": known_buses(origin, gen.GEN_BUS, buses),
            "p_mw": gen.PG,
            "q_mvar": gen.QG,
            "vm_pu": gen.VG,
            "in_service": gen.GEN_STATUS > 0,
            "sn_mva": _positive(gen.MBASE),
            "min_p_mw": _limit(gen.PMIN),
            "max_p_mw": _limit(gen.PMAX),
            "min_q_mvar": _limit(gen.QMIN),
            "max_q_mvar": _limit(gen.QMAX),
            "case_row": gen.index.astype(float),
        }
        | source.texts(len(gen), name="gen_name", type="gentype", fuel="genfuel")
    )
    # With two non-zero Q limits MATPOWER defines no power factor, and the row is an ordinary unit.
    is_load = (gen.PMIN < 0) & (gen.PMAX == 0) & ((gen.QMIN == 0) | (gen.QMAX == 0))
    q_per_p = _limit((gen.QMIN + gen.QMAX) / gen.PMIN + 0.0).where(is_load)
    if q_per_p.notna().any():
        units["q_per_p"] = q_per_p
    sloped = (gen.PC1 != gen.PC2) & gen.PC1.notna() & ((gen.QC1MIN != gen.QC2MIN) | (gen.QC1MAX != gen.QC2MAX))
    if sloped.any():
        warn(source.path, f"left out: the sloped PQ capability curves of {sloped.sum()} units; their box limits hold")
    return units


def _branches(source: _Source, buses: pd.Index) -> pd.DataFrame:
    branch, origin = source.table("branch")
    origin.refuse(branch.TAP < 0, "the tap ratio {} is negative", branch.TAP)
    limits_current = source.matrix(CURRENT_LIMITS)[0].ravel() != 0
    if len(limits_current) not in (0, len(branch)):
        raise source.error(CURRENT_LIMITS, f"has {len(limits_current)} entries for {len(branch)} branches")
    # A zero is a limit, unless both are zero.
    limited = (branch.ANGMIN != 0) | (branch.ANGMAX != 0)
    return pd.DataFrame(
        {
            "from_bus": known_buses(origin, branch.F_BUS, buses),
            "to_bus": known_buses(origin, branch.T_BUS, buses),
            "r_pu": branch.BR_R,
            "x_pu": branch.BR_X,
            "b_pu": branch.BR_B,
            "ratio": branch.TAP,
            "shift_degree": branch.SHIFT,
            "in_service": branch.BR_STATUS != 0,
            "rating_mva": _positive(branch.RATE_A),
            "limits_current": limits_current if len(limits_current) else False,
            "rate_b_mva": _positive(branch.RATE_B),
            "rate_c_mva": _positive(branch.RATE_C),
            "min_angle_diff_degree": _limit(branch.ANGMIN).where(limited & (branch.ANGMIN > -360)),
            "max_angle_diff_degree": _limit(branch.ANGMAX).where(limited & (branch.ANGMAX < 360)),
        }
        | source.texts(len(branch), name="branch_name")
    )


def _dclines(source: _Source, buses: pd.Index) -> pd.DataFrame:
    link, origin = source.table("dcline")
    origin.refuse(link.LOSS1 >= 1, "LOSS1 is {}, so that nothing would arrive", link.LOSS1)
    dclines = pd.DataFrame(
        {
            "from_bus": known_buses(origin, link.F_BUS, buses),
            "to_bus": known_buses(origin, link.T_BUS, buses),
            "in_service": link.BR_STATUS > 0,
            # At exactly 0 MW pandapower would draw the fixed loss at the from end, and MATPOWER does at the to end.
            "p_mw": link.PF.mask((link.PF == 0) & (link.LOSS0 != 0), 1e-12),
            "loss_mw": link.LOSS0,
            "loss_percent": 100 * link.LOSS1,
            "vm_from_pu": link.VF,
            "vm_to_pu": link.VT,
            # An empty minimum would mean 0 for a DC line.
            "min_p_mw": link.PMIN.clip(-_UNLIMITED_MW, _UNLIMITED_MW),
            "max_p_mw": _limit(link.PMAX),
            "min_q_from_mvar": _limit(link.QMINF),
            "max_q_from_mvar": _limit(link.QMAXF),
            "min_q_to_mvar": _limit(link.QMINT),
            "max_q_to_mvar": _limit(link.QMAXT),
        }
    )
    # MATPOWER keeps PT = PF - LOSS0 - LOSS1 PF in both directions; pandapower counts from the end that sends.
    reverse = (link.PF < 0) & ((link.LOSS0 != 0) | (link.LOSS1 != 0))
    if reverse.any():
        passed = 1 - link.LOSS1
        for column in ("p_mw", "min_p_mw"):
            dclines.loc[reverse, column] = dclines[column] * passed - link.LOSS0
        dclines.loc[reverse, "loss_mw"] = link.LOSS0 / passed
        dclines.loc[reverse, "loss_percent"] = 100 * (1 - 1 / passed)
        warn(source.path, f"the losses of {reverse.sum()} DC lines that run backwards hold for that direction only")
    return dclines.reset_index(drop=True)


def _hold_terminal_voltages(buses: pd.DataFrame, units: pd.DataFrame, dclines: pd.DataFrame) -> None:
    """A DC line's terminals control their buses' voltages, and their set-points overrule those of units.

    A line that carries nothing leaves the units' set-points alone, as MATPOWER does unless DC lines are toggled on.
    """
    running = dclines[dclines.in_service]
    busy = running[running.p_mw != 0]
    beside = units[units.in_service & (units.bus.isin(running.from_bus) | units.bus.isin(running.to_bus))]
    set_points: dict[int, float] = {}
    for holders in (running, beside, busy):
        for bus, column in _SET_POINTS.items():
            if bus in holders:
                set_points.update(zip(holders[bus], holders[column], strict=True))
    if not set_points:
        return
    buses.loc[buses.index.isin(set_points) & (buses.kind == PQ), "kind"] = PV
    for bus, column in _SET_POINTS.items():
        table = units if bus in units else dclines
        table[column] = table[bus].map(set_points).fillna(table[column])


def _costs(source: _Source, name: str, et: str, count: int) -> tuple[list[dict], list[dict]]:
    """Rows for `poly_cost` and `pwl_cost`. A second block of rows in `gencost` prices reactive power."""
    matrix, origin = source.matrix(name)
    if len(matrix) not in ((0, count, 2 * count) if et == "unit" else (0, count)):
        raise source.error(name, f"has {len(matrix)} rows for {count} rows of mpc.{name.removesuffix('cost')}")
    if len(matrix) and matrix.shape[1] < 4:
        raise origin.error(0, f"there are only {matrix.shape[1]} columns, so NCOST is missing")
    polynomials: dict[int, dict] = {}
    curves = []
    for row, (model, _, _, terms, *numbers) in enumerate(matrix.tolist()):
        power_type = "p" if row < count else "q"
        owner = {"et": et, "element": row % count + (et == "unit")}
        if model not in (PIECEWISE_LINEAR, POLYNOMIAL):
            raise origin.error(row, f"the cost model {model:g} is not 1 or 2")
        needed = terms * (2 if model == PIECEWISE_LINEAR else 1)
        if not (0 <= needed <= len(numbers) and terms.is_integer()):
            raise origin.error(row, f"NCOST is {terms:g}, but {len(numbers)} numbers follow")
        numbers = numbers[: int(needed)]
        if not np.isfinite(numbers).all():
            raise origin.error(row, "a cost is not finite")
        if model == PIECEWISE_LINEAR:
            curves.append(owner | {"power_type": power_type} | _curve(origin, row, numbers[::2], numbers[1::2]))
        elif terms > MAX_COST_DEGREE + 1:
            raise origin.error(row, f"the polynomial's degree is above the limit of {MAX_COST_DEGREE}")
        else:
            coefficients = {cost_column(power_type, power): c for power, c in enumerate(reversed(numbers)) if c}
            polynomials.setdefault(row % count, owner).update(coefficients)
    return list(polynomials.values()), curves


def _curve(origin: Origin, row: int, power: list[float], cost: list[float]) -> dict[str, Any]:
    if len(power) < 2 or not (np.diff(power) > 0).all():
        raise origin.error(row, "a piecewise cost needs two or more points, in order of rising power")
    slopes = (np.diff(cost) / np.diff(power)).tolist()
    points = [list(segment) for segment in zip(power[:-1], power[1:], slopes, strict=True)]
    return {"points": points, "offset_eur": cost[0] - slopes[0] * power[0]}
