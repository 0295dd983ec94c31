"""Events, against exact solutions and SciPy's own events."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import epijax
from epijax import InputError, Spec, Status
from epijax.dynamics.block import Block
from epijax.jobs.preparation import PreparedSpec
from epijax.solve.integrate import integrate
from epijax.solve.outputs import Outputs
from epijax.spec.resolve.setup import set_up
from tests.support import reference
from tests.support.commands import SIR
from tests.support.fractional_reference import mittag_leffler
from tests.support.reference import failing, toml

DECAY = """
model = { flows = ["A -> B: k*A"] }
parameters = { k = 0.1 }
initial = { A = 1, B = 0 }
time = { stop = 40, step = 10 }
"""
LOCKDOWN = """
constants = { high = 0.05, low = 0.01, eased = 0.3 }
event.close = { when = "I > high", set = { beta = 0.05 } }
event.open = { when = "I < low", set = { beta = "eased" } }
time = { stop = 300, points = 4 }
output.summaries = ["close_time", "close_count", "S_final", "I_peak", "I_integral"]
"""


def lockdowns(high, low=0.005, stop=300, field=reference.sir, y0=(0.99, 0.01, 0), infected=None):
    """Return the times at which lockdowns begin, and the last state, by SciPy's own events."""
    t, y, closed, times = 0, y0, False, []
    while t < stop:

        def crossing(t, y, *_, level=low if closed else high):
            return (infected(y) if infected else y[1]) - level

        crossing.terminal, crossing.direction = True, -1 if closed else 1
        done = solve_ivp(
            field, (t, stop), y, "DOP853", events=crossing, args=(0.05 if closed else 0.3, 0.1),
            rtol=1e-12, atol=1e-15, max_step=0.2,
        )  # fmt: skip
        t, y, closed = done.t[-1], done.y[:, -1], not closed
        times += [t] * (closed and done.status == 1)
    return times, y


def lockdown_spec(highs, *more):
    return toml(SIR, LOCKDOWN, {"grid": {"high": highs}, "constants": {"low": 0.005}}, *more)


@pytest.mark.parametrize("solver", ["", "solver.method = 'rodas5p'", "solver.dtype = 'float32'"])
def test_each_run_fires_when_scipy_does(solver):
    highs = [0.02, 0.03, 0.07, 0.15, 0.5]
    data = epijax.run(lockdown_spec(highs, solver))
    rtol = 2e-3 if "32" in solver else 2e-5
    for high in highs:
        times, last = lockdowns(high)
        run = data.sel(high=high, method="nearest")
        assert run.close_count == len(times)
        np.testing.assert_allclose(run.close_time, times[0] if times else np.nan, rtol=rtol)
        np.testing.assert_allclose(run.S_final, last[0], rtol=rtol)
        np.testing.assert_allclose(0.1 * run.I_integral, last[2], rtol=rtol)
    np.testing.assert_allclose(data.I_peak[:4], highs[:4], rtol=rtol)


def test_a_threshold_at_the_very_peak_is_neither_missed_nor_imagined():
    peak = 1 - (1 + np.log(0.99 * 3)) / 3
    highs = peak * np.array([1 - 1e-3, 1 - 1e-5, 1 + 1e-5, 1 + 1e-3])
    data = epijax.run(lockdown_spec(highs.tolist()))
    assert data.close_count.values.tolist() == [1, 1, 0, 0]
    fine = np.linspace(0, 40, 400_001)
    rising = reference.solve(reference.sir, [0.99, 0.01, 0], fine, 0.3, 0.1)[1]
    np.testing.assert_allclose(data.close_time[1], fine[(rising > highs[1]).argmax()], atol=1.5e-4)


def test_firing_times_do_not_depend_on_the_neighbours_in_a_block():
    others = np.random.default_rng(0).uniform(0.012, 0.3, 60).tolist()
    alone, among = (epijax.run(lockdown_spec([0.04, *own])).isel(high=0) for own in ([], others))
    assert alone.close_count == among.close_count
    for name in ("close_time", "S_final"):
        np.testing.assert_allclose(alone[name], among[name], rtol=1e-5)


