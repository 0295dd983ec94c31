"""The searches for control, on Rosenbrock's function and on quadratics that SciPy solves.

Each optimiser is compiled once, and solves all the problems side by side.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import LinearConstraint, minimize

from epijax import InputError, Status
from epijax.optimise.descend import Evaluated, descend
from epijax.optimise.feasible import Feasible, trapezoid_weights
from epijax.optimise.gap import GapTest
from epijax.optimise.lbfgs import ProjectedLbfgs
from epijax.optimise.optax_search import OptaxSearch
from epijax.optimise.optimiser import Optimiser, Transformation
from epijax.spec.schema.optimiser import LEARNING_RATES

SIZE = 9
RANDOM = np.random.default_rng(0)
ROOT = RANDOM.normal(size=(SIZE, SIZE))
HESSIAN, CENTRE = ROOT @ ROOT.T / SIZE + 0.1 * np.eye(SIZE), RANDOM.uniform(-0.5, 1.5, SIZE)
CAPS = np.array([1, 0.25, 0.25, 1, 1])
UNITS = np.array([1, 1, 1e-12, 1, 1])
ROSENBROCK, UNSOLVABLE = 3, 4  # The problems before these are the quadratic.


def quadratic(x):
    return 1 + (x - CENTRE) @ HESSIAN @ (x - CENTRE)


def objective(x, problem):
    a, b = 4 * x[:2] - 2
    return jnp.where(problem == ROSENBROCK, 1 + 100 * (b - a**2) ** 2 + (1 - a) ** 2, quadratic(x))


def evaluate(x, active):
    problems = np.arange(len(CAPS))
    value, gradient = jax.vmap(jax.value_and_grad(objective))(x, problems)
    status = jnp.where(problems == UNSOLVABLE, Status.DIVERGED.value, Status.OK.value)
    value, gradient = UNITS * value, UNITS[:, None] * gradient
    return Evaluated(x, value, gradient, 1e-13 * value, status.astype("int32")), None


def solve(start):
    """Return the searches as they end, and their gaps."""
    feasible = Feasible(jnp.array(CAPS[:, None]), ((SIZE, 1),), (True,))
    test = GapTest(feasible, jnp.outer(UNITS, np.array([0, 100])), jnp.full(len(CAPS), 1e-5))
    searches = jax.vmap(start)(test, jnp.full((len(CAPS), SIZE), 0.2))
    end, _ = descend(evaluate, searches, jnp.ones(len(CAPS), bool), jnp.array(5000))
    return end.best, jax.vmap(GapTest.gap)(test, end.best), end.evaluations


def lbfgs(test, x):
    return ProjectedLbfgs.start(test, x, jnp.array(jnp.inf), jnp.zeros(1))


def by_optax(optimiser, learning_rate=None):
    return partial(OptaxSearch.for_control, Optimiser.chosen(optimiser, learning_rate, SIZE))


@pytest.mark.parametrize(
    ("start", "most"),
    [(lbfgs, 200), (by_optax("adam", 0.05), 4000), (by_optax("lbfgs", 1.0), 200)],
    ids=["default", "adam", "lbfgs of optax"],
)
def test_minima_within_bounds_and_a_budget_in_any_units(start, most):
    best, gaps, evaluations = jax.device_get(jax.jit(partial(solve, start))())
    weights = trapezoid_weights(SIZE)
    for problem, cap in enumerate(CAPS[:ROSENBROCK]):
        expected = minimize(
            quadratic,
            np.full(SIZE, 0.2),
            bounds=[(0, 1)] * SIZE,
            constraints=LinearConstraint(weights, ub=cap),
            tol=1e-13,
        ).x
        np.testing.assert_allclose(best.x[problem], expected, atol=2e-4)
        assert (expected < 1e-9).any()
        assert (best.x[problem][expected < 1e-9] == 0).all()
        assert weights @ best.x[problem] <= cap * (1 + 1e-12)
    assert weights @ best.x[1] == pytest.approx(0.25)
    np.testing.assert_allclose(4 * best.x[ROSENBROCK, :2] - 2, 1, atol=1e-3)
    assert (gaps[:UNSOLVABLE] <= 1e-5).all()
    assert evaluations.max() <= most
    assert (best.status[UNSOLVABLE], evaluations[UNSOLVABLE]) == (Status.DIVERGED, 1)


def test_a_transformation_that_climbs_stalls_at_its_start():
    best, gaps, evaluations = jax.jit(partial(solve, by_optax(optax.scale(0.1))))()
    np.testing.assert_array_equal(best.x, 0.2)
    assert (gaps[:UNSOLVABLE] > 0.1).all()
    assert evaluations.max() < 100


def test_every_name_is_an_optimiser_that_sets_off_downhill():
    def two_steps(name, x):
        """Rprop's first step is 0."""
        transformation = Optimiser(name, LEARNING_RATES[name]).transformation()
        first, state = transformation.update(x, transformation.initial_state(x), x, x @ x / 2)
        return first + transformation.update(0.9 * x, state, 0.9 * x, 0.4 * x @ x)[0]

    moves = jax.jit(lambda x: {name: two_steps(name, x) for name in LEARNING_RATES})
    found = jax.device_get(moves(jnp.array([0.5, 0.25])))
    assert [name for name, move in found.items() if not (move < 0).all()] == []


def test_transformations_are_told_apart_by_all_that_they_compute():
    def identity(transformation):
        return Transformation.checked(transformation, 300).identity

    def weighted(last):
        weights = np.append(np.ones(299), last)
        return optax.stateless(lambda gradient, _: -weights * gradient)

    different = [
        optax.adam(0.05),
        optax.adam(0.05 + 1e-12),
        optax.adam(0.05, b2=0.99),
        *(optax.inject_hyperparams(optax.sgd)(rate) for rate in (0.1, 0.2)),
        *(optax.sgd(optax.cosine_decay_schedule(0.1, steps)) for steps in (100, 200)),
        optax.polyak_sgd(),
        optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau()),
        weighted(1),
        weighted(2),
    ]
    assert len({*map(identity, different)}) == len(different)
    assert identity(optax.adam(0.05)) == identity(different[0])


@pytest.mark.parametrize(
    ("transformation", "words"),
    [
        (optax.lbfgs(), r"line search.*optax.lbfgs\(linesearch=None\)"),
        (optax.lookahead(optax.sgd(0.1), 5, 0.5), "cannot be applied to one vector of 3 numbers"),
    ],
)
def test_a_transformation_that_needs_more_than_a_vector_is_refused(transformation, words):
    with pytest.raises(InputError, match=words):
        Transformation.checked(transformation, 3)
