"""The multipliers of a chain of constraints, against SciPy's non-negative least squares."""

import jax
import numpy as np
import pytest
from scipy.optimize import nnls

from epijax.optimise import pooling


@pytest.mark.parametrize(("points", "correlation"), [(1, 0), (40, 0), (40, 0.5), (200, 0.95)])
def test_pooling_solves_the_dual_problem(points, correlation):
    random, places = np.random.default_rng(points), np.arange(points)
    excesses = random.normal(0, 0.1, (12, points)).cumsum(axis=1)
    excesses[:3] = np.linspace([-1, 1, 1], [-1, 1, -1], points).T
    olds = np.maximum(random.normal(-0.1, 0.1, excesses.shape), 0)
    with jax.enable_x64(True):
        found = jax.vmap(pooling.chain_multipliers, (0, 0, None))(excesses, olds, correlation)
    matrix = correlation ** abs(places - places[:, None])
    root = np.linalg.cholesky(matrix)
    for excess, old, new, cost in zip(excesses, olds, *map(np.asarray, found), strict=True):
        expected = nnls(root.T, root.T @ old + np.linalg.solve(root, excess))[0]
        np.testing.assert_allclose(new, expected, atol=1e-10)
        assert cost == pytest.approx((expected - old) @ matrix @ (expected - old) / 2)