def test_gradients_in_a_threshold_match_finite_differences_of_scipy():
    highs, times = np.array([0.03, 0.07]), np.array([300.0])
    prepared = PreparedSpec(set_up(Spec(**lockdown_spec(highs.tolist())), loader=None))
    outputs, method = Outputs(prepared.setup.wanted.integrated), prepared.attempts(1)[0].method

    def results(high):
        block = Block.from_problem(prepared.problem, {"high": high}, 2)
        result = integrate(method, block, times, outputs.request("forward"), np.ones(2, bool))
        return outputs.read(block, times[-1], result)

    _, slopes = jax.jvp(jax.jit(results), (highs,), (np.ones(2),))
    for run, high in enumerate(highs):
        (later, up), (sooner, down) = lockdowns(high + 1e-6), lockdowns(high - 1e-6)
        expected = np.array([later[0] - sooner[0], up[0] - down[0], 10 * (up[2] - down[2])]) / 2e-6
        found = [slopes[name][run] for name in ("close_time", "S_final", "I_integral")]
        np.testing.assert_allclose(found, expected, rtol=1e-3)
    np.testing.assert_allclose(slopes["I_peak"], 1, rtol=1e-3)


def test_swept_times_and_outputs_at_the_moment_of_a_jump():
    spec = """
    grid.start = [-5, 0, 3.3, 10, 40, 50]
    event.refill = { at = ["start"], move = ["-> A: 2"] }
    output.summaries = ["A_peak", "A_integral", "refill_time", "refill_count"]
    output.trajectories = ["A"]
    """
    data = epijax.run(toml(DECAY, spec))
    t, start = data.time, data.start
    fired = (start >= 0) & (start <= 40)
    exact = np.exp(-0.1 * t) + 2 * np.exp(-0.1 * (t - start)) * (t >= start) * fired
    np.testing.assert_allclose(data.A, exact.transpose(*data.A.dims), rtol=1e-5)
    np.testing.assert_allclose(data.refill_time, start.where(fired), atol=1e-9)
    np.testing.assert_array_equal(data.refill_count, fired)
    np.testing.assert_allclose(data.A_peak, (2 + np.exp(-0.1 * start)).where(fired, 1), rtol=1e-5)
    area = 10 * (1 - np.exp(-4)) + 20 * (1 - np.exp(-0.1 * (40 - start))) * fired
    np.testing.assert_allclose(data.A_integral, area, rtol=1e-5)


def test_repeats_with_a_swept_interval_conserve_people():
    spec = """
    grid.gap = [0.07, 1, 7, 13.5]
    event.pulse = { at = { every = "gap", from = 2, to = 30 }, move = ["A -> B: 0.01*A"] }
    output.summaries = ["pulse_count", "A_final", "B_final"]
    """
    data = epijax.run(toml(DECAY, spec))
    assert data.pulse_count.values.tolist() == [401, 29, 5, 3]
    np.testing.assert_allclose(data.A_final, np.exp(-4) * 0.99**data.pulse_count, rtol=1e-5)
    np.testing.assert_allclose(data.A_final + data.B_final, 1, rtol=1e-12)


def test_one_event_reads_the_state_before_it_and_two_act_in_order():
    spec = """
    parameters.k = 0
    event.swap = { at = 5, set = { A = "B", B = "A" } }
    event.double = { at = 5, set = { B = "2*B" } }
    event.chained = { when = "B > 1.5", move = ["B -> A: 0.25"] }
    event.first = { when = "A > 0.5", once = true, set = { A = 3 } }
    output.summaries = ["first_time", "first_count", "chained_time"]
    output.trajectories = ["A", "B"]
    """
    data = epijax.run(toml(DECAY, spec))
    np.testing.assert_allclose([data.A[:2], data.B[:2]], [[3, 0.25], [0, 5.75]])
    assert (data.first_time, data.first_count) == (0, 1)
    np.testing.assert_allclose(data.chained_time, 5)


