"""SEIQR with convex incidence and two controls.

Khan, Zarin, Hussain, Ahmad, Mohd and Yusuf (2021). The parameters are those of its Table 1; the
initial state is chosen.
"""

from epijax.expressions.strata import Value
from epijax.model.model import Model, Names
from epijax.model.parameter import fraction, rate


def incidence(y: Names, p: Names) -> Value:
    return p.beta * y.S * y.I * (1 + p.delta * y.I)


def field(t: Value, y: Names, p: Names) -> dict[str, Value]:
    f = incidence(y, p)
    recovery = p.eta * y.S + p.tau * y.Q + p.gamma * y.I
    return {
        "S": p.b - f - (p.eta + p.mu + p.d3 + p.u1) * y.S,
        "E": f - (p.lam + p.mu + p.d2 + p.u1) * y.E,
        "I": p.lam * y.E - (p.mu + p.epsilon + p.gamma + p.d1 + p.u1 + p.u2) * y.I,
        "Q": p.d3 * y.S + p.d2 * y.E + (p.d1 + p.u2) * y.I - (p.mu + p.tau + p.u1) * y.Q,
        "R": recovery + p.u1 * (y.S + y.E + y.I + y.Q) - p.mu * y.R,
    }


model = Model(
    name="seiqr_convex",
    description="SEIQR with convex incidence and two controls (Khan et al. 2021)",
    field=field,
    initial={"S": 10, "E": 5, "I": 3, "Q": 2, "R": 1},
    words={
        "S": "Susceptible",
        "E": "Exposed",
        "I": "Infectious",
        "Q": "Quarantined",
        "R": "Recovered",
    },
    parameters={
        "b": rate(0.04, "recruitment"),
        "beta": rate(0.5, "transmission rate"),
        "delta": rate(0.2, "convexity of incidence"),
        "mu": rate(0.1, "natural death rate"),
        "d1": rate(0.2, "quarantine rate of I"),
        "d2": rate(0.3, "quarantine rate of E"),
        "d3": rate(0.4, "quarantine rate of S"),
        "lam": rate(0.3, "rate of becoming infectious"),
        "gamma": rate(0.3, "recovery rate"),
        "eta": rate(0.6, "rate from S to R"),
        "tau": rate(0.1, "recovery rate in quarantine"),
        "epsilon": rate(0.3, "disease death rate"),
        "u1": fraction(0, "control that moves everyone to R"),
        "u2": fraction(0, "control that quarantines I"),
    },
    # Q also takes in S, so it is not empty at the disease-free state.
    infected=("E", "I"),
    new_infections=lambda t, y, p: {"E": incidence(y, p)},
)
