"""SEIR with saturated incidence and Holling type III treatment.

Phani Kumar, Sivareddy and Srinivas (2020). All defaults are published.
"""

from epijax.expressions.strata import Value
from epijax.model.model import Model, Names
from epijax.model.parameter import rate


def incidence(y: Names, p: Names) -> Value:
    return p.beta * y.S * y.I / (1 + p.rho * y.I)


def field(t: Value, y: Names, p: Names) -> dict[str, Value]:
    f = incidence(y, p)
    h = p.alpha * y.I**2 / (1 + p.delta * y.I**2)
    return {
        "S": p.b - f - p.mu * y.S,
        "E": f - (p.sigma + p.mu) * y.E,
        "I": p.sigma * y.E - (p.mu + p.gamma) * y.I - h,
        "R": p.gamma * y.I - p.mu * y.R + h,
    }


model = Model(
    name="seir_holling",
    description="SEIR with saturated incidence and treatment (Phani Kumar et al. 2020)",
    field=field,
    initial={"S": 100, "E": 8, "I": 2, "R": 0},
    words={"S": "Susceptible", "E": "Exposed", "I": "Infectious", "R": "Recovered"},
    parameters={
        "b": rate(10, "recruitment"),
        "beta": rate(0.03, "transmission rate"),
        "rho": rate(0.08, "inhibition of transmission"),
        "mu": rate(0.02, "natural death rate"),
        "sigma": rate(1.2, "rate of becoming infectious"),
        "gamma": rate(0.004, "recovery rate"),
        "alpha": rate(0.5, "treatment rate"),
        "delta": rate(0.051, "saturation of treatment"),
    },
    infected=("E", "I"),
    new_infections=lambda t, y, p: {"E": incidence(y, p)},
)