def test_a_switch_and_a_condition_read_a_time_that_an_event_set():
    spec = """
    model.flows = ["A -> B: where(t < until, 0, k)*A"]
    constants.until = 0
    grid.level = [0.9, 0.5]
    event.pause = { when = "A < level", once = true, set = { until = "t + 0.01" } }
    event.ended = { when = "until > 0 and t >= until" }
    output.summaries = ["A_final", "ended_time"]
    """
    data = epijax.run(toml(DECAY, spec))
    np.testing.assert_allclose(data.A_final, np.exp(-0.1 * 39.99), rtol=1e-5)
    np.testing.assert_allclose(data.ended_time, 0.01 - 10 * np.log(data.level), rtol=1e-5)


def test_a_condition_on_a_schedule_or_on_the_calendar_fires_at_its_jump():
    spec = """
    schedule.k = { times = [0, 7.5, 9], values = [0.1, 0.3, 0.1] }
    event.fast = { when = "k > 0.2" }
    event.monday = { when = "mod(t, 7) >= 6.9" }
    event.tenth = { when = "floor(t/10) >= 2" }
    output.summaries = ["fast_time", "fast_count", "monday_time", "monday_count", "tenth_time"]
    """
    data = epijax.run(toml(DECAY, spec))
    got = [data[name] for name in toml(spec)["output"]["summaries"]]
    np.testing.assert_allclose(got, [7.5, 1, 6.9, 5, 20], rtol=1e-7)


def test_events_with_strata_match_scipy():
    contacts, y0 = np.array([[2, 0.5], [0.3, 1]]), [0.4, 0.59, 0.01, 0, 0, 0]
    spec = """
    strata.age = ["young", "old"]
    model.infections = ["S -> I: beta*S*(C @ I)"]
    parameters.C = { by = ["age", "age"], values = [[2, 0.5], [0.3, 1]] }
    initial.S = { by = "age", values = [0.4, 0.59] }
    initial.I = { by = "age", values = [0.01, 0] }
    constants.cover = { by = "age", values = [0.2, 0] }
    event.jab = { at = 0, move = ["S -> R: cover*S"] }
    event.close = { when = "sum(I) > high", set = { beta = 0.05 } }
    event.open = { when = "sum(I) < low", set = { beta = 0.3 } }
    """

    def field(t, y, beta, gamma):
        new = beta * y[:2] * (contacts @ y[2:4])
        return np.concatenate([-new, new - gamma * y[2:4], gamma * y[2:4]])

    data = epijax.run(lockdown_spec([0.02, 0.03], spec))
    y0[0], y0[4] = 0.32, 0.08
    for high in data.high.values:
        times, last = lockdowns(high, field=field, y0=y0, infected=lambda y: y[2] + y[3])
        np.testing.assert_allclose(data.close_time.sel(high=high), times[0], rtol=2e-5)
        np.testing.assert_allclose(data.S_final.sel(high=high), last[:2], rtol=2e-5)


def test_a_stiff_run_keeps_its_events():
    spec = """
    model.flows = ["A -> C: k*A", "C -> B: fast*C"]
    initial.C = 0
    grid.fast = [1e7, 1e9]
    event.refill = { when = "A < 0.5", move = ["B -> A: 0.25"] }
    output.summaries = ["refill_time", "refill_count", "A_final", "C_final"]
    """
    data = epijax.run(toml(DECAY, spec))
    first, period = 10 * np.log(2), 10 * np.log(1.5)
    np.testing.assert_allclose(data.refill_time, first, rtol=1e-5)
    np.testing.assert_allclose(data.A_final, 0.75 * np.exp(-0.1 * ((40 - first) % period)), 2e-5)
    np.testing.assert_allclose(data.C_final, 0.1 * data.A_final / data.fast, rtol=1e-4)


