"""The quadratic model of a fit's loss, and the test of convergence that rests on it.

The model at a point of the unit box is gradient @ step + step @ matrix @ step / 2, with the
Gauss-Newton matrix in place of the Hessian. `Marquardt` takes its steps from this model. A fit has
converged, whichever optimiser is used, when the model's own minimum is next to no lower.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.numerics.linalg import invert
from epijax.numerics.shapes import Flag, Scalar, Vector
from epijax.optimise.descend import Evaluated, unevaluated

Variables = Bool[Array, " size"]
"""A flag for each variable."""

NEARLY_UNDAMPED = 1e-9  # A damping that only keeps a singular matrix invertible.
_LONGEST_STEP = 0.3  # In any one variable, as a share of its range.
_SLACK_IF_STALLED = 1e5  # How many resolutions a search that can get no further may be short.


class Curvature(NamedTuple):
    """The `extra` of an evaluation of a fit's loss.

    Attributes:
        matrix: A positive semi-definite stand-in for the Hessian.
        unit: The change in value that is one unit of log-likelihood.
        resolution: A gain in value too small to matter.
        information: The Fisher information, which is only carried along for the caller.
    """

    matrix: Float[Array, "*runs size size"]
    unit: Float[Array, "*runs"]
    resolution: Float[Array, "*runs"]
    information: Float[Array, "*runs size size"]


def unevaluated_with_curvature(x: Vector) -> Evaluated:
    """Return the placeholder at `x` with which the search of a fit starts."""
    one = jnp.ones(())
    return unevaluated(x, Curvature(jnp.diag(x), one, one, jnp.diag(x)))


class GaussNewton(eqx.Module):
    """Minimises the quadratic model within the box, and is a fit's `ConvergenceTest`.

    Attributes:
        movable: The variables that may change.
        reach: How far each may go in one step, if less than usual.
    """

    movable: Variables
    reach: Vector | None = None

    def remaining_gain(self, point: Evaluated) -> Scalar:
        """Return the gain that an undamped step from `point` would bring, by the model."""
        return predicted_gain(point, self.step(point, jnp.array(NEARLY_UNDAMPED), jnp.zeros(())))

    def passes(self, point: Evaluated, gain: Scalar, stalled: Flag) -> Flag:
        """Return whether the remaining `gain` at `point` is too small to matter.

        A search that has `stalled`, as on the solver's own error, is allowed a larger one.
        """
        resolution = point.extra.resolution
        return (gain <= resolution) | (stalled & (gain <= _SLACK_IF_STALLED * resolution))

    def step(self, point: Evaluated, damping: Scalar, floor: Scalar) -> Vector:
        """Return the damped step from `point` within the box, by an active-set method.

        A variable that meets a bound stays there, and the others are solved for again. Clipping
        it alone would throw the step out of a narrow valley.

        Args:
            damping: Each diagonal entry of the matrix is raised by this multiple of itself.
            floor: A curvature that is added to the diagonal for the damping to act on.
        """
        x, gradient = point.x, point.gradient
        matrix = point.extra.matrix + damping * floor * jnp.eye(len(x))
        longest = _LONGEST_STEP if self.reach is None else jnp.minimum(self.reach, _LONGEST_STEP)
        least, most = jnp.maximum(-x, -longest), jnp.minimum(1 - x, longest)

        def extend(carry: tuple[Vector, Variables, Flag]) -> tuple[Vector, Variables, Flag]:
            """Go on towards the minimum over the free variables, until one meets its limit."""
            step, free, _ = carry
            residual = (
                gradient + (matrix * step).sum(axis=1) + damping * jnp.diagonal(matrix) * step
            )
            more = -_solve_damped(matrix, damping, residual, free)
            limit = jnp.where(more < 0, least, most)
            share_to_limit = jnp.where(free & (more != 0), (limit - step) / more, jnp.inf)
            share = jnp.minimum(share_to_limit.min(), 1)
            met = share_to_limit <= share
            return jnp.where(met, limit, step + share * more), free & ~met, met.any()

        held_by_bound = ((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0))
        start = (jnp.zeros_like(x), self.movable & ~held_by_bound, jnp.array(True))
        return lax.while_loop(lambda carry: carry[2], extend, start)[0]


def predicted_gain(point: Evaluated, step: Vector) -> Scalar:
    """Return how far the quadratic model at `point` falls over `step`."""
    return -jnp.sum(step * (point.gradient + (point.extra.matrix * step).sum(axis=1) / 2))


def _solve_damped(
    matrix: Float[Array, "size size"], damping: Scalar, right_side: Vector, free: Variables
) -> Vector:
    """Solve (matrix + damping * diag(matrix)) y = right_side for the `free` variables.

    The others get 0. The matrix is first scaled to a unit diagonal.
    """
    diagonal = jnp.diagonal(matrix)
    scaling = jnp.where(free & (diagonal > 1e-290), diagonal**-0.5, 0)
    scaled = scaling[:, None] * matrix * scaling + damping * jnp.eye(len(scaling))
    inverse = invert(scaled[..., None])[0][..., 0]
    return scaling * (inverse * (scaling * right_side)).sum(axis=1)
