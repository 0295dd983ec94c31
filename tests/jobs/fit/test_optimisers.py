"""Fits whose steps come from optax, against closed forms."""

import numpy as np
import optax
import pytest
from scipy import optimize, stats

import epijax
from epijax import Status
from tests.support.reference import toml

STEP_CHANGE = """
model.flows = ["-> V: k"]
initial.V = 0
schedule.k = { times = [0, "onset"], values = [10, "after"] }
observe.cases = { increase = "V", noise = "normal", sd = "sd" }
free = { onset = [1, 9], after = [10, 100] }
prior.after = "normal(45, 3)"
grid.sd = [1, 2]
"""
DAYS = np.arange(1, 11)
# The low row before day 5 and the high one after it put the best onset on the kink at day 5.
CASES = 10 + 40 * (DAYS > 5) - 4 * (DAYS == 5) + 5 * (DAYS == 6)


def step_change(folder, **fit):
    rows = "".join(f"{day},{count}\n" for day, count in zip(DAYS, CASES, strict=True))
    (file := folder / "cases.csv").write_text("day,cases\n" + rows)
    return toml(STEP_CHANGE, {"data": {"file": str(file), "time": "day"}, "fit": fit})


def test_a_transformation_fits_a_grid_with_a_kink_a_prior_and_profiles(tmp_path):
    optimiser = optax.chain(optax.clip(1.0), optax.adam(0.02))
    fits = epijax.run(step_change(tmp_path, optimiser=optimiser, starts=4, profile=True))
    for sd in (1, 2):
        fit = fits.sel(sd=sd)
        precision = 5 / sd**2 + 1 / 3**2
        after = (CASES[5:].sum() / sd**2 + 45 / 3**2) / precision
        assert [fit.onset, fit.after] == pytest.approx([5, after], rel=1e-4)

        def above_threshold(level, sd=sd, after=after, precision=precision):
            """Below the sixth row's 55, the best onset stays on the kink."""
            return precision * (level - after) ** 2 - stats.chi2.ppf(0.95, 1)

        ends = [optimize.brentq(above_threshold, after, bound) for bound in (10, 100)]
        assert [fit.after_lower, fit.after_upper] == pytest.approx(ends, abs=0.01)


@pytest.mark.slow
def test_steps_too_short_to_reach_the_minimum_are_marked(tmp_path):
    spec = step_change(tmp_path, optimiser="adam", learning_rate=1e-7, starts=4, iterations=50)
    spec["grid"]["sd"] = [1]
    with pytest.warns(RuntimeWarning, match="not_converged"):
        assert epijax.run(spec).status == Status.NOT_CONVERGED


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        ({"optimiser": "addam"}, "fit.optimiser.*Did you mean 'adam'"),
        ({"learning_rate": 0.1}, "learning_rate needs an optimiser"),
        ({"optimiser": optax.lbfgs()}, "fit.optimiser.*line search"),
    ],
)
def test_bad_choices_are_refused(tmp_path, fit, words):
    with pytest.raises(epijax.InputError, match=words):
        epijax.run(step_change(tmp_path, **fit))
