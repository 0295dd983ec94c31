"""The direction of the bifurcation at R0 = 1, from the centre manifold.

With w and v the right and left null vectors of the Jacobian of the rates f at R0 = 1, the
coefficients of Castillo-Chavez and Song (2004) are

    a = v . D2f(w, w)        b = v . d(Df w)/dp

where p is the bifurcation parameter. The bifurcation is backward if both are positive.
`outputs/bifurcation.py` calls this. A state has the shape (rows, runs): a *row* is a compartment or
one stratum of it, and a *run* is one set of the model's values.
"""

import jax
import jax.numpy as jnp
import numpy as np

from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.steady_state import rate_scale
from epijax.analysis.structure.infection import InfectionStructure
from epijax.errors import InputError
from epijax.numerics.jaxprs.one_sided import vanishing_amounts
from epijax.numerics.linalg import identity_like, invert, jacobian, matvec
from epijax.numerics.shapes import PerRun, State


def require_known_sources(structure: InfectionStructure) -> None:
    """Raise InputError if it is not known which compartment loses the people of a new infection.

    Scaling the new infections must scale those losses too. That is ambiguous for an infection that
    draws on several compartments and does not name its source.
    """
    if (structure.sources[:, structure.unnamed].sum(axis=0) > 1).any():
        raise InputError(
            "bifurcation: infection draws on several compartments, so each infection must name "
            "its source, as in 'S -> I: ...'. In Python, new_infections must also return what each "
            "of them loses, as a negative rate"
        )


def bifurcation_coefficients(
    system: AutonomousSystem, y: State, r0: PerRun
) -> tuple[PerRun, PerRun]:
    """Return a and b at the disease-free equilibrium `y`, with new infections scaled by 1 / `r0`.

    The bifurcation parameter is a further factor on those scaled infections, at the value 1. The
    right null vector w sums to 1 over the infected rows, and the left one has v.w = 1. The
    coefficient a is NaN where `y` is one of a continuum of equilibria.
    """
    structure = system.structure
    infected = np.flatnonzero(structure.infected)
    others = np.flatnonzero(~structure.infected & ~structure.counters)
    # True at [s, i] if the infections into i name no source, and are taken from s.
    losses = jnp.asarray(structure.sources * structure.unnamed, y.dtype)[..., None]

    def critical_rates(y: State) -> State:
        """Return the rates with the new infections, and their sources' losses, divided by R0."""
        new = system.infections(y)
        if structure.unnamed.any():
            new -= matvec(losses, new)
        return system.rates(y) + (1 / r0 - 1) * new + system.restoring_rates(y)

    # The null vectors of F / R0 - V over the infected rows, by inverse iteration.
    new, transitions = system.next_generation(y)
    near_singular, _ = invert(
        1e-10 * rate_scale(transitions) * identity_like(transitions) + transitions - new / r0
    )
    right = left = jnp.ones_like(transitions[0])
    for _ in range(3):
        right, left = matvec(near_singular, right), matvec(near_singular.swapaxes(0, 1), left)
        right /= right.sum(axis=0)
        left /= (left * right).sum(axis=0)

    # The uninfected rows of w are their linear response to the infected rows. Rows that nothing
    # depends on, such as the dead, are left at 0.
    w = jnp.zeros_like(y).at[infected].set(right)
    if len(others):
        matrix = jacobian(critical_rates, y)
        inverse, pivots = invert(-matrix[np.ix_(others, others)])
        response = matvec(inverse, matvec(matrix, w)[others])
        isolated = (abs(pivots) > 1e-13 * rate_scale(matrix)).all(axis=0)
        w = w.at[others].set(jnp.where(isolated, response, jnp.nan))

    def derivative_along_w(y: State) -> State:
        return jax.jvp(critical_rates, (y,), (w,))[1]

    def curvature(y: State) -> PerRun:
        """Return v . D2f(w, w) at the state `y`."""
        return (left * jax.jvp(derivative_along_w, (y,), (w,))[1][infected]).sum(axis=0)

    if system.block.equations.has_roots:  # The limit from above, which is infinite for I**1.5.
        amounts = jnp.array(vanishing_amounts(y.dtype)[1:])
        near, nearer = jax.vmap(lambda amount: curvature(y + amount * w))(amounts)
        a = jnp.where(abs(nearer) > 1.001 * abs(near), nearer * jnp.inf, nearer)
    else:
        a = curvature(y)
    b = (left * matvec(new, right)).sum(axis=0)
    return jnp.where(jnp.isfinite(w).all(axis=0), a, jnp.nan), b
