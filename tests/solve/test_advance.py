"""Solves that go on from a time and state, against one whole solve and against exact solutions."""

from functools import partial

import jax
import numpy as np
import pytest

from epijax import InputError, Spec, Status
from epijax.dynamics.block import Block
from epijax.jobs.preparation import PreparedSpec
from epijax.solve.carry import Carry
from epijax.solve.integrate import advance
from epijax.solve.outputs import Outputs
from epijax.spec.resolve.setup import set_up
from tests.support.reference import toml

# A decays and is topped up. The clock C doubles its speed at `level`, and the clock X is reset.
SPEC = """
model.flows = ["A ->: k*A", "-> C: speed", "-> X: 1"]
initial = { A = 1, C = 0, X = 0 }
constants.speed = 1
define.half = "C/(2*C)"
grid.level = [1]
time.stop = 23
schedule.k = { times = [-20, -3, 10, 14], values = [0.1, 0.05, 0.2, 0.1] }
event.dose = { at = { every = 5, from = -10 }, move = ["-> A: 1"] }
event.faster = { when = "C > level", once = true, set = { speed = "2*speed" } }
event.reset = { when = "X > 3.3", set = { X = 0 } }
event.begun = { when = "C > 0.5" }
output.trajectories = ["A", "A_cumulative"]
output.summaries = [
    "A_peak", "A_peak_time", "A_integral", "half_integral", "C_final", "X_final",
    "dose_count", "dose_time", "faster_count", "faster_time", "reset_count", "begun_count",
]
"""
LEVELS = np.array([2.0, 10.0, 17.0, np.nan])
STOP = 23.0


class Solver:
    """Advances a block of a spec's model, with the given values, by its first method."""

    def __init__(self, *spec, mode="none"):
        prepared = PreparedSpec(set_up(Spec(**toml(*spec)), loader=None))
        self.problem, self.mode = prepared.problem, mode
        self.outputs = Outputs(prepared.setup.wanted.integrated)
        self.method = prepared.attempts(2, differentiated=mode != "none")[0].method

    def block(self, values):
        return Block.from_problem(self.problem, values, len(next(iter(values.values()))))

    @partial(jax.jit, static_argnums=0)
    def advance(self, values, carry, times):
        """Return the next carry, and the outputs by name."""
        block, request = self.block(values), self.outputs.request(self.mode)
        active = np.ones(block.width, bool)
        carry, result = advance(self.method, block, carry, times, request, active)
        return carry, self.outputs.read(block, times[-1], result)


@pytest.fixture(scope="module")
def solver():
    return Solver(SPEC)


def exact_outputs(start, stop, level):
    """Return the outputs of `SPEC` at `stop`, from one dose or edge to the next."""
    doses = [t for t in np.arange(-10, stop + 1, 5) if start <= t <= stop]
    times = sorted({start, stop, *doses, *(t for t in (-3, 10, 14) if start < t < stop)})
    a, integral, peaks = 1.0, 0.0, []
    for t, following in zip(times, [*times[1:], stop], strict=True):
        a += t in doses
        peaks.append((a, t))
        k = [0.1, 0.05, 0.2, 0.1][np.searchsorted([-3, 10, 14], t, side="right")]
        integral -= a * np.expm1(-k * (following - t)) / k
        a *= np.exp(-k * (following - t))
    length = stop - start
    return {
        "A": a,
        "A_cumulative": integral,
        "A_peak": max(peaks)[0],
        "A_peak_time": max(peaks)[1],
        "A_integral": integral,
        "half_integral": length / 2,
        "C_final": 2 * length - level,
        "X_final": length % 3.3,
        "dose_count": len(doses),
        "dose_time": doses[0],
        "faster_count": 1,
        "faster_time": start + level,
        "reset_count": length // 3.3,
        "begun_count": 1,
    }


