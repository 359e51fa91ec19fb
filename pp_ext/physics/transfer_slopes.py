"""How a transfer's limits, and its distance from voltage collapse, change with the sink's load.

At a distance d from the nose the voltages and the Jacobian's determinant vary as sqrt(d). So the gradient of
ln |det| points away from the nose and has the length 1 / (2 d), and the determinant's sign tells the two sides apart.
A gradient is the complex d/dP + j d/dQ.
"""

from typing import NamedTuple

import numpy as np

from pp_ext.kernels.blocks import solve_lu
from pp_ext.kernels.compiler import Array
from pp_ext.kernels.newton import active_power_change, factor_jacobian, fill_jacobian, slack_response
from pp_ext.physics.host import side_by_side
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.transfer import Solution, Transfer

_NUDGE = 1e-7  # the largest change of a voltage in a difference quotient
_NO_NOSE = 1e12


class Slopes(NamedTuple):
    """A solution with its derivatives. `tangent[k]` is d(angle, magnitude) per node by P (k = 0) or by Q."""

    solution: Solution
    tangent: Array
    excess: Array
    gradient: Array
    nose_distance: float
    nose_direction: complex
    side: float

    def predicted(self, load: complex) -> Solution:
        """A start for Newton's method at another load, on the same side of the nose."""
        change = load - complex(self.solution.load)
        approach = (change * self.nose_direction.conjugate()).real / self.nose_distance
        return self._moved(change * 2 / (1 + np.sqrt(max(1 - approach, 0.01))))

    def mirrored(self) -> Solution:
        """A start for the solution on the other side of the nose, at the same load."""
        return self._moved(4 * self.nose_distance * self.nose_direction)

    def _moved(self, change: complex) -> Solution:
        step, solution = change.real * self.tangent[0] + change.imag * self.tangent[1], self.solution
        return solution._replace(
            va=solution.va + step[:, 0], vm=np.maximum(solution.vm + step[:, 1], 0.1 * solution.vm)
        )


def slopes(transfer: Transfer, solution: Solution) -> Slopes:
    """The state's tangent is exact. Limits and determinant are differenced along it, which needs no power flow."""
    flow, load = transfer.flow_for(solution.supply), complex(solution.load)
    jacobian = _Jacobian(flow, transfer.node_power(load), solution.va, solution.vm)
    moves = [jacobian.response(per_load, solution.vm) for per_load in transfer.per_load]
    tangent, supply = np.array([move[0] for move in moves]), np.array([0.0, *(move[1] for move in moves)])
    step = _NUDGE / max(np.abs(tangent).max(), 0.01)
    change = step * np.concatenate([np.zeros((1, *tangent.shape[1:])), tangent])
    nudged = Solution(
        load + step * np.array([0, 1, 1j]),
        solution.va + change[..., 0],
        solution.vm + change[..., 1],
        solution.supply + step * supply,
    )
    excess = side_by_side(transfer.checks(nudged))
    by_p, by_q = (
        _Jacobian(flow, transfer.node_power(nudged.load[k]), nudged.va[k], nudged.vm[k]).log_size - jacobian.log_size
        for k in (1, 2)
    )
    towards = -complex(by_p, by_q) / step
    nose = (0.5 / abs(towards), towards / abs(towards)) if abs(towards) > 0.5 / _NO_NOSE else (_NO_NOSE, 1 + 0j)
    gradient = (excess[1] - excess[0] + 1j * (excess[2] - excess[0])) / step
    return Slopes(solution, tangent, excess[0], gradient, *nose, jacobian.side)


class _Jacobian:
    """Factored, and bordered by the source's supply and the reference's P balance."""

    def __init__(self, flow: PowerFlow, power: Array, va: Array, vm: Array) -> None:
        grid, topology = flow.grid, flow.grid.topology
        self.flow, self.reference = flow, flow.sharing.reference[0]
        self.entries, self.blocks = np.empty((len(topology.row), 4)), topology.empty_blocks()
        voltage = np.column_stack([vm * np.cos(va), vm * np.sin(va), vm])
        fill_jacobian(topology.pattern, grid.admittance, voltage, power, self.entries)
        factor_jacobian(topology.pattern, topology.fill, self.entries, flow.free, self.blocks)
        self.per_supply = slack_response(topology.fill, self.blocks, flow.free, flow.sharing)
        self.border = flow.sharing.weight[self.reference] - self._at_reference(self.per_supply)
        inverted = self.blocks[: grid.size]
        pivots = inverted[:, 0] * inverted[:, 3] - inverted[:, 1] * inverted[:, 2]
        self.log_size = float(np.log(abs(self.border)) - np.log(np.abs(pivots)).sum())
        self.side = float(np.sign(self.border) * np.sign(pivots).prod())

    def response(self, power: Array, vm: Array) -> tuple[Array, float]:
        """The change of angles, magnitudes and supply for a change of `node_power`."""
        injected = power[:, :2] + vm[:, None] * (power[:, 2:4] + vm[:, None] * power[:, 4:])
        step = injected * self.flow.free
        solve_lu(self.flow.grid.topology.fill, self.blocks, step)
        supply = (self._at_reference(step) - injected[self.reference, 0]) / self.border
        return (step + supply * self.per_supply) * self.flow.free, supply

    def _at_reference(self, step: Array) -> float:
        return active_power_change(self.flow.grid.topology.pattern, self.entries, self.reference, step)
