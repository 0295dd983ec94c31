"""The unit box, with a cap on the weighted mean of some groups of coordinates."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from epijax.numerics.shapes import Vector

PerGroup = Float[Array, " groups"]
Vectors = Shaped[Array, "*any size"]

_BISECTIONS = 80


class Feasible(eqx.Module):
    """Each group is one control's values; its weights are those of the trapezoidal rule.

    Distances are weighted, and a `density` is a gradient divided by the weights, so that nothing
    depends on the number of points.

    Attributes:
        caps: For each group, the cap on its mean.
        shapes: For each group, its points in time and its labels.
        capped: Which groups have one.
    """

    caps: Float[Array, "*any groups"]
    shapes: tuple[tuple[int, int], ...] = eqx.field(static=True)
    capped: tuple[bool, ...] = eqx.field(static=True)

    @property
    def sizes(self) -> list[int]:
        return [points * labels for points, labels in self.shapes]

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([np.repeat(trapezoid_weights(n) / k, k) for n, k in self.shapes])

    def split(self, x: Vectors) -> list[Float[Array, "*any part"]]:
        return jnp.split(x, np.cumsum(self.sizes)[:-1], axis=-1)

    def sums(self, x: Vectors) -> Float[Array, "*any groups"]:
        """Each group's weighted sum."""
        return jnp.stack([part.sum(axis=-1) for part in self.split(self.weights * x)], axis=-1)

    def spread(self, per_group: Float[Array, "*any groups"]) -> Vectors:
        return jnp.concatenate(
            [jnp.repeat(per_group[..., i, None], size, -1) for i, size in enumerate(self.sizes)], -1
        )

    def project(self, x: Vector) -> tuple[Vector, PerGroup]:
        """The nearest feasible point, and how far each group was lowered to meet its cap."""
        shift = self._price(lambda shift: optax.projections.projection_box(x - shift, 0, 1), x)
        return optax.projections.projection_box(x - self.spread(shift), 0, 1), shift

    def gaps(self, x: Vector, density: Vector) -> PerGroup:
        """How much each group could lower a linear function with this gradient; 0 at an optimum."""
        price = self._price(lambda price: (density + price < 0).astype(x.dtype), -density)
        lowest = self.sums(jnp.minimum(density + self.spread(price), 0)) - price * self.caps
        return self.sums(density * x) - lowest

    def _price(self, demand: Callable[[Vector], Vector], limits: Vector) -> PerGroup:
        """The least price for each group at which its `demand` meets its cap.

        There is no demand at a price above the group's largest of `limits`.
        """
        free = jnp.zeros_like(self.caps)
        if not any(self.capped):
            return free

        def over(price: PerGroup) -> Bool[Array, " groups"]:
            return np.array(self.capped) & (
                self.sums(demand(self.spread(price))) > self.caps * (1 + 1e-14)
            )

        def halve(_: int, bounds: tuple[PerGroup, PerGroup]) -> tuple[PerGroup, PerGroup]:
            middle = (bounds[0] + bounds[1]) / 2
            short = over(middle)
            return jnp.where(short, middle, bounds[0]), jnp.where(short, bounds[1], middle)

        dearest = jnp.stack([part.max() for part in self.split(limits)])
        _, price = lax.fori_loop(0, _BISECTIONS, halve, (free, jnp.maximum(dearest, 0)))
        return jnp.where(over(free), price, 0)


def trapezoid_weights(size: int) -> np.ndarray:
    """They sum to 1."""
    weights = np.ones(size)
    weights[[0, -1]] = 0.5
    return weights / weights.sum()
