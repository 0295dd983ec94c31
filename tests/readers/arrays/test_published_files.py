"""Published contact matrices and populations, which are kept beside the checkout."""

import numpy as np
import pandas as pd
import pytest

from epijax.readers.arrays.read import ArrayFile, read_array, read_labels
from tests.project.test_acceptance import SHARED, pytestmark  # noqa: F401

FOLDER = SHARED / "data" / "contacts"
THREE = ["0-19", "20-39", "40+"]
SIXTEEN = [*(f"{age}-{age + 4}" for age in range(0, 75, 5)), "75+"]
YEARS = list(map(str, range(85)))


def read(file, labels, axes, /, **keys):
    return read_array((FOLDER / file).read_bytes(), [("x", labels)] * axes, ArrayFile(**keys))[0]


@pytest.mark.parametrize(
    ("file", "labels", "options"),
    [
        ("mistry2021_uk.csv", YEARS, {"header": None}),
        ("mistry2021_uk_population.csv", YEARS, {"header": None, "index_col": 0}),
        ("polymod_uk.csv", THREE, {"index_col": 0}),
        ("polymod_uk_population.csv", THREE, {"index_col": 0}),
        ("prem2021_uk_all.csv", SIXTEEN, {"header": None}),
        ("prem2021_uk_school.csv", SIXTEEN, {"header": None}),
    ],
)
def test_files_that_need_no_keys(file, labels, options):
    expected = pd.read_csv(FOLDER / file, **options).to_numpy().squeeze()
    np.testing.assert_allclose(read(file, labels, expected.ndim), expected, rtol=1e-12)


@pytest.mark.filterwarnings("ignore:Workbook contains no default style")
@pytest.mark.parametrize(("part", "sheet", "header"), [(1, "Albania", 0), (2, "Pakistan", None)])
def test_workbooks(part, sheet, header):
    file = f"prem2017_{part}.xlsx"
    expected = pd.read_excel(FOLDER / file, sheet, header=header)
    np.testing.assert_array_equal(read(file, SIXTEEN, 2, sheet=sheet), expected)


def test_the_long_matrix_is_the_bare_one():
    keys = {"labels": ("age_contactor", "age_cotactee"), "value": "mean_number_of_contacts"}
    expected = np.loadtxt(FOLDER / "prem2021_uk_all.csv", delimiter=",")
    np.testing.assert_allclose(read("prem2021_long.csv", SIXTEEN, 2, **keys), expected, rtol=1e-12)


def test_single_years_are_summed():
    file = "uk_population_by_year.csv"
    expected = pd.read_csv(FOLDER / file).value.groupby(np.minimum(np.arange(85) // 5, 15)).sum()
    np.testing.assert_array_equal(read(file, SIXTEEN, 1, combine="sum"), expected)


def test_commuters():
    states = pd.read_csv(FOLDER / "us_states.csv", dtype=str).subpop.tolist()
    assert read_labels((FOLDER / "us_states.csv").read_bytes(), "subpop") == tuple(states)
    trips = pd.read_csv(FOLDER / "us_commuters.csv", dtype={"ori": str, "dest": str})
    expected = trips.pivot(index="ori", columns="dest", values="amount").loc[states, states]
    found = read("us_commuters.csv", states, 2, labels=("ori", "dest"), value="amount", fill=0)
    np.testing.assert_array_equal(found, expected.fillna(0))
