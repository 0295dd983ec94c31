"""Fits of the day of a change, whose loss has a kink at the time of every row."""

import numpy as np
import pytest
from scipy.optimize import brentq

import epijax
from tests.support.reference import toml

pytestmark = pytest.mark.slow

DAYS = np.arange(1, 121)
COUNTS = """
model.flows = ["-> V: k"]
initial.V = 0
observe.cases = { increase = "V", noise = "normal", sd = 2 }
"""
SPELLINGS = {
    "schedule": 'schedule.k = { times = [0, "onset"], values = [10, "after"] }',
    "event": 'parameters.k = 10\nevent.change = { at = ["onset"], set = { k = "after" } }',
    "where": 'define.k = "where(t > onset, after, 10)"',
}


def fit(folder, cases, *parts):
    np.savetxt(
        file := folder / "cases.csv", np.c_[DAYS, cases], "%.17g", ",", "\n", "day,cases", "", ""
    )
    return epijax.run(toml(COUNTS, {"data": {"file": str(file), "time": "day"}}, *parts))


def share_after(onset):
    """Return the share of each row's day that lies after the onset."""
    return np.clip(DAYS - onset, 0, 1)


def least_loss(cases, onset):
    """Return the sum of squares over 2 sd^2 at the best level after the onset, and that level."""
    share = share_after(onset)
    rise = share @ (cases - 10) / (share @ share)
    return np.sum((cases - 10 - rise * share) ** 2) / 8, 10 + rise


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_day_and_size_of_a_step(tmp_path, spelling):
    free = "free = { onset = [0, 119], after = [15, 100] }\nfit.starts = 4"
    cases = 10 + 40 * share_after(83.4)
    data = fit(tmp_path, cases, SPELLINGS[spelling], free)
    assert [data.onset, data.after] == pytest.approx([83.4, 50], rel=1e-5)

    # A low row before day 61 and a high one after it put the minimum on the kink there.
    cases = 10 + 40 * share_after(61) + 5 * (DAYS == 62) - 4 * (DAYS == 61)
    data = fit(tmp_path, cases, SPELLINGS[spelling], free)
    assert [data.onset, data.after] == pytest.approx([61, least_loss(cases, 61)[1]], rel=1e-5)


def test_a_profile_follows_the_kinks_of_noisy_data(tmp_path):
    cases = 10 + 3 * share_after(50) + np.random.default_rng(1).normal(0, 2, len(DAYS))
    free = "free = { onset = [1, 119], after = [10, 100] }\nfit.profile = true"
    data = fit(tmp_path, cases, SPELLINGS["schedule"], free)
    onsets = np.arange(1, 119, 0.005)
    best = onsets[np.argmin([least_loss(cases, onset)[0] for onset in onsets])]
    assert data.onset == pytest.approx(best, abs=0.01)

    def above_threshold(after):
        residuals = cases - 10 - (after - 10) * share_after(onsets[:, None])
        return (residuals**2).sum(axis=1).min() / 8 - least_loss(cases, best)[0] - 1.959964**2 / 2

    ends = [brentq(above_threshold, float(data.after), bound) for bound in (10, 20)]
    assert [data.after_lower, data.after_upper] == pytest.approx(ends, abs=0.01)
    assert data.after_caveat == 0


def test_the_start_and_length_of_a_window_that_ends_on_a_kink(tmp_path):
    window = """
    schedule.k = { times = [0, "begin", "begin + length"], values = [10, 50, 10] }
    free = { begin = [0, 100], length = [0, 60] }
    """
    cases = 10 + 40 * (share_after(30.3) - share_after(70)) + 5 * (DAYS == 70) - 4 * (DAYS == 71)
    data = fit(tmp_path, cases, window)
    assert [data.begin, data.length] == pytest.approx([30.3, 39.7], abs=0.005)
