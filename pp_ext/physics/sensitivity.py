"""How limited quantities move when a node draws more power, with every load following its own voltage law.

For a quantity g(x) and the mismatch F(x) + extra = 0, dg/d(extra) = -(J^-T dg/dx)': one solve per quantity.
"""

import numpy as np

from pp_ext.kernels.blocks import solve_lu
from pp_ext.kernels.branch_power import end_power
from pp_ext.kernels.compiler import Array
from pp_ext.kernels.newton import factor_jacobian, fill_jacobian
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.pqvsi import nose_coefficient, receiving_end
from pp_ext.physics.state import State, unit_parts


class Sensitivity:
    """The derivatives at `state`, a solution of `flow` with no distributed slack and no unit at a Q limit."""

    def __init__(self, flow: PowerFlow, state: State) -> None:
        self.state, self.free, grid = state, flow.free, state.grid
        topology, pattern = grid.topology, grid.topology.pattern
        voltage = np.column_stack([state.voltage.real, state.voltage.imag, state.vm])
        self.jacobian, self.blocks = np.empty((len(topology.row), 4)), topology.empty_blocks()
        fill_jacobian(pattern, grid.admittance, voltage, flow.power, self.jacobian)
        mirror = np.argsort(pattern.column, kind="stable")  # the pattern is symmetric
        transposed = np.ascontiguousarray(self.jacobian[mirror][:, [0, 2, 1, 3]])
        factor_jacobian(pattern, topology.fill, transposed, flow.free, self.blocks)

    def to_demand(self, quantity: str, position: Array, node: Array, demand: Array) -> Array:
        """Shape (positions, demands): the change per unit of each complex `demand`, drawn at its `node`.

        `quantity` is a family of `Check` without its side, or "current" for a branch's larger end current.
        """
        grid, rows = self.state.grid, np.arange(len(position))
        gradient = np.zeros((len(position), grid.size, 2))  # by each node's angle and magnitude
        if quantity == "vm":
            gradient[rows, position, 1] = 1.0
        elif quantity in ("p", "q"):
            part, pattern = "pq".index(quantity), grid.topology.pattern
            share, home = unit_parts(grid)[part][position], grid.injections.node[position]
            for row in rows:
                entries = slice(pattern.row_start[home[row]], pattern.row_start[home[row] + 1])
                gradient[row, pattern.column[entries]] = share[row] * self.jacobian[entries, 2 * part : 2 * part + 2]
        else:
            ends, slopes = self._of_branches(quantity, position)
            for column in range(4):
                gradient[rows, ends[:, column % 2], column // 2] += slopes[:, column]

        gradient *= -self.free
        for row in rows:
            solve_lu(grid.topology.fill, self.blocks, gradient[row])
        if quantity in ("p", "q"):  # a unit also supplies what its own node draws
            gradient[rows, home, part] += share
        return gradient[:, node, 0] * demand.real + gradient[:, node, 1] * demand.imag

    def _of_branches(self, quantity: str, branch: Array) -> tuple[Array, Array]:
        """The nodes (near, far) of the end that counts, and the gradient by their angles and then their magnitudes."""
        state, grid, branches = self.state, self.state.grid, self.state.grid.branches
        if quantity == "angle":
            return branches.node[branch], np.tile([1.0, -1.0, 0.0, 0.0], (len(branch), 1))
        flow, vm, rows = state.metered_flow[branch], state.vm[branches.node[branch]], np.arange(len(branch))
        per_apparent = np.ones(vm.shape) if quantity in ("s", "pqvsi") else 1 / vm
        if quantity == "loading":
            per_apparent /= branches.rated_current[branch]
        if quantity == "current":
            per_apparent /= grid.nodes.base_kv[branches.node[branch]]
        end = receiving_end(flow) if quantity == "pqvsi" else (np.abs(flow) * per_apparent).argmax(axis=1)
        ends = np.column_stack([branches.node[branch, end], branches.node[branch, 1 - end]])
        columns = np.hstack([ends, grid.size + ends]).astype(np.uint32)
        admittances = branches.y_metered[branch, end], branches.y_mutual[branch, end]
        by_part = end_power(np.concatenate([state.va, state.vm]), columns, *admittances)[1]
        power, slopes = flow[rows, end], by_part[:, 0] + 1j * by_part[:, 1]
        # |S| has a corner at no flow, where its slope is taken as 0.
        along = np.divide(power.conj(), np.abs(power), out=np.zeros_like(power), where=np.abs(power) > 1e-9)

        if quantity == "pqvsi":
            nose, sending = nose_coefficient(grid)[branch, end], vm[rows, 1 - end]
            gain = 2 * (np.abs(nose) * along - nose) / sending**2
            gradient = (gain[:, None] * slopes).real
            gradient[:, 3] -= 2 * (gain * power).real / sending
            return ends, gradient
        gradient = (along[:, None] * slopes).real
        if quantity != "s":
            gradient[:, 2] -= np.abs(power) / vm[rows, end]
        return ends, gradient * per_apparent[rows, end, None]
