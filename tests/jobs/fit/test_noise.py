"""Noise models and priors against SciPy's densities, and what a fit refuses."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import epijax
from epijax.jobs.fit.estimate.loss_scale import LossScale
from epijax.jobs.fit.likelihood import TERMS
from epijax.jobs.planning import plan_for

DAYS = np.arange(1.0, 9)
SEEN = np.array([31.0, 17, 16, 6, 7, 2, 3, 1])


def decay(folder, observe, seen=SEEN, **tables):
    pd.DataFrame({"day": DAYS, "x": seen, "y": SEEN}).to_csv(folder / "seen.csv", index=False)
    return {
        "model": {"flows": ["X ->: k*X"]},
        "initial": {"X": 40},
        "data": {"file": folder / "seen.csv", "time": "day"},
        "observe": observe,
        "free": {"k": [0, 3]},
    } | tables


@pytest.mark.parametrize("size", [0.001, 0.5, 3, 400, 1e5])
def test_the_negative_binomial(size):
    counts = np.array([0.0, 1, 7, 900])
    loss = jax.jit(TERMS["negative_binomial"])(counts, np.full(4, 6.0), np.full(4, 1 / size)).loss
    np.testing.assert_allclose(loss, -stats.nbinom.logpmf(counts, size, size / (size + 6)), 1e-9)


def test_the_slope_of_the_negative_binomial_where_it_is_poissons():
    slope = jax.grad(lambda excess: TERMS["negative_binomial"](11.0, 6.0, excess).loss)
    assert jax.jit(slope)(1e-30) == pytest.approx(-((11 - 6) ** 2 - 11) / 2)


@pytest.mark.parametrize("freedom", [1, 2, 12, 300, 10**6, np.inf])
def test_students_quantile(freedom):
    assert LossScale(True, freedom, 0).critical == pytest.approx(stats.t.ppf(0.975, freedom), 1e-6)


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
