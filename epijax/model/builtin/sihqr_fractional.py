"""SIHQR with Caputo memory: Almeida.

The rates, per week, are published; `order`, `u` and the initial state are chosen. Each rate is
raised to the power `order`, written `_a`, so that both sides of an equation have the same unit.
"""

from epijax.expressions.expression import Expression
from epijax.model.flows import Flows
from epijax.model.model import Model
from epijax.model.parameter import fraction, rate

_RATES = {
    "mu": rate(0.0002, "birth and death rate"),
    "beta": rate(1, "transmission rate"),
    "epsilon": rate(7, "rate of leaving I"),
    "tau": rate(3.5, "recovery rate in hospital"),
    "gamma": rate(0.5, "recovery rate in quarantine"),
}
_INITIAL = {"S": 0.9, "I": 0.1, "H": 0, "Q": 0, "R": 0}
_FLOWS = Flows.parse(
    {
        "birth": "-> S: each(mu_a)",
        "infection": "S -> I: beta_a*S*I",
        "admission": "I -> H: u*epsilon_a*I",
        "quarantine": "I -> Q: (1 - u)*epsilon_a*I",
        "recovery_in_hospital": "H -> R: tau_a*H",
        "recovery_in_quarantine": "Q -> R: gamma_a*Q",
        **{f"death_of_{name}": f"{name} ->: mu_a*{name}" for name in _INITIAL},
    },
    _INITIAL,
)

model = Model(
    name="sihqr_fractional",
    description="SIHQR with Caputo memory, hospital and quarantine (Almeida)",
    field=_FLOWS,
    initial=_INITIAL,
    words={
        "S": "Susceptible",
        "I": "Infectious",
        "H": "Hospitalised",
        "Q": "Quarantined",
        "R": "Recovered",
    },
    parameters={**_RATES, "u": fraction(0.5, "share of cases sent to hospital"), "order": 0.9},
    infected=("I", "H", "Q"),
    new_infections=_FLOWS.only("infection"),
    derived={f"{name}_a": Expression.parse(f"{name}**order") for name in _RATES},
)
