"""The start and length of the shortest measure that keeps infections under a cap."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax
from tests.support.reference import toml

pytestmark = pytest.mark.slow

SIR = """
model.flows = ["S -> I: beta*S*I", "I ->: 0.2*I"]
initial = { S = 0.999, I = 0.001 }
time.stop = 730
grid.cap = [0.08, 0.11, 0.15, 0.2]
control.begin = { bounds = [0, 100], constant = true }
control.length = { bounds = [0, 100], constant = true }
objective = { terminal = "length", subject_to = ["I <= cap"] }
schedule.beta = { times = [0, "begin", "begin + length"], values = [0.4, 0.2, 0.4] }
"""


def shortest_measure(cap):
    """It starts as I reaches the cap, and ends once the rebound would just reach it again."""

    def until(event, beta, y):
        def field(t, y):
            return [-beta * y[0] * y[1], (beta * y[0] - 0.2) * y[1]]

        event.terminal = True
        run = solve_ivp(field, (0, 150), y, events=event, rtol=1e-11, atol=1e-14)
        return run.t[-1], run.y[:, -1]

    begin, y = until(lambda t, y: y[1] - cap, 0.4, [0.999, 0.001])
    length, _ = until(lambda t, y: sum(y) - (1 + np.log(2 * y[0])) / 2 - cap, 0.2, y)
    return begin, length


def test_the_shortest_measure_under_each_cap():
    """The span is so long that both peaks start out in one window."""
    data = epijax.run(toml(SIR))
    begin, length = np.transpose([shortest_measure(cap) for cap in data.cap.values[:-1]])
    np.testing.assert_allclose(data.length, [*length, 0], rtol=0.003, atol=0.03)
    np.testing.assert_allclose(data.begin[:-1], begin, atol=0.1)
