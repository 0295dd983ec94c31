"""A model at t = 0 as an autonomous system y' = f(y), with what every analysis needs of it.

A *run* is one set of the model's values, and a *block* of runs is computed together. A state has
the shape (rows, runs), with a *row* for each compartment, or for each stratum of one, such as an
age group. The *analyses* are R0, the equilibria, their stability and the bifurcation at R0 = 1.
*Infection from outside* is the part of a flow into the infected that does not vanish with them,
such as imported cases.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from epijax.analysis.steady_state import rate_scale
from epijax.analysis.structure.infection import InfectionStructure, ModelFacts
from epijax.dynamics.block import Block
from epijax.dynamics.flow_rates import FlowField
from epijax.dynamics.next_generation import NextGeneration
from epijax.model.flows import Transfer
from epijax.numerics.jaxprs import powers_at_zero
from epijax.numerics.jaxprs.one_sided import jacobian_from_above
from epijax.numerics.linalg import jacobian, matvec, multiply_large, population_scale
from epijax.numerics.shapes import Mask, PerRun, State
from epijax.pytree import pytree, static

TINY_SHARE = 1e-100
"""The fraction of the population that pads an empty compartment, so that S / N is not 0 / 0."""

_LARGE_ROWS = 256  # Beyond this many, inverting a Jacobian costs far more than anything else.


@pytree
class AutonomousSystem:
    """A block of runs, with its model as it is at t = 0.

    Attributes:
        block: The runs' parameters and initial state, with the model's equations.
        facts: The model's structure of infection and its conserved totals.
        outside: Whether `rates` includes infection from outside.
        restoring_rate: The rate of the pull in `restoring_rates`, if it has been computed ahead.
    """

    block: Block
    facts: ModelFacts
    outside: bool = static(default=True)
    restoring_rate: PerRun | None = None

    @property
    def structure(self) -> InfectionStructure:
        """Which rows are infected, and which act on which."""
        return self.facts.structure

    @property
    def is_large(self) -> bool:
        """Whether the state has so many rows that work on whole matrices is worth avoiding."""
        return len(self.block.initial) > _LARGE_ROWS

    def without_gradients(self) -> Self:
        """Return this system with no derivatives passing through its parameters."""
        return replace(self, block=lax.stop_gradient(self.block))

    def without_outside_infection(self) -> Self:
        """Return this system without infection from outside, for states with nobody infected."""
        return replace(self, outside=not self.structure.outside.any())

    def rates(self, y: State) -> State:
        """Return the rate of change of each row in the state `y`."""
        if not self.outside:
            return self._with_finite_derivatives(lambda: self._rates_without_outside(y))
        return self._with_finite_derivatives(lambda: self.block.rates(jnp.zeros((), y.dtype), y))

    def infections(self, y: State) -> State:
        """Return the rate of new infections into each row, negative in their named sources."""
        return self._with_finite_derivatives(
            lambda: self.block.infections(jnp.zeros((), y.dtype), y)
        )

    def _with_finite_derivatives(self, compute: Callable[[], State]) -> State:
        """Return `compute()`, with the infinite derivative of `sqrt(I)` at I = 0 taken as 0."""
        return (
            powers_at_zero.with_finite_root_derivatives(compute)
            if self.block.equations.has_roots
            else compute()
        )

    def _rates_without_outside(self, y: State) -> State:
        """Return the rates at a state with nobody infected, without infection from outside.

        In such a state all that flows into the infected comes from outside. A flow that names both
        its ends is simply left out. Any other inflow to the infected is given back to its source
        rows, in proportion to each source's contribution.
        """
        block, structure, t = self.block, self.structure, jnp.zeros((), y.dtype)
        flows = block.equations.system.flows

        def carries_into_infected(flow: Transfer) -> bool:
            source, target = flow.source, flow.target
            return bool(source and target and target.compartment in structure.compartments)

        def other_rates(y: State) -> State:
            """Return the rates without the flows from a named source into the infected."""
            if not flows:
                return block.rates(t, y)
            field = FlowField([flow for flow in flows if not carries_into_infected(flow)])
            return block.equations.join_state(field(block.scope(t, y, field.names)), y.shape[-1])

        gross = net = other_rates(y)
        sources, targets = np.nonzero(structure.outside_sources)
        if len(sources):
            weights = y[sources]
            if len(set(targets)) < len(targets):
                weights *= jnp.maximum(jacobian(other_rates, y)[targets, sources], TINY_SHARE**0.5)
            net = gross + distribute(gross, targets, sources, weights)
            net = jnp.where(abs(net) < 1e-13 * abs(gross), 0, net)
        return jnp.where(structure.infected[:, None], 0, net)

    def next_generation(self, y: State) -> NextGeneration:
        """Return the next-generation matrices F and V at a state without infection.

        Infection from outside is left out. A flow such as `2*S/N` depends on the infected only
        through its divisor N. So in a model with such a flow, divisors are held constant while
        differentiating.
        """
        block, structure = self.block, self.structure
        known, outside = block.scope(jnp.zeros((), y.dtype), y, ()), bool(structure.outside.any())
        return NextGeneration.at_state(
            block.equations, known, y, structure.compartments, freeze_divisors=outside
        )

    def r0(self, y: State) -> PerRun:
        """Return R0 at a state without infection. A group that is empty has no part in it."""
        structure, in_empty_group = self.structure, None
        if structure.divides_by_state:
            # An empty group gives 0 / 0. It gets a tiny population, and its rows of F are zeroed.
            empty = y == 0
            infections = self.without_gradients().infections(lax.stop_gradient(y))
            empty &= ~jnp.isfinite(infections).all(axis=0)
            sources = structure.sources[:, structure.infected].T.astype(y.dtype)
            in_empty_group = sources.any(axis=1, keepdims=True) & (sources @ ~empty == 0)
            y = jnp.where(empty & ~structure.infected[:, None], TINY_SHARE * population_scale(y), y)
        factors = self.next_generation(y)
        if in_empty_group is not None:
            new = jnp.where(in_empty_group[:, None], 0, factors.new_infections)
            factors = factors._replace(new_infections=new)
        return factors.spectral_radius(structure.entries[structure.infected])

    def conserved_part(self, change: State) -> State:
        """Return what to subtract from a change of state so that it alters no conserved total."""
        projection = self.facts.conserved
        if projection is None:
            return 0 * change
        times = multiply_large if self.is_large else matvec
        return times(jnp.asarray(projection)[..., None], change)

    def restoring_rates(self, y: State) -> State:
        """Return a term that pulls each conserved total back to its initial value.

        It is zero in every state that the system can reach. Added to the rates, it makes their
        Jacobian non-singular, so that an equilibrium of a closed population is isolated.
        """
        if self.facts.conserved is None:
            return jnp.zeros_like(y)
        rate = self.restoring_rate
        if rate is None:
            rate = lax.stop_gradient(rate_scale(jacobian(self.rates, self.block.initial)))
        return rate * self.conserved_part(self.block.initial - y)

    def is_stable(self, y: State) -> Mask:
        """Return whether the equilibrium `y` is stable, by Matignon's condition.

        That is |arg λ| > order π/2 for each eigenvalue λ of the Jacobian, where `order` is that of
        the model's fractional derivative. At order 1 it means a negative real part. Eigenvalues of
        zero belong to directions along which the equilibrium is not isolated, and are ignored. So
        are the rows that nothing depends on.
        """
        live = np.flatnonzero(~self.structure.counters)
        matrix = jacobian_from_above(self.without_gradients().rates, lax.stop_gradient(y))
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)[np.ix_(live, live)]
        values = jnp.linalg.eigvals(jnp.moveaxis(matrix, -1, 0)).T
        neutral = abs(values) <= 1e-12 * abs(values).max(axis=0)
        damped = abs(jnp.angle(values)) > self.block.order * jnp.pi / 2
        return (damped | neutral).all(axis=0)


def distribute(
    amounts: State, givers: np.ndarray, takers: np.ndarray, weights: Float[Array, "pairs runs"]
) -> State:
    """Return what each row receives when some rows split their `amounts` among others.

    For each k, the row `givers[k]` gives the row `takers[k]` a share in proportion to `weights[k]`.
    `givers` and `takers` are row indices of shape (pairs,). A giver whose weights are all 0 splits
    its amount equally.
    """
    zeros, weights = jnp.zeros_like(amounts), weights + TINY_SHARE
    shares = weights / zeros.at[givers].add(weights)[givers]
    return zeros.at[takers].add(shares * amounts[givers])
