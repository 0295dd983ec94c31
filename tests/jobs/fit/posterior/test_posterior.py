"""Posteriors against quadrature over exact solutions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special, stats

import epijax
from epijax import Status
from tests.support import reference

DAYS = np.arange(1.0, 7)
slow = pytest.mark.slow


def data_in(folder, **columns):
    """Write the columns to a file, and return the [data] table that reads it."""
    pd.DataFrame({"day": DAYS} | columns).to_csv(folder / "seen.csv", index=False)
    return {"file": folder / "seen.csv", "time": "day"}


def decay(folder, seen, sd=1.0, k=(0, 2), start=(1, 100), fold=0, drain=0, **tables):
    """Return a spec that fits a decay, observed as |X - fold|. Its uses share their programs."""
    return {
        "model": {"flows": ["X ->: k*X + drain"]},
        "parameters": {"drain": drain},
        "initial": {"X": 1},
        "data": data_in(folder, x=seen),
        "observe": {"x": {"value": f"abs(X - {fold})", "noise": "normal", "sd": sd}},
        "free": {"k": k, "initial.X": start},
        "fit": {"draws": 4000},
    } | tables


def grid(*ranges, points=600):
    """Return the midpoints of a grid over the ranges, as one column for each range."""
    axes = [low + (high - low) * (np.arange(points) + 0.5) / points for low, high in ranges]
    return [axis.reshape(-1, 1) for axis in np.meshgrid(*axes)]


def weights(log_densities):
    """Return each grid point's posterior mass, from log densities by (grid point, row)."""
    return special.softmax(np.nansum(log_densities, axis=1))


def assert_follows(draws, values, weights):
    """Check the draws' quantiles, to four standard errors of 1,000 independent draws."""
    shares = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    exact = [weights[values.ravel() <= end].sum() for end in np.quantile(draws, shares)]
    np.testing.assert_array_less(abs(exact - shares), 4 * np.sqrt(shares * (1 - shares) / 1000))


def test_draws_intervals_and_bands(tmp_path):
    seen = np.array([13.0, 9.5, 5.2, 4.4, 1.9, 2.1])
    fit = epijax.run(decay(tmp_path, seen))
    k, start = grid((0.2, 0.7), (12, 30))
    mass = weights(stats.norm.logpdf(seen, start * np.exp(-k * DAYS)))
    assert_follows(fit.k_draws, k, mass)
    assert_follows(fit.initial_X_draws, start, mass)
    assert fit.k_draws.sizes == {"chain": 16, "draw": 250}
    assert fit.k_upper == pytest.approx(np.quantile(fit.k_draws, 0.975))
    assert (fit.k_rhat <= 1.01, fit.k_ess > 1000, fit.failed_solves) == (True, True, 0)
    for side, share in (("lower", 0.025), ("upper", 0.975)):
        noisy = stats.norm.cdf(fit[f"x_predicted_{side}"].values, start * np.exp(-k * DAYS))
        np.testing.assert_allclose(mass @ noisy, share, atol=0.01)
        curve = fit[f"x_curve_{side}"][::40]
        below = start * np.exp(-k * curve.curve_time.values) < curve.values
        np.testing.assert_allclose(mass @ below, share, atol=0.012)


def test_the_chains_can_start_from_an_optimum_that_adam_found(tmp_path):
    seen = np.array([13.0, 9.5, 5.2, 4.4, 1.9, 2.1])
    options = {"draws": 4000, "optimiser": "adam", "learning_rate": 0.02, "starts": 16}
    fit = epijax.run(decay(tmp_path, seen, fit=options))
    best, _ = optimize.curve_fit(lambda t, k, start: start * np.exp(-k * t), DAYS, seen, [0.4, 20])
    assert [fit.k, fit.initial_X] == pytest.approx(best, rel=1e-4)
    k, start = grid((0.2, 0.7), (12, 30))
    assert_follows(fit.k_draws, k, weights(stats.norm.logpdf(seen, start * np.exp(-k * DAYS))))


def test_a_mode_on_a_bound(tmp_path):
    seen = np.array([9.0, 9.5, 10.2, 10.4, 10.9, 11.1])
    fit = epijax.run(decay(tmp_path, seen))
    k, start = grid((0, 0.1), (7, 15))
    assert fit.k == 0
    assert_follows(fit.k_draws, k, weights(stats.norm.logpdf(seen, start * np.exp(-k * DAYS))))


def test_a_curved_ridge(tmp_path):
    """One observation ties the start to the rate. Bounds from 0 put the start on a linear scale."""
    seen = np.where(DAYS == 3, 5, np.nan)
    fit = epijax.run(decay(tmp_path, seen, sd=0.1, start=(0, 100)))
    k, start = grid((0, 1.1), (0, 100), points=1500)
    mass = weights(stats.norm.logpdf(5, start * np.exp(-3 * k), 0.1))
    assert_follows(fit.k_draws, k, mass)
    assert_follows(fit.initial_X_draws, start, mass)


