"""Every derivative against central differences."""

import numpy as np
import pandapower as pp
import pytest
from scipy import sparse

import pp_ext as px
from pp_ext.adapter.convert import to_grid
from pp_ext.adapter.elements import find_outage
from pp_ext.adapter.machines import read_machines
from pp_ext.kernels.newton import fill_jacobian, fill_mismatch
from pp_ext.optimize.controls import Controls, Start
from pp_ext.optimize.kkt import NewtonSystem
from pp_ext.optimize.network import Network
from pp_ext.optimize.problem import Polynomial, Problem, Program
from pp_ext.optimize.rotor_angles import PeakAngles
from pp_ext.physics.powerflow import PowerFlow
from pp_ext.physics.swing import time_grid
from pp_ext.studies.faults import locate_fault
from pp_ext.studies.limits import limited_grid
from pp_ext.studies.optimum import LimitedNetwork
from tests.oracles import finite_differences
from tests.random_nets import add_line, menagerie

pytestmark = pytest.mark.filterwarnings("ignore::pp_ext.errors.NetWarning")


def rich_net(seed):
    """With every kind of control, limit and load model, and a line whose ends are fused."""
    net = menagerie(seed)
    net.load[["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]] = [30, 20, 60, 10]
    net.load["controllable"] = net.load.index % 2 == 0
    net.trafo[["controllable", "max_loading_percent", "charging_hv_mvar"]] = [True, 80.0, 0.0]
    net.shunt["controllable"] = True
    net.line["max_s_mva"], net.line["max_angle_diff_degree"] = np.where(net.line.index % 4, 90.0, np.nan), 20.0
    net.gen[["sn_mva", "h_s", "xds_pu", "damping_pu", "ra_pu"]] = [100.0, 4.0, 0.3, 2.0, 0.01]
    coupler = net.switch.iloc[0]
    add_line(net, coupler.bus, coupler.element)
    return net


def dispatch_network(net):
    grid = limited_grid(net, px.Limits(max_pqvsi=0.8))
    return Network(Problem(), grid, Controls.of_dispatch(grid), Start.at(PowerFlow(grid).solve()))


def test_power_flow_jacobian():
    flow = PowerFlow(to_grid(rich_net(0)))
    grid, pattern = flow.grid, flow.grid.topology.pattern

    def rectangular(x):
        va, vm = x.reshape(-1, 2).T
        return np.column_stack([vm * np.cos(va), vm * np.sin(va), vm])

    def mismatch(x):
        result = np.empty((grid.size, 2))
        fill_mismatch(pattern, grid.admittance, rectangular(x), flow.power, result)
        return result.ravel()

    x = np.random.default_rng(0).normal([0.0, 1.0], 0.05, (grid.size, 2)).ravel()
    blocks = np.empty((len(grid.admittance), 4))
    fill_jacobian(pattern, grid.admittance, rectangular(x), flow.power, blocks)
    jacobian = sparse.bsr_array((blocks.reshape(-1, 2, 2), pattern.column, pattern.row_start)).toarray()
    np.testing.assert_allclose(jacobian, finite_differences(mismatch, x), atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_rows_and_the_newton_system(seed):
    """The system's solution must solve the one built from differenced derivatives, which checks the Hessian too."""
    net, rng = rich_net(seed), np.random.default_rng(seed)
    intact = dispatch_network(net)
    grid = find_outage(intact.grid, ("line", 0)).applied_to(intact.grid)
    after = Network(intact.problem, grid, Controls.of_power_flow(grid), Start.at(PowerFlow(grid).solve()), intact)
    for network in (intact, after):
        LimitedNetwork(network, pqvsi_ends=np.ones(grid.branches.node.shape, dtype=bool))
    program = Program(intact.problem)
    x = program.variables.start + rng.normal(0, 0.02, program.shape[1])
    jacobian = program.jacobian(x)
    np.testing.assert_allclose(jacobian.toarray(), finite_differences(program.constraints, x), atol=2e-6)

    equal = program.rows.lower == program.rows.upper
    multipliers, weights = rng.normal(0, 0.01, len(equal)), rng.uniform(0, 0.01, len(equal)) * ~equal
    system = NewtonSystem(program, np.arange(len(x)), np.flatnonzero(equal), np.flatnonzero(~equal))
    assert system.factor(x, jacobian, multipliers, weights, np.full(len(x), 50.0)) and system.last_shift == 0
    target = rng.normal(size=len(x)), rng.normal(0, 0.01, equal.sum())
    step, dual = system.solve(*target, refinements=3)
    hessian = finite_differences(lambda point: program.jacobian(point).T @ multipliers, x)
    dense = jacobian.toarray()
    curved = hessian + dense.T @ (weights[:, None] * dense) + 50 * np.eye(len(x))
    np.testing.assert_allclose(curved @ step + dense[equal].T @ dual, target[0], atol=1e-6)
    np.testing.assert_allclose(dense[equal] @ step - 1e-8 * dual, target[1], atol=1e-8)


def test_polynomial():
    cost, x = Polynomial(np.arange(2), np.array([[1.0, 2, 3, 4], [0, -1, 0, 2]])), np.array([0.7, -1.3])
    value, slope, curvature = cost.evaluate(x)
    np.testing.assert_allclose(value, [np.polyval([4, 3, 2, 1], 0.7), np.polyval([2, 0, -1, 0], -1.3)])
    np.testing.assert_allclose(np.diag(slope), finite_differences(lambda x: cost.evaluate(x)[0], x), atol=1e-7)
    np.testing.assert_allclose(np.diag(curvature), finite_differences(lambda x: cost.evaluate(x)[1], x), atol=1e-7)


@pytest.mark.parametrize(("seed", "step_s"), [(0, 0.1), (1, 0.01), (3, 0.02)])
def test_trajectory_sensitivities(seed, step_s):
    net = rich_net(seed)
    net.ext_grid = net.ext_grid.iloc[:1]
    net.switch["closed"], net.trafo["tap_step_percent"] = True, 4.0
    # A second path for the transformer, so that its phase shift moves power.
    pp.create_transformer_from_parameters(
        net, net.bus.index[0], net.trafo.lv_bus.iloc[0], 20, 110, 20, 0.3, 12, 0, 0, 150
    )
    network = dispatch_network(net)
    machines = read_machines(net, network.grid)
    fault = locate_fault(network.grid, machines, px.Fault(net.bus.index[1], 0.13, ("line", 2), x_fault_ohm=seed), 1.0)
    term = PeakAngles(network, machines, fault, time_grid(0.13, 1.0, step_s), 1.0)
    x = network.problem.variables.start
    gradient = np.zeros((term.rows.size, len(x)))
    gradient[:, term.columns[0]] = term.gradients(x, None)[0]
    assert np.abs(gradient[:, network.tap]).max() > 2e-5
    np.testing.assert_allclose(
        gradient, finite_differences(lambda point: term.values(point)[0], x), atol=1e-6, rtol=1e-5
    )