def test_with_memory_an_event_that_sets_a_rate_equals_a_schedule():
    when = brentq(lambda t: mittag_leffler(0.7, t, rate=0.1) - 0.8, 0.1, 10)
    memory = "parameters.order = 0.7\noutput.summaries = ['A_final']"
    event = "event.slow = { when = 'A < 0.8', once = true, set = { k = 0.02 } }"
    data = epijax.run(toml(DECAY, memory, event, "output.summaries = ['A_final', 'slow_time']"))
    steps = {"schedule": {"k": {"times": [0, when], "values": [0.1, 0.02]}}}
    np.testing.assert_allclose(data.slow_time, when, rtol=1e-4)
    np.testing.assert_allclose(data.A_final, epijax.run(toml(DECAY, memory, steps)).A_final, 1e-4)


def test_an_overdraft_or_endless_firing_marks_that_run_alone():
    spec = """
    grid = { doses = [0.1, 5], gap = [0.1, 0] }
    event.jab = { at = 1, move = ["A -> B: doses"] }
    event.on = { when = "A < 0.5", set = { k = -0.1 } }
    event.off = { when = "A > 0.5 + gap", set = { k = 0.1 } }
    """
    data = failing(toml(DECAY, spec), "limit the amount")
    assert data.status.values.tolist() == [[Status.OK, Status.ENDLESS], [Status.OVERDRAWN] * 2]
    assert 0.5 <= data.A[0, 0, -1] <= 0.6
    assert data.A.where(data.status != Status.OK).isnull().all()


@pytest.mark.slow
def test_a_fit_recovers_a_threshold_and_a_time_through_their_gradients(tmp_path):
    t, level, start = np.arange(1.0, 40), 0.6, 22.4
    slowed = -10 * np.log(level)
    exact = np.where(t < slowed, np.exp(-0.1 * t), level * np.exp(-0.02 * (t - slowed)))
    exact *= np.where(t < start, 1, np.exp(-0.2 * (t - start)))
    np.savetxt(
        file := tmp_path / "a.csv", np.c_[t, exact], delimiter=",", header="t,a", comments=""
    )
    spec = """
    event.slow = { when = "A < level", once = true, set = { k = 0.02 } }
    event.fast = { at = "start", set = { k = 0.22 } }
    observe.a = "A"
    free = { level = [0.3, 0.9], start = [15, 35] }
    """
    data = epijax.run(toml(DECAY, spec, {"data": {"file": str(file), "time": "t"}}))
    np.testing.assert_allclose([data.level, data.start], [level, start], rtol=1e-4)


@pytest.mark.slow
def test_a_control_chooses_the_time_of_an_event():
    """The objective's derivative is 0.5 exp(-s/10) + 0.2 (s - 10)."""
    spec = """
    time = { stop = 10, step = 1 }
    constants.s = 2
    event.halve = { at = "s", move = ["A -> B: A/2"] }
    control.s = { bounds = [0, 10], constant = true }
    objective = { running = "A", terminal = "0.1*(s - 10)**2" }
    """
    best = brentq(lambda s: 0.5 * np.exp(-s / 10) + 0.2 * (s - 10), 0, 10)
    assert epijax.run(toml(DECAY, spec)).s == pytest.approx(best, 1e-3)


@pytest.mark.parametrize(
    ("event", "more", "message"),
    [
        ("set = { k = 1 }", "", "either at"),
        ("when = 'X > 1'", "", "X"),
        ("at = 1, set = { kk = 1 }", "", "Did you mean 'k'"),
        ("at = 1, set = { order = 0.5 }", "", "order cannot change"),
        ("at = 1, set = { A = 1 }, move = ['A -> B: 1']", "", "both moves and sets A"),
        ("at = 'A2'", "", "A2"),
        ("at = 1, set = { k = 1 }", "schedule.k = { times = [0], values = [1] }", "schedule"),
        ("at = 1, set = { c = 1 }", "constants.c = 2\nparameters.k = '1/c'", r"to \[define\]"),
        ("at = 1, set = { A = 1 }", "parameters.order = 0.8", "Caputo"),
        ("when = 'A > 1'", "strata.age = ['a', 'b']\ninitial.A = 'each(1)'", "sum"),
        ("at = 2020-03-01", "", "origin"),
    ],
)
def test_bad_events_are_refused_with_the_cause(event, more, message):
    with pytest.raises(InputError, match=message):
        epijax.run(toml(DECAY, f"event.e = {{ {event} }}", more))
