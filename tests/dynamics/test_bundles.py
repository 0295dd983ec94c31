"""Flows that are computed together give what they say one by one."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax
from epijax.dynamics import bundles
from tests.support.reference import toml

TWO_STRAINS = """
strata.age = ["young", "old"]
grid.b = [1.5, 3]
parameters = { a = 2, C = { by = ["age", "age"], values = [[0.7, 0.3], [0.4, 0.6]] } }
initial = { S = "each(1)", I = "each(0.01)", J = "each(0.02)", D = 0 }
time = { stop = 5, points = 6 }
output = { trajectories = ["S", "I", "J", "D"], summaries = ["r0"] }

[model]
infected = ["I", "J"]
by = { D = [] }
infections = ["S -> I: a*S*(C @ I)", "S -> J: b*S*(C @ J)"]
flows = [
    "I -> D: 0.5*I", "J -> D: 0.25*J", "I -> S: 0.5*I", "J -> S: 0.75*J",
    "-> D: 0.01", "-> D: 0.02", "D ->: 0.1*D*(t > 2)",
]
"""


@pytest.mark.slow
def test_bundles_with_strata_sums_numbers_and_swept_names(monkeypatch):
    monkeypatch.setattr(bundles, "MANY_FLOWS", 0)
    monkeypatch.setattr(bundles, "_FEWEST_IN_BUNDLE", 1)
    data, contacts = epijax.run(toml(TWO_STRAINS)), np.array([[0.7, 0.3], [0.4, 0.6]])

    def field(t, y, b):
        (S, I, J), D = y[:6].reshape(3, 2), y[6]
        first, second = 2 * S * (contacts @ I), b * S * (contacts @ J)
        deaths = (0.5 * I + 0.25 * J).sum() + 0.03 - 0.1 * D * (t > 2)
        return [*(0.5 * I + 0.75 * J - first - second), *(first - I), *(second - J), deaths]

    for b in (1.5, 3):
        start, run = [1, 1, 0.01, 0.01, 0.02, 0.02, 0], data.sel(b=b)
        exact = solve_ivp(field, (0, 5), start, t_eval=run.time, args=(b,), rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(np.c_[run.S, run.I, run.J, run.D], exact.y.T, 1e-4)
        assert run.r0 == pytest.approx(1.03 * max(2, b))
