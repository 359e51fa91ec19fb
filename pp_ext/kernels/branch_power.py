"""The power that enters a branch at one end, and its derivatives.

With near and far voltages (a, u) and (b, v) in polar form,

    S = conj(y_self) u^2 + M,    M = conj(y_mutual) u v exp(j (a - b)).

`columns[k]` says where end k finds (a, b, u, v) in x, and derivatives come in that order.
"""

import numpy as np

from pp_ext.kernels.compiler import Array, kernel


@kernel
def end_power(x: Array, columns: Array, y_self: Array, y_mutual: Array) -> tuple[Array, Array]:
    """S, shape (ends, 2), and its gradient, shape (ends, 2, 4), each as P and Q."""
    power, gradient = np.empty((len(columns), 2)), np.empty((len(columns), 2, 4))
    for end in range(len(columns)):
        angle, near, far = x[columns[end, 0]] - x[columns[end, 1]], x[columns[end, 2]], x[columns[end, 3]]
        turned = y_mutual[end].conjugate() * complex(np.cos(angle), np.sin(angle))
        own, mutual = y_self[end].conjugate() * near, turned * (near * far)
        total = own * near + mutual
        power[end, 0], power[end, 1] = total.real, total.imag
        for variable, slope in enumerate((1j * mutual, -1j * mutual, 2.0 * own + turned * far, turned * near)):
            gradient[end, 0, variable], gradient[end, 1, variable] = slope.real, slope.imag
    return power, gradient


@kernel
def end_hessian(x: Array, columns: Array, y_self: Array, gradient: Array, slope: Array, curvature: Array) -> Array:
    """The lower triangle, by rows, of the Hessian of F(P, Q) at each end.

    `slope[k]` is (F_P, F_Q), and `curvature[k]` is (F_PP, F_PQ, F_QQ), or has no rows if F is linear.
    Every second derivative of M is a multiple of M, which the gradient holds as dS/da = j M.
    """
    hessian = np.empty((len(columns), 10))
    for end in range(len(columns)):
        near, far = x[columns[end, 2]], x[columns[end, 3]]
        by_p, by_q = slope[end, 0], slope[end, 1]
        along = by_p * gradient[end, 1, 0] - by_q * gradient[end, 0, 0]
        across = by_p * gradient[end, 0, 0] + by_q * gradient[end, 1, 0]
        hessian[end, 0], hessian[end, 1], hessian[end, 2] = -along, along, -along
        hessian[end, 3], hessian[end, 4] = across / near, -across / near
        hessian[end, 5] = 2.0 * (by_p * y_self[end].real - by_q * y_self[end].imag)
        hessian[end, 6], hessian[end, 7] = across / far, -across / far
        hessian[end, 8], hessian[end, 9] = along / (near * far), 0.0
        if len(curvature):
            entry = 0
            for row in range(4):
                p, q = gradient[end, 0, row], gradient[end, 1, row]
                with_p = curvature[end, 0] * p + curvature[end, 1] * q
                with_q = curvature[end, 1] * p + curvature[end, 2] * q
                for column in range(row + 1):
                    hessian[end, entry] += with_p * gradient[end, 0, column] + with_q * gradient[end, 1, column]
                    entry += 1
    return hessian
