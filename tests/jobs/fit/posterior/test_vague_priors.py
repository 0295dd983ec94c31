"""Priors with much of their mass very near a bound, against exact posteriors."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import betainc, gammainc

import epijax
from epijax.jobs.fit.box import UnitBox
from epijax.jobs.fit.posterior.logits import Logits
from epijax.jobs.fit.priors import Priors
from epijax.probability.distributions import Distribution
from tests.support.reference import toml


@pytest.mark.parametrize(
    ("prior", "bounds", "logit", "below"),
    [
        ("gamma(0.001, 1)", (0, 1000), -300, gammainc(0.001, 1000 * np.exp(-300))),
        ("beta(0.002, 0.01)", (0, 1), -200, betainc(0.002, 0.01, np.exp(-200))),
        ("beta(0.002, 0.01)", (0, 1), 100, 1 - betainc(0.01, 0.002, np.exp(-100))),
        ("beta(1, 0.01)", (1e-9, 1), 100, 1 - (np.log(1e9) * np.exp(-100)) ** 0.01),
        ("lognormal(0, 500)", (0, 1), -1000, 2 * stats.norm.cdf(-2)),
        ("normal(0, 1)", (-9, 9), np.log(10 / 8), stats.norm.cdf(1)),
    ],
)
def test_the_chains_density_has_the_priors_mass_in_its_tails(prior, bounds, logit, below):
    box, priors = UnitBox.from_bounds({"x": bounds}, {}), {"x": Distribution.parse(prior)}
    logits, positions = Logits.for_priors(priors, box), np.linspace(-40, 40, 400_001)
    density = np.exp(logits.log_prior(positions[:, None], box, Priors.in_box(priors, box), np))
    shares = (np.cumsum(density) - density / 2) / density.sum()
    position = logits.to_position(np.array([float(logit)]))
    assert np.interp(position, positions, shares) == pytest.approx(below, abs=1e-5)


@pytest.mark.slow
def test_draws_keep_the_tails(tmp_path):
    """Ten days without a case of one kind, and 30 cases of another; the data are silent on p."""
    rows = "".join(f"{day},0,3\n" for day in range(1, 11))
    (file := tmp_path / "cases.csv").write_text("day,rare,common\n" + rows)
    spec = """
    model.flows = ["-> A: m", "-> B: n", "-> C: p"]
    initial = { A = 0, B = 0, C = 0 }
    observe.rare = { increase = "A", noise = "poisson" }
    observe.common = { increase = "B", noise = "poisson" }
    free = { m = [0, 10], n = [0, 100], p = [0, 1] }
    prior = { m = "gamma(0.005, 0.005)", n = "gamma(0.001, 0.001)", p = "beta(0.05, 0.02)" }
    fit.draws = 16000
    """
    data = epijax.run(toml(spec, {"data": {"file": str(file), "time": "day"}}))
    for limit in (1e-200, 1e-30, 1e-3):
        share = (data.m_draws < limit).mean()
        assert share == pytest.approx(gammainc(0.005, 10.005 * limit), abs=0.03)
    assert data.n_draws.mean() == pytest.approx(30.001 / 10.001, rel=0.01)
    for limit in (1e-30, 0.5, 1 - 1e-12):
        assert (data.p_draws < limit).mean() == pytest.approx(betainc(0.05, 0.02, limit), abs=0.03)
