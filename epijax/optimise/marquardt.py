"""Levenberg-Marquardt descent, for a few variables and a Gauss-Newton curvature."""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.numerics.linalg import invert
from epijax.numerics.shapes import Count, Flag, Scalar, Vector
from epijax.optimise.descend import Evaluated, prefer, unevaluated
from epijax.status import Status

_Square = Float[Array, "size size"]
_Chosen = Bool[Array, " size"]

_LONGEST_STEP = 0.3  # In the unit box.
_MOST_DAMPING = 1e12


class Curvature(NamedTuple):
    """A `Evaluated`'s extra.

    Attributes:
        matrix: A positive semi-definite stand-in for the Hessian.
        unit: The change in value that is one unit of log-likelihood.
        resolution: A gain in value too small to matter.
        information: Carried along for the caller.
    """

    matrix: _Square
    unit: Scalar
    resolution: Scalar
    information: _Square


def scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    """Solves (curvature + damping diag(curvature)) step = gradient, for the `free` variables."""

    def update(
        updates: Vector,
        state: optax.OptState,
        params: optax.Params | None = None,
        *,
        curvature: _Square,
        damping: Scalar,
        free: _Chosen,
        **_: object,
    ) -> tuple[Vector, optax.OptState]:
        diagonal = jnp.diagonal(curvature)
        unit = jnp.where(free & (diagonal > 1e-290), diagonal**-0.5, 0)
        matrix = unit[:, None] * curvature * unit + damping * jnp.eye(len(unit))
        inverse = invert(matrix[..., None])[0][..., 0]
        return unit * (inverse * (unit * updates)).sum(axis=1), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


_OPTIMISER = optax.chain(scale_by_curvature(), optax.scale(-1.0))


def _floor(curvature: Curvature) -> Scalar:
    """The least curvature that a variable is damped by.

    Damped by its own alone, one that hardly matters would take wild steps, and the damping needed
    to tame it would stall the rest.
    """
    return jnp.minimum(1e-4 * jnp.diagonal(curvature.matrix).max(), 1e4 * curvature.unit)


class Marquardt(eqx.Module):
    """A `Search` in the unit box, with the damping rule of Nielsen (1999).

    Attributes:
        movable: The variables that may change.
        reach: How far each may go in one step, if less than usual.
        left: The gain that an undamped step from `here` would bring, if the loss were quadratic.
        promised: The gain that the step from `here` to `trial` was to bring.
        correcting: Whether `trial` is a second step, from a trial that was no better than `here`.
            A step along a curved valley climbs its side, and the second comes down further on.
        solver_failure: The status of the last trial that the solver found too hard, or OK.
    """

    movable: _Chosen
    reach: Vector | None
    here: Evaluated
    trial: Vector
    done: Flag
    converged: Flag
    damping: Scalar
    caution: Scalar
    left: Scalar
    promised: Scalar
    correcting: Flag
    solver_failure: Count

    @classmethod
    def start(cls, x: Vector, movable: _Chosen, reach: Vector | None = None) -> Self:
        no, one = jnp.array(False), jnp.ones(())
        here = unevaluated(x, Curvature(jnp.diag(x), one, one, jnp.diag(x)))
        ok = jnp.int32(Status.OK)
        return cls(movable, reach, here, x, no, no, 0.1 * one, 2 * one, one, one, no, ok)

    def advance(self, point: Evaluated) -> Self:
        old, first = self.here, jnp.isinf(self.here.value)
        ratio = old.change_to(point) / -self.promised
        usable = point.usable & jnp.isfinite(point.extra.matrix).all()
        accepted = usable & (first | (old.change_to(point) < 0))
        here = prefer(accepted | first, point, old)
        relief = jnp.where(first, 1, jnp.clip(1 - (2 * ratio - 1) ** 3, 0.1, 2))
        correcting = usable & ~accepted & ~self.correcting
        factor = jnp.select([accepted, correcting], [relief, 1], self.caution)
        damping = jnp.maximum(self.damping * factor, 1e-12)

        origin = prefer(correcting, point, here)
        both = jax.tree.map(
            lambda *pair: jnp.stack(pair),
            (origin, damping, _floor(origin.extra)),
            (here, 1e-9, 0.0),
        )
        step, undamped = jax.vmap(self._step)(*both)
        left = self._gain(here, undamped)
        stuck = damping > _MOST_DAMPING
        converged = (left <= here.extra.resolution) | (
            stuck & (left <= 1e5 * here.extra.resolution)
        )
        too_hard = (point.status == int(Status.STIFF)) | (point.status == int(Status.MAX_STEPS))
        return replace(
            self,
            here=here._replace(value=jnp.where(first & ~usable, jnp.nan, here.value)),
            trial=optax.projections.projection_box(optax.apply_updates(origin.x, step), 0, 1),
            done=converged | stuck | (first & ~usable),
            converged=converged & (usable | ~first),
            damping=damping,
            caution=jnp.select([accepted, correcting], [2, self.caution], 2 * self.caution),
            left=left,
            promised=jnp.where(correcting, self.promised, self._gain(here, step)),
            correcting=correcting,
            solver_failure=jnp.where(too_hard, point.status, self.solver_failure),
        )

    def _step(self, point: Evaluated, damping: Scalar, floor: Scalar) -> Vector:
        """The damped step within the box, by an active-set method.

        A variable that meets a bound stays there, and the others are solved for again. Clipping
        it alone would throw the step out of a narrow valley.
        """
        x, gradient = point.x, point.gradient
        matrix = point.extra.matrix + damping * floor * jnp.eye(len(x))
        longest = _LONGEST_STEP if self.reach is None else jnp.minimum(self.reach, _LONGEST_STEP)
        least, most = jnp.maximum(-x, -longest), jnp.minimum(1 - x, longest)

        def extend(carry: tuple[Vector, _Chosen, Flag]) -> tuple[Vector, _Chosen, Flag]:
            step, free, _ = carry
            slope = gradient + (matrix * step).sum(axis=1) + damping * jnp.diagonal(matrix) * step
            more, _ = _OPTIMISER.update(
                slope, _OPTIMISER.init(x), curvature=matrix, damping=damping, free=free
            )
            limit = jnp.where(more < 0, least, most)
            room = jnp.where(free & (more != 0), (limit - step) / more, jnp.inf)
            share = jnp.minimum(room.min(), 1)
            met = room <= share
            return jnp.where(met, limit, step + share * more), free & ~met, met.any()

        pressed = ((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0))
        start = (jnp.zeros_like(x), self.movable & ~pressed, jnp.array(True))
        return lax.while_loop(lambda carry: carry[2], extend, start)[0]

    @staticmethod
    def _gain(point: Evaluated, step: Vector) -> Scalar:
        return -jnp.sum(step * (point.gradient + (point.extra.matrix * step).sum(axis=1) / 2))
