"""Tap changers: the complex turns ratio as a function of the position."""

from dataclasses import dataclass

import numpy as np

from pp_ext.kernels.compiler import Array


def log_turns(offset: Array, step: Array, angle_step: Array, chord_step: Array) -> tuple[Array, Array, Array]:
    """ln t and its first two derivatives, `offset` positions from neutral.

    t = (1 + step d) exp(j (angle_step d + 2 asin(chord_step d / 2))): a ratio changer has only the complex `step`, and
    an ideal phase shifter only one of the other two.
    """
    slope, sine = step / (1 + step * offset), chord_step * offset / 2
    cosine = np.sqrt(1 - sine**2)
    return (
        np.log(1 + step * offset) + 1j * (angle_step * offset + 2 * np.arcsin(sine)),
        slope + 1j * (angle_step + chord_step / cosine),
        -(slope**2) + 0.5j * chord_step**2 * sine / cosine**3,
    )


@dataclass(frozen=True, eq=False)
class Taps:
    """The controllable tap changers, each at one end of a branch."""

    branch: Array
    end: Array
    position: Array
    min_position: Array
    max_position: Array
    neutral: Array
    step: Array
    angle_step: Array
    chord_step: Array

    def log_ratio(self, position: Array) -> tuple[Array, Array, Array]:
        """ln(t(position) / t(present position)), and its first two derivatives."""
        shape = (self.step, self.angle_step, self.chord_step)
        value, slope, curvature = log_turns(position - self.neutral, *shape)
        return value - log_turns(self.position - self.neutral, *shape)[0], slope, curvature
