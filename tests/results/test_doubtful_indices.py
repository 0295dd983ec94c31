"""Sensitivity indices are withheld, or come with a warning, where the runs cannot support them."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.stats import pearsonr, rankdata

import epijax
from epijax import Status

RUNS = 60
A, B, NOISE = np.random.default_rng(0).uniform(0.5, 1, (3, RUNS))


def store(outputs, inputs=None, **tables):
    """Return the results that a sweep over a file of runs would have stored."""
    variables = {name: (("sample", "branch")[: v.ndim], v) for name, v in outputs.items()}
    variables["status"] = "sample", np.full(RUNS, Status.OK, np.uint8)
    coords = {name: ("sample", values) for name, values in (inputs or {"a": A, "b": B}).items()}
    spec = json.dumps({"sample": {"file": "runs.csv"}} | tables)
    return xr.Dataset(variables, coords, {"job": "sweep", "spec": spec})


def test_a_final_size_that_depends_on_no_input_has_no_indices():
    """With R0 held, it is the same whatever the durations are. The peak is not."""
    data = epijax.run(
        {
            "model": {"flows": ["S -> E: 2.5/ill*S*I/1000", "E -> I: E/latent", "I -> R: I/ill"]},
            "initial": {"S": 995, "E": 0, "I": 5, "R": 0},
            "time": {"stop": 2000},
            "sample": {"method": "saltelli", "n": 64, "ranges": {"latent": [2, 6], "ill": [3, 8]}},
            "output": {"summaries": ["S_final", "I_peak"]},
        }
    )
    with pytest.warns(RuntimeWarning, match="S_final is the same in all runs") as caught:
        found = epijax.sensitivity(data)
    assert len(caught) == 1
    assert found.S_final_total.isnull().all()
    assert (found.I_peak_total > 0.2).all()
    assert "no indices" in epijax.plot(data, "S_final").axes[0].get_title(loc="right")


@pytest.mark.parametrize(
    ("name", "size", "tables", "has_indices"),
    [
        ("X_final", 1e-5, {}, False),
        ("X_final", 1e-5, {"solver": {"rtol": 1e-10}}, True),
        ("r0", 1e-5, {}, True),
        ("X_final", 1e-3, {}, True),
        ("X_final", 1e-3, {"parameters": {"order": 0.8}}, False),
        ("X_final", 1e-3, {"solver": {"atol": 1e-3}}, False),
    ],
)
def test_what_counts_as_constant_follows_the_tolerance(name, size, tables, has_indices):
    data = store({name: 1 + size * A}, **tables)
    if has_indices:
        assert epijax.sensitivity(data)[f"{name}_prcc"][0] == pytest.approx(1)
    else:
        with pytest.warns(RuntimeWarning, match="but for the solver's error"):
            assert epijax.sensitivity(data)[f"{name}_prcc"].isnull().all()


def test_runs_without_a_value_are_counted_but_an_unused_branch_is_not():
    level = np.where(np.arange(RUNS) < 20, np.nan, A + NOISE)
    with pytest.warns(RuntimeWarning, match="I_endemic: it has no value in 20 of 60 runs"):
        found = epijax.sensitivity(store({"I_endemic": np.stack([level, level * np.nan], 1)}))
    assert found.I_endemic_used.values.tolist() == [40, 0]
    found = epijax.sensitivity(store({"I_endemic": np.stack([A + NOISE, A * np.nan], 1)}))
    assert found.I_endemic_used.values.tolist() == [60, 0]


def test_constant_and_dependent_inputs_leave_the_others_prcc_as_it_was():
    output = A / B + NOISE
    ranks = rankdata([A, B, output], axis=1)
    residuals = [row - np.polyval(np.polyfit(ranks[1], row, 1), ranks[1]) for row in ranks[::2]]
    inputs = {"a": A, "b": B, "days": 1 / B, "n": np.full(RUNS, 1000.0)}
    with pytest.warns(RuntimeWarning) as caught:
        found = epijax.sensitivity(store({"r0": output}, inputs))
    np.testing.assert_allclose(found.r0_prcc, [pearsonr(*residuals).statistic, *[np.nan] * 3])
    assert "same in every run: n" in str(caught[0].message)
    assert "no PRCC for b, days," in str(caught[1].message)
