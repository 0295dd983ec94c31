"""`seiqr` with infection, death and recovery set by the virus load: Kumar and Goyal (2022)."""

from dataclasses import replace

from epijax.expressions.strata import Value
from epijax.model.builtin import seiqr
from epijax.model.model import Names
from epijax.model.parameter import Parameter, fraction


def by_load(p: Names, below: Value, saturated: Value) -> Value:
    return p.psi.__array_namespace__().where(p.psi < p.psi_0, below, saturated)


def epsilon(p: Names) -> Value:
    return p.k * ((p.psi - p.psi_min) / (p.psi_0 - p.psi_min)).clip(0, 1)


def d_c(p: Names) -> Value:
    # As printed, this jumps by (1 - sigma) d_c0 at psi_0.
    rising = ((1 - p.phi) - p.d_c0) * (1 - p.sigma) * p.psi / p.psi_0 + p.d_c0
    return by_load(p, rising, (1 - p.sigma) * (1 - p.phi) + p.d_c0)


def theta(p: Names) -> Value:
    falling = (p.theta_0 - 1) * (1 - p.sigma) * p.psi / p.psi_0 + 1
    return by_load(p, falling, p.theta_0 * (1 - p.sigma) + p.sigma)


FROM_LOAD = {"epsilon": epsilon, "d_c": d_c, "theta": theta}

model = replace(
    seiqr.model,
    name="seiqr_fuzzy",
    description="seiqr with rates set by the virus load (Kumar and Goyal 2022)",
    parameters={
        **{name: p for name, p in seiqr.model.parameters.items() if name not in FROM_LOAD},
        "psi": Parameter(50, "virus load", "[0, psi_max]"),
        "psi_min": Parameter(10, "load below which the exposed are not infected", "[0, psi_0)"),
        "psi_0": Parameter(100, "load at which the rates saturate", "(0, inf)"),
        "psi_max": Parameter(200, "largest load", "(0, inf)"),
        "d_c0": fraction(0.02, "lowest disease death rate"),
        "theta_0": fraction(0.05, "lowest recovery rate"),
    },
    derived={"k": seiqr.contact, **FROM_LOAD, **seiqr.model.derived},
)
