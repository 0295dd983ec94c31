"""A block of runs as an autonomous system, with what the analyses all need of it."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.analysis.settle import pace
from epijax.analysis.structure import Structure
from epijax.solve.block import Block
from epijax.solve.linalg import jacobian, multiply


@dataclass(frozen=True)
class Frozen:
    """The block's model as it is at t = 0."""

    block: Block
    structure: Structure

    def constant(self) -> Self:
        """The same, with no derivatives passing through it."""
        return type(self)(lax.stop_gradient(self.block), self.structure)

    def rates(self, y: Array) -> Array:
        return self.block.rates(jnp.zeros((), y.dtype), y)

    def infections(self, y: Array) -> Array:
        return self.block.apply(self.block.model.infections, jnp.zeros((), y.dtype), y)

    def excess(self, y: Array) -> Array:
        """What to take from `y` to leave none of each conserved total."""
        conserved = self.structure.conserved
        return multiply(jnp.asarray(conserved)[..., None], y) if conserved.any() else 0 * y

    def anchor(self, y: Array) -> Array:
        """A pull back to the initial totals, to add to the rates.

        It is zero wherever the system can go, but makes the Jacobian regular, so that an
        equilibrium of a closed population is isolated.
        """
        if not self.structure.conserved.any():
            return jnp.zeros_like(y)
        rate = lax.stop_gradient(pace(jacobian(self.rates, self.block.initial)))
        return rate * self.excess(self.block.initial - y)

    def is_stable(self, y: Array) -> Array:
        """Matignon's condition, which at order 1 is that every eigenvalue has a negative real part.

        Eigenvalues of zero belong to directions along which the equilibrium is not isolated, and
        are passed over.
        """
        live = np.flatnonzero(~self.structure.counters)
        matrix = jacobian(self.constant().rates, lax.stop_gradient(y))[np.ix_(live, live)]
        values = jnp.linalg.eigvals(jnp.moveaxis(matrix, -1, 0)).T
        neutral = abs(values) <= 1e-12 * abs(values).max(axis=0)
        damped = abs(jnp.angle(values)) > self.block.parameters["order"] * jnp.pi / 2
        return (damped | neutral).all(axis=0)
