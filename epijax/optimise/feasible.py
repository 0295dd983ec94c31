"""A minimiser's feasible set: the unit box, with caps on the means of groups of coordinates.

In a control problem each *group* is one control's values, for each time and *label* (such as an age
group), scaled to [0, 1] between the control's bounds. A *cap* is that control's budget: a lockdown
u in [0, 1] with a budget of 20 over 100 days has the cap mean(u) <= 0.2. A fit has the box alone.

Means and distances are weighted by the trapezoidal rule in time. The *density* is the gradient
divided by those weights, like a functional derivative. Means, distances and densities thus do not
scale with the number of points in time.
"""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from epijax.numerics.shapes import Vector

PerGroup = Float[Array, " groups"]
Vectors = Shaped[Array, "*any size"]

_BISECTIONS = 80  # More halvings than a float64 has bits.


class Feasible(eqx.Module):
    """The points of the unit box at which no group's weighted mean is above its cap.

    Attributes:
        caps: For each group, the cap on its mean.
        shapes: For each group, its numbers of points in time and of labels.
        capped: For each group, whether its cap applies.
    """

    caps: Float[Array, "*any groups"]
    shapes: tuple[tuple[int, int], ...] = eqx.field(static=True)
    capped: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def box(cls, size: int) -> Self:
        """Return the unit box of `size` coordinates, with no cap."""
        return cls(jnp.ones(1), ((1, size),), (False,))

    @property
    def sizes(self) -> list[int]:
        """The number of coordinates in each group."""
        return [points * labels for points, labels in self.shapes]

    @property
    def weights(self) -> np.ndarray:
        """Each coordinate's weight. The weights of a group sum to 1."""
        by_group = [
            np.repeat(trapezoid_weights(points) / labels, labels) for points, labels in self.shapes
        ]
        return np.concatenate(by_group)

    def by_group(self, x: Vectors) -> list[Shaped[Array, "*any _"]]:
        """Return `x` cut along its last axis into one array for each group."""
        return jnp.split(x, np.cumsum(self.sizes)[:-1], axis=-1)

    def means(self, x: Vectors) -> Float[Array, "*any groups"]:
        """Return each group's weighted mean of `x`."""
        return jnp.stack([part.sum(axis=-1) for part in self.by_group(self.weights * x)], axis=-1)

    def maxima(self, x: Vector) -> PerGroup:
        """Return each group's largest entry of `x`."""
        return jnp.stack([part.max() for part in self.by_group(x)])

    def repeat(self, per_group: Shaped[Array, "*any groups"]) -> Vectors:
        """Return a vector that has each group's number at all of that group's coordinates."""
        parts = [jnp.repeat(per_group[..., i, None], size, -1) for i, size in enumerate(self.sizes)]
        return jnp.concatenate(parts, -1)

    def project(self, x: Vector) -> tuple[Vector, PerGroup]:
        """Return the feasible point nearest to `x`, and each group's shift.

        The point is clip(x - shift, 0, 1), with the least shift >= 0 that meets the group's cap.
        """
        shift = self._cap_multipliers(lambda shift: jnp.clip(x - shift, 0, 1), x)
        return jnp.clip(x - self.repeat(shift), 0, 1), shift

    def gaps(self, x: Vector, density: Vector) -> PerGroup:
        """Return how far each group could lower the linearised objective by moving from `x`.

        This is the Frank-Wolfe gap: the largest mean of density * (x - y) over feasible y. It is 0
        exactly where `x` meets the first-order conditions for a minimum.
        """
        multipliers = self._cap_multipliers(
            lambda multiplier: (density + multiplier < 0).astype(x.dtype), -density
        )
        reduced = density + self.repeat(multipliers)
        lowest = self.means(jnp.minimum(reduced, 0)) - multipliers * self.caps
        return self.means(density * x) - lowest

    def _cap_multipliers(self, point_at: Callable[[Vector], Vector], ceilings: Vector) -> PerGroup:
        """Return each group's least multiplier >= 0 at which its cap is met, by bisection.

        Args:
            point_at: Maps the multipliers, repeated for each coordinate, to a point of the box. No
                coordinate may rise as its multiplier rises.
            ceilings: For each coordinate, a multiplier above which `point_at` gives 0.
        """
        zeros = jnp.zeros_like(self.caps)
        if not any(self.capped):
            return zeros

        def over_cap(multipliers: PerGroup) -> Bool[Array, " groups"]:
            """Return whether each group exceeds its cap at these multipliers, beyond rounding."""
            means = self.means(point_at(self.repeat(multipliers)))
            return np.array(self.capped) & (means > self.caps * (1 + 1e-14))

        def halve(_: int, bracket: tuple[PerGroup, PerGroup]) -> tuple[PerGroup, PerGroup]:
            """Take one step of bisection. The upper end of the bracket always meets the cap."""
            low, high = bracket
            middle = (low + high) / 2
            too_low = over_cap(middle)
            return jnp.where(too_low, middle, low), jnp.where(too_low, high, middle)

        bracket = zeros, jnp.maximum(self.maxima(ceilings), 0)
        _, multipliers = lax.fori_loop(0, _BISECTIONS, halve, bracket)
        return jnp.where(over_cap(zeros), multipliers, 0)


def trapezoid_weights(size: int) -> np.ndarray:
    """Return the trapezoidal rule's weights for `size` evenly spaced points, which sum to 1."""
    weights = np.ones(size)
    weights[[0, -1]] = 0.5
    return weights / weights.sum()
