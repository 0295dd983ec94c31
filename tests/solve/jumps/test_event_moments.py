"""Events at the moment of an output, of `stop` or of each other, against counts made by hand."""

import jax
import numpy as np
import pytest

import epijax
from epijax import Spec, Status
from epijax.dynamics.block import Block
from epijax.jobs.preparation import PreparedSpec
from epijax.solve.integrate import integrate
from epijax.solve.outputs import Outputs
from epijax.spec.resolve.setup import set_up
from tests.support.reference import failing, toml

CLOCK = """
model.flows = ["-> C: 1", "X ->: 0*X"]
initial = { C = 0, X = 0 }
"""


def gradients(spec, values, mode="forward"):
    """Return each output's derivative in each of the `values`, for one run."""
    grid = {"grid": {name: [value] for name, value in values.items()}}
    prepared = PreparedSpec(set_up(Spec(**toml(spec, grid)), loader=None))
    outputs = Outputs(prepared.setup.wanted.integrated)
    method = prepared.attempts(1, differentiated=True)[0].method
    times = np.array([float(toml(spec)["time"]["stop"])])

    def results(values):
        block = Block.from_problem(prepared.problem, {k: v[None] for k, v in values.items()}, 1)
        result = integrate(method, block, times, outputs.request(mode), np.ones(1, bool))
        return {k: v.ravel()[-1] for k, v in outputs.read(block, times[-1], result).items()}

    jacobian = jax.jacfwd if mode == "forward" else jax.jacrev
    found = jax.jit(jacobian(results))({name: np.float64(v) for name, v in values.items()})
    return {output: [float(by[name]) for name in values] for output, by in found.items()}


