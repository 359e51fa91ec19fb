"""Classical machines on a reduced network: fourth-order Runge-Kutta, and its exact adjoint.

    d' = w,    M w' = Pm - Re(E conj(Y E)) - D w,    E = |E| exp(j d).

Without damping this is the large-step scheme d+ = d + h w + h^2/6 (k1 + k2 + k3), w+ = w + h/6 (k1 + 2 k2 + 2 k3 + k4),
with the network solved at every stage.
"""

from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array, kernel

STAGE_OFFSET = (0.0, 0.5, 0.5, 1.0)
STAGE_WEIGHT = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Rotors(NamedTuple):
    """`admittance[0]` joins the internal voltages during the fault, and `admittance[1]` after it."""

    emf: Array
    start_angle: Array
    mechanical_power: Array
    inverse_inertia: Array
    damping: Array
    admittance: Array


@kernel
def integrate(rotors: Rotors, time: Array, fault_steps: int) -> tuple[Array, Array, Array]:
    """The angles at each time, and the internal voltages and currents at each stage, which the adjoint needs."""
    machines, steps = len(rotors.emf), len(time) - 1
    angle = np.empty((steps + 1, machines))
    voltage, current = np.empty((steps, 4, machines), np.complex128), np.empty((steps, 4, machines), np.complex128)
    speed, next_speed = np.zeros(machines), np.zeros(machines)
    stage_speed, acceleration = np.zeros(machines), np.zeros(machines)
    for i in range(machines):
        angle[0, i] = rotors.start_angle[i]
    for step in range(steps):
        h, network = time[step + 1] - time[step], 0 if step < fault_steps else 1
        for i in range(machines):
            angle[step + 1, i], speed[i] = angle[step, i], next_speed[i]
        for stage in range(4):
            for i in range(machines):
                stage_angle = angle[step, i] + h * STAGE_OFFSET[stage] * stage_speed[i]
                stage_speed[i] = speed[i] + h * STAGE_OFFSET[stage] * acceleration[i]
                voltage[step, stage, i] = rotors.emf[i] * complex(np.cos(stage_angle), np.sin(stage_angle))
            for i in range(machines):
                total = 0j
                for j in range(machines):
                    total += rotors.admittance[network, i, j] * voltage[step, stage, j]
                current[step, stage, i] = total
                electrical = (voltage[step, stage, i] * total.conjugate()).real
                surplus = rotors.mechanical_power[i] - electrical - rotors.damping[i] * stage_speed[i]
                acceleration[i] = surplus * rotors.inverse_inertia[i]
                angle[step + 1, i] += h * STAGE_WEIGHT[stage] * stage_speed[i]
                next_speed[i] += h * STAGE_WEIGHT[stage] * acceleration[i]
    return angle, voltage, current


@kernel
def adjoint(
    rotors: Rotors, time: Array, fault_steps: int, voltage: Array, current: Array, sample: int, weight: Array
) -> tuple[Array, Array, Array, Array]:
    """The gradient of `weight . angle[sample]` by |E|, the start angles, Pm and Y, from running `integrate` backwards.

    The last is G such that the change is Re(sum G dY).
    """
    machines = len(rotors.emf)
    by_angle, by_speed = weight.copy(), np.zeros(machines)
    by_emf, by_power = np.zeros(machines), np.zeros(machines)
    by_admittance = np.zeros((2, machines, machines), np.complex128)
    angle_gain, speed_gain = np.zeros(machines), np.zeros(machines)
    by_stage_angle, by_stage_speed = np.zeros(machines), np.zeros(machines)
    by_surplus, pulled = np.zeros(machines), np.zeros(machines, np.complex128)
    for step in range(sample - 1, -1, -1):
        h, network = time[step + 1] - time[step], 0 if step < fault_steps else 1
        for stage in range(3, -1, -1):
            onward = h * STAGE_OFFSET[stage + 1] if stage < 3 else 0.0
            for i in range(machines):
                by_acceleration = h * STAGE_WEIGHT[stage] * by_speed[i] + onward * by_stage_speed[i]
                by_surplus[i] = by_acceleration * rotors.inverse_inertia[i]
                by_stage_speed[i] = h * STAGE_WEIGHT[stage] * by_angle[i] + onward * by_stage_angle[i]
                by_stage_speed[i] -= rotors.damping[i] * by_surplus[i]
                by_power[i] += by_surplus[i]
                pulled[i] = -by_surplus[i] * current[step, stage, i].conjugate()
            for i in range(machines):
                drawn = -by_surplus[i] * voltage[step, stage, i].conjugate()
                for j in range(machines):
                    pulled[j] += drawn * rotors.admittance[network, i, j]
                    by_admittance[network, i, j] += drawn * voltage[step, stage, j]
            for i in range(machines):  # the change is Re(pulled dE), with dE = E (d|E| / |E| + j dd)
                change = pulled[i] * voltage[step, stage, i]
                by_emf[i] += change.real / rotors.emf[i]
                by_stage_angle[i] = -change.imag
                angle_gain[i] += by_stage_angle[i]
                speed_gain[i] += by_stage_speed[i]
        for i in range(machines):
            by_angle[i] += angle_gain[i]
            by_speed[i] += speed_gain[i]
            angle_gain[i] = speed_gain[i] = 0.0
    return by_emf, by_angle, by_power, by_admittance
