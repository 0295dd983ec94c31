"""The analyses `dfe` (the disease-free equilibrium) and `endemic` (equilibria with infection).

The equilibria are found in `analysis/equilibria/`. Here they are tested for stability, and split
into a variable for each compartment. A *counter* is a compartment that no rate depends on, such as
the dead: it may go on growing while the others are at equilibrium.

A *run* is one set of the model's values, and several are computed together, on the last axis. Each
analysis returns an `Answer`: its variables by name, and a mask of the runs that have an answer.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from epijax.analysis.equilibria.endemic import find_endemic_equilibria
from epijax.analysis.outputs.runs import AnalysedRuns, Answer
from epijax.expressions.formula import Formula
from epijax.model.system import System
from epijax.numerics.linalg import population_scale
from epijax.numerics.shapes import Mask, PerRun, Results, State
from epijax.solve.outputs import split_rows


def analyse_disease_free(runs: AnalysedRuns) -> Answer:
    """Return whether there is a disease-free equilibrium, whether it is stable, and its state.

    The stability and the state are NaN in a run with no such equilibrium. A counter that goes on
    growing is NaN too.
    """
    system, free = runs.system, runs.disease_free
    growing = system.structure.counters[:, None] & (system.rates(free.rest) != 0)
    state = jnp.where(free.exists & ~growing, free.rest, jnp.nan)
    stable = jnp.where(free.exists, system.is_stable(free.rest), jnp.nan)
    flags = {"dfe_exists": free.exists.astype(float), "dfe_stable": stable}
    compartments = _by_compartment(system.block.equations.system, state, "dfe")
    return Answer(flags | compartments, free.has_r0_state)


def analyse_endemic(runs: AnalysedRuns) -> Answer:
    """Return the endemic equilibria, their number and stability, and whether there can be more.

    The equilibria lie along axis 0, whose slots are called *branches*, padded with NaN. Counters
    are NaN. The answer is not defined in a run whose equilibria form a continuum or outnumber the
    branches, or whose rates are not finite. With the setting `quick`, a run of one strain is also
    undefined if its search was incomplete, so that a sweep repeats it with the slower searches.
    """
    system, start, quick = runs.system, runs.disease_free.r0_state, runs.settings.quick
    states, scanned, uncountable = find_endemic_equilibria(system, start, runs.active, quick=quick)
    present, one_strain = ~jnp.isnan(states[:, 0]), len(system.structure.strains) <= 1

    def stability(branch: tuple[State, Mask]) -> PerRun:
        """Return 1, 0 or NaN for each run. A branch that no run has costs no eigenvalues."""
        y, exists = branch
        stable = lax.cond(exists.any(), system.is_stable, lambda _: exists, jnp.nan_to_num(y))
        return jnp.where(exists, stable, jnp.nan)

    flags = {
        "endemic_count": present.sum(axis=0).astype(float),
        "endemic_complete": (scanned & one_strain).astype(float),
        "endemic_stable": lax.map(stability, (states, present)),
    }
    states = jnp.where(system.structure.counters[:, None], jnp.nan, states)
    defined = ~uncountable
    defined &= jnp.isfinite(system.rates(start + 1e-6 * population_scale(start))).all(axis=0)
    if quick and one_strain:
        defined &= scanned
    compartments = _by_compartment(system.block.equations.system, states, "endemic")
    return Answer(flags | compartments, defined)


def _by_compartment(system: System, states: Float[Array, "*any rows runs"], suffix: str) -> Results:
    """Return the states split into a variable for each compartment, such as `S_dfe`."""
    quantities = [Formula.named(name, system.axes[name]) for name in system.rows]
    parts = zip(system.rows, split_rows(states, quantities, system), strict=True)
    return {f"{name}_{suffix}": part for name, part in parts}
