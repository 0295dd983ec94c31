"""The searches for fits, on the problems of Moré, Garbow and Hillstrom (1981).

All are solved side by side, padded to four variables, from their standard starts.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax import Status
from epijax.optimise.descend import Evaluated, descend
from epijax.optimise.gauss_newton import Curvature
from epijax.optimise.marquardt import Marquardt
from epijax.optimise.optax_search import OptaxSearch
from epijax.optimise.optimiser import Optimiser

SIZE, RESIDUALS = 4, 10
TEN = np.arange(1, 11)


class Problem(NamedTuple):
    residuals: Callable
    start: list
    bounds: tuple
    solution: list
    minimum: float = 0


def rosenbrock(a, b):
    return [10 * (b - a**2), 1 - a]


PROBLEMS = {
    "Rosenbrock": Problem(rosenbrock, [-1.2, 1], (-2, 2), [1, 1]),
    # With a <= 0.5, the first residual can be 0 and the second no less than 0.5.
    "Rosenbrock on a bound": Problem(rosenbrock, [-1.2, 0.5], (-2, 0.5), [0.5, 0.25], 0.25),
    "Beale": Problem(
        lambda a, b: np.array([1.5, 2.25, 2.625]) - a * (1 - b ** np.arange(1, 4)),
        [1, 1],
        (-4.5, 4.5),
        [3, 0.5],
    ),
    "Jennrich and Sampson": Problem(
        lambda a, b: 2 + 2 * TEN - jnp.exp(TEN * a) - jnp.exp(TEN * b),
        [0.3, 0.4],
        (-1, 1),
        [0.2578, 0.2578],
        124.362,
    ),
    "Freudenstein and Roth": Problem(
        lambda a, b: [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b],
        [0.5, -2],
        (-20, 20),
        [11.413, -0.8968],
        48.9842,
    ),
    "Wood": Problem(
        lambda a, b, c, d: [
            *rosenbrock(a, b),
            90**0.5 * (d - c**2),
            1 - c,
            10**0.5 * (b + d - 2),
            (b - d) / 10**0.5,
        ],
        [-3, -1, -3, -1],
        (-4, 4),
        [1, 1, 1, 1],
    ),
}


def evaluate_one(problem, x):
    def residuals(x):
        low, high = problem.bounds
        found = jnp.asarray(problem.residuals(*(low + (high - low) * x[: len(problem.start)])))
        return jnp.pad(found, (0, RESIDUALS - len(found)))

    r, jacobian = residuals(x), jax.jacfwd(residuals)(x)
    value, matrix = r @ r, 2 * jacobian.T @ jacobian
    curvature = Curvature(matrix, value / RESIDUALS, 1e-10 * value + 1e-14, matrix)
    return Evaluated(x, value, 2 * r @ jacobian, 1e-14 * value, jnp.int32(Status.OK), curvature)


def assert_solved(start, names, most):
    problems = [PROBLEMS[name] for name in names]

    def evaluate(x, active):
        return jax.tree.map(lambda *parts: jnp.stack(parts), *map(evaluate_one, problems, x)), None

    x, movable = np.full((len(problems), SIZE), 0.5), np.zeros((len(problems), SIZE), bool)
    for row, (_, first, (low, high), *_) in enumerate(problems):
        x[row, : len(first)], movable[row, : len(first)] = (np.array(first) - low) / (high - low), 1

    @jax.jit
    def solve(x, movable):
        end, _ = descend(evaluate, jax.vmap(start)(x, movable), movable[:, 0], jnp.array(most))
        return end.best, end.converged

    best, converged = jax.device_get(solve(x, movable))
    for row, (_, _, (low, high), solution, minimum) in enumerate(problems):
        found = low + (high - low) * best.x[row, movable[row]]
        np.testing.assert_allclose(found, solution, atol=1e-3, err_msg=names[row])
        np.testing.assert_allclose(best.value[row], minimum, rtol=1e-5, atol=1e-12)
    assert (best.x[~movable] == 0.5).all()
    return dict(zip(names, converged, strict=True))


def test_marquardt_finds_the_published_minima():
    converged = assert_solved(Marquardt.start, [*PROBLEMS], most=200)
    # At the other two minima the Jacobian is singular, so Gauss and Newton's model cannot vouch.
    assert all(converged[name] for name in ("Rosenbrock", "Rosenbrock on a bound", "Beale", "Wood"))


def test_adam_finds_them_under_the_same_test():
    adam = partial(OptaxSearch.for_fit, Optimiser("adam", 0.05))
    names = ["Rosenbrock", "Rosenbrock on a bound", "Beale"]
    assert all(assert_solved(adam, names, most=5000).values())
