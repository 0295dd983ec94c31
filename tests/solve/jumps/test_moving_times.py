"""Events whose times read names that change, against times worked out by hand."""

import numpy as np
import pytest

import epijax
from epijax import InputError, Status
from epijax.spec.resolve.setup import set_up
from tests.solve.jumps.test_event_moments import gradients
from tests.support.reference import failing, toml

TIMES = """
model.flows = ["-> C: 1", "X ->: 0*X"]
initial = { C = 2, X = 0 }
time = { stop = 100, step = 1 }
"""


def firings(counts):
    """The days on which a daily trajectory of a count rises, once for each firing."""
    rises = np.diff(counts, prepend=0).round().astype(int)
    return np.repeat(np.arange(len(rises)), rises).tolist()


def test_listed_times_fire_when_reached_or_moved_into_the_past():
    spec = """
    constants = { due = 20, next = 10, n = 0 }
    grid.moved = [5, 10, 15, 100, 101]
    event.move = { at = 10, set = { due = "moved" } }
    event.again = { at = 50, set = { due = 60 } }
    event.act = { at = ["due", "C + 28", "due - 100"], move = ["-> X: 1"] }
    event.repeat = { at = "next", set = { next = "t + 30", n = "n + 1" } }
    output.trajectories = ["X", "n"]
    """
    data = epijax.run(toml(TIMES, spec))
    expected = [[10, 30, 60], [10, 30, 60], [15, 30, 60], [30, 60], [30, 60]]
    assert [firings(run) for run in data.X.transpose("moved", "time").values] == expected
    assert firings(data.n.isel(moved=0).values) == [10, 40, 70, 100]


@pytest.mark.slow
def test_a_series_goes_on_at_its_first_time_that_is_not_past():
    spec = """
    constants = { gap = 20, lag = 50, n = 0 }
    grid.new = [10, 25, 0]
    define.begin = "lag - 5"
    schedule.lag = { times = [30, 70], values = [25, 85] }
    event.act = { at = { every = "gap", to = 75 }, move = ["-> X: 1"] }
    event.change = { at = 40, set = { gap = "new" } }
    event.scheduled = { at = { every = 15, from = "begin" }, set = { n = "n + 1" } }
    output.trajectories = ["X", "n"]
    """
    data = failing(toml(TIMES, spec))
    assert firings(data.X.sel(new=10).values) == [0, 20, 40, 50, 60, 70]
    assert firings(data.X.sel(new=25).values) == [0, 20, 40, 50, 75]
    assert firings(data.n.sel(new=10).values) == [35, 50, 65, 80, 95]
    assert data.status.sel(new=0) == Status.INVALID


@pytest.mark.slow
def test_a_single_time_may_move_continuously():
    spec = """
    grid.offset = [-5, -1, 9]
    define.due = "C/2 + offset"
    event.act = { at = "due", move = ["-> X: 1"] }
    output.summaries = ["act_time", "X_final"]
    """
    data = epijax.run(toml(TIMES, spec))
    np.testing.assert_allclose(data.act_time, [np.nan, 0, 20], rtol=1e-9)
    np.testing.assert_allclose(data.X_final, [0, 1, 1])


@pytest.mark.slow
def test_reverse_gradients_pass_through_a_time_that_an_event_set():
    spec = """
    constants.due = 1e9
    event.alarm = { when = "C > level", set = { due = "t + lag" } }
    event.act = { at = "due", move = ["-> X: 1"] }
    event.overdue = { at = "due - 10", move = ["-> X: 2"] }
    output.summaries = ["act_time", "X_integral"]
    """
    found = gradients(toml(TIMES, spec), {"level": 30, "lag": 7}, "reverse")
    np.testing.assert_allclose([found["act_time"], found["X_integral"]], [[1, 1], [-3, -1]], 1e-6)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ("['t/2 + 5', 20]", "t changes continuously.*when"),
        ("{ every = 'late' }", "late changes continuously.*every"),
        ("{ every = 0, from = 'due' }", "at.every"),
    ],
)
def test_times_that_cannot_be_followed_are_refused(at, message):
    spec = f"constants.due = 1\ndefine.late = 'C'\nevent.e = {{ at = {at}, set.due = 2 }}"
    with pytest.raises(InputError, match=message):
        set_up(epijax.Spec(**toml(TIMES, spec)), loader=None)
