"""Pictures and tables of strata, scenarios, dates and events."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import epijax
from epijax import InputError
from epijax.cli.overview import overview_table
from epijax.results.export import select_variables, write_table
from epijax.results.slicing import slice_at
from tests.support.commands import epijax as command
from tests.support.made_up_stores import AGES, TIME, band, legend, line, noise, store, ticks, title

DATES = pd.date_range("2020-03-01", periods=11).values
MANY = [f"r{index}" for index in range(30)]
PEOPLE = {"initial": {"S": 1, "I": 0, "D": 0}}


def by_age(**more):
    variables = {"I": ("time age", noise(11, 3)), "D": ("time", TIME)}
    return store(variables, spec=PEOPLE, time=TIME, age=AGES, **more)


def test_a_line_for_each_label_and_a_total_apart():
    infected, dead = epijax.plot(data := by_age()).axes
    for age in AGES:
        assert_array_equal(line(infected, f"age = {age}").get_ydata(), data.I.sel(age=age))
    assert_array_equal(dead.lines[0].get_ydata(), TIME)
    infected, dead = epijax.plot(data, at={"age": "40+"}).axes
    assert_array_equal(infected.lines[0].get_ydata(), noise(11, 3)[:, 2])
    assert (title(infected), title(dead)) == ("age = 40+", "")
    ax = Figure().add_subplot()
    epijax.plot(data, ["D", "I"], kind="lines", ax=ax)
    assert title(ax) == "age = 0-19 (1 of 3)\nD is not by age"


def test_many_labels_make_a_map_on_dates_or_are_counted():
    data = store({"I": ("time to", noise(11, 30))}, time=TIME, date=("time", DATES), to=MANY)
    ax = epijax.plot(data).axes[0]
    assert_array_equal(ax.collections[0].get_array(), noise(11, 30).T)
    assert_allclose(ax.get_xlim(), date2num(DATES[[0, -1]]) + np.array([-0.5, 0.5]))
    assert ticks(ax.yaxis) == [MANY[int(at)] for at in ax.get_yticks()]
    assert title(epijax.plot(data, kind="lines").axes[0]) == "20 of 30 labels of to"


def test_bars_are_grouped_in_the_order_of_the_labels():
    ages = ["old", "young", "middle"]
    data = store({"R": ("risk age", noise(2, 3))}, age=ages, risk=["low", "high"])
    ax = epijax.plot(data).axes[0]
    assert (ticks(ax.xaxis), legend(ax)) == (ages, ["risk = low", "risk = high"])
    assert_array_equal([bar.get_height() for bar in ax.patches], noise(2, 3).ravel())
    assert [round(bar.get_center()[0]) for bar in ax.patches] == [0, 1, 2] * 2
    assert ticks(epijax.plot(data, y="age").axes[0].xaxis) == ["low", "high"]


def test_every_one_of_very_many_labels_gets_a_dot():
    data = store({"R": ("county", noise(3200))}, county=[f"{i:05}" for i in range(3200)])
    assert_array_equal(epijax.plot(data).axes[0].lines[0].get_ydata(), noise(3200))


def test_labels_that_a_picture_cannot_show_get_panels_on_one_scale_or_are_named():
    values = noise(2, 11, 3) * [1, 10, 100]
    data = store(
        {"I": ("scenario time age", values)},
        ["scenario"],
        scenario=["b", "_a"],
        time=TIME,
        age=AGES,
    )
    axes = epijax.plot(data).axes
    assert [title(ax) for ax in axes] == [f"age = {age}" for age in AGES]
    assert len({ax.get_ylim() for ax in axes}) == 1
    assert legend(axes[2]) == ["b", "scenario = _a"]
    assert_array_equal(line(axes[2], "b").get_ydata(), values[0, :, 2])
    epijax.plot(data, ax=(ax := Figure().add_subplot()))
    assert title(ax) == "age = 0-19 (1 of 3)"


def test_a_fan_for_each_scenario_and_intervals_of_a_summary():
    paths = noise(2, 200, 11) * np.array([1, 5])[:, None, None]
    variables = {"end": ("scenario sample", paths[..., -1]), "I": ("scenario sample time", paths)}
    data = store(variables, ["scenario", "sample"], scenario=["none", "masks"], time=TIME)
    summary, fans = epijax.plot(data).axes
    ends = np.quantile(paths, [0.025, 0.975], axis=1)
    assert_allclose(line(fans, "masks").get_ydata(), np.median(paths[1], axis=0))
    assert_allclose(band(fans.collections[3]), ends[:, 1])
    assert ticks(summary.xaxis) == ["none", "masks"]
    assert_allclose(np.array(summary.collections[1].get_segments())[..., 1], ends[..., -1].T)


def test_a_sample_by_many_labels_is_a_map_of_medians():
    values = noise(9, 11, 30)
    data = store({"I": ("sample time to", values)}, ["sample"], time=TIME, to=MANY)
    ax = epijax.plot(data).axes[0]
    assert_allclose(ax.collections[0].get_array(), np.median(values, axis=0).T)
    assert title(ax) == "median of 9 runs"


def test_sensitivity_and_branches_by_label():
    a, b = noise(2, 64)
    spec = {"sample": {"file": "runs.csv"}}
    variables = {"R": ("sample age", np.column_stack([a + b / 50, -b + a / 50]))}
    data = store(variables, ["sample"], spec=spec, a=("sample", a), b=("sample", b), age=AGES[:2])
    found = epijax.sensitivity(data).R_prcc
    assert found.sel(age="0-19", parameter="a") > 0.99
    assert found.sel(age="20-39", parameter="b") < -0.99
    older = epijax.plot(data, "R", kind="sensitivity").axes[1]
    assert (title(older), ticks(older.yaxis)[-1]) == ("age = 20-39", "b")

    levels = np.outer(TIME, [1, 2, 3])[:, None]
    variables = {"I_endemic": ("p branch age", levels), "endemic_count": ("p", TIME * 0 + 1)}
    variables["endemic_stable"] = ("p branch", np.ones((11, 1)))
    oldest = epijax.plot(store(variables, ["p"], p=TIME, age=AGES)).axes[2]
    assert_array_equal(oldest.lines[0].get_ydata(), 3 * TIME)


def test_rt_and_rates_are_not_drawn_with_people():
    variables = dict.fromkeys(("S", "I", "incidence", "rt"), ("time", TIME + 2))
    words = {"S": "Susceptible", "I": "compartment I"}
    data = store(variables, spec=PEOPLE, words=words, time=TIME)
    for names in ([], ["S", "incidence", "I", "rt"]):
        people, rate, rt = epijax.plot(data, names).axes
        assert (legend(people), rate.get_ylabel()) == (["Susceptible", "I"], "incidence")
        assert_array_equal(line(rt, "Rt = 1").get_ydata(), 1)
        assert rt.get_ylim()[0] <= 1
    with pytest.raises(InputError, match="one axis cannot hold"):
        epijax.plot(data, ["I", "rt"], ax=Figure().add_subplot())


def test_only_what_is_undefined_has_failed_and_an_event_may_never_fire():
    variables = {
        "peak": ("p", [1, 2, 3, np.nan]),
        "r0": ("p", [2, np.nan, 3, np.nan]),
        "shut_time": ("p", [5, np.nan, np.nan, np.nan]),
    }
    data = store(variables, ["p"], [1, 10, 1, 11], spec={"event": {"shut": {}}}, p=[1, 2, 3, 4])
    peak, r0, shut = epijax.plot(data).axes
    assert title(peak) == "1 of 4 runs failed (chatter)"
    assert line(peak, "failed").get_xdata().tolist() == [4]
    assert line(r0, "failed").get_xdata().tolist() == [2, 4]
    assert line(shut, "never").get_xdata().tolist() == [2, 3]
    assert title(shut) == "1 of 4 runs failed (chatter), 2 of 4 runs never fired"


def test_dates_on_the_axis_and_in_slices():
    data = by_age(date=("time", DATES))
    assert_array_equal(epijax.plot(data, "D").axes[0].lines[0].get_xdata(), DATES)
    assert_array_equal(epijax.plot(data, "D", x="time").axes[0].lines[0].get_xdata(), TIME)
    for at in ({"time": "2020-03-05"}, {"date": datetime.date(2020, 3, 5)}, {"time": "4.2"}):
        assert slice_at(data, at).D == 4


@pytest.mark.parametrize(
    ("dated", "arguments", "words"),
    [
        (True, {"at": {"date": "2021-01-01"}}, "2020-03-01 to 2020-03-11"),
        (True, {"at": {"date": "5"}}, "expected a date"),
        (True, {"at": {"date": "2020-03-02", "time": 1}}, "twice"),
        (False, {"at": {"time": "2020-03-02"}}, "no origin"),
        (False, {"at": {"age": "40"}}, r"40\+"),
        (False, {"variables": "D", "y": "age"}, "does not vary along age"),
        (False, {"variables": "D", "kind": "bars"}, "strata or scenarios"),
        (False, {"kind": "pairs"}, "set draws"),
    ],
)
def test_bad_arguments(dated, arguments, words):
    with pytest.raises(InputError, match=words):
        epijax.plot(by_age(**{"date": ("time", DATES)} if dated else {}), **arguments)


def test_labels_stay_text_in_tables_and_pictures(capsys):
    labels = ["=1+1", "+x", "007", "$_$"]
    variables = {"rt": ("time", TIME), "R": ("group", [1, 2, 3, 4])}
    data = store(variables, time=TIME, date=("time", DATES), group=labels)
    write_table(select_variables(data, []), None)
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype=str)
    assert dict(zip(table.group, table.R, strict=True)) == {
        "'=1+1": "1",
        "'+x": "2",
        "007": "3",
        "$_$": "4",
    }
    assert set(table.date[table.rt == "3.0"]) == {"2020-03-04"}
    figure = epijax.plot(data, "R")
    figure.draw_without_rendering()
    assert ticks(figure.axes[0].xaxis)[3] == r"\$_\$"
    assert ["007", "3"] in [row.split() for row in overview_table(data[["R"]]).splitlines()]


def test_a_real_store_by_scenario_and_age_on_dates(tmp_path):
    spec = {
        "strata": {"age": ["5-9", "0-4"]},
        "model": {"flows": ["X ->: k*X"]},
        "parameters": {"k": 0.1, "size": {"by": "age", "values": [1, 3]}},
        "initial": {"X": "size"},
        "scenarios": {"slow": {}, "@fast": {"k": 0.3}},
        "time": {"origin": datetime.date(2020, 3, 1), "stop": 10, "step": 1},
    }
    epijax.run(spec, path := tmp_path / "run.zarr")
    ax = epijax.plot(path, at={"age": "0-4"}).axes[0]
    assert_allclose(line(ax, "@fast").get_ydata(), 3 * np.exp(-0.3 * TIME), rtol=1e-4)
    assert_array_equal(line(ax, "@fast").get_xdata(), DATES)
    table = pd.read_csv(io.StringIO(command("export", path, "--at", "time=2020-03-06").stdout))
    assert table.scenario.tolist() == ["slow", "slow", "'@fast", "'@fast"]
    assert (table.age.tolist(), set(table.date)) == (["5-9", "0-4"] * 2, {"2020-03-06"})
    assert_allclose(table.X, np.outer(np.exp([-0.5, -1.5]), [1, 3]).ravel(), rtol=1e-4)
