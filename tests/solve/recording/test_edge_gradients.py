"""Derivatives in the times of schedules whose edges coincide, or lie at t = 0."""

from itertools import pairwise
from math import gamma

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from epijax import Model, simulate
from epijax.dynamics.block import Block
from epijax.jobs.preparation import PreparedSpec
from epijax.solve.integrate import integrate
from epijax.solve.outputs import Outputs
from epijax.spec.resolve.setup import set_up
from epijax.spec.schema.spec import Spec
from tests.support.reference import toml

slow = pytest.mark.slow
MODES = ["forward", pytest.param("reverse", marks=slow)]

SIR = """
model.flows = ["S -> I: incidence", "I ->: 0.2*I"]
define.incidence = "beta*mask*S*I"
parameters = { beta = 0.6, mask = 1 }
initial = { S = 0.95, I = 0.05 }
time = { stop = 12, points = 2 }
grid = { a = [1], b = [2], c = [5] }
solver = { method = "tsit5", rtol = 1e-10 }
output.trajectories = ["I"]
output.summaries = ["I_peak", "I_peak_time", "incidence_peak", "incidence_integral"]
"""


def jacobians(spec, points, mode, times=(0.0, 12.0)):
    """Return each output's derivatives in a, b and c, at each point, solved as one block."""
    prepared = PreparedSpec(set_up(Spec(**spec), loader=None))
    outputs, (attempt, *_) = Outputs(prepared.setup.wanted.integrated), prepared.attempts(2)
    points, times = jnp.array(points, float), jnp.array(times)

    def results(shift):
        values = dict(zip("abc", (points + shift).T, strict=True))
        block, active = (
            Block.from_problem(prepared.problem, values, len(points)),
            jnp.ones(len(points), bool),
        )
        result = integrate(attempt.method, block, times, outputs.request(mode), active)
        found = outputs.read(block, times[-1], result)
        return jnp.vstack([found[output.name] for output in outputs.wanted]).T

    return jax.jit((jax.jacfwd if mode == "forward" else jax.jacrev)(results))(jnp.zeros(3))


def sir_by_scipy(edges, transmission):
    """Return I at 0 and 12, its peak and peak time, and the incidence's peak and integral."""
    y, peaks, incidences = [0.95, 0.05], [(0.05, 0.0)], []
    for start, end in pairwise(np.unique([0, *edges, 12])):

        def incidence(t, y, start=start, end=end):
            return transmission(np.clip(t, start + 1e-13, end - 1e-13)) * y[0] * y[1]

        def field(t, y):
            return [-incidence(t, y), incidence(t, y) - 0.2 * y[1]]

        options = {"rtol": 1e-13, "atol": 1e-15, "dense_output": True}
        run = solve_ivp(field, (start, end), y, "DOP853", events=lambda *a: field(*a)[1], **options)
        y, fine = run.y[:, -1], np.linspace(start, end, 20_001)
        peaks += [(run.sol(t)[1], t) for t in (*run.t_events[0], end)]
        incidences.append(incidence(fine, run.sol(fine)).max())
    return np.array([0.05, y[1], *max(peaks), max(incidences), 0.95 - y[0]])


def differences_in_order(function, point, order):
    """Return the Jacobian by finite differences, with the times a little apart in this `order`."""
    inside = np.array(point) + 4e-6 * (1 + np.array(order))
    steps = 1e-6 * np.eye(3)
    return np.array([(function(*inside + h) - function(*inside - h)) / 2e-6 for h in steps]).T


@pytest.mark.parametrize("mode", MODES)
def test_steps_of_one_schedule_and_of_two(mode):
    schedules = """
    schedule.beta = { times = [0, "a", "b"], values = [0.6, 0.5, 0.2] }
    schedule.mask = { times = [0, 4, "c"], values = [1, 0.9, 0.7] }
    """

    def reference(a, b, c):
        def transmission(t):
            beta = np.select([t < a, t < b], [0.6, 0.5], 0.2)
            return beta * np.select([t < 4, t < c], [1, 0.9], 0.7)

        return sir_by_scipy([a, b, c, 4], transmission)

    # In the second, I peaks on the second of two edges; in the fourth, a fixed edge comes first.
    points = [[2, 5, 7], [3, 3, 7], [5, 5, 5], [4, 6, 6], [4, 4, 4], [0, 5, 7]]
    found = jacobians(toml(SIR, schedules), points, mode)
    for point, jacobian in zip(points, found, strict=True):
        expected = differences_in_order(reference, point, [0, 1, 2])
        rows = np.array([0, 1, 2, 3, 5]) if point[0] == 0 else slice(None)
        np.testing.assert_allclose(jacobian[rows], expected[rows], 1e-3, 2e-6, err_msg=str(point))