@pytest.mark.parametrize(
    ("start", "middle"),
    # A dose and an edge fall on 10, and from 0 or -7 so does one run's threshold.
    [(0, 10), (0, 6.6), (0, 12.3), (-7, 10), (-7, 0), (-10, -5), (-12.5, -3), (4, 15)],
)
def test_two_solves_equal_one_and_the_exact_solution(solver, start, middle):
    values = {"level": LEVELS}
    first = Carry.initial(solver.block(values), start)
    carry, early = solver.advance(values, first, np.array([start, middle], float))
    end, late = solver.advance(values, carry, np.array([middle, STOP]))
    _, whole = solver.advance(values, first, np.array([middle, STOP]))
    assert end.status[:3].tolist() == [Status.OK] * 3
    for name, expected in exact_outputs(start, STOP, LEVELS[:3]).items():
        found = late[name][..., :3]
        np.testing.assert_allclose(found, whole[name][..., :3], 2e-6, 1e-9, err_msg=name)
        np.testing.assert_allclose(found.reshape(-1, 3)[-1], expected, 2e-6, 1e-9, err_msg=name)
    for name in ("A", "A_cumulative"):
        at_middle = exact_outputs(start, middle, LEVELS)[name]
        np.testing.assert_allclose([early[name][-1, :3], late[name][0, :3]], at_middle, 2e-6)


def test_a_failed_run_stays_failed_and_a_start_before_a_schedule_is_invalid(solver):
    values, times = {"level": LEVELS}, np.array([0.0, 1.0])
    block = solver.block(values)
    carry, _ = solver.advance(values, Carry.initial(block, 0), times)
    status = np.array([Status.OK, Status.DIVERGED, Status.NOT_RUN, Status.OK], np.int32)
    end, _ = solver.advance(values, carry._replace(status=status), times + 1)
    assert end.status[:3].tolist() == status[:3].tolist()
    early, _ = solver.advance(values, Carry.initial(block, -21), times)
    assert (early.status == Status.INVALID).all()


def test_a_compartment_that_underflows_before_a_pause_is_not_taken_for_empty():
    spec = """
    model.flows = ["-> A: k*A", "B ->: 0*B"]
    initial = { A = 1, B = 1 }
    grid.fall = [1]
    schedule.k = { times = [0, 10], values = ["-fall", 1] }
    time.stop = 20
    output.summaries = ["A_final"]
    """
    solver, values = Solver(spec), {"fall": np.array([1.0, 100.0])}
    carry, _ = solver.advance(values, Carry.initial(solver.block(values)), np.array([10.0]))
    end, found = solver.advance(values, carry, np.array([20.0]))
    assert end.status.tolist() == [Status.OK, Status.UNDERFLOW]
    assert found["A_final"][0] == pytest.approx(1, rel=2e-5)


@pytest.mark.slow
def test_times_at_which_two_solves_meet_have_their_derivatives_once():
    spec = """
    model.flows = ["-> X: k + 2*(t > b) - X/10"]
    initial.X = 0
    constants.k = 0
    grid = { a = [1], b = [1], c = [1] }
    schedule.k = { times = [-5, -3, "a"], values = [0, 0, 1] }
    event.dose = { at = "c", move = ["-> X: 3"] }
    time.stop = 10
    output.summaries = ["X_final", "X_integral"]
    """
    solver = Solver(spec, mode="forward")

    def outputs(times):
        values = dict(zip("abc", times[:, None], strict=True))
        carry, _ = solver.advance(values, Carry.initial(solver.block(values), -2), np.array([4.0]))
        return solver.advance(values, carry, np.array([10.0]))[1]

    found, decay = jax.jacfwd(outputs)(np.full(3, 4.0)), np.exp(-0.6)
    np.testing.assert_allclose(found["X_final"][0], decay * np.array([-1, -2, 0.3]), rtol=1e-4)
    gained = [10 * (decay - 1), 20 * (decay - 1), -3 * decay]
    np.testing.assert_allclose(found["X_integral"][0], gained, rtol=1e-4)


def test_caputo_memory_is_refused():
    spec = "model = 'seir_holling'\ngrid.order = [0.8]\ntime.stop = 10"
    solver, values = Solver(spec), {"order": np.array([0.8])}
    with pytest.raises(InputError, match="Caputo memory"):
        solver.advance(values, Carry.initial(solver.block(values), 1), np.array([10.0]))
