"""SIHQR with Caputo memory: Almeida.

The rates, per week, are published; `order`, `u` and the initial state are chosen. Each rate is
raised to the power `order`, written `_a`, so that both sides of an equation have the same unit.
"""

from collections.abc import Callable

from epijax.expressions.strata import Value
from epijax.model.model import Model, Names
from epijax.model.parameter import fraction, rate

RATES = {
    "mu": rate(0.0002, "birth and death rate"),
    "beta": rate(1, "transmission rate"),
    "epsilon": rate(7, "rate of leaving I"),
    "tau": rate(3.5, "recovery rate in hospital"),
    "gamma": rate(0.5, "recovery rate in quarantine"),
}


def raised(name: str) -> Callable[[Names], Value]:
    return lambda p: p[name] ** p.order


def field(t: Value, y: Names, p: Names) -> dict[str, Value]:
    infection = p.beta_a * y.S * y.I
    return {
        "S": p.mu_a - infection - p.mu_a * y.S,
        "I": infection - (p.epsilon_a + p.mu_a) * y.I,
        "H": p.u * p.epsilon_a * y.I - (p.tau_a + p.mu_a) * y.H,
        "Q": (1 - p.u) * p.epsilon_a * y.I - (p.gamma_a + p.mu_a) * y.Q,
        "R": p.tau_a * y.H + p.gamma_a * y.Q - p.mu_a * y.R,
    }


model = Model(
    name="sihqr_fractional",
    description="SIHQR with Caputo memory, hospital and quarantine (Almeida)",
    field=field,
    initial={"S": 0.9, "I": 0.1, "H": 0, "Q": 0, "R": 0},
    words={
        "S": "Susceptible",
        "I": "Infectious",
        "H": "Hospitalised",
        "Q": "Quarantined",
        "R": "Recovered",
    },
    parameters={**RATES, "u": fraction(0.5, "share of cases sent to hospital"), "order": 0.9},
    infected=("I", "H", "Q"),
    new_infections=lambda t, y, p: {"I": p.beta_a * y.S * y.I},
    derived={f"{name}_a": raised(name) for name in RATES},
)
