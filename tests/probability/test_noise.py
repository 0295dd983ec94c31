"""Each noise model against the same distribution in scipy.stats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from epijax.probability.noise import NOISE_MODELS, Likelihood

PREDICTIONS = np.array([1.5, 6.0, 40.0, 900.0])
OBSERVED = np.array([1.0, 11.0, 33.0, 950.0])
ARGUMENTS = {"normal": 2.5, "lognormal": 0.3, "poisson": None, "negative_binomial": 4.0}
SCIPY = {
    "normal": lambda mean, sd: stats.norm(mean, sd),
    "lognormal": lambda median, sd: stats.lognorm(sd, scale=median),
    "poisson": lambda mean, _: stats.poisson(mean),
    "negative_binomial": lambda mean, size: stats.nbinom(size, size / (size + mean)),
}

each_likelihood = pytest.mark.parametrize(
    "name", [name for name, noise in NOISE_MODELS.items() if isinstance(noise, Likelihood)]
)


def loss_terms(name, observed, prediction, argument):
    noise = NOISE_MODELS[name]
    return noise.loss_terms(np, observed, prediction, noise.parameter(argument))


def log_likelihood(name, observed, prediction, argument):
    frozen = SCIPY[name](prediction, argument)
    return frozen.logpmf(observed) if hasattr(frozen, "logpmf") else frozen.logpdf(observed)


@each_likelihood
def test_the_loss_is_the_negative_log_likelihood(name):
    arguments = name, OBSERVED, PREDICTIONS, ARGUMENTS[name]
    np.testing.assert_allclose(loss_terms(*arguments).loss, -log_likelihood(*arguments), 1e-9)


@each_likelihood
def test_the_information_in_the_prediction_is_the_variance_of_the_score(name):
    argument, step = ARGUMENTS[name], 1e-5

    def squared_score(observed):
        above, below = (log_likelihood(name, observed, 6 + h, argument) for h in (step, -step))
        return ((above - below) / (2 * step)) ** 2

    frozen = SCIPY[name](6.0, argument)
    expected = frozen.expect(squared_score, lb=frozen.ppf(1e-14), ub=frozen.isf(1e-14))
    information = loss_terms(name, np.array(11.0), np.array(6.0), argument).information[0]
    assert information == pytest.approx(expected, rel=1e-6)


@each_likelihood
def test_quantiles(name):
    for probability in (0.025, 0.5, 0.975):
        found = NOISE_MODELS[name].quantile(probability, PREDICTIONS, ARGUMENTS[name])
        expected = SCIPY[name](PREDICTIONS, ARGUMENTS[name]).ppf(probability)
        np.testing.assert_allclose(found, expected, 1e-12)


@each_likelihood
def test_samples_follow_the_distribution(name):
    """By the Dvoretzky-Kiefer-Wolfowitz bound, a right sampler fails with a chance under 1e-6."""
    predictions = np.tile(np.append(PREDICTIONS, np.nan), (20_000, 1))
    samples = NOISE_MODELS[name].sample(np.random.default_rng(0), predictions, ARGUMENTS[name])
    assert np.isnan(samples[:, -1]).all()
    frozen = SCIPY[name](PREDICTIONS, ARGUMENTS[name])
    for probability in (0.025, 0.25, 0.5, 0.75, 0.975):
        limit = frozen.ppf(probability)
        shares = (samples[:, :-1] <= limit).mean(axis=0)
        np.testing.assert_allclose(shares, frozen.cdf(limit), atol=0.02)


@each_likelihood
def test_residuals_are_in_standard_deviations(name):
    frozen = SCIPY[name](PREDICTIONS, ARGUMENTS[name])
    if name == "lognormal":
        expected = stats.norm.ppf(frozen.cdf(OBSERVED))
    else:
        expected = (OBSERVED - frozen.mean()) / frozen.std()
    found = NOISE_MODELS[name].residual(OBSERVED, PREDICTIONS, ARGUMENTS[name])
    np.testing.assert_allclose(found, expected, 1e-9)


@each_likelihood
def test_what_is_rejected_is_what_has_no_likelihood(name):
    observed = np.array([-1.0, 0, 1, np.nan])
    is_impossible = log_likelihood(name, observed, 2.0, ARGUMENTS[name]) == -np.inf
    np.testing.assert_array_equal(NOISE_MODELS[name].rejects(observed), is_impossible)


@pytest.mark.parametrize("size", [0.001, 0.5, 3, 400, 1e5])
def test_the_compiled_negative_binomial_is_accurate_at_any_size(size):
    counts = np.array([0.0, 1, 7, 900])
    terms = jax.jit(NOISE_MODELS["negative_binomial"].loss_terms, static_argnums=0)
    loss = terms(jnp, counts, np.full(4, 6.0), np.full(4, 1 / size)).loss
    np.testing.assert_allclose(loss, -stats.nbinom.logpmf(counts, size, size / (size + 6)), 1e-9)


def test_the_negative_binomial_has_a_derivative_in_its_inverse_size_where_that_is_zero():
    def loss(inverse_size):
        return NOISE_MODELS["negative_binomial"].loss_terms(jnp, 11.0, 6.0, inverse_size).loss

    assert jax.jit(jax.grad(loss))(1e-30) == pytest.approx(-((11 - 6) ** 2 - 11) / 2)


def test_a_huge_size_gives_poissons_quantiles():
    found = NOISE_MODELS["negative_binomial"].quantile(0.975, PREDICTIONS, 1e30)
    np.testing.assert_array_equal(found, stats.poisson.ppf(0.975, PREDICTIONS))
