"""Levenberg-Marquardt descent, for a few variables and a Gauss-Newton curvature."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import optax
from jax import Array

from epijax.optimise.descend import Point, prefer, unevaluated
from epijax.solve.linalg import invert
from epijax.status import Status

_LONGEST_STEP = 0.3  # In the unit box.
_MOST_DAMPING = 1e12


class Curvature(NamedTuple):
    """A `Point`'s extra.

    Attributes:
        matrix: A positive semi-definite stand-in for the Hessian.
        resolution: A gain in value too small to matter.
        information: Carried along for the caller.
    """

    matrix: Array
    resolution: Array
    information: Array


def scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    """Solves (curvature + damping diag(curvature)) step = gradient, for the `free` variables."""

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        curvature: Array,
        damping: Array,
        free: Array,
        **_: Any,
    ) -> tuple[Array, Any]:
        diagonal = jnp.diagonal(curvature)
        unit = jnp.where(free & (diagonal > 1e-290), diagonal**-0.5, 0)
        matrix = unit[:, None] * curvature * unit + damping * jnp.eye(len(unit))
        inverse = invert(matrix[..., None])[0][..., 0]
        return unit * (inverse * (unit * updates)).sum(axis=1), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


_OPTIMISER = optax.chain(scale_by_curvature(), optax.scale(-1.0))


class Marquardt(eqx.Module):
    """A `Search` in the unit box, with the damping rule of Nielsen (1999).

    Attributes:
        movable: The variables that may change.
        hardship: The status of the last trial that the solver found too hard, or OK.
    """

    movable: Array
    here: Point
    trial: Array
    done: Array
    converged: Array
    damping: Array
    caution: Array
    hardship: Array

    @classmethod
    def start(cls, x: Array, movable: Array) -> Self:
        no, one = jnp.array(False), jnp.ones(())
        here = unevaluated(x, Curvature(jnp.diag(x), one, jnp.diag(x)))
        return cls(movable, here, x, no, no, 0.1 * one, 2 * one, jnp.int32(Status.OK))

    def advance(self, point: Point) -> Self:
        old, first = self.here, jnp.isinf(self.here.value)
        ratio = old.change_to(point) / -self._gain(old, point.x - old.x)
        usable = point.usable & jnp.isfinite(point.extra.matrix).all()
        accepted = usable & (first | (old.change_to(point) < 0))
        here = prefer(accepted | first, point, old)
        relief = jnp.where(first, 1, jnp.clip(1 - (2 * ratio - 1) ** 3, 0.1, 2))
        damping = jnp.maximum(self.damping * jnp.where(accepted, relief, self.caution), 1e-12)

        left = self._gain(here, self._step(here, 1e-9))
        stuck = damping > _MOST_DAMPING
        converged = (left <= here.extra.resolution) | (
            stuck & (left <= 1e5 * here.extra.resolution)
        )
        step = self._step(here, damping)
        step = jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        too_hard = (point.status == int(Status.STIFF)) | (point.status == int(Status.MAX_STEPS))
        return replace(
            self,
            here=here._replace(value=jnp.where(first & ~usable, jnp.nan, here.value)),
            trial=optax.projections.projection_box(optax.apply_updates(here.x, step), 0, 1),
            done=converged | stuck | (first & ~usable),
            converged=converged & (usable | ~first),
            damping=damping,
            caution=jnp.where(accepted, 2, 2 * self.caution),
            hardship=jnp.where(too_hard, point.status, self.hardship),
        )

    def _step(self, point: Point, damping: Array | float) -> Array:
        """Variables on a bound stay there if the gradient, or else the step, presses outward."""
        x, gradient = point.x, point.gradient
        free, step = self.movable, -gradient
        for _ in range(2):
            free &= ~(((x <= 0) & (step < 0)) | ((x >= 1) & (step > 0)))
            step, _ = _OPTIMISER.update(
                gradient,
                _OPTIMISER.init(x),
                curvature=point.extra.matrix,
                damping=damping,
                free=free,
            )
        return step

    @staticmethod
    def _gain(point: Point, step: Array) -> Array:
        return -jnp.sum(step * (point.gradient + (point.extra.matrix * step).sum(axis=1) / 2))
