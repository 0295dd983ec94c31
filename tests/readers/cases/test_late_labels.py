"""Schedules from files in which the rows of some labels begin after t = 0."""

import numpy as np
import pytest

import epijax
from epijax import InputError, Spec
from epijax.jobs.preparation import PreparedSpec
from epijax.spec.resolve.setup import set_up


def vaccination(tmp_path, between, **tables):
    """Return a spec whose doses begin before t = 0 for the old, at 10 and at 30 for the others."""
    rows = "day,age,doses|-5,old,4|10,old,4|20,old,8|10,mid,2|30,mid,6|30,young,5|"
    (file := tmp_path / "doses.csv").write_text(rows.replace("|", "\n"))
    schedule = {"file": file, "time": "day", "column": "doses", "by": {"age": "age"}}
    return {
        "strata": {"age": ["young", "mid", "old"]},
        "model": {"flows": ["-> V: doses"]},
        "initial": {"V": 0},
        "time": {"stop": 40},
        "schedule": {"doses": schedule | {"between": between}},
        "output": {"summaries": ["V_final"]},
    } | tables


@pytest.mark.parametrize(
    ("between", "from_rows", "tables", "fixed"),
    [
        ("constant", [50, 100, 240], {"grid": {"doses": [0, 3]}}, [[0], [3]]),
        ("linear", [50, 140, 260], {"grid": {"doses": [0, 3]}}, [[0], [3]]),
        (
            "linear",
            [50, 140, 260],
            {"parameters": {"doses": {"by": "age", "values": [1, 2, 3]}}},
            [1, 2, 3],
        ),
    ],
)
def test_each_label_keeps_the_fixed_value_until_its_own_first_row(
    tmp_path, between, from_rows, tables, fixed
):
    with pytest.warns(UserWarning, match="age 'young' is for t = 30"):
        data = epijax.run(vaccination(tmp_path, between, **tables))
    days_waited = np.array([30, 10, 0])
    np.testing.assert_allclose(data.V_final, from_rows + days_waited * fixed, rtol=1e-6)


def test_a_scenario_scales_the_fixed_value_and_the_rows_or_sets_the_fixed_value(tmp_path):
    scenarios = {"as is": {}, "half": {"doses": "doses/2"}, "early": {"doses": 2}}
    spec = vaccination(tmp_path, "linear", parameters={"doses": 1}, scenarios=scenarios)
    with pytest.warns(UserWarning, match="after the start"):
        data = epijax.run(spec)
    np.testing.assert_allclose(
        data.V_final, [[80, 150, 260], [40, 75, 130], [110, 160, 260]], rtol=1e-6
    )


def test_rows_before_a_late_label_add_nothing_to_compile(tmp_path):
    spec = vaccination(tmp_path, "constant", grid={"doses": [0, 3]})
    rows = "".join(f"{day},old,{day}\n" for day in range(500))
    (tmp_path / "doses.csv").write_text(f"day,age,doses\n{rows}200,mid,1\n400,young,1\n")
    levels = PreparedSpec(set_up(Spec(**spec), None)).problem.schedules["doses"].levels
    assert len({formula for _, formula in levels.formulas}) == 2


def test_a_late_label_needs_a_fixed_value(tmp_path):
    with pytest.raises(InputError, match=r"age 'young'.*give doses a fixed value"):
        epijax.run(vaccination(tmp_path, "constant"))
