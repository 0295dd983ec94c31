"""Each family of priors against scipy.stats, with Stan's arguments translated by hand."""

import numpy as np
import pytest
from scipy import stats

from epijax import InputError
from epijax.probability.distributions import FAMILIES, Distribution, WithLogs

EXAMPLES = {
    "normal": ("normal(2, 1/2)", stats.norm(2, 0.5)),
    "lognormal": ("lognormal(-1, 0.7)", stats.lognorm(0.7, scale=np.exp(-1))),
    "gamma": ("gamma(3, 10)", stats.gamma(3, scale=0.1)),
    "beta": ("beta(2, 5)", stats.beta(2, 5)),
    "exponential": ("exponential(4)", stats.expon(scale=0.25)),
    "uniform": ("uniform(-1, 3)", stats.uniform(-1, 4)),
    "loguniform": ("loguniform(0.1, 30)", stats.loguniform(0.1, 30)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_density_support_and_quantiles(family):
    text, expected = EXAMPLES[family]
    distribution, probabilities = Distribution.parse(text), np.array([0.01, 0.3, 0.6, 0.99])
    x = expected.ppf(probabilities)
    constant = distribution.unnormalised_log_density(WithLogs.from_value(np, x)) - expected.logpdf(
        x
    )
    np.testing.assert_allclose(constant, constant[0], atol=1e-12)
    np.testing.assert_allclose(distribution.scipy.ppf(probabilities), x)
    assert distribution.support == expected.support()
    assert distribution.mass_between(x[1], x[2]) == pytest.approx(0.3)


def test_mass_far_in_the_upper_tail_is_not_rounded_away():
    mass = Distribution.parse("exponential(1)").mass_between(50, 51)
    assert mass == pytest.approx(np.exp(-50) - np.exp(-51), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("gama(1, 1)", "Did you mean 'gamma'"),
        ("gamma(1)", r"write it as gamma\(shape, rate\)"),
        ("uniform(2, 1)", "needs a < b"),
        ("normal(1/0, 1)", "impossible"),
        ("normal(mu, 1)", "arguments are numbers"),
    ],
)
def test_bad_text_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        Distribution.parse(text)
