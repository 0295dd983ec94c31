"""The quadratic model of a fit's loss, and the test of convergence that rests on it.

The model at a point of the unit box is gradient @ step + step @ matrix @ step / 2, with the
Gauss-Newton matrix in place of the Hessian. `Marquardt` takes its steps from this model. A *gain*
is a decrease of the loss. A fit has converged, whichever optimiser is used, when the gain that the
model predicts for an undamped step is negligible.

The fitted variables are scaled to [0, 1] between their bounds. A *point* is an `Evaluated`: the
variables `x`, the loss `value`, its `gradient`, and a `Curvature` as `extra`.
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
_LONGEST_STEP = 0.3  # In any one variable, as a fraction of its range.
_SLACK_IF_STALLED = 1e5  # The gain that passes after a stall, in units of `Curvature.resolution`.


class Curvature(NamedTuple):
    """Second-order information about a fit's loss at one point.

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
    """Return a not yet evaluated point at `x`, whose `Curvature` has only the right shapes."""
    one = jnp.ones(())
    return unevaluated(x, Curvature(jnp.diag(x), one, one, jnp.diag(x)))


class GaussNewton(eqx.Module):
    """Minimises the quadratic model within the box, and is a fit's `ConvergenceTest`.

    Attributes:
        movable: The variables that may change.
        reach: The longest step in each variable, where that is less than `_LONGEST_STEP`.
    """

    movable: Variables
    reach: Vector | None = None

    def remaining_gain(self, point: Evaluated) -> Scalar:
        """Return the gain that an undamped step from `point` would bring, by the model."""
        return predicted_gain(point, self.step(point, jnp.array(NEARLY_UNDAMPED), jnp.zeros(())))

    def passes(self, point: Evaluated, gain: Scalar, stalled: Flag) -> Flag:
        """Return whether the remaining `gain` at `point` is too small to matter.

        A minimiser that has `stalled` (can get no further, as when the ODE solver's error hides the
        slope) is allowed a larger gain.
        """
        resolution = point.extra.resolution
        return (gain <= resolution) | (stalled & (gain <= _SLACK_IF_STALLED * resolution))

    def step(self, point: Evaluated, damping: Scalar, floor: Scalar) -> Vector:
        """Return the damped step from `point` within the box, by an active-set method.

        A variable that meets a bound stays there, and the free variables are solved for again.
        Merely clipping that variable would throw the step out of a narrow valley.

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
            fraction_to_limit = jnp.where(free & (more != 0), (limit - step) / more, jnp.inf)
            fraction = jnp.minimum(fraction_to_limit.min(), 1)
            met = fraction_to_limit <= fraction
            return jnp.where(met, limit, step + fraction * more), free & ~met, met.any()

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

    The other entries of y are 0, as are those with no curvature. The matrix is first scaled to a
    unit diagonal.
    """
    diagonal = jnp.diagonal(matrix)
    scaling = jnp.where(free & (diagonal > 1e-290), diagonal**-0.5, 0)
    scaled = scaling[:, None] * matrix * scaling + damping * jnp.eye(len(scaling))
    inverse = invert(scaled[..., None])[0][..., 0]
    return scaling * (inverse * (scaling * right_side)).sum(axis=1)
