"""Do the machines stay in step after a fault, and how long may it last?"""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.convert import to_grid
from pp_ext.adapter.elements import OutageLike, find_node, find_outage, is_element
from pp_ext.adapter.labels import element_index, name_elements
from pp_ext.adapter.machines import read_machines
from pp_ext.adapter.options import read_options
from pp_ext.arguments import require_positive
from pp_ext.errors import InvalidArgument
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import Check, holds
from pp_ext.physics.state import State
from pp_ext.physics.swing import Disturbance, Machines, Swing, time_grid
from pp_ext.studies.limits import Limits, checked_limits
from pp_ext.studies.powerflow import power_flow, solved
from pp_ext.studies.result import Result
from pp_ext.studies.workers import Workers

_MOST_STEPS = 1_000_000
_SCAN_S = 0.01  # stability can return at a longer clearing time, so the first loss of it is found by a scan
_RESOLUTION_S = 1e-4


@dataclass(frozen=True)
class Fault:
    """A three-phase fault at `bus` from time 0. At `clearing_time_s` it ends, and the branches in `trip` open for good.

    >>> import pp_ext as px
    >>> print(px.Fault(bus=22, clearing_time_s=0.1, trip=("line", 27)))
    fault at bus 22 for 0.1 s, tripping line 27
    """

    bus: int
    clearing_time_s: float
    trip: OutageLike | None = None
    _: KW_ONLY
    r_fault_ohm: float = 0.0
    x_fault_ohm: float = 0.0

    def __str__(self) -> str:
        tripped: Any = [self.trip] if is_element(self.trip) else self.trip or []
        opened = f", tripping {name_elements(tripped)}" if tripped else ""
        return f"fault at bus {self.bus} for {self.clearing_time_s:g} s{opened}"


@dataclass(frozen=True, repr=False, eq=False)
class SwingResult(Result):
    """`angle_degree` has a row per time and a column per machine, measured from the centre of inertia."""

    fault: Fault
    angle_degree: pd.DataFrame
    limit_degree: float

    @property
    def max_angle_degree(self) -> float:
        return float(np.abs(self.angle_degree.to_numpy()).max())

    @property
    def within_limit(self) -> bool:
        return _is_within(self.max_angle_degree, self.limit_degree)

    @property
    def pole_slip(self) -> bool:
        """Whether a machine passed 180 degrees within the simulated time."""
        return not self.max_angle_degree <= 180

    @property
    def stable(self) -> bool:
        """Within the limit, and no pole slip."""
        return self.within_limit and not self.pole_slip

    def plot(self, ax: Any = None) -> Any:
        """The swing curves with their limit."""
        return self._draw("swing.plot_swing", ax)

    def _summary(self) -> tuple[str, dict[str, pd.DataFrame]]:
        size = self.angle_degree.abs()
        peaks = pd.DataFrame({"max_angle_degree": size.max(), "time_s": size.idxmax()})
        text = (
            f"{str(self.fault).capitalize()}: the largest angle in {size.index[-1]:g} s is "
            f"{self.max_angle_degree:.1f} degrees, "
            f"{'within' if self.within_limit else 'beyond'} the limit of {self.limit_degree:g}. "
            f"{'A machine slips a pole' if self.pole_slip else 'No machine slips a pole'}."
        )
        return text, {"Machines": peaks.sort_values("max_angle_degree", ascending=False)}


def simulate_fault(
    net: pandapowerNet, fault: Fault, *, duration_s: float = 2.0, step_s: float = 0.01, limits: Limits | None = None
) -> SwingResult:
    """Simulate the fault from the power flow of the net's set-points, with classical machines.

    >>> import pp_ext as px
    >>> swing = px.simulate_fault(px.networks.wscc9(), px.Fault(bus=9, clearing_time_s=0.1, trip=("line", 3)))
    >>> swing.stable
    True
    """
    study, (located,) = _prepare(net, [fault], limits, duration_s, step_s)
    return study.result(fault, study.swing(located))


def critical_clearing_time(
    net: pandapowerNet, fault: Fault, *, limits: Limits | None = None, duration_s: float = 2.0, step_s: float = 0.01
) -> float:
    """The clearing time, in seconds, up to which the fault stays stable. The fault's own time is ignored.

    It is 0 if the trip alone is too much, and infinite if the fault may last the whole duration.

    >>> import pp_ext as px
    >>> round(px.critical_clearing_time(px.networks.wscc9(), px.Fault(9, 0.1, ("line", 3))), 2)
    0.21
    """
    instant = replace(fault, clearing_time_s=0.0) if isinstance(fault, Fault) else fault
    study, (located,) = _prepare(net, [instant], limits, duration_s, step_s)
    return study.critical_time(study.swing(located))


