"""`seiqr` with infection, death and recovery set by the virus load: Kumar and Goyal (2022)."""

from dataclasses import replace

from epijax.deferred import Array, jnp
from epijax.model.builtin import seiqr
from epijax.model.model import Names
from epijax.model.parameter import Parameter, fraction


def epsilon(p: Names) -> Array:
    return p.k * jnp.clip((p.psi - p.psi_min) / (p.psi_0 - p.psi_min), 0, 1)


def d_c(p: Names) -> Array:
    # As printed, this jumps by (1 - sigma) d_c0 at psi_0.
    rising = ((1 - p.phi) - p.d_c0) * (1 - p.sigma) * p.psi / p.psi_0 + p.d_c0
    return jnp.where(p.psi < p.psi_0, rising, (1 - p.sigma) * (1 - p.phi) + p.d_c0)


def theta(p: Names) -> Array:
    falling = (p.theta_0 - 1) * (1 - p.sigma) * p.psi / p.psi_0 + 1
    return jnp.where(p.psi < p.psi_0, falling, p.theta_0 * (1 - p.sigma) + p.sigma)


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
