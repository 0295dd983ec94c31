"""The analysis `bifurcation`: whether the bifurcation at R0 = 1 is backward.

A *run* is one set of the model's values, and several are computed together, on the last axis. Each
run is first brought to R0 = 1: by scaling its new infections, or by changing the parameter that the
user names in the option `bifurcation_along`. `analysis/centre_manifold.py` then gives the
coefficients a and b of Castillo-Chavez and Song.
"""

import jax
import jax.numpy as jnp

from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.calibration import value_giving_r0
from epijax.analysis.centre_manifold import bifurcation_coefficients
from epijax.analysis.equilibria.disease_free import find_disease_free
from epijax.analysis.outputs.runs import AnalysedRuns, Answer
from epijax.numerics.shapes import PerRun


def analyse_bifurcation(runs: AnalysedRuns) -> Answer:
    """Return `bifurcation_a`, `bifurcation_b` and `backward_bifurcation`, which is 1 if a, b > 0.

    With `bifurcation_along`, the stored b is the derivative in that parameter, and so is negative
    if the parameter lowers R0. Whether the bifurcation is backward does not depend on that sign.

    A run has no bifurcation if it has no disease-free equilibrium, or if R0 cannot be brought to 1.
    All three variables are then NaN, which is an answer. Only where the computation itself failed
    is the run not *defined*, and then it gets the status `undefined`.
    """
    system, free, quick = runs.system, runs.disease_free, runs.settings.quick
    along = runs.settings.options.bifurcation_along
    if along:
        system, r0_derivative = _moved_to_threshold(runs, along)
        free = find_disease_free(system, runs.active, quick=quick, outside=True)
    # `free.rest` is the disease-free state. Given R0 there, the coefficients are computed with the
    # new infections divided by it.
    a, b = bifurcation_coefficients(system, free.rest, system.r0(free.rest))
    # With imported cases no equilibrium `exists`; with an R0 of 0 no scaling reaches 1.
    absent = ~free.exists | (system.r0(free.r0_state) == 0)
    found = {"backward_bifurcation": (a > 0) & (b > 0), "bifurcation_a": a, "bifurcation_b": b}
    if along:
        found["bifurcation_b"] = b * r0_derivative
        absent |= jnp.isnan(r0_derivative)
    found = {name: jnp.where(absent, jnp.nan, value) for name, value in found.items()}
    defined = runs.disease_free.has_r0_state & (absent | ~jnp.isnan(a + b))
    # In `quick` mode the search for a disease-free state may have failed on the way to R0 = 1.
    # Leaving such a run undefined has it analysed again with the slower, thorough searches.
    return Answer(found, (defined & ~absent) if along and quick else defined)


def _moved_to_threshold(runs: AnalysedRuns, name: str) -> tuple[AutonomousSystem, PerRun]:
    """Return the system with the parameter `name` moved until R0 is 1, and dR0/d`name` there.

    A parameter with strata is multiplied by one factor, and the derivative is in that factor. Where
    no value gives R0 = 1, the derivative is NaN and the run is left as it was.
    """
    current = runs.parameter_values()[name]
    unit = jnp.where(abs(current).max(axis=range(current.ndim - 1)) > 0, current, 1)

    # The parameter becomes `factor * unit`, where `unit` is its current value, or 1 if that is 0.
    # `value_giving_r0` starts its search at 0.1, so the unknown is a tenth of the factor.
    def r0_with(tenth: PerRun) -> PerRun:
        """Return R0 with the parameter at `10 * tenth * unit`, or NaN where there is none."""
        system = runs.system_with({name: 10 * tenth * unit})
        free = find_disease_free(system, runs.active, quick=runs.settings.quick)
        return jnp.where(free.has_r0_state, system.r0(free.r0_state), jnp.nan)

    tenth = value_giving_r0(jnp.ones(len(runs.active)), r0_with)
    derivative = jax.jvp(r0_with, (tenth,), (jnp.ones_like(tenth),))[1] / 10
    critical = jnp.where(jnp.isnan(tenth), current, 10 * tenth * unit)
    has_strata = bool(runs.settings.problem.equations.system.axes.get(name))
    if not has_strata:  # From the derivative in the factor to that in the parameter itself.
        derivative /= unit
    return runs.system_with({name: critical}), jnp.where(jnp.isnan(tenth), jnp.nan, derivative)
