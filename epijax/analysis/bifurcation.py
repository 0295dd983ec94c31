"""The direction of the bifurcation at R0 = 1 (Castillo-Chavez and Song 2004)."""

import jax
import jax.numpy as jnp
import numpy as np

from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.steady_state import pace
from epijax.analysis.structure.infection import InfectionStructure
from epijax.dynamics.reproduction import traces
from epijax.errors import InputError
from epijax.numerics.linalg import identity, invert, jacobian, multiply
from epijax.numerics.shapes import PerRun, State


def require_known_sources(structure: InfectionStructure) -> None:
    if (structure.sources[:, structure.unnamed].sum(axis=0) > 1).any():
        raise InputError(
            "bifurcation: infection draws on several compartments, so each infection must name "
            "its source, as in 'S -> I: ...'. In Python, new_infections must also return what each "
            "of them loses, as a negative rate"
        )


def coefficients(system: AutonomousSystem, y: State, r0: PerRun) -> tuple[PerRun, PerRun]:
    """a and b at the disease-free `y`, with new infections scaled by 1 / `r0`.

    The bifurcation parameter is that scale. The right null vector w sums to 1 over the infected,
    and the left one has v.w = 1. They are NaN where `y` is one of a continuum of equilibria.
    """
    structure = system.structure
    infected = np.flatnonzero(structure.infected)
    others = np.flatnonzero(~structure.infected & ~structure.counters)
    losses = jnp.asarray(structure.sources * structure.unnamed, y.dtype)[..., None]

    def critical(y: State) -> State:
        new = system.infections(y)
        if structure.unnamed.any():
            new -= multiply(losses, new)
        return system.rates(y) + (1 / r0 - 1) * new + system.anchor(y)

    new, other = system.generations(y)
    near_singular, _ = invert(1e-10 * pace(other) * identity(other) + other - new / r0)
    right = left = jnp.ones_like(other[0])
    for _ in range(3):
        right, left = multiply(near_singular, right), multiply(near_singular.swapaxes(0, 1), left)
        right /= right.sum(axis=0)
        left /= (left * right).sum(axis=0)

    w = jnp.zeros_like(y).at[infected].set(right)
    if len(others):
        matrix = jacobian(critical, y)
        inverse, pivots = invert(-matrix[np.ix_(others, others)])
        response = multiply(inverse, multiply(matrix, w)[others])
        isolated = (abs(pivots) > 1e-13 * pace(matrix)).all(axis=0)
        w = w.at[others].set(jnp.where(isolated, response, jnp.nan))

    def along(y: State) -> State:
        return jax.jvp(critical, (y,), (w,))[1]

    def curvature(y: State) -> PerRun:
        return (left * jax.jvp(along, (y,), (w,))[1][infected]).sum(axis=0)

    if system.block.equations.has_roots:  # The limit from above, which is infinite for I**1.5.
        near, nearer = jax.vmap(lambda trace: curvature(y + trace * w))(
            jnp.array(traces(y.dtype)[1:])
        )
        a = jnp.where(abs(nearer) > 1.001 * abs(near), nearer * jnp.inf, nearer)
    else:
        a = curvature(y)
    b = (left * multiply(new, right)).sum(axis=0)
    return jnp.where(jnp.isfinite(w).all(axis=0), a, jnp.nan), b
