"""SEIQR with vaccine, mask and distancing: Kumar and Goyal (2022).

The initial state is published. The paper gives no parameter values, so the defaults are chosen.
"""

from epijax.expressions.strata import Value
from epijax.model.model import Model, Names
from epijax.model.parameter import fraction, rate


def contact(p: Names) -> Value:
    return (1 - p.alpha) * (1 - p.beta) * (1 - p.gamma)


def removal(p: Names) -> Value:
    return p.d_n + p.d_c + p.sigma + p.theta + p.phi + p.omega


def field(t: Value, y: Names, p: Names) -> dict[str, Value]:
    infection = p.k * y.S * y.I
    v = p.alpha + p.beta + p.gamma
    return {
        "S": p.pi - infection - (v + p.delta + p.d_n) * y.S,
        "E": p.delta * y.S - (p.epsilon + p.d_n) * y.E,
        "I": infection + p.epsilon * y.E - p.m * y.I,
        "Q": p.omega * y.I - (p.tau + p.d_n) * y.Q,
        "R": v * y.S + (p.sigma + p.theta + p.phi) * y.I + p.tau * y.Q - p.d_n * y.R,
    }


model = Model(
    name="seiqr",
    description="SEIQR with vaccine, mask and distancing (Kumar and Goyal 2022)",
    field=field,
    initial={"S": 160, "E": 150, "I": 100, "Q": 50, "R": 20},
    words={
        "S": "Susceptible",
        "E": "Exposed",
        "I": "Infectious",
        "Q": "Quarantined",
        "R": "Recovered",
    },
    parameters={
        "pi": rate(0.7, "recruitment"),
        "alpha": fraction(0.1, "vaccine efficacy"),
        "beta": fraction(0.1, "mask efficacy"),
        "gamma": fraction(0.1, "social distancing"),
        "delta": rate(0.05, "rate of exposure"),
        "d_n": rate(0.02, "natural death rate"),
        "sigma": fraction(0.2, "efficacy of treatment"),
        "phi": fraction(0.1, "efficacy without treatment"),
        "omega": rate(0.3, "quarantine rate"),
        "tau": rate(0.1, "recovery rate in quarantine"),
        "epsilon": rate(0.3, "rate of infection of the exposed"),
        "d_c": rate(0.35, "disease death rate"),
        "theta": rate(0.6, "recovery rate"),
    },
    # E is merely at risk here: it fills from S without any contact with I.
    infected=("I", "Q"),
    new_infections=lambda t, y, p: {"I": p.k * y.S * y.I},
    derived={"k": contact, "m": removal, "r0_printed": lambda p: p.epsilon * p.k / p.m},
)
