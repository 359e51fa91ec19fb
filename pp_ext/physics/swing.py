"""A fault's transient with classical machines, and its exact sensitivities to the operating point.

A machine is a constant voltage behind its transient impedance. Everything else at a node becomes the admittance that
draws its pre-fault power. The network is then reduced to the machines' internal nodes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_ext.kernels.compiler import Array
from pp_ext.kernels.swing import Rotors, adjoint, integrate
from pp_ext.physics.grid import Grid

STIFF = 1e-7j  # the impedance behind an infinite bus
_SOLID = 1e-12j  # and that of a solid fault
_LEAKAGE = 1e-10  # keeps a node that the trip leaves floating from making the matrix singular


@dataclass(frozen=True, eq=False)
class Machines:
    """On the grid's base, with speeds in rad/s. An infinite bus has no inverse inertia."""

    injection: Array
    impedance: Array
    inverse_inertia: Array
    damping: Array
    from_centre: Array  # the matrix that refers angles to the centre of inertia of each machine's island


@dataclass(frozen=True, eq=False)
class Disturbance:
    """A three-phase fault from time 0, which ends when the `tripped` branches open."""

    node: int
    impedance: complex
    clearing_time_s: float
    tripped: Array


class Sensitivities(NamedTuple):
    """A row per angle. `power` is d/dP + j d/dQ for each injection's nominal power."""

    va: Array
    vm: Array
    power: Array
    tap: Array


def centre_of_inertia(inverse_inertia: Array, island: Array) -> Array:
    """`Machines.from_centre`. Where an island has infinite buses, they are its centre."""
    together, infinite = island[:, None] == island, inverse_inertia == 0
    weight = (
        np.where((together & infinite).any(axis=1), infinite, 1 / np.where(infinite, 1.0, inverse_inertia)) * together
    )
    return np.eye(len(island)) - weight / weight.sum(axis=1, keepdims=True)


def time_grid(clearing_time_s: float, duration_s: float, step_s: float) -> Array:
    """The multiples of the step, with the clearing time and the end among them."""
    multiples, events = step_s * np.arange(np.ceil(duration_s / step_s)), np.array([0.0, clearing_time_s, duration_s])
    return np.union1d(multiples[np.abs(multiples[:, None] - events).min(axis=1) > 1e-9], events)


