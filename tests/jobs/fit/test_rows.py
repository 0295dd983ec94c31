"""Rows that a model cannot produce, rows after `stop`, and ridges, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import epijax
from epijax.jobs.fit.estimate.uncertainty import Caveat
from tests.support.reference import toml

ARRIVALS = """
model.flows = ["-> C: share*rate*open"]
initial.C = 0
schedule.open = { times = [0, "opening"], values = [0, 1] }
observe.seen = { increase = "C", noise = "poisson" }
free = { rate = [1, 1e4], share = [0.05, 1] }
grid.opening = [0, 2]
fit = { profile = true, starts = 8 }
"""
SEEN = np.array([3, 0, 28, 35, 30, 27])


@pytest.fixture
def data(tmp_path):
    rows = "".join(f"{day},{count}\n" for day, count in enumerate(SEEN, 1))
    (file := tmp_path / "seen.csv").write_text("day,seen\n" + rows)
    return {"data": {"file": str(file), "time": "day"}}


def test_a_row_at_which_one_runs_model_is_always_zero_is_left_out_of_that_run(data):
    with pytest.warns(UserWarning, match=r"seen is above 0 at t = 1\. In 1 of 2 fits.*left out"):
        fits = epijax.run(toml(ARRIVALS, data))
    assert fits.seen_impossible.values.tolist() == [[0] * 6, [1] + [0] * 5]
    for index, counted in enumerate([SEEN, SEEN[2:]]):
        fit = fits.isel(opening=index)
        assert fit.rate * fit.share == pytest.approx(counted.mean(), rel=1e-5)
        assert fit.loss == pytest.approx(-stats.poisson.logpmf(counted, counted.mean()).sum())
        # Only the product is seen, though the profile of the rate ends at the share's bounds.
        assert fit.rate_caveat == fit.share_caveat == Caveat.NOT_IDENTIFIED


@pytest.mark.slow
def test_a_row_that_only_the_estimate_cannot_produce_is_kept_and_named(data):
    spec = toml(ARRIVALS, data) | {"grid": {}, "fit": {}, "parameters": {"share": 1}}
    spec["free"] = {"rate": [100, 1e4], "opening": [0.999, 5]}
    with pytest.warns(UserWarning, match=r"seen is above 0 at t = 1\..* at the estimate"):
        assert epijax.run(spec).seen_impossible[0] == 2


@pytest.mark.slow
def test_summaries_end_at_stop_and_trajectories_have_every_row(data):
    outputs = """
    time = { stop = 2.5, points = 2 }
    output = { summaries = ["C_final", "C_integral"], trajectories = ["C"] }
    """
    fit = epijax.run(toml(ARRIVALS, data, outputs, "grid.opening = [0]")).squeeze()
    mean = SEEN.mean()
    assert [fit.C_final, fit.C_integral] == pytest.approx([2.5 * mean, 2.5**2 / 2 * mean], 1e-5)
    np.testing.assert_allclose(fit.C, mean * fit.time, 1e-5)
    assert fit.time[-1] == 6
