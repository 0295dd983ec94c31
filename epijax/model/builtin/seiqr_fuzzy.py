"""`seiqr` with infection, death and recovery set by the virus load: Kumar and Goyal (2022).

It has the flows of `seiqr`. Three of that model's parameters are derived from the load `psi` here:
each changes linearly with the load up to `psi_0`, and is constant beyond. The infection rate
`epsilon` is also 0 below `psi_min`.
"""

from dataclasses import replace

from epijax.expressions.expression import Expression
from epijax.model.builtin import seiqr
from epijax.model.parameter import Parameter, fraction

_FROM_LOAD = {
    "epsilon": Expression.parse("k*min(1, max(0, (psi - psi_min)/(psi_0 - psi_min)))"),
    # As printed in the paper, this jumps by (1 - sigma) d_c0 at psi_0.
    "d_c": Expression.parse(
        """where(psi < psi_0,
                 ((1 - phi) - d_c0)*(1 - sigma)*psi/psi_0 + d_c0,
                 (1 - sigma)*(1 - phi) + d_c0)"""
    ),
    "theta": Expression.parse(
        """where(psi < psi_0,
                 (theta_0 - 1)*(1 - sigma)*psi/psi_0 + 1,
                 theta_0*(1 - sigma) + sigma)"""
    ),
}

model = replace(
    seiqr.model,
    name="seiqr_fuzzy",
    description="seiqr with rates set by the virus load (Kumar and Goyal 2022)",
    parameters={
        **{name: p for name, p in seiqr.model.parameters.items() if name not in _FROM_LOAD},
        "psi": Parameter(50, "virus load", "[0, psi_max]"),
        "psi_min": Parameter(10, "load below which the exposed are not infected", "[0, psi_0)"),
        "psi_0": Parameter(100, "load at which the rates saturate", "(0, inf)"),
        "psi_max": Parameter(200, "largest load", "(0, inf)"),
        "d_c0": fraction(0.02, "lowest disease death rate"),
        "theta_0": fraction(0.05, "lowest recovery rate"),
    },
    derived={"k": seiqr.model.derived["k"], **_FROM_LOAD, **seiqr.model.derived},
)
