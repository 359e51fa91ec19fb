"""The polar AC OPF of a PGLib file in casadi, for IPOPT. It shares no code with pp_ext."""

import re

import casadi as ca
import numpy as np
from scipy import sparse


def _matrix(text, name):
    body = re.search(rf"mpc\.{name} = \[(.*?)\];", text, re.DOTALL)[1]
    return np.array([row.split(";")[0].split() for row in body.strip().splitlines()], dtype=float)


def build(path):
    """A function that runs IPOPT from a flat start and returns the cost. All symbolic work is done beforehand."""
    text = path.read_text()
    bus, gen, cost, branch = (_matrix(text, name) for name in ("bus", "gen", "gencost", "branch"))
    gen, cost, branch = gen[gen[:, 7] > 0], cost[gen[:, 7] > 0], branch[branch[:, 10] > 0]
    row_of = {number: row for row, number in enumerate(bus[:, 0])}
    at, near, far = ([row_of[number] for number in column] for column in (gen[:, 0], branch[:, 0], branch[:, 1]))
    va, vm, p, q = (ca.SX.sym("x", size) for size in (len(bus), len(bus), len(gen), len(gen)))

    def summed(rows, values):
        incidence = sparse.csc_matrix((np.ones(len(rows)), (rows, range(len(rows)))), shape=(len(bus), len(rows)))
        return ca.DM(incidence) @ values

    series = 1 / (branch[:, 2] + 1j * branch[:, 3])
    tap = np.where(branch[:, 8] == 0, 1.0, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9]))
    own = series + 0.5j * branch[:, 4]
    p_balance = summed(at, p) - (bus[:, 2] + bus[:, 4] * vm**2) / 100
    q_balance = summed(at, q) - (bus[:, 3] - bus[:, 5] * vm**2) / 100
    squares = []
    for i, j, y_self, y_mutual in (
        (near, far, own / abs(tap) ** 2, -series / tap.conj()),
        (far, near, own, -series / tap),
    ):
        cosine, sine = vm[i] * vm[j] * ca.cos(va[i] - va[j]), vm[i] * vm[j] * ca.sin(va[i] - va[j])
        active = vm[i] ** 2 * y_self.real + cosine * y_mutual.real + sine * y_mutual.imag
        reactive = sine * y_mutual.real - cosine * y_mutual.imag - vm[i] ** 2 * y_self.imag
        p_balance, q_balance = p_balance - summed(i, active), q_balance - summed(i, reactive)
        squares.append(active**2 + reactive**2)

    rating, zeros = np.tile(branch[:, 5] / 100, 2) ** 2, np.zeros(2 * len(bus))
    free = np.where(bus[:, 1] == 3, 0.0, np.inf)
    bounds = {
        "lbg": np.concatenate([zeros, -np.inf * rating, np.radians(branch[:, 11])]),
        "ubg": np.concatenate([zeros, rating, np.radians(branch[:, 12])]),
        "lbx": np.concatenate([-free, bus[:, 12], gen[:, 9] / 100, gen[:, 4] / 100]),
        "ubx": np.concatenate([free, bus[:, 11], gen[:, 8] / 100, gen[:, 3] / 100]),
        "x0": np.concatenate(
            [np.zeros(len(bus)), np.ones(len(bus)), gen[:, 8:10].mean(axis=1) / 100, np.zeros(len(gen))]
        ),
    }
    problem = {
        "x": ca.vertcat(va, vm, p, q),
        "f": ca.sum1((100 * p) ** 2 * cost[:, 4] + 100 * p * cost[:, 5] + cost[:, 6]),
        "g": ca.vertcat(p_balance, q_balance, *squares, va[near] - va[far]),
    }
    solver = ca.nlpsol(
        "opf", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
    )
    return lambda: float(solver(**bounds)["f"])
