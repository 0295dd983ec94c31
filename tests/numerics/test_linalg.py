"""Linear algebra over a block of runs, against NumPy's for each run alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from epijax.numerics import linalg

RUNS = 3


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def dominant_matrices(rows):
    """Return a diagonally dominant matrix for each run, with the runs first."""
    return np.random.default_rng(0).uniform(-1, 1, (RUNS, rows, rows)) / rows + 2 * np.eye(rows)


def runs_last(array):
    return jnp.asarray(np.moveaxis(array, 0, -1))


@pytest.mark.parametrize("rows", [5, 37, 133], ids=["whole", "narrow panels", "wide panels"])
def test_the_inverse_and_the_determinant_from_the_pivots(rows):
    matrices = dominant_matrices(rows)
    inverse, pivots = jax.jit(linalg.invert)(runs_last(matrices))
    np.testing.assert_allclose(inverse, runs_last(np.linalg.inv(matrices)), atol=1e-14)
    np.testing.assert_allclose(np.prod(np.asarray(pivots), 0), np.linalg.det(matrices), 1e-12)


@pytest.mark.parametrize("times", [linalg.matvec, linalg.multiply_large])
@pytest.mark.parametrize("matrices", [1, RUNS], ids=["shared", "by run"])
def test_a_matrix_times_a_vector(times, matrices):
    matrix, vectors = dominant_matrices(4)[:matrices], np.arange(4.0 * RUNS).reshape(RUNS, 4)
    expected = (matrix @ vectors[..., None])[..., 0]
    np.testing.assert_allclose(jax.jit(times)(runs_last(matrix), runs_last(vectors)), expected.T)


def test_the_largest_eigenvalue_when_two_are_equally_large():
    """The eigenvalues of [[0, 900], [1, 0]] are 30 and -30."""
    estimate = linalg.largest_eigenvalue(lambda y: jnp.stack([900 * y[1], y[0]]), jnp.ones((2, 1)))
    np.testing.assert_allclose(estimate, 30)
