"""SEIQR with convex incidence and two controls.

Khan, Zarin, Hussain, Ahmad, Mohd and Yusuf (2021). The parameters are those of its Table 1; the
initial state is chosen.
"""

from epijax.model.flows import Flows
from epijax.model.model import Model
from epijax.model.parameter import fraction, rate

_INITIAL = {"S": 10, "E": 5, "I": 3, "Q": 2, "R": 1}
_FLOWS = Flows.parse(
    {
        "recruitment": "-> S: each(b)",
        "infection": "S -> E: beta*S*I*(1 + delta*I)",
        "onset": "E -> I: lam*E",
        "quarantine_of_S": "S -> Q: d3*S",
        "quarantine_of_E": "E -> Q: d2*E",
        "quarantine_of_I": "I -> Q: (d1 + u2)*I",
        "removal_of_S": "S -> R: (eta + u1)*S",
        "removal_of_E": "E -> R: u1*E",
        "recovery": "I -> R: (gamma + u1)*I",
        "recovery_in_quarantine": "Q -> R: (tau + u1)*Q",
        "death_of_S": "S ->: mu*S",
        "death_of_E": "E ->: mu*E",
        "death_of_I": "I ->: (mu + epsilon)*I",
        "death_of_Q": "Q ->: mu*Q",
        "death_of_R": "R ->: mu*R",
    },
    _INITIAL,
)

model = Model(
    name="seiqr_convex",
    description="SEIQR with convex incidence and two controls (Khan et al. 2021)",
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
    new_infections=_FLOWS.only("infection"),
)