def projection(store, **sample):
    return {
        "model": {"flows": ["X ->: k*X"]},
        "initial": {"X": 1},
        "sample": {"from": str(store)} | sample,
        "scenarios": {"as fitted": {}, "slower": {"k": "k/2"}},
        "time": {"stop": 20, "points": 2},
    }


def test_a_projection_keeps_the_draws_joint(tmp_path):
    spec = decay(tmp_path, np.array([13.0, 9.5, 5.2, 4.4, 1.9, 2.1]))
    fit = epijax.run(spec, store := tmp_path / "fit.zarr")
    runs = epijax.run(projection(store, n=200))
    drawn = set(zip(fit.k_draws.values.flat, fit.initial_X_draws.values.flat, strict=True))
    assert set(zip(runs.k.values, runs.initial_X.values, strict=True)) <= drawn
    exact = [runs.initial_X * np.exp(-20 * runs.k * share) for share in (1, 0.5)]
    np.testing.assert_allclose(runs.X.isel(time=-1), exact, rtol=2e-5)
    with pytest.raises(epijax.InputError, match="4,000 draws"):
        epijax.run(projection(store, n=5000))
    epijax.run(spec | {"fit": {}}, plain := tmp_path / "plain.zarr")
    with pytest.raises(epijax.InputError, match="no draws"):
        epijax.run(projection(plain))


def test_separate_modes_are_marked(tmp_path):
    spec = decay(tmp_path, np.full(6, 20.0), sd=0.1, k=(-0.1, 0.1), fold=50)
    with pytest.warns(RuntimeWarning, match="separate modes"):
        fit = epijax.run(spec, tmp_path / "fit.zarr")
    with pytest.raises(epijax.InputError, match="has not converged"):
        epijax.run(projection(tmp_path / "fit.zarr"))
    assert fit.status == Status.NOT_CONVERGED
    assert fit.initial_X_rhat > 1.1
    assert fit.initial_X_draws.isnull().all()


def test_failed_solves_are_counted_and_many_mark_the_run(tmp_path):
    """The drain empties X before the last day for some of the values that fit."""
    seen = 20 * np.exp(-0.2 * DAYS) - 5
    fit = epijax.run(decay(tmp_path, seen, sd=0.7, drain=1))
    assert fit.status == Status.OK
    assert fit.failed_solves > 0
    with pytest.warns(RuntimeWarning, match="negative"):
        fit = epijax.run(decay(tmp_path, seen, sd=2, drain=1))
    assert fit.failed_solves > 40


@slow
def test_a_grid_with_summaries_shards_and_resumes_to_the_same_bits(tmp_path):
    spec = decay(
        tmp_path,
        20 * np.exp(-0.4 * DAYS),
        sd="sd",
        grid={"sd": np.linspace(0.5, 1, 9)},
        fit={"draws": 100},
        output={"summaries": ["X_final"], "trajectories": ["X"]},
    )
    whole = epijax.run(spec, workers=1)
    assert (epijax.run(spec, tmp_path / "fit.zarr", shard=(1, 2)).status == Status.NOT_RUN).any()
    xr.testing.assert_equal(epijax.run(spec, tmp_path / "fit.zarr", workers=1).load(), whole)
    final = whole.initial_X_draws * np.exp(-6 * whole.k_draws)
    np.testing.assert_allclose(whole.X_final_draws, final, rtol=1e-4)


@slow
def test_twenty_values_by_label_from_counts_over_periods(tmp_path):
    """A gamma prior on a constant inflow, and Poisson counts of it, give a gamma posterior."""
    labels = [f"town {index}" for index in range(20)]
    counts = np.random.default_rng(0).poisson(np.geomspace(0.1, 500, 20), (6, 20))
    rows = {"day": np.repeat(DAYS, 20), "town": labels * 6, "n": counts.ravel()}
    fit = epijax.run(
        {
            "strata": {"town": labels},
            "model": {"flows": ["-> X: rate"]},
            "initial": {"X": 0},
            "data": data_in(tmp_path, **rows) | {"by": {"town": "town"}},
            "observe": {"n": {"increase": "X", "noise": "poisson"}},
            "free": {"rate": {"bounds": [0, 2000], "by": "town"}},
            "prior": {"rate": "gamma(1.5, 0.01)"},
            "fit": {"draws": 4000},
        }
    )
    assert fit.rate_draws.dims == ("town", "chain", "draw")
    np.testing.assert_allclose(fit.rate, (counts.sum(0) + 0.5) / 6.01, rtol=1e-3)
    ranks = stats.gamma(counts.sum(0) + 1.5, scale=1 / 6.01).cdf(fit.rate_draws.values.T)
    assert max(stats.kstest(column.ravel(), "uniform").statistic for column in ranks.T) < 0.05
    assert (fit.n_predicted_lower <= fit.n_fitted + 1).all()


