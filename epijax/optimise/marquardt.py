"""Levenberg-Marquardt, the default minimiser for fits: few variables, and a Gauss-Newton matrix.

This file has the rule that accepts steps and adapts the damping. `gauss_newton.py` computes each
step, within the unit box to which the variables are scaled. A *search* is the state of one
minimisation. The loop in `descend.py` evaluates its `trial` point and passes the result to
`advance`, as an `Evaluated` whose `extra` is a `Curvature` with the Gauss-Newton matrix. A *gain*
is a decrease of the loss.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp

from epijax.numerics.shapes import Count, Flag, Scalar, Vector
from epijax.optimise.descend import Evaluated, tree_where
from epijax.optimise.gauss_newton import (
    NEARLY_UNDAMPED,
    Curvature,
    GaussNewton,
    Variables,
    predicted_gain,
    unevaluated_with_curvature,
)
from epijax.status import Status

_MOST_DAMPING = 1e12  # Beyond it, steps are too short to matter and the search has stalled.


class Marquardt(eqx.Module):
    """One Levenberg-Marquardt search, with the damping rule of Nielsen (1999).

    Attributes:
        model: Computes steps from the quadratic model of the loss, and tests convergence.
        best: The lowest point so far. Its value is NaN if the start could not be evaluated.
        trial: The point to evaluate next.
        done: Whether the search has converged, stalled, or failed at its start.
        converged: Whether `best` passes the test of convergence.
        damping: The multiple of its own diagonal that is added to the matrix.
        damping_growth: What the damping is multiplied by if the next step is rejected.
        remaining_gain: What an undamped step from `best` would gain, if the loss were quadratic.
        expected_gain: What the step from `best` to `trial` was predicted to gain.
        correcting: Whether `trial` is a second step, from a trial that was no better than `best`. A
            step along a curved valley climbs its side, and the second comes down further on.
        solver_failure: The status of the last trial that was too stiff or long for the ODE solver,
            or OK.
    """

    model: GaussNewton
    best: Evaluated
    trial: Vector
    done: Flag
    converged: Flag
    damping: Scalar
    damping_growth: Scalar
    remaining_gain: Scalar
    expected_gain: Scalar
    correcting: Flag
    solver_failure: Count

    @classmethod
    def start(cls, x: Vector, movable: Variables, reach: Vector | None = None) -> Self:
        """Return a search whose first trial is `x`.

        `movable` flags the variables that may change, and `reach` may limit each one's step.
        """
        no, one = jnp.array(False), jnp.ones(())
        return cls(
            model=GaussNewton(movable, reach),
            best=unevaluated_with_curvature(x),
            trial=x,
            done=no,
            converged=no,
            damping=0.1 * one,
            damping_growth=2 * one,
            remaining_gain=one,
            expected_gain=one,
            correcting=no,
            solver_failure=jnp.int32(Status.OK),
        )

    def advance(self, point: Evaluated) -> Self:
        """Return the search after the evaluation of its trial, with the next trial.

        A lower point is accepted, and the damping falls if the gain was over half the predicted
        gain, and rises if it was under half. A higher point gets one correcting step before the
        damping is raised.
        """
        first, change = jnp.isinf(self.best.value), self.best.change_to(point)
        usable = point.usable & jnp.isfinite(point.extra.matrix).all()
        accepted = usable & (first | (change < 0))
        best = tree_where(accepted | first, point, self.best)
        correcting = usable & ~accepted & ~self.correcting

        gain_ratio = change / -self.expected_gain
        if_accepted = jnp.where(first, 1, jnp.clip(1 - (2 * gain_ratio - 1) ** 3, 0.1, 2))
        factor = jnp.select([accepted, correcting], [if_accepted, 1], self.damping_growth)
        damping = jnp.maximum(self.damping * factor, 1e-12)
        growth = self.damping_growth

        # The next step and the undamped one of the test are found together, so compiled once.
        origin = tree_where(correcting, point, best)
        both = jax.tree.map(
            lambda *pair: jnp.stack(pair),
            (origin, damping, _damping_floor(origin.extra)),
            (best, NEARLY_UNDAMPED, 0.0),
        )
        step, undamped = jax.vmap(self.model.step)(*both)
        remaining_gain, stalled = predicted_gain(best, undamped), damping > _MOST_DAMPING
        converged = self.model.passes(best, remaining_gain, stalled)
        bad_start = first & ~usable
        return replace(
            self,
            best=best._replace(value=jnp.where(bad_start, jnp.nan, best.value)),
            trial=jnp.clip(origin.x + step, 0, 1),
            done=converged | stalled | bad_start,
            converged=converged & ~bad_start,
            damping=damping,
            damping_growth=jnp.select([accepted, correcting], [2, growth], 2 * growth),
            remaining_gain=remaining_gain,
            expected_gain=jnp.where(correcting, self.expected_gain, predicted_gain(best, step)),
            correcting=correcting,
            solver_failure=jnp.where(point.needs_other_solver, point.status, self.solver_failure),
        )


def _damping_floor(curvature: Curvature) -> Scalar:
    """Return a small curvature that is added to each variable's own for the damping to act on.

    Damped by its own curvature alone, a variable that hardly matters would take wild steps, and the
    damping needed to tame it would stall the rest.
    """
    return jnp.minimum(1e-4 * jnp.diagonal(curvature.matrix).max(), 1e4 * curvature.unit)
