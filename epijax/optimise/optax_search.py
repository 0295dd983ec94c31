"""A minimiser whose steps come from any `optax.GradientTransformation`, for control and for fits.

optax proposes each step. This file keeps the steps feasible, shortens them when they lead nowhere,
remembers the best point, and applies the same test of convergence as the default minimiser would. A
*search* is the state of one minimisation. The loop in `descend.py` evaluates its `trial` point and
passes the result to `advance`.

The transformation's parameters are one vector in the unit box. A *group* is the variables of one
control, and a *cap* is an upper limit on a group's mean (the control's budget; see `feasible.py`).
The value and the gradient that optax sees are divided by the largest entry of the first gradient.
So a learning rate is a fraction of the range between the bounds even for plain gradient descent,
and nothing depends on the objective's units.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from epijax.numerics.shapes import Count, Flag, Scalar, Vector
from epijax.optimise.descend import Evaluated, tree_where, unevaluated
from epijax.optimise.feasible import Feasible
from epijax.optimise.gap import GapTest
from epijax.optimise.gauss_newton import GaussNewton, Variables, unevaluated_with_curvature
from epijax.optimise.optimiser import Optimiser, Transformation
from epijax.status import Status

_PATIENCE = 20  # Evaluations without a new best point before a retreat. Momentum lasts about 10.
_REGROWTH = 1.03  # The factor on `step_share` at each new best point.
_LEAST_SHARE = 1e-8  # A search whose `step_share` is below this has stalled.
_PROBE = 1e-7  # The length of the step that finds the active set, in the unit box.


class ConvergenceTest(Protocol):
    """Decides whether a point is a minimum: `GapTest` for control, and `GaussNewton` for fits."""

    def remaining_gain(self, point: Evaluated) -> Scalar:
        """Return an estimate of how much lower than at `point` the objective can get nearby."""

    def passes(self, point: Evaluated, gain: Scalar, stalled: Flag) -> Flag:
        """Return whether `point`, with this remaining `gain`, counts as converged."""


class _ActiveSet(NamedTuple):
    """The constraints that hold a point back, and the gradient that is left.

    Attributes:
        side: For each variable: -1 if its lower bound holds it, 1 if its upper one does, else 0.
        binding: For each group, whether its cap holds it.
        gradient: The gradient of the Lagrangian: 0 where a bound holds, and with each binding
            cap's multiplier added. All of it vanishes at a minimum.
    """

    side: Vector
    binding: Bool[Array, " groups"]
    gradient: Vector


class OptaxSearch(eqx.Module):
    """One search that follows an optax transformation.

    The value may rise on the way, as it does under momentum. The search *retreats* to its best
    point and halves its steps if an ODE solve fails, if the value rises above its starting value,
    or if there has been no new best point for a while. Retreats are what let a fixed learning rate
    converge.

    Attributes:
        transformation: The optax optimiser.
        test: The test of convergence.
        feasible: The unit box and the caps.
        movable: The variables that may change.
        state: The transformation's own state.
        best: The lowest point so far. Its value is NaN if the start could not be evaluated.
        step_from_best: The step that optax proposed there, which a retreat takes again.
        trial: The point to evaluate next.
        done: Whether the search has converged, stalled, or failed at its start.
        converged: Whether `best` passes the `test`.
        remaining_gain: The `test`'s estimate of how far the value can still fall from `best`.
        first_value: The value at the start.
        divisor: What the value and the gradient are divided by before optax sees them.
        step_share: The fraction of each proposed step that is taken, at most 1.
        idle: The evaluations since the last new best point or retreat.
        evaluations: The evaluations so far.
        solver_failure: The status of the last trial that was too stiff or long for the ODE solver,
            or OK.
    """

    transformation: Transformation = eqx.field(static=True)
    test: ConvergenceTest
    feasible: Feasible
    movable: Variables
    state: PyTree
    best: Evaluated
    step_from_best: Vector
    trial: Vector
    done: Flag
    converged: Flag
    remaining_gain: Scalar
    first_value: Scalar
    divisor: Scalar
    step_share: Scalar
    idle: Count
    evaluations: Count
    solver_failure: Count

    @classmethod
    def for_control(cls, optimiser: Optimiser, test: GapTest, x: Vector) -> Self:
        """Return a search from the feasible point `x`, to use in place of `ProjectedLbfgs`."""
        return cls._start(optimiser, test, test.feasible, jnp.ones(len(x), bool), unevaluated(x))

    @classmethod
    def for_fit(
        cls, optimiser: Optimiser, x: Vector, movable: Variables, reach: Vector | None = None
    ) -> Self:
        """Return a search from `x` in the unit box, to use in place of `Marquardt`.

        `reach` limits each variable's step in the test of convergence only, not optax's steps.
        """
        test, box = GaussNewton(movable, reach), Feasible.box(len(x))
        return cls._start(optimiser, test, box, movable, unevaluated_with_curvature(x))

    @classmethod
    def _start(
        cls,
        optimiser: Optimiser,
        test: ConvergenceTest,
        feasible: Feasible,
        movable: Variables,
        placeholder: Evaluated,
    ) -> Self:
        """Return a search whose first trial is the point of `placeholder`."""
        transformation = optimiser.transformation()
        no, one, zero = jnp.array(False), jnp.ones(()), jnp.zeros((), int)
        return cls(
            transformation=transformation,
            test=test,
            feasible=feasible,
            movable=movable,
            state=transformation.initial_state(placeholder.x),
            best=placeholder,
            step_from_best=jnp.zeros_like(placeholder.x),
            trial=placeholder.x,
            done=no,
            converged=no,
            remaining_gain=one,
            first_value=placeholder.value,
            divisor=one,
            step_share=one,
            idle=zero,
            evaluations=zero,
            solver_failure=jnp.int32(Status.OK),
        )

    def advance(self, point: Evaluated) -> Self:
        """Return the search after the evaluation of its trial, with the next trial."""
        first = self.evaluations == 0
        curvature_is_finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(point.extra)]
        usable = point.usable & jnp.array(curvature_is_finite, bool).all()
        improved = usable & (first | (self.best.change_to(point) < 0))
        best = tree_where(first | improved, point, self.best)

        first_value = jnp.where(first, point.value, self.first_value)
        idle = jnp.where(improved, 0, self.idle + 1)
        above_start = ~improved & (point.value > first_value + best.noise)
        retreat = ~usable | above_start | (idle >= _PATIENCE)
        factor = jnp.select([retreat, improved], [0.5, _REGROWTH], 1)
        step_share = jnp.minimum(factor * self.step_share, 1)

        origin = tree_where(retreat, best, point)
        active_set = self._active_set(origin)
        steepest = jnp.maximum(abs(active_set.gradient).max(), 1e-300)
        divisor = jnp.where(first, steepest, self.divisor)
        proposed = self.transformation.update(
            active_set.gradient / divisor, self.state, origin.x, origin.value / divisor
        )
        # optax is not shown a point twice, from which L-BFGS would measure a curvature of 0/0.
        step, state = tree_where(retreat, (self.step_from_best, self.state), proposed)

        stalled = (step_share < _LEAST_SHARE) | ~jnp.isfinite(step).all()
        remaining_gain = self.test.remaining_gain(best)
        converged, bad_start = self.test.passes(best, remaining_gain, stalled), first & ~usable
        return replace(
            self,
            state=state,
            best=best._replace(value=jnp.where(bad_start, jnp.nan, best.value)),
            step_from_best=jnp.where(improved, step, self.step_from_best),
            trial=self._feasible_step(origin.x, step_share * jnp.nan_to_num(step), active_set),
            done=converged | stalled | bad_start,
            converged=converged & ~bad_start,
            remaining_gain=remaining_gain,
            first_value=first_value,
            divisor=divisor,
            step_share=step_share,
            idle=jnp.where(retreat, 0, idle),
            evaluations=self.evaluations + 1,
            solver_failure=jnp.where(point.needs_other_solver, point.status, self.solver_failure),
        )

    def _active_set(self, point: Evaluated) -> _ActiveSet:
        """Return the constraints that stop a very short projected gradient step from `point`.

        The plain gradient would not do for optax. Under a budget every entry may ask for more.
        Adam then raises all alike, the projection lowers all alike, and the point never moves.
        """
        feasible = self.feasible
        density = jnp.where(self.movable, point.gradient, 0) / feasible.weights
        step_sizes = _PROBE / jnp.maximum(feasible.maxima(abs(density)), 1e-290)
        target, shift = feasible.project(point.x - feasible.repeat(step_sizes) * density)
        side = jnp.select([target <= 0, target >= 1], [-1.0, 1.0], 0.0)
        reduced = (density + feasible.repeat(shift / step_sizes)) * feasible.weights
        return _ActiveSet(side, shift > 0, jnp.where(side == 0, reduced, 0))

    def _feasible_step(self, x: Vector, step: Vector, active_set: _ActiveSet) -> Vector:
        """Return the feasible point nearest to `x + step` at which the active set still holds.

        Before the projection, a group whose cap binds is raised above the box, so that it comes
        down exactly onto its cap. A variable held by a bound is put too far out to come back.
        """
        raised = 2.0 * self.feasible.repeat(active_set.binding)
        target = x + jnp.clip(step, -1, 1) + raised + 10 * active_set.side
        return jnp.where(self.movable, self.feasible.project(target)[0], x)
