"""The requirement that a dispatch survives a fault."""

from dataclasses import replace

import numpy as np

from pp_ext.adapter.findings import Finding
from pp_ext.optimize.network import Network
from pp_ext.optimize.problem import Solution
from pp_ext.optimize.rotor_angles import PeakAngles
from pp_ext.physics.grid import Grid
from pp_ext.physics.limits import holds
from pp_ext.physics.state import State
from pp_ext.physics.swing import Machines, time_grid
from pp_ext.studies.faults import Fault, FaultStudy, SwingResult, locate_fault
from pp_ext.studies.optimum import LimitedNetwork

_USUAL_STEP_S = 0.01
_FIRST_MARGIN = np.radians(0.03)  # about what sampling at the usual step misses of a peak
_STEP_ERROR = np.radians(0.5)  # a larger miss calls for a shorter step, and a smaller one for a wider margin
_RUNAWAY = np.radians(60.0)


class FaultRequirement:
    """Optimises at `step_s`, and verifies at the usual step and at a quarter of it or of `step_s`.

    Once a machine has run away, the rest of its trajectory says nothing about how to hold it. So the constraints
    reach only to that time, and grow towards the full duration as the dispatch improves.
    """

    def __init__(
        self, fault: Fault, grid: Grid, machines: Machines, duration_s: float, step_s: float, limit_degree: float
    ) -> None:
        self.fault, self.disturbance = fault, locate_fault(grid, machines, fault, duration_s)
        self.machines, self.duration_s, self.step_s, self.limit_degree = machines, duration_s, step_s, limit_degree
        self.horizon_s, self.margin, self.limit = 0.0, _FIRST_MARGIN, np.radians(limit_degree)
        self.term: PeakAngles | None = None

    def study(self, state: State) -> FaultStudy:
        return FaultStudy(state, self.machines, self.duration_s, min(self.step_s, _USUAL_STEP_S), self.limit_degree)

    def simulate(self, state: State) -> SwingResult:
        study = self.study(state)
        return study.result(self.fault, study.swing(self.disturbance))

    def review(self, state: State) -> bool:
        usual = self.study(state)
        studies = (usual, replace(usual, step_s=usual.step_s / 4))
        swing = max((study.swing(self.disturbance) for study in studies), key=lambda swing: np.abs(swing.angle).max())
        self.finding = Finding(str(self.fault), state.grid, [usual.check(swing)])
        if holds(self.finding.checks):
            return False

        excess = np.abs(swing.angle).max(axis=1) - self.limit
        missed = excess[swing.time <= self.horizon_s].max()
        if self.horizon_s and missed > 0:
            if missed > _STEP_ERROR or self.step_s > _USUAL_STEP_S:
                self.step_s = min(self.step_s / 2, _USUAL_STEP_S)
            else:
                self.margin += 1.2 * missed + 1e-5
        runaway = swing.time[excess > _RUNAWAY]
        reach = runaway[0] if len(runaway) else np.inf
        self.horizon_s = min(max(reach, self.horizon_s + 0.1, self.fault.clearing_time_s), usual.duration_s)
        return True

    def constrain(self, network: Network) -> list[LimitedNetwork]:
        if self.horizon_s:
            time = time_grid(self.disturbance.clearing_time_s, self.horizon_s, self.step_s)
            self.term = PeakAngles(network, self.machines, self.disturbance, time, self.limit - self.margin)
        return []

    def findings(self, solution: Solution) -> list[Finding]:
        if self.term is None:
            return [self.finding] if solution.status == "optimal" else []
        if solution.status == "optimal":
            return [self.finding._replace(prices=self.term.prices(solution))]
        peaks = self.term.values(solution.x).reshape(-1, len(self.machines.injection)).max(axis=0)
        return [self.finding._replace(checks=[replace(self.finding.checks[0], value=peaks)])]
