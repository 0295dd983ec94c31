"""Fits to data that SciPy generated."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import epijax
from epijax.cli.estimates import fit_report
from epijax.jobs.fit.estimate.uncertainty import Caveat
from tests.support import reference
from tests.support.fractional_reference import mittag_leffler

DAYS = np.arange(0.0, 61, 2)
TRUTH = {"beta": 0.4, "gamma": 0.15}


def outbreak(beta, gamma):
    return 1e4 * reference.solve(reference.sir, [0.999, 0.001, 0], DAYS, beta, gamma)


def fit_spec(folder, columns, times=DAYS[1:], **tables):
    pd.DataFrame({"day": times, **columns}).to_csv(folder / "cases.csv", index=False)
    return {
        "model": {
            "infected": ["I"],
            "infections": ["S -> I: beta*S*I/1e4"],
            "flows": ["I -> R: gamma*I"],
        },
        "initial": {"S": 9990, "I": 10, "R": 0},
        "data": {"file": folder / "cases.csv", "time": "day"},
        "free": {"beta": [0.01, 10], "gamma": [0.01, 1]},
    } | tables


NOISE = {
    "least_squares": lambda rng, mean: mean + 15 * rng.normal(size=mean.shape),
    "poisson": lambda rng, mean: rng.poisson(mean),
    "negative_binomial": lambda rng, mean: rng.negative_binomial(10, 10 / (10 + mean)),
}


@pytest.mark.parametrize("loss", NOISE)
@pytest.mark.slow
def test_the_loss_is_scipys_and_the_intervals_cover_the_truth(tmp_path, loss):
    rng, mean = np.random.default_rng(0), np.diff(outbreak(**TRUTH)[2])
    tables = {"observe": {"cases": {"increase": "R"}}, "fit": {"loss": loss, "starts": 16}}
    covered = []
    for _ in range(200):
        cases = NOISE[loss](rng, mean).astype(float)
        fit = epijax.run(fit_spec(tmp_path, {"cases": cases}, **tables))
        covered.append([fit[f"{k}_lower"] < v < fit[f"{k}_upper"] for k, v in TRUTH.items()])
    assert (abs(np.mean(covered, axis=0) - 0.945) <= 0.045).all()

    def expected(x):
        mean, size = np.diff(outbreak(*x[:2])[2]), x[-1]
        if loss == "negative_binomial":
            return -stats.nbinom.logpmf(cases, size, size / (size + mean)).sum()
        return (
            -stats.poisson.logpmf(cases, mean).sum()
            if loss == "poisson"
            else ((cases - mean) ** 2).sum()
        )

    x = [float(fit[name]) for name in ("beta", "gamma", "dispersion") if name in fit]
    assert fit["loss"] == pytest.approx(expected(x), rel=1e-7)
    assert optimize.minimize(expected, x, method="Nelder-Mead").fun > fit["loss"] * (1 - 1e-6)


def test_a_lockdowns_start_and_level_a_seed_and_a_share_from_two_series(tmp_path):
    before = reference.solve(reference.sir, [0.999, 0.001, 0], [*DAYS[:9], 17.3], 0.4, 0.15)
    after = reference.solve(reference.sir, before[:, -1], [17.3, *DAYS[9:]], 0.12, 0.15)
    S, I, _ = 1e4 * np.hstack([before[:, :-1], after[:, 1:]])
    columns = {"ill": np.where(DAYS[1:] % 6, I[1:], np.nan), "new / week": -0.3 * np.diff(S)}
    data = epijax.run(
        fit_spec(
            tmp_path,
            columns,
            parameters={"gamma": 0.15},
            initial={"S": "1e4 - I", "I": 1, "R": 0},
            schedule={"beta": {"times": [0, "start"], "values": [0.4, "level"]}},
            observe={"ill": "I", "new / week": {"increase": "-share*S"}},
            free={"start": [5, 40], "level": [0, 1], "initial.I": [0.1, 100], "share": [0, 1]},
            time={"stop": 70, "points": 8},
            output={"summaries": ["r0"]},
        )
    )
    found = [data.start, data.level, data.initial_I, data.share, data.r0]
    np.testing.assert_allclose(found, [17.3, 0.12, 10, 0.3, 0.4 / 0.15], rtol=1e-4)
    assert data.ill_observed.count() == 20
    assert 0 < data.ill_fitted.sel(time=70) < data.ill_fitted.sel(time=60)


def test_the_fractional_order(tmp_path):
    times = np.arange(1, 41) / 4
    noisy = mittag_leffler(0.7, times, 0.8) + 1e-3 * np.random.default_rng(1).normal(size=40)
    tables = {"model": {"flows": ["X ->: k*X"]}, "initial": {"X": 1}, "observe": {"x": "X"}}
    data = epijax.run(
        fit_spec(tmp_path, {"x": noisy}, times, free={"order": [0.2, 1], "k": [0.05, 5]}, **tables)
    )
    assert 0.69 < data.order_lower < 0.7 < data.order_upper < 0.71
    assert 0.79 < data.k_lower < 0.8 < data.k_upper < 0.81


def test_a_grid_of_fits_with_bounds_ridges_and_diverging_starts(tmp_path):
    """Only a*b matters; `offset` wants to be -1, 0 or 1; a large `c` blows up."""
    times = np.arange(1, 31) / 10
    noisy = 1 / (0.25 + 0.75 * np.exp(2 * times)) + 0.003 * np.random.default_rng(2).normal(size=30)
    data = epijax.run(
        fit_spec(
            tmp_path,
            {"x": noisy},
            times,
            model={"flows": ["X ->: a*b*X", "-> X: c*X**2"]},
            initial={"X": 1},
            observe={"x": "X + offset + shift"},
            free={"a": [0.1, 10], "b": [0.1, 10], "c": [0.01, 10], "offset": [-0.01, 0.01]},
            grid={"shift": [0.02, 0, -0.02]},
            solver={"method": "tsit5"},
        )
    )
    assert data.offset_caveat.values.tolist() == [
        Caveat.AT_LOWER_BOUND,
        Caveat.NONE,
        Caveat.AT_UPPER_BOUND,
    ]
    assert (data.a_caveat == Caveat.NOT_IDENTIFIED).all()
    assert data.a_lower.isnull().all()
    assert data.offset_lower.isnull().values.tolist() == [True, False, True]
    assert data.c_lower[1] < 0.5 < data.c_upper[1]
    assert (data.a * data.b)[1] == pytest.approx(2, rel=0.05)
    for words in ("cannot identify", "on its lower bound", "30 rows used", "AIC"):
        assert words in fit_report(data)


def test_profile_intervals_are_the_likelihood_ratios(tmp_path):
    counts = np.array([3, 1, 1, 0, 1, 0])
    tables = {"model": {"flows": ["X ->: k*X"]}, "initial": {"X": 1}, "observe": {"n": "X"}}
    tables |= {
        "free": {"k": [-2, 9], "initial.X": [0.01, 1000]},
        "fit": {"loss": "poisson", "profile": True},
    }
    data = epijax.run(fit_spec(tmp_path, {"n": counts}, np.arange(6), **tables))

    def profile(k):
        shape = np.exp(-k * np.arange(6))
        return -stats.poisson.logpmf(counts, shape * counts.sum() / shape.sum()).sum()

    def excess(k):
        return profile(k) - profile(float(data.k)) - stats.chi2.ppf(0.95, 1) / 2

    expected = [optimize.brentq(excess, float(data.k), end) for end in (-2, 9)]
    np.testing.assert_allclose([data.k_lower, data.k_upper], expected, atol=3e-3)
    points = data.k_profile_at.dropna("profile").values
    np.testing.assert_allclose(data.k_profile.dropna("profile"), [*map(profile, points)], rtol=1e-5)
