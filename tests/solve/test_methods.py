"""Every name that `solver.method` accepts, against an exact solution."""

import numpy as np
import pytest

import epijax
from epijax.model.solver_options import CAPUTO_METHODS, METHODS
from tests.support.reference import toml

LOGISTIC = """
model.flows = ["S -> I: beta*S*I"]
initial = { S = 0.9, I = 0.1 }
grid.beta = [0.5, 1]
time = { stop = 5, step = 0.5 }
output = { trajectories = ["I"], summaries = ["I_integral"] }
"""
# The Caputo methods run at order 1 here. `grunwald` is of first order, on 1,000 steps.
RTOL = dict.fromkeys(METHODS, 1e-5) | dict.fromkeys(CAPUTO_METHODS, 1e-3) | {"grunwald": 5e-3}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_the_logistic_equation(method):
    data = epijax.run(toml(LOGISTIC, {"solver": {"method": method}}))
    growth = np.exp(data.beta * data.time)
    np.testing.assert_allclose(data.I, growth / (9 + growth), rtol=RTOL[method])
    integral = np.log((9 + growth[:, -1]) / 10) / data.beta
    np.testing.assert_allclose(data.I_integral, integral, rtol=RTOL[method])
