"""SEIQR with vaccine, mask and distancing: Kumar and Goyal (2022).

The initial state is published. The paper gives no parameter values, so the defaults are chosen.
"""

from epijax.expressions.expression import Expression
from epijax.model.flows import Flows
from epijax.model.model import Model
from epijax.model.parameter import fraction, rate

_INITIAL = {"S": 160, "E": 150, "I": 100, "Q": 50, "R": 20}
_FLOWS = Flows.parse(
    {
        "recruitment": "-> S: each(pi)",
        "infection": "S -> I: k*S*I",
        "protection": "S -> R: (alpha + beta + gamma)*S",
        "exposure": "S -> E: delta*S",
        "onset": "E -> I: epsilon*E",
        "quarantine": "I -> Q: omega*I",
        "recovery": "I -> R: (sigma + theta + phi)*I",
        "recovery_in_quarantine": "Q -> R: tau*Q",
        "death_of_S": "S ->: d_n*S",
        "death_of_E": "E ->: d_n*E",
        "death_of_I": "I ->: (d_n + d_c)*I",
        "death_of_Q": "Q ->: d_n*Q",
        "death_of_R": "R ->: d_n*R",
    },
    _INITIAL,
)

model = Model(
    name="seiqr",
    description="SEIQR with vaccine, mask and distancing (Kumar and Goyal 2022)",
    field=_FLOWS,
    initial=_INITIAL,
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
    new_infections=_FLOWS.only("infection"),
    derived={
        # The fraction of contacts that vaccine, mask and distancing leave.
        "k": Expression.parse("(1 - alpha)*(1 - beta)*(1 - gamma)"),
        # The total rate per head of leaving I.
        "m": Expression.parse("d_n + d_c + sigma + theta + phi + omega"),
        # The paper's R0, which is not the spectral radius.
        "r0_printed": Expression.parse("epsilon*k/m"),
    },
)
