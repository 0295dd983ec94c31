"""The analyses `r0` and `r0_sensitivity`: the basic reproduction number and its elasticities.

A *run* is one set of the model's values, and several are computed together, on the last axis.
`AnalysedRuns` has their model and the disease-free state at which R0 is taken. An `Answer` has the
variables by name, and a mask of the runs in which they are defined.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.analysis.outputs.runs import AnalysedRuns, Answer
from epijax.numerics.shapes import PerRun


def analyse_r0(runs: AnalysedRuns) -> Answer:
    """Return R0: the spectral radius of the next-generation matrix at a state without infection."""
    r0 = runs.system.r0(runs.r0_state)
    return Answer({"r0": r0}, runs.has_r0_state & jnp.isfinite(r0))


def analyse_elasticities(runs: AnalysedRuns) -> Answer:
    """Return the elasticity of R0 in each parameter p, (p / R0) dR0/dp, by (parameter, run).

    Each parameter is multiplied by a factor, and R0 is differentiated in the factors at 1. A
    parameter with strata thus has one elasticity. The disease-free state moves with the parameters.
    """
    names, current = runs.settings.parameters, runs.parameter_values()

    def r0_twice(factors: Float[Array, " parameters"]) -> tuple[PerRun, PerRun]:
        """Return R0 once to be differentiated, and once as the auxiliary value."""
        scaled = {name: current[name] * f for name, f in zip(names, factors, strict=True)}
        system = runs.system_with(scaled)
        state, _ = runs.settings.r0_state(system, runs.active)
        r0 = system.r0(state)
        return r0, r0

    derivatives, r0 = jax.jacfwd(r0_twice, has_aux=True)(jnp.ones(len(names)))
    return Answer({"r0_sensitivity": derivatives.T / r0}, runs.has_r0_state & jnp.isfinite(r0))
