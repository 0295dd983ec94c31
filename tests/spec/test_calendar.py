"""Dates, schedules from files, scenarios and runs listed in a file."""

import numpy as np
import pytest
import xarray as xr

import epijax
from epijax import InputError
from tests.support.reference import toml

DECAY = """
model = { flows = ["A -> B: k*A"] }
parameters = { k = 0.1 }
initial = { A = 1, B = 0 }
"""
MARCH = "time = { origin = 2020-02-27, stop = 2020-03-08, step = 2 }"


def series(tmp_path, text, **keys):
    (file := tmp_path / "k.csv").write_text(text)
    return {"schedule": {"k": {"file": str(file), "time": "day", "column": "k", **keys}}}


def test_dates_stand_for_times_across_a_leap_day(tmp_path):
    spec = """
    model.flows = ["A -> B: k*A*(t < 2020-03-06)"]
    schedule.k = { times = [2020-02-27, "2020-03-01 + lag"], values = [0, 0.1] }
    grid.lag = [0, 1]
    """
    epijax.run(toml(DECAY, MARCH, spec), out=tmp_path / "s.zarr")
    data = xr.open_zarr(tmp_path / "s.zarr")
    assert data.time.values.tolist() == [0, 2, 4, 6, 8, 10]
    assert data.date.values[2] == np.datetime64("2020-03-02")
    np.testing.assert_allclose(data.A[:, -1], np.exp([-0.5, -0.4]), rtol=1e-6)


@pytest.mark.parametrize(("between", "area"), [("constant", 1.7), ("linear", 2.0)])
def test_a_series_skips_missing_rows_and_holds_its_last_value(tmp_path, between, area):
    rows = "day,k\n2020-02-20,0.1\n2020-02-27,0.1\n2020-02-29,\n2020-03-01,0.3\n2020-03-03,NA\n"
    data = epijax.run(toml(DECAY, MARCH, series(tmp_path, rows, between=between)))
    np.testing.assert_allclose(data.A[-1], np.exp(-area - 0.7), rtol=1e-6)


def test_thousands_of_rows_are_followed_exactly(tmp_path):
    k = np.random.default_rng(0).uniform(0, 0.002, 3001)
    rows = "day,k\n" + "".join(f"{day},{value!r}\n" for day, value in enumerate(k.tolist()))
    data = epijax.run(toml(DECAY, "time.stop = 3000", series(tmp_path, rows, between="linear")))
    np.testing.assert_allclose(data.A[-1], np.exp(-np.trapezoid(k)), rtol=1e-6)


def test_a_series_that_begins_late_is_not_guessed_at(tmp_path):
    late = series(tmp_path, "day,k\n2020-03-02,0.3\n")
    with pytest.warns(UserWarning, match="after the start"):
        data = epijax.run(toml(DECAY, MARCH, late))
    np.testing.assert_allclose(data.A[-1], np.exp(-0.4 - 1.8), rtol=1e-6)
    with pytest.raises(InputError, match=r"2020-03-02.*after the start"):
        epijax.run(toml(DECAY, MARCH, late) | {"parameters": {}})
    with pytest.raises(InputError, match="origin"):
        epijax.run(toml(DECAY, "time.stop = 5", late))


def test_scenarios_cross_with_a_grid_and_reach_what_is_computed_from_them():
    spec = """
    time.stop = 2
    constants.life = 10
    parameters.k = "1/life"
    grid.initial.B = [0, 1]
    scenarios.baseline = {}
    scenarios."=short, 2" = { life = 2, initial.A = 5 }
    scenarios.halved = { k = "k/2" }
    """
    data = epijax.run(toml(DECAY, spec)).isel(time=-1)
    assert data.scenario.values.tolist() == ["baseline", "=short, 2", "halved"]
    exact = np.array([np.exp(-0.2), 5 * np.exp(-1), np.exp(-0.1)])
    np.testing.assert_allclose(data.A.sel(initial_B=1), exact, rtol=1e-6)
    np.testing.assert_allclose(data.B.sel(initial_B=1), [2, 6, 2] - exact, rtol=1e-6)


def test_a_scenario_can_switch_an_event_on():
    spec = """
    time.stop = 1
    constants.share = 0
    event.jab = { at = 0.5, move = ["A -> B: share*A"] }
    scenarios = { none = {}, half = { share = 0.5 } }
    """
    data = epijax.run(toml(DECAY, spec))
    np.testing.assert_allclose(data.A[:, -1], np.exp(-0.1) * np.array([1, 0.5]), rtol=1e-6)


def test_each_row_of_a_file_is_a_run(tmp_path):
    (file := tmp_path / "runs.csv").write_text("k;initial.A\n0,5;1\n0,25;3\n0,5;1\n")
    data = epijax.run(toml(DECAY, "time.stop = 2", {"sample": {"file": str(file)}}))
    np.testing.assert_allclose(data.A[:, -1], [1, 3, 1] * np.exp([-1, -0.5, -1]), rtol=1e-6)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("time.stop = 2020-03-01", "origin"),
        ("time = { stop = 5, step = 1, points = 3 }", "step"),
        ("time = { origin = 2020-03-01, stop = 2020-02-01 }", "stop"),
        ("scenarios.a = { kk = 1 }", "Did you mean 'k'"),
        ("scenarios.a = { A = 1 }", "initial.A"),
        ("scenarios.a = { initial.C = 1 }", "no such initial"),
        ("scenarios.a = { initial.A = -1 }", "initial.A"),
        ("constants.c = 1\nscenarios.a = { c = 2 }", "no effect"),
        ("define.d = 'k'\nscenarios.a = { d = 2 }", "define"),
    ],
)
def test_bad_input_is_refused_with_the_cause(more, message):
    with pytest.raises(InputError, match=message):
        epijax.run(toml(DECAY, "time.stop = 5", more))