@slow
def test_edges_with_one_expression_pass_together_and_a_peak_follows_a_rise():
    schedules = """
    schedule.beta = { times = [0, "a", "b"], values = [0.5, 0.7, 1.5] }
    schedule.mask = { times = [0, "a", "b", "c"], values = [1, 1.2, 1.4, 0.1] }
    """

    def reference(a, b, c):
        levels = [0.5, 0.7 * 1.2, 1.5 * 1.4]
        return sir_by_scipy([a, b, c], lambda t: np.select([t < a, t < b, t < c], levels, 0.15))

    points = [[9, 9, 11], [0, 0, 5]]
    found = jacobians(toml(SIR, schedules), points, "forward")
    for point, jacobian in zip(points, found, strict=True):
        expected = differences_in_order(reference, point, [0, 1, 2])
        np.testing.assert_allclose(jacobian, expected, 1e-3, 2e-6, err_msg=str(point))


@slow
def test_a_ramp_of_no_length():
    ramp = """
    define.incidence = "beta**2*S*I"
    schedule.beta = { times = [0, "a", "b", "c"], values = [1, 0.8, 0.7, 0.5], between = "linear" }
    """

    def reference(a, b, c):
        return sir_by_scipy(
            [a, b, c], lambda t: np.interp(t, [0, a, b, c], [1, 0.8, 0.7, 0.5]) ** 2
        )

    points = [[2, 2, 7], [0, 3, 3], [1, 1, 1]]
    found = jacobians(toml(SIR, ramp), points, "forward")
    for point, jacobian in zip(points, found, strict=True):
        expected, rows = differences_in_order(reference, point, [0, 1, 2]), np.array([0, 1, 2, 5])
        np.testing.assert_allclose(jacobian[rows], expected[rows], 1e-3, 2e-6, err_msg=str(point))


@slow
def test_an_edge_comes_after_an_event_at_its_time():
    spec = """
    model.flows = ["A ->: k*A"]
    initial.A = 1
    schedule.k = { times = [0, "a"], values = [0.1, 0.3] }
    event.dose = { at = ["b"], set = { A = "A + c" } }
    time = { stop = 12, points = 2 }
    grid = { a = [1], b = [2], c = [5] }
    output.summaries = ["A_final"]
    """

    def exact(a, b, c):
        """For b <= a."""
        return (jnp.exp(-0.1 * b) + c) * jnp.exp(-0.1 * (a - b) - 0.3 * (12 - a))

    points = [[5.0, 5.0, 2.0], [7.0, 5.0, 2.0]]
    expected = [jax.grad(exact, (0, 1, 2))(*point) for point in points]
    np.testing.assert_allclose(jacobians(toml(spec), points, "forward")[:, -1], expected, 1e-4)


@slow
@pytest.mark.parametrize("solver", [{}, {"steps": 1000}], ids=["adaptive", "equal steps"])
def test_with_memory(solver):
    """A rate that changes by d at time s adds d (t - s)^order / Gamma(order + 1)."""
    model = Model(name="m", field=lambda t, y, p: {"A": p.k}, initial={"A": 1}, parameters={"k": 1})

    def final(edges):
        given = {"parameters": {"order": 0.8}, "schedules": {"k": (list(edges), [2.0, 5.0])}}
        return simulate(model, [10], **given, **solver, differentiation="forward")["A"][0]

    points = np.array([[4.0, 4.0], [0.0, 5.0], [0.0, 0.0]])
    found = jax.vmap(jax.jacfwd(final))(points)
    np.testing.assert_allclose(found, -np.array([1, 3]) * (10 - points) ** -0.2 / gamma(0.8), 2e-3)