class Swing:
    """`angle` has a row per `time` and a column per machine, in radians from the centre of inertia."""

    def __init__(
        self, grid: Grid, machines: Machines, va: Array, vm: Array, power: Array, fault: Disturbance, time: Array
    ) -> None:
        self.grid, self.machines, self.vm, self.power = grid, machines, vm, power
        injections = grid.injections
        self.node, self.passive = injections.node[machines.injection], grid.live_injections.copy()
        self.passive[machines.injection] = False
        actual = injections.at_voltage(power, vm)
        self.load = (
            1j * grid.sum_at_nodes(actual.imag, self.passive) - grid.sum_at_nodes(actual.real, self.passive)
        ) / vm**2

        # Each machine is worked out in the frame of its own terminal voltage.
        self.current = power[machines.injection].conj() / vm[self.node]
        self.emf = vm[self.node] + machines.impedance * self.current
        mechanical = power[machines.injection].real + machines.impedance.real * np.abs(self.current) ** 2

        closed = grid.live_branches.copy()
        closed[fault.tripped] = False
        self.closed = (grid.live_branches, closed)
        own = self.load + _LEAKAGE
        np.add.at(own, self.node, 1 / machines.impedance)
        faulted = own + (np.arange(grid.size) == fault.node) / (fault.impedance or _SOLID)
        self.factors = [self._factor(*network) for network in zip(self.closed, (faulted, own), strict=True)]
        self.sources = np.zeros((grid.size, len(self.node)), dtype=complex)
        self.sources[self.node, np.arange(len(self.node))] = 1 / machines.impedance
        self.transfer = np.array([factors.solve(self.sources) for factors in self.factors])  # node voltages per emf
        reduced = (np.eye(len(self.node)) - self.transfer[:, self.node]) / machines.impedance[:, None]
        start = (np.abs(self.emf), va[self.node] + np.angle(self.emf), mechanical)
        self.rotors = Rotors(*start, machines.inverse_inertia, machines.damping, np.ascontiguousarray(reduced))
        self.run(fault.clearing_time_s, time)

    def run(self, clearing_time_s: float, time: Array) -> None:
        """Simulate again on the same reduced networks."""
        self.time, self.fault_steps = time, int(np.searchsorted(time, clearing_time_s - 1e-9))
        absolute, self.stage_voltage, self.stage_current = integrate(self.rotors, time, self.fault_steps)
        self.angle = absolute @ self.machines.from_centre.T

    def _factor(self, closed: Array, diagonal: Array) -> sparse.linalg.SuperLU:
        branches, topology = self.grid.branches, self.grid.topology
        # With the ends exchanged, the rows of this matrix are the columns of Y.
        values = topology.assemble(branches.y_self * closed[:, None], branches.y_mutual[:, ::-1] * closed[:, None])
        values[topology.pattern.diagonal] += diagonal
        return splu(topology.matrix(values).T, permc_spec="NATURAL", diag_pivot_thresh=0.01)

    def sensitivities(self, sample: Array, machine: Array) -> Sensitivities:
        """The gradients of `angle[sample[k], machine[k]]`: one adjoint run each, then the chain rule."""
        machines, injections, vm = self.machines, self.grid.injections, self.vm
        simulation = (self.rotors, self.time, self.fault_steps, self.stage_voltage, self.stage_current)
        runs = [
            adjoint(*simulation, last, machines.from_centre[chosen])
            for last, chosen in zip(sample.tolist(), machine, strict=True)
        ]
        by_size, by_angle, by_mechanical, by_reduced = (np.array(part) for part in zip(*runs, strict=True))

        # The reduced matrix changes by left' dY transfer, so Y[i, j] has the gradient pulled[i] . transfer[j].
        left = np.array([factors.solve(self.sources, "T") for factors in self.factors])
        pulled = left @ by_reduced
        by_load = (pulled * self.transfer).sum(axis=(1, 3))
        node, powers = injections.node, vm[injections.node, None] ** np.arange(3)
        per_power = self.passive * -by_load[:, node] / vm[node] ** 2
        by_power = per_power.real * (injections.zip_p * powers).sum(axis=1) + 1j * per_power.imag * (
            injections.zip_q * powers
        ).sum(axis=1)
        slope = self.power.real * (injections.zip_p[:, 1:] * powers[:, :2] * [1, 2]).sum(axis=1)
        slope = slope - 1j * self.power.imag * (injections.zip_q[:, 1:] * powers[:, :2] * [1, 2]).sum(axis=1)
        by_vm, by_va = (by_load * -2 * self.load / vm).real, np.zeros(by_load.shape)
        np.add.at(by_vm.T, node, (per_power * slope).real.T)

        # With emf = V + z conj(S) / V, a change is Re(by_emf d emf).
        by_emf = (by_size * np.abs(self.emf) - 1j * by_angle) / self.emf
        terminal, impedance = vm[self.node], machines.impedance
        by_loss = by_mechanical * 2 * impedance.real / terminal
        by_power[:, machines.injection] = by_emf * impedance / terminal + by_mechanical + by_loss * self.current.conj()
        through_emf = (by_emf * (1 - impedance * self.current / terminal)).real - by_loss * np.abs(self.current) ** 2
        np.add.at(by_vm.T, self.node, through_emf.T)
        np.add.at(by_va.T, self.node, by_angle.T)
        return Sensitivities(by_va, by_vm, by_power, self._by_tap(pulled))

    def _by_tap(self, pulled: Array) -> Array:
        """A winding's ratio t divides its own admittance by |t|^2, and the mutual ones by conj(t) and by t."""
        taps, branches = self.grid.taps, self.grid.branches
        rate = taps.log_ratio(taps.position)[1]
        near, far = branches.node[taps.branch, taps.end], branches.node[taps.branch, 1 - taps.end]
        changes = (
            (near, near, 2 * rate.real * branches.y_self[taps.branch, taps.end]),
            (near, far, rate.conj() * branches.y_mutual[taps.branch, taps.end]),
            (far, near, rate * branches.y_mutual[taps.branch, 1 - taps.end]),
        )
        closed = np.array(self.closed)[:, taps.branch]
        by_entry = [(pulled[:, :, i] * self.transfer[:, j]).sum(axis=3) * closed * change for i, j, change in changes]
        return -np.sum(by_entry, axis=(0, 2)).real
