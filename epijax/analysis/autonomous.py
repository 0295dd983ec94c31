"""A block of runs as an autonomous system, with what the analyses all need of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from epijax.analysis.steady_state import pace
from epijax.analysis.structure.infection import InfectionStructure, Probed
from epijax.dynamics import reproduction
from epijax.dynamics.block import Block
from epijax.dynamics.flow_rates import Transfers
from epijax.model.flows import Transfer
from epijax.numerics.jaxprs import powers_at_zero
from epijax.numerics.linalg import jacobian, multiply, population
from epijax.numerics.shapes import Mask, Matrix, PerRun, State
from epijax.pytree import pytree, static

TRACE = 1e-100  # Of the population. Put in empty compartments, it keeps S / N from being 0 / 0.


@pytree
class AutonomousSystem:
    """The block's model as it is at t = 0.

    Attributes:
        outside: Whether its `rates` include infection from outside.
    """

    block: Block
    probed: Probed
    outside: bool = static(default=True)

    @property
    def structure(self) -> InfectionStructure:
        return self.probed.structure

    def constant(self) -> Self:
        """The same, with no derivatives passing through it."""
        return replace(self, block=lax.stop_gradient(self.block))

    def without_outside(self) -> Self:
        """The same without infection from outside, for states in which nobody is infected."""
        return replace(self, outside=not self.structure.outside.any())

    def rates(self, y: State) -> State:
        if not self.outside:
            return self._guarded(lambda: self._rates_without_outside(y))
        return self._guarded(lambda: self.block.rates(jnp.zeros((), y.dtype), y))

    def infections(self, y: State) -> State:
        return self._guarded(lambda: self.block.infections(jnp.zeros((), y.dtype), y))

    def _guarded(self, compute: Callable[[], State]) -> State:
        return powers_at_zero.flat_at_zero(compute) if self.block.equations.has_roots else compute()

    def _rates_without_outside(self, y: State) -> State:
        """With nobody infected, all that flows into the infected comes from outside.

        Such flows are left out. Where one does not name its source, the source gets it back.
        """
        block, structure, t = self.block, self.structure, jnp.zeros((), y.dtype)
        flows = block.equations.system.flows

        def total(chosen: list[Transfer], y: State) -> State:
            field = Transfers(chosen)
            return block.equations.state(field(block.scope(t, y, field.names)), y.shape[-1])

        def enters(flow: Transfer) -> bool:
            return flow.effects[0][0] in structure.compartments and len(flow.effects) == 2

        def rates(y: State) -> State:
            return (
                total([own for own in flows if not enters(own)], y) if flows else block.rates(t, y)
            )

        gross = net = rates(y)
        sources, targets = np.nonzero(structure.outside_sources)
        if len(sources):
            weights = y[sources]
            if len(set(targets)) < len(targets):
                weights *= jnp.maximum(jacobian(rates, y)[targets, sources], TRACE**0.5)
            net = gross + shared_out(gross, targets, sources, weights)
            net = jnp.where(abs(net) < 1e-13 * abs(gross), 0, net)
        return jnp.where(structure.infected[:, None], 0, net)

    def generations(self, y: State) -> tuple[Matrix, Matrix]:
        """F and V at a state without infection, leaving out infection from outside.

        A flow from outside such as `2*S/N` has a slope only through its divisor, which is held.
        """
        block, structure = self.block, self.structure
        known, outside = block.scope(jnp.zeros((), y.dtype), y, ()), bool(structure.outside.any())
        return reproduction.generations(
            block.equations, known, y, structure.compartments, hold_divisors=outside
        )

    def r0(self, y: State) -> PerRun:
        """R0 at a state without infection. A group that is empty has no part in it."""
        structure, vacant = self.structure, None
        if structure.divides_by_state:  # An empty group would give 0 / 0.
            empty = (y == 0) & ~jnp.isfinite(self.constant().infections(lax.stop_gradient(y))).all(
                0
            )
            sources = structure.sources[:, structure.infected].T.astype(y.dtype)
            vacant = sources.any(axis=1, keepdims=True) & (sources @ ~empty == 0)
            y = jnp.where(empty & ~structure.infected[:, None], TRACE * population(y), y)
        new, other = self.generations(y)
        if vacant is not None:
            new = jnp.where(vacant[:, None], 0, new)
        return reproduction.radius(new, other, structure.entries[structure.infected])

    def excess(self, y: State) -> State:
        """What to take from `y` to leave none of each conserved total."""
        conserved = self.probed.conserved
        return 0 * y if conserved is None else multiply(jnp.asarray(conserved)[..., None], y)

    def anchor(self, y: State) -> State:
        """A pull back to the initial totals, to add to the rates.

        It is zero wherever the system can go, but makes the Jacobian regular, so that an
        equilibrium of a closed population is isolated.
        """
        if self.probed.conserved is None:
            return jnp.zeros_like(y)
        rate = lax.stop_gradient(pace(jacobian(self.rates, self.block.initial)))
        return rate * self.excess(self.block.initial - y)

    def is_stable(self, y: State) -> Mask:
        """Matignon's condition, which at order 1 is that every eigenvalue has a negative real part.

        Eigenvalues of zero belong to directions along which the equilibrium is not isolated, and
        are passed over.
        """
        live = np.flatnonzero(~self.structure.counters)
        matrix = reproduction.jacobian_from_above(self.constant().rates, lax.stop_gradient(y))
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)[np.ix_(live, live)]
        values = jnp.linalg.eigvals(jnp.moveaxis(matrix, -1, 0)).T
        neutral = abs(values) <= 1e-12 * abs(values).max(axis=0)
        damped = abs(jnp.angle(values)) > self.block.order * jnp.pi / 2
        return (damped | neutral).all(axis=0)


def shared_out(amounts: State, givers: np.ndarray, takers: np.ndarray, weights: State) -> State:
    """What each row gets when the givers' amounts are split among their takers, by the weights.

    The last three have an entry for each pair of a giver and a taker. Weights of 0 share equally.
    """
    zeros, weights = jnp.zeros_like(amounts), weights + TRACE
    shares = weights / zeros.at[givers].add(weights)[givers]
    return zeros.at[takers].add(shares * amounts[givers])