def test_no_output_depends_on_how_much_later_stop_is():
    """Each event adds its own digit to X, at moments that differ from outputs by rounding."""
    spec = """
    constants = { n = 0, k = 0 }
    schedule.k = { times = [0.7], values = [5] }
    event.listed = { at = [0.3, "7*0.1", 0.7], move = ["-> X: 1"] }
    event.series = { at = { every = 0.1, from = 0.1 }, set = { n = "n + 1" } }
    event.reached = { when = "t >= 0.7", move = ["-> X: 10"] }
    event.passed = { when = "t > 0.7", move = ["-> X: 100"] }
    event.counted = { when = "C > 0.7", move = ["-> X: 1000"] }
    event.edge = { when = "k > 1", move = ["-> X: 10000"] }
    output.trajectories = ["X", "n", "k"]
    output.summaries = ["X_final", "X_peak", "k_peak", "n_peak", "listed_count", "passed_time"]
    """
    for stop in (0.7, 0.8, 1):
        data = epijax.run(toml(CLOCK, spec, {"time": {"stop": stop, "step": 0.1}}))
        assert data.X[:8].values.tolist() == [0, 0, 0, 1, 1, 1, 1, 11113]
        assert data.n.values.tolist() == list(range(len(data.time)))
        assert data.k[6:8].values.tolist() == [0, 5]
        assert data.X_final == data.X_peak == 11113
        assert (data.k_peak, data.n_peak, data.listed_count) == (5, round(10 * stop), 3)
        assert data.passed_time == pytest.approx(0.7, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("more", ["parameters.order = 0.3", "solver.dtype = 'float32'"])
def test_a_condition_that_jumps_fires_at_its_very_time(more):
    spec = """
    constants = { weeks = 0, twice = 0 }
    time = { stop = 28, step = 1 }
    event.monday = { when = "mod(t, 7) < 1", set = { weeks = "weeks + 1" } }
    event.listed = { at = [14, 14, 28, 28], set = { twice = "twice + floor(t/14)" } }
    output = { trajectories = ["weeks", "twice"], summaries = ["weeks_peak", "twice_final"] }
    """
    data = epijax.run(toml(CLOCK, spec, more))
    np.testing.assert_array_equal(data.weeks, data.time // 7 + 1)
    np.testing.assert_array_equal(data.twice, 2 * (data.time >= 14) + 4 * (data.time >= 28))
    assert (data.weeks_peak, data.twice_final) == (5, 6)


@pytest.mark.slow
def test_crossings_that_are_written_differently_fire_in_the_order_of_the_spec():
    spec = """
    model.flows = ["-> I: r*I", "X ->: 0*X"]
    initial = { I = 1, X = 0 }
    grid.r = { start = 0.1, stop = 2, num = 40 }
    time.stop = 50
    event.a = { when = "log(I) > log(100)", set = { X = "10*X + 1" } }
    event.b = { when = "I >= 100", set = { X = "10*X + 2" } }
    event.c = { when = "1/I < 0.01", set = { X = "10*X + 3" } }
    event.d = { when = "I*I > 1e4", set = { X = "10*X + 4" } }
    output.summaries = ["X_final"]
    """
    np.testing.assert_array_equal(epijax.run(toml(spec)).X_final, 1234)


def test_a_cascade_runs_to_its_end_at_stop_or_is_endless():
    spec = """
    constants = { turn = 0, n = 0 }
    grid.rounds = [1, 200, 1e9]
    time.stop = 5
    event.back = { when = "turn > 1.5", set = { turn = "n < rounds" } }
    event.forth = { when = "abs(turn - 1) < 0.5", set = { turn = 2, n = "n + 1" } }
    event.first = { at = 5, set = { turn = 1 } }
    event.last = { at = 5, set = { X = "n" } }
    output.summaries = ["X_final"]
    """
    data = failing(toml(CLOCK, spec), "without end")
    assert data.X_final[:2].values.tolist() == [1, 200]
    assert data.status[2] == Status.ENDLESS


@pytest.mark.slow
def test_gradients_in_times_that_coincide_or_lie_at_the_ends():
    """Each dose decays by itself, so each time has a derivative of its own."""
    spec = """
    model.flows = ["X ->: X/10", "-> C: 1"]
    initial = { X = 0, C = 0 }
    time.stop = 10
    event.start = { at = "a", move = ["-> X: 1"] }
    event.two = { at = ["b", "c"], move = ["-> X: 2"] }
    event.level = { when = "C > d", move = ["-> X: 3"] }
    event.chained = { when = "flag > 0", move = ["-> X: 4"] }
    event.flagged = { at = "e", set = { flag = 1 } }
    event.jumped = { when = "floor(t/f) >= 1", move = ["-> X: 5"] }
    event.edge = { when = "k > 0.5", move = ["-> X: 6"] }
    event.end = { at = "h", move = ["-> X: 7"] }
    schedule.k = { times = ["g"], values = [1] }
    constants = { flag = 0, k = 0 }
    output.summaries = ["X_final", "X_integral", "chained_time"]
    """
    times = {"a": 0, "b": 4, "c": 4, "d": 4, "e": 4, "f": 6, "g": 8, "h": 10}
    left = np.array([1, 2, 2, 3, 4, 5, 6, 7]) * np.exp((np.array([*times.values()]) - 10) / 10)
    found = gradients(spec, times)
    np.testing.assert_allclose(found["X_final"], left / 10, rtol=1e-4)
    np.testing.assert_allclose(found["X_integral"], -left, rtol=1e-4)
    np.testing.assert_allclose(found["chained_time"], [0, 0, 0, 0, 1, 0, 0, 0], atol=1e-6)


@pytest.mark.slow
def test_gradients_in_the_times_of_an_event_and_a_switch_that_coincide():
    spec = """
    model.flows = ["-> X: 2*(t >= b) - X/10", "-> Y: 2*(t > c) - Y/10"]
    initial = { X = 0, Y = 0 }
    time.stop = 10
    event.doses = { at = ["a", "d"], move = ["-> X: 1", "-> Y: 1"] }
    output.summaries = ["X_final", "Y_final", "X_integral"]
    """
    found = gradients(spec, {"a": 4, "b": 4, "c": 7, "d": 7})
    early, late = np.exp([-0.6, -0.3])
    np.testing.assert_allclose(found["X_final"], [early / 10, -2 * early, 0, late / 10], atol=1e-5)
    np.testing.assert_allclose(found["Y_final"], [early / 10, 0, -2 * late, late / 10], atol=1e-5)
    np.testing.assert_allclose(found["X_integral"], [-early, 20 * (early - 1), 0, -late], atol=1e-4)


@pytest.mark.slow
def test_with_memory_gradients_in_times_that_coincide_or_lie_at_zero():
    """A rate q from time s gives q (t - s)^order / Gamma(order + 1)."""
    spec = """
    model.flows = ["-> X: p + q + r"]
    initial.X = 1
    parameters = { order = 0.5, p = 0, q = 0, r = 0 }
    time.stop = 10
    event.start = { at = "a", set = { p = 1 } }
    event.one = { at = "b", set = { q = 2 } }
    event.other = { at = "c", set = { r = 3 } }
    output.summaries = ["X_final"]
    """
    found = gradients(spec, {"a": 0, "b": 4, "c": 4})["X_final"]
    np.testing.assert_allclose(
        found, -np.array([1, 2, 3]) / np.sqrt(np.pi * np.array([10, 6, 6])), 2e-3
    )


@pytest.mark.parametrize("rtol", [1e-6, 1e-12])
def test_a_large_stock_is_used_up_and_only_a_real_overdraft_is_negative(rtol):
    spec = """
    model.flows = ["-> V: inflow*(t < 1)", "V -> U: 1e5*(V > 0)*(t > 1) + leak*(t > 20)"]
    initial = { V = 0, U = 0 }
    grid = { inflow = [0, 1e6], leak = [0, 1] }
    event.delivery = { at = 1, move = ["-> V: 1e6 - inflow"] }
    time.stop = 4000
    output.summaries = ["U_final"]
    """
    data = failing(toml(spec, {"solver": {"rtol": rtol}}))
    assert data.status.values.tolist() == [[Status.OK, Status.NEGATIVE]] * 2
    np.testing.assert_allclose(data.U_final[:, 0], 1e6, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("empty", ["V <= 0", "V/1e6 <= 0"])
def test_an_event_stops_a_flow_when_its_stock_is_gone(empty):
    spec = """
    model.flows = ["V -> U: rate"]
    initial = { V = 0, U = 0 }
    constants.rate = 0
    grid.speed = [1e5, 1.37e5, 7e6]
    event.delivery = { at = [1, 50], move = ["-> V: 1e6"], set = { rate = "speed" } }
    event.stocked.when = "V > 0"
    time.stop = 400
    output.summaries = ["U_final", "stocked_count"]
    """
    data = epijax.run(toml(spec, {"event": {"gone": {"when": empty, "set": {"rate": 0}}}}))
    np.testing.assert_allclose(data.U_final, 2e6, rtol=1e-6)
    np.testing.assert_array_equal(data.stocked_count, 2)
