"""The block factorisations against dense linear algebra."""

import numpy as np
import pytest

from pp_ext.kernels.blocks import factor_lu, solve_ldl, solve_lu
from pp_ext.kernels.fill import analyse, block_slots
from pp_ext.kernels.panels import PanelledLdl

sizes = pytest.mark.parametrize(("size", "density"), [(1, 0.0), (30, 0.1), (200, 0.05)])


def random_blocks(size, density, symmetric):
    rng = np.random.default_rng(size)
    linked = rng.random((size, size)) < density
    rows, columns = np.nonzero(linked | linked.T | np.eye(size, dtype=bool))
    dense = np.zeros((size, 2, size, 2))
    dense[rows, :, columns, :] = rng.normal(size=(len(rows), 2, 2))
    matrix = dense.reshape(2 * size, -1) + np.diag(rng.choice([-20.0, 20.0], 2 * size))
    matrix = matrix + matrix.T if symmetric else matrix
    fill = analyse(size, rows, columns)
    blocks = np.zeros((size + 2 * len(fill.row_of_entry), 4))
    blocks[block_slots(fill, rows, columns)] = matrix.reshape(dense.shape)[rows, :, columns, :].reshape(-1, 4)
    return matrix, fill, blocks, rng.normal(size=(size, 2))


@sizes
def test_lu(size, density):
    matrix, fill, blocks, vector = random_blocks(size, density, symmetric=False)
    expected = np.linalg.solve(matrix, vector.ravel())
    factor_lu(fill, blocks)
    solve_lu(fill, blocks, vector)
    np.testing.assert_allclose(vector.ravel(), expected, atol=1e-12)


@sizes
def test_ldl_and_its_inertia(size, density):
    matrix, fill, blocks, vector = random_blocks(size, density, symmetric=True)
    expected, ldl = np.linalg.solve(matrix, vector.ravel()), PanelledLdl(fill)
    assert bool(ldl.panels) == (size == 200)
    assert ldl.factor(blocks) == (np.linalg.eigvalsh(matrix) < 0).sum()
    solve_ldl(fill, blocks, vector)
    np.testing.assert_allclose(vector.ravel(), expected, atol=1e-12)
