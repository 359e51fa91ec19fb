"""The constraint family of a fault: no machine swings beyond a limit from the centre of inertia."""

import numpy as np

from pp_ext.kernels.compiler import Array
from pp_ext.optimize.network import Network
from pp_ext.optimize.problem import Solution
from pp_ext.physics.swing import Disturbance, Machines, Swing

_WINDOW_S = 0.2  # shorter than any half swing, so that each peak has a row of its own


class PeakAngles:
    """Adds a row per machine and window of time, on the largest angle in it.

    It is a term of a single piece, which reads the whole operating point. It has no Hessian, so it needs the LP loop.
    """

    def __init__(self, network: Network, machines: Machines, fault: Disturbance, time: Array, limit: float) -> None:
        self.network, self.machines, self.fault, self.time = network, machines, fault, time
        first_samples = np.unique(np.searchsorted(time, np.arange(0.0, time[-1], _WINDOW_S)))
        self.windows = np.split(np.arange(len(time)), first_samples[1:])
        count = len(self.windows) * len(machines.injection)
        self.rows = network.problem.add_inequalities(-np.inf, np.full(count, limit), near=0.1 * limit, price=1.0)[None]
        columns = np.concatenate([network.va, network.vm, network.p, network.q, network.tap, network.step])
        read_angle = np.isin(np.arange(network.grid.size), network.grid.injections.node[machines.injection])
        self.read = np.flatnonzero(
            (columns >= 0) & np.concatenate([read_angle, np.ones(len(columns) - len(read_angle), bool)])
        )
        self.columns, self._x = columns[self.read][None], np.zeros(0)
        network.problem.add_term(self)
        network.problem.has_hessian = False

    def prices(self, solution: Solution) -> dict[str, Array]:
        total = np.zeros(len(self.network.p))
        total[self.machines.injection] = solution.row_prices[self.rows].reshape(len(self.windows), -1).sum(axis=0)
        return {"max_rotor_angle": total}

    def _swing(self, x: Array) -> tuple[Swing, Array]:
        """The simulation at `x`, and the sample of each row's peak."""
        if x is not self._x:
            network = self.network
            grid = network.dispatched(x)
            swing = Swing(
                grid, self.machines, x[network.va], x[network.vm], grid.injections.power, self.fault, self.time
            )
            size = np.abs(swing.angle)
            self._x, self._last = x, (swing, np.array([window[size[window].argmax(axis=0)] for window in self.windows]))
        return self._last

    def values(self, x: Array) -> Array:
        swing, peak = self._swing(x)
        return np.abs(np.take_along_axis(swing.angle, peak, axis=0)).reshape(1, -1)

    def gradients(self, x: Array, wanted: Array | None) -> Array:
        (swing, peak), network = self._swing(x), self.network
        result = np.zeros((1, peak.size, len(self.read)))
        rows = np.arange(peak.size) if wanted is None else np.flatnonzero(wanted[self.rows[0]])
        if len(rows):
            sample, machine = peak.ravel()[rows], rows % peak.shape[1]
            by = swing.sensitivities(sample, machine)
            steps = network.grid.steps
            by_step = (by.power[:, steps.injection] * steps.per_step.conj()).real[:, : len(network.step)]
            gradient = np.hstack([by.va, by.vm, by.power.real, by.power.imag, by.tap[:, : len(network.tap)], by_step])
            result[0, rows] = np.sign(swing.angle[sample, machine])[:, None] * gradient[:, self.read]
        return result

    def hessians(self, x: Array, weights: Array) -> Array:
        raise NotImplementedError("rotor angles have first derivatives only")
