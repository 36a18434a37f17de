"""The linear algebra that is written out for JAX, against LAPACK's."""

import jax
import numpy as np
import pytest

from fmab_jax.runtime import matrices
from fmab_jax.runtime.precision import computing_in


def in_jax(function, *arrays):
    with computing_in("double"):
        return np.asarray(jax.jit(function)(*arrays))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_factor_inverse_and_solution(order):
    rng = np.random.default_rng(order)
    squares, vectors = rng.normal(size=(20, order, order)), rng.normal(size=(20, order))
    covariances = squares @ squares.mT + 0.01 * np.eye(order)
    np.testing.assert_allclose(
        in_jax(matrices.cholesky, covariances), np.linalg.cholesky(covariances), atol=1e-12
    )
    np.testing.assert_allclose(in_jax(matrices.inverse, squares), np.linalg.inv(squares))
    solutions = in_jax(matrices.solve, squares, vectors)
    np.testing.assert_allclose(np.matvec(squares, solutions), vectors)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_singular_covariance_has_a_factor(order):
    lines = np.random.default_rng(order).normal(size=(200, order, 1))
    lines[0], lines[1, 0] = 0, 0
    covariances = lines @ lines.mT
    for roots in matrices.cholesky(covariances), in_jax(matrices.cholesky, covariances):
        np.testing.assert_allclose(roots @ roots.mT, covariances, atol=1e-12)
