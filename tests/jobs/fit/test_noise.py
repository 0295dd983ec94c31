"""A fit with noise models and priors against SciPy's densities, and what a fit refuses."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import epijax
from epijax.jobs.planning import plan_for
from epijax.results.noise import noise_interval

DAYS = np.arange(1.0, 9)
SEEN = np.array([31.0, 17, 16, 6, 7, 2, 3, 1])


def decay(folder, observe, seen=SEEN, **tables):
    """Return a spec that fits the rate of an exponential decay to the columns x and y."""
    pd.DataFrame({"day": DAYS, "x": seen, "y": SEEN}).to_csv(folder / "seen.csv", index=False)
    return {
        "model": {"flows": ["X ->: k*X"]},
        "initial": {"X": 40},
        "data": {"file": folder / "seen.csv", "time": "day"},
        "observe": observe,
        "free": {"k": [0, 3]},
    } | tables


def test_the_mode_of_two_series_with_noises_of_their_own(tmp_path):
    observe = {
        "x": {"value": "X", "noise": "lognormal", "sd": "s + 1/sqrt(X)"},
        "y": {"integral": "k*X", "noise": "negative_binomial", "size": "1/excess"},
    }
    tables = {"free": {"k": [0, 3], "s": [0, 5], "excess": [0, 5]}}
    tables |= {"prior": {"k": "beta(2, 5)", "s": "gamma(3, 10)", "excess": "lognormal(-1, 0.5)"}}
    fit = epijax.run(decay(tmp_path, observe, **tables))

    def likelihood(k, s, excess):
        level = 40 * np.exp(-k * DAYS)
        counts = stats.nbinom(1 / excess, 1 / (1 + excess * level * np.expm1(k)))
        return sum(stats.lognorm(s + level**-0.5, scale=level).logpdf(SEEN) + counts.logpmf(SEEN))

    priors = stats.beta(2, 5), stats.gamma(3, scale=0.1), stats.lognorm(0.5, scale=np.exp(-1))
    best = optimize.minimize(
        lambda x: -likelihood(*x) - sum(p.logpdf(v) for p, v in zip(priors, x, strict=True)),
        [0.4, 0.1, 0.3],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-12},
    )
    np.testing.assert_allclose([fit.k, fit.s, fit.excess], best.x, rtol=1e-3)
    assert fit.aic == pytest.approx(6 - 2 * likelihood(*best.x), rel=1e-4)

    k, t = float(fit.k), fit.curve_time.values
    np.testing.assert_allclose(fit.x_curve, 40 * np.exp(-k * t), rtol=1e-5)
    counted = np.where(t >= 1, 40 * np.exp(-k * t) * np.expm1(k), np.nan)
    np.testing.assert_allclose(fit.y_curve, counted, rtol=1e-4)


def noisy(noise, **arguments):
    """Return an [observe] table that gives the column x this noise."""
    return {"x": {"value": "X", "noise": noise, **arguments}}


@pytest.mark.parametrize(
    ("observe", "tables", "words"),
    [
        (noisy("poison"), {}, "observe.x.noise"),
        (noisy("normal"), {}, "normal noise needs sd"),
        (noisy("poisson", size=3), {}, 'size goes with noise = "negative_binomial"'),
        (noisy("normal", sd=0), {}, "must be above 0, but is 0"),
        (noisy("normal", sd="k - 1"), {}, "is -1 within the range of k"),
        (noisy("normal", sd="sigma"), {}, "observe.x.sd.*sigma"),
        (noisy("lognormal", sd=1), {"seen": SEEN - 1}, "0 at t = 8 is impossible under lognormal"),
        (noisy("normal", sd=1) | {"y": "X"}, {}, "observe.y: least squares is no likelihood"),
        ({"x": "X"}, {"prior": {"k": "normal(1, 1)"}}, r"cannot go with \[prior\]"),
        ({"x": "X"}, {"fit": {"draws": 1000}}, "cannot go with fit.draws"),
        (noisy("poisson"), {"fit": {"draws": 5}}, "at least 100"),
        (noisy("poisson"), {"prior": {"k": "nromal(1, 1)"}}, "prior.k.*Did you mean 'normal'"),
        (noisy("poisson"), {"prior": {"k": "gamma(-1, 1)"}}, "impossible"),
        (noisy("poisson"), {"prior": {"k": "uniform(3, 4)"}}, "no mass within the bounds"),
        (noisy("poisson"), {"prior": {"k": "normal(50, 1)"}}, "no mass within the bounds"),
        (noisy("poisson"), {"prior": {"q": "normal(1, 1)"}}, r"only a value under \[free\]"),
    ],
)
def test_bad_input(tmp_path, observe, tables, words):
    with pytest.raises(epijax.InputError, match=words):
        epijax.run(decay(tmp_path, observe, **tables))


def test_a_name_of_the_users_takes_the_place_of_the_curves(tmp_path):
    spec = decay(tmp_path, {"x": "X + curve_time"}, grid={"curve_time": [0, 1]})
    assert "x_curve" not in plan_for(epijax.Spec(**spec))[0].results


def test_a_column_that_the_store_renames_keeps_its_noise():
    observe = {"new / week": {"value": "X", "noise": "normal", "sd": 2}}
    fitted = {"new _ week_fitted": ("time", [10.0])}
    run = xr.Dataset(fitted, attrs={"spec": json.dumps({"observe": observe})})
    np.testing.assert_allclose(
        noise_interval(run, "new _ week"), stats.norm.interval(0.95, [10], 2)
    )
