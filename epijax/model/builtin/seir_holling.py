"""SEIR with saturated incidence and Holling type III treatment.

Phani Kumar, Sivareddy and Srinivas (2020). All defaults are published.
"""

from epijax.model.flows import Flows
from epijax.model.model import Model
from epijax.model.parameter import rate

_INITIAL = {"S": 100, "E": 8, "I": 2, "R": 0}
_FLOWS = Flows.parse(
    {
        "recruitment": "-> S: each(b)",
        "infection": "S -> E: beta*S*I/(1 + rho*I)",
        "onset": "E -> I: sigma*E",
        "recovery": "I -> R: gamma*I",
        "treatment": "I -> R: alpha*I**2/(1 + delta*I**2)",
        "death_of_S": "S ->: mu*S",
        "death_of_E": "E ->: mu*E",
        "death_of_I": "I ->: mu*I",
        "death_of_R": "R ->: mu*R",
    },
    _INITIAL,
)

model = Model(
    name="seir_holling",
    description="SEIR with saturated incidence and treatment (Phani Kumar et al. 2020)",
    field=_FLOWS,
    initial=_INITIAL,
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
    new_infections=_FLOWS.only("infection"),
)