@slow
def test_r0_the_time_of_a_lockdown_and_a_shared_dispersion(tmp_path):
    """While S is all but 1, I grows exactly at the rate r0 - 1 and then falls at the rate 0.5."""
    seen = np.array([30.0, 60, 260, 210, 190, 80])
    fit = epijax.run(
        {
            "model": {
                "infected": ["I"],
                "infections": ["S -> I: open*beta*S*I/1e12"],
                "flows": ["I ->: I"],
            },
            "parameters": {"beta": {"r0": "R0"}},
            "initial": {"S": 1e12, "I": 10},
            "constants": {"open": 1},
            "schedule": {"open": {"times": [0, "start"], "values": [1, "0.5/R0"]}},
            "data": data_in(tmp_path, n=seen),
            "observe": {"n": "I"},
            "free": {"R0": [1.2, 3], "start": [2, 5]},
            "fit": {"loss": "negative_binomial", "draws": 4000},
        }
    )
    r0, start, log_size = grid((1.2, 3), (2, 5), np.log([1e-3, 1e8]), points=120)
    mean = 10 * np.exp((r0 - 1) * np.minimum(DAYS, start) - 0.5 * np.maximum(DAYS - start, 0))
    size = np.exp(log_size)
    mass = weights(stats.nbinom.logpmf(seen, size, size / (size + mean)))
    for draws, values in (
        (fit.R0_draws, r0),
        (fit.start_draws, start),
        (np.log(fit.dispersion_draws), log_size),
    ):
        exact = mass @ values.ravel()
        assert abs(draws.mean() - exact) < 4 * np.sqrt(mass @ (values.ravel() - exact) ** 2 / 1000)


@slow
@pytest.mark.parametrize(
    ("tables", "solution"),
    [
        (
            {"model": {"flows": ["X ->: k*X"]}, "parameters": {"order": 0.5}},
            lambda k: special.erfcx(k * np.sqrt(DAYS)),
        ),
        (  # So quick an exchange keeps X and Y equal.
            {
                "model": {"flows": ["X -> Y: 1e7*X", "Y -> X: 1e7*Y", "Y ->: k*Y"]},
                "initial": {"X": 1, "Y": 1},
            },
            lambda k: np.exp(-k * DAYS / 2),
        ),
    ],
    ids=["memory", "stiff"],
)
def test_other_solvers(tmp_path, tables, solution):
    seen = solution(0.6) * np.exp(0.1 * np.random.default_rng(1).normal(size=6))
    spec = {
        "initial": {"X": 1},
        "data": data_in(tmp_path, x=seen),
        "observe": {"x": {"value": "X", "noise": "lognormal", "sd": 0.1}},
        "free": {"k": [0.1, 3]},
        "fit": {"draws": 4000},
    }
    fit, (k,) = epijax.run(spec | tables), grid((0.3, 1), points=2000)
    assert_follows(fit.k_draws, k, weights(stats.lognorm.logpdf(seen, 0.1, scale=solution(k))))
    assert fit.failed_solves == 0


@slow
def test_calibration(tmp_path):
    """Truths from the priors have uniform ranks among the draws (Talts and others, 2018).

    A grid's runs share their data file. So each reads its own data set from [sample], and the file
    holds the ratio of the data to themselves, which has the same lognormal likelihood.
    """
    rng, count, days = np.random.default_rng(0), 200, 3 * DAYS
    centres = {"beta": 0.8, "gamma": 0.3, "sd": 0.2}
    truths = {name: rng.lognormal(np.log(c), 0.25, count) for name, c in centres.items()}
    infected = [
        reference.solve(reference.sir, [0.99, 0.01, 0], [0, *days], beta, gamma)[1, 1:]
        for beta, gamma in zip(truths["beta"], truths["gamma"], strict=True)
    ]
    seen = infected * np.exp(truths["sd"][:, None] * rng.normal(size=(count, 6)))
    pd.DataFrame({f"y{i}": column for i, column in enumerate(seen.T)}).to_csv(
        tmp_path / "sets.csv", index=False
    )
    fits = epijax.run(
        {
            "model": {"flows": ["S -> I: beta*S*I", "I ->: gamma*I"]},
            "initial": {"S": 0.99, "I": 0.01},
            "sample": {"file": str(tmp_path / "sets.csv")},
            "define": {
                "seen": "*".join(f"y{i}**exp(-10*(t - {day})**2)" for i, day in enumerate(days))
            },
            "data": data_in(tmp_path, day=days, ratio=np.ones(6)),
            "observe": {"ratio": {"value": "I/seen", "noise": "lognormal", "sd": "sd"}},
            "free": dict.fromkeys(centres, (0, 5)),
            "prior": {name: f"lognormal({np.log(c)}, 0.25)" for name, c in centres.items()},
            "fit": {"draws": 400, "starts": 16},
        },
        workers=1,
    )
    for name, truth in truths.items():
        ranks = (fits[f"{name}_draws"].values < truth[:, None, None]).mean(axis=(1, 2))
        assert stats.kstest(ranks, "uniform").pvalue > 0.01
        assert (
            0.9
            <= np.mean((fits[f"{name}_lower"] < truth) & (truth < fits[f"{name}_upper"]))
            <= 0.99
        )
