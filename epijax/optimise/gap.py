"""The test of convergence of a control problem, whichever optimiser is used.

The *remaining gain* at a point is the most that any feasible move would lower the objective, to
first order. The *gap* is that gain divided by the objective's *scale*, and is compared with the
tolerance.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.numerics.shapes import Flag, Scalar
from epijax.optimise.descend import Evaluated
from epijax.optimise.feasible import Feasible


class GapTest(eqx.Module):
    """Tests whether a point (`Evaluated`: x, value and gradient) is a constrained minimum.

    Attributes:
        feasible: The bounds and budgets within which a point may move.
        value_range: The least and the greatest value of the objective among some first guesses.
        tolerance: The largest `gap` that counts as converged.
    """

    feasible: Feasible
    value_range: Float[Array, "2"]
    tolerance: Scalar

    def scale(self, point: Evaluated) -> Scalar:
        """Return the size of the objective at `point`, against which gains are measured.

        It is max(|value|, lowest guess - value), but at most (highest guess - value). The upper
        limit keeps a large constant in the objective from loosening the test. The second term and
        two small floors keep a minimum near 0 from making the test impossible.
        """
        (lowest, highest), value = self.value_range, point.value
        fall = jnp.maximum(highest - value, 0)
        size = jnp.clip(jnp.maximum(abs(value), lowest - value), 1e-6 * fall, fall)
        return jnp.maximum(size, 1e-9 * abs(value) + 1e-300)

    def remaining_gain(self, point: Evaluated) -> Scalar:
        """Return the most that a feasible move from `point` lowers the linearised objective."""
        return self.feasible.gaps(point.x, point.gradient / self.feasible.weights).sum()

    def gap(self, point: Evaluated) -> Scalar:
        """Return the remaining gain at `point`, divided by the objective's scale."""
        return self.remaining_gain(point) / self.scale(point)

    def passes(self, point: Evaluated, gain: Scalar, stalled: Flag) -> Flag:
        """Return whether the remaining `gain` at `point` is within the tolerance.

        `stalled` (the minimiser can get no further) is ignored; only the test for fits uses it.
        """
        return gain / self.scale(point) <= self.tolerance