def screen_faults(
    net: pandapowerNet,
    faults: Iterable[Fault],
    *,
    limits: Limits | None = None,
    cct: bool = False,
    duration_s: float = 2.0,
    step_s: float = 0.01,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """A row per fault, in their order, with the fields of `simulate_fault` and, if `cct`, the critical time `cct_s`.

    >>> import pp_ext as px
    >>> faults = [px.Fault(9, seconds, ("line", 3)) for seconds in (0.1, 0.3)]
    >>> px.screen_faults(px.networks.wscc9(), faults).stable.tolist()
    [True, False]
    """
    workers, faults = Workers(n_jobs, executor, progress), listed_faults(faults)
    study, located = _prepare(net, faults, limits, duration_s, step_s)
    rows = workers.map(partial(_screen, study, cct), located, 4 if cct else 32, "fault")
    peak, critical = np.array(rows).reshape(-1, 2).T
    within, slips = np.array([_is_within(angle, study.limit_degree) for angle in peak], dtype=bool), ~(peak <= 180)
    table = {name: [getattr(fault, name) for fault in faults] for name in ("bus", "clearing_time_s", "trip")}
    found = {"max_angle_degree": peak, "within_limit": within, "pole_slip": slips, "stable": within & ~slips}
    return pd.DataFrame(table | found | ({"cct_s": critical} if cct else {})).rename_axis("fault")


def _prepare(
    net: pandapowerNet, faults: list[Fault], limits: Limits | None, duration_s: float, step_s: float
) -> tuple["FaultStudy", list[Disturbance]]:
    check_times(duration_s, step_s)
    options, limit = read_options(net), checked_limits(limits).max_rotor_angle_degree
    grid = to_grid(net, options)
    machines = read_machines(net, grid)
    located = [locate_fault(grid, machines, fault, duration_s) for fault in faults]
    return FaultStudy(solved(net, power_flow(net, grid, options)), machines, duration_s, step_s, limit), located


def _screen(study: "FaultStudy", cct: bool, fault: Disturbance) -> tuple[float, float]:
    swing = study.swing(fault)
    return np.degrees(np.abs(swing.angle).max()), study.critical_time(swing) if cct else np.nan


def _is_within(angle_degree: float, limit_degree: float) -> bool:
    return holds([Check("max_rotor_angle", np.zeros(1), *np.radians([[angle_degree], [limit_degree]]))])


def listed_faults(faults: Any) -> list[Fault]:
    return list(faults) if isinstance(faults, Iterable) and not isinstance(faults, str) else [faults]


def check_times(duration_s: float, step_s: float) -> None:
    require_positive("duration_s", duration_s)
    require_positive("step_s", step_s)
    if duration_s / step_s > _MOST_STEPS:
        raise InvalidArgument(f"duration_s / step_s is over {_MOST_STEPS:,} steps")


def locate_fault(grid: Grid, machines: Machines, fault: Fault, duration_s: float) -> Disturbance:
    if not isinstance(fault, Fault):
        raise InvalidArgument(f"a fault must be a pp_ext.Fault, and not {fault!r}")
    node = find_node(grid, fault.bus, "faulted bus")
    for column, most in (("clearing_time_s", duration_s), ("r_fault_ohm", 1e12), ("x_fault_ohm", 1e12)):
        value = getattr(fault, column)
        if not isinstance(value, Real) or not 0 <= float(value) <= most:
            bound = f"the duration of {most:g} s" if column == "clearing_time_s" else f"{most:g}"
            raise InvalidArgument(f"{value!r} must lie between 0 and {bound}", "fault", column, fault.bus)
    trip = find_outage(grid, [] if fault.trip is None else fault.trip)
    if len(trip.injections):
        raise InvalidArgument(f"only branches can trip, and not {trip}", "fault", "trip", fault.bus)
    impedance = complex(fault.r_fault_ohm, fault.x_fault_ohm) * grid.base_mva / grid.nodes.base_kv[node] ** 2
    for row in machines.injection[(machines.inverse_inertia == 0) & (grid.injections.node[machines.injection] == node)]:
        cause = "a fault cannot pull an infinite bus down; give it sn_mva, h_s and xds_pu"
        raise InvalidArgument(cause, "ext_grid", "h_s", int(grid.injections.index[row]))
    return Disturbance(node, impedance, float(fault.clearing_time_s), trip.branches)


@dataclass(frozen=True, eq=False)
class FaultStudy:
    """An operating point, and how its faults are simulated and judged."""

    state: State
    machines: Machines
    duration_s: float
    step_s: float
    limit_degree: float

    def swing(self, fault: Disturbance) -> Swing:
        state, time = self.state, time_grid(fault.clearing_time_s, self.duration_s, self.step_s)
        return Swing(state.grid, self.machines, state.va, state.vm, state.nominal_power, fault, time)

    def check(self, swing: Swing) -> Check:
        limit = np.full(len(self.machines.injection), np.radians(self.limit_degree))
        return Check("max_rotor_angle", self.machines.injection, np.abs(swing.angle).max(axis=0), limit)

    def result(self, fault: Fault, swing: Swing) -> SwingResult:
        machines = element_index(self.state.grid.injections, self.machines.injection)
        angles = pd.DataFrame(np.degrees(swing.angle), pd.Index(swing.time.round(12), name="time_s"), machines)
        return SwingResult(fault, angles, self.limit_degree)

    def critical_time(self, swing: Swing) -> float:
        def is_stable(clearing_time_s: float) -> bool:
            swing.run(clearing_time_s, time_grid(clearing_time_s, self.duration_s, self.step_s))
            return _is_within(np.degrees(np.abs(swing.angle).max()), min(self.limit_degree, 180.0))

        stable = 0.0
        for unstable in time_grid(0.0, self.duration_s, _SCAN_S):
            if not is_stable(unstable):
                break
            stable = unstable
        else:
            return np.inf
        while unstable - stable > _RESOLUTION_S:
            middle = (stable + unstable) / 2
            stable, unstable = (middle, unstable) if is_stable(middle) else (stable, middle)
        return float(stable)
