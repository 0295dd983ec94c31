"""Projected L-BFGS, the default minimiser for control: many variables, and only a gradient.

optax supplies the two-loop recursion that applies the inverse Hessian. The active set, the step
sizes, the line search and the stopping rule are here. A *search* is the state of one minimisation.
The loop in `descend.py` evaluates its `trial` point and passes the result to `advance`.

The variables lie in the unit box. A *group* is the variables of one control, and a *cap* is an
upper limit on a group's weighted mean (the control's budget). The *density* is the gradient divided
by those weights. The *gap* is the most that a feasible move would lower the objective, to first
order and relative to the objective's size. `feasible.py` and `gap.py` compute these.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from epijax.numerics.shapes import Count, Flag, Scalar, Vector
from epijax.optimise.descend import Evaluated, tree_where, unevaluated
from epijax.optimise.feasible import Feasible, PerGroup, Vectors
from epijax.optimise.gap import GapTest

_Pairs = Float[Array, "pairs size"]

_PAIRS = 12  # How many past steps, with their changes of gradient, make up the inverse Hessian.
_PATIENCE = 12  # Evaluations without progress after which a converged search ends.
_ARMIJO = 1e-4  # The fraction of the predicted decrease that a step must bring to be accepted.
_POLISH = 1e-4  # The fraction of the tolerance that a search aims for while it makes progress.


class _ActiveSet(NamedTuple):
    """The variables that a projected gradient step leaves free, and the caps that it meets."""

    free: Bool[Array, " size"]
    binding: Bool[Array, " groups"]


class ProjectedLbfgs(eqx.Module):
    """One L-BFGS search within bounds and caps, by two-metric projection (Bertsekas 1982).

    A projected gradient step tells which variables belong on a bound, and they go exactly there.
    The free variables take an L-BFGS step, which keeps a group's mean fixed if its cap binds. Each
    group has its own step size, measured from its curvature, so the groups' costs may differ by
    many orders of magnitude.

    Attributes:
        test: The test of convergence, with the feasible set and the tolerance on the gap.
        value_to_beat: The objective that an earlier start reached. A search that is no lower stops
            once its gap is within the tolerance. A lower search aims for `_POLISH` times that.
        best: The last point that the line search accepted.
        trial: The point to evaluate next.
        done: Whether the search has ended, converged or not.
        steps: The last accepted steps, oldest first.
        density_changes: The change in the density over each of the `steps`.
        step_sizes: For each group, what the density is multiplied by in a gradient step.
        step_share: The fraction of the full step that the line search has come down to.
        value_at_progress: The value when it last fell by more than a negligible amount.
        idle: The evaluations since then.
        evaluations: The evaluations so far.
    """

    test: GapTest
    value_to_beat: Scalar
    best: Evaluated
    trial: Vector
    done: Flag
    steps: _Pairs
    density_changes: _Pairs
    step_sizes: PerGroup
    step_share: Scalar
    value_at_progress: Scalar
    idle: Count
    evaluations: Count

    @classmethod
    def start(cls, test: GapTest, x: Vector, value_to_beat: Scalar, step_sizes: PerGroup) -> Self:
        """Return a search whose first trial is the feasible point `x`.

        A step size of 0 means that it is not known, and is to be set from the first gradient.
        """
        no_pairs = jnp.zeros((_PAIRS, len(x)))
        return cls(
            test=test,
            value_to_beat=value_to_beat,
            best=unevaluated(x),
            trial=x,
            done=jnp.array(False),
            steps=no_pairs,
            density_changes=no_pairs,
            step_sizes=step_sizes,
            step_share=jnp.ones(()),
            value_at_progress=jnp.full((), jnp.inf, x.dtype),
            idle=jnp.zeros((), int),
            evaluations=jnp.zeros((), int),
        )

    @property
    def feasible(self) -> Feasible:
        """The unit box and the caps."""
        return self.test.feasible

    @property
    def density(self) -> Vector:
        """The gradient at the best point, divided by the coordinates' weights."""
        return self.best.gradient / self.feasible.weights

    @property
    def solution(self) -> Vector:
        """The best point, after any variable that is just short of its bound is put on it."""
        x, (target, _) = self.best.x, self._gradient_step()
        snapped = jnp.where(((target == 0) | (target == 1)) & (abs(target - x) < 1e-5), target, x)
        inside = (snapped > 0) & (snapped < 1)
        # Pushed a little outside the box, a variable stays on its bound when its group is shifted.
        return self.feasible.project(snapped + 1e-4 * ~inside * (2 * snapped - 1))[0]

    def advance(self, point: Evaluated) -> Self:
        """Return the search after the evaluation of its trial, with the next trial.

        If the ODE solver finds the trial too stiff or runs out of steps, the search ends with that
        status, so that it can be repeated with another solver. Any other failure only shortens the
        step, unless it is the start that fails.
        """
        first = self.evaluations == 0
        search = tree_where(first, self._after_first(point), self._after_line_search(point))
        gap, tolerance = search.test.gap(search.best), self.test.tolerance
        enough = (search.idle >= _PATIENCE) | (search.best.value >= self.value_to_beat)
        stalled = (enough & (gap <= tolerance)) | (search.idle >= 8 * _PATIENCE)
        finished = (gap <= _POLISH * tolerance) | stalled | ~search.best.usable
        too_hard = point.needs_other_solver
        return replace(
            search,
            best=search.best._replace(status=jnp.where(too_hard, point.status, search.best.status)),
            trial=search._next_trial(),
            done=too_hard | finished,
            evaluations=self.evaluations + 1,
        )

    def _after_first(self, point: Evaluated) -> Self:
        """Return the search after the evaluation of its start.

        An unknown step size is set so that a gradient step moves its group by 0.3 on average.
        """
        steepness = self.feasible.means(abs(point.gradient) / self.feasible.weights)
        step_sizes = 0.3 / jnp.maximum(steepness, 1e-12 * steepness.max() + 1e-100)
        step_sizes = jnp.where(self.step_sizes > 0, self.step_sizes, step_sizes)
        return replace(self, best=point, step_sizes=step_sizes, value_at_progress=point.value)

    def _after_line_search(self, point: Evaluated) -> Self:
        """Return the search moved to `point` if that passes Armijo's test, or else backed off."""
        step, change = point.x - self.best.x, self.best.change_to(point)
        predicted = jnp.sum(self.best.gradient * step)
        accepted = point.usable & (predicted < 0) & (change <= _ARMIJO * predicted)
        moved = self._moved_to(point, step)

        # Back off to the minimum of a parabola. If that keeps failing, the stored pairs are wrong.
        shrink = jnp.clip(jnp.nan_to_num(predicted / (2 * (predicted - change))), 0.1, 0.5)
        step_share = self.step_share * jnp.where(point.usable, shrink, 0.25)
        forget = (step_share < 1e-2) | (predicted >= 0)
        backed_off = replace(
            self,
            steps=jnp.where(forget, 0, self.steps),
            step_sizes=jnp.where(forget, self.step_sizes / 10, self.step_sizes),
            step_share=jnp.where(forget, 1, step_share),
            idle=self.idle + 1,
        )
        return tree_where(accepted, moved, backed_off)

    def _moved_to(self, point: Evaluated, step: Vector) -> Self:
        """Return the search after an accepted `step` to `point`.

        A group's new step size is |step| / |change of density| over its free variables, which is
        the inverse of its curvature. It changes by a factor of 10 at most.
        """
        density_change = point.gradient / self.feasible.weights - self.density
        _, active_set = self._gradient_step()
        step_squared, change_squared = (
            self.feasible.means(self._free_part(vector, active_set) ** 2)
            for vector in (step, density_change)
        )
        measured = jnp.where(
            (step_squared > 0) & (change_squared > 0),
            jnp.sqrt(step_squared / change_squared),
            4 * self.step_sizes,
        )
        step_sizes = jnp.clip(measured, self.step_sizes / 10, 10 * self.step_sizes)
        scale = self.test.scale(self.best)
        progress = self.value_at_progress - point.value > _POLISH * self.test.tolerance * scale
        return replace(
            self,
            best=point,
            steps=jnp.vstack([self.steps[1:], step]),
            density_changes=jnp.vstack([self.density_changes[1:], density_change]),
            step_sizes=jnp.minimum(step_sizes, 1e9 / scale),
            step_share=jnp.minimum(4 * self.step_share, 1),
            value_at_progress=jnp.where(progress, point.value, self.value_at_progress),
            idle=jnp.where(progress, 0, self.idle + 1),
        )

    def _gradient_step(self) -> tuple[Vector, _ActiveSet]:
        """Return where a projected gradient step from the best point ends, and its active set."""
        step_sizes = self.feasible.repeat(self.step_sizes)
        target, shift = self.feasible.project(self.best.x - step_sizes * self.density)
        return target, _ActiveSet(free=(target > 0) & (target < 1), binding=shift > 0)

    def _free_part(self, vectors: Vectors, active_set: _ActiveSet) -> Vectors:
        """Return each vector with 0 for variables on a bound, and mean 0 where a cap binds."""
        (free, binding), feasible = active_set, self.feasible
        means = feasible.means(vectors * free) / jnp.maximum(feasible.means(free), 1e-300)
        return (vectors - feasible.repeat(means * binding)) * free

    def _next_trial(self) -> Vector:
        """Return the gradient step with L-BFGS's correction, shortened by the line search."""
        target, active_set = self._gradient_step()
        weights, step_sizes = self.feasible.weights, self.feasible.repeat(self.step_sizes)
        # In these units the gradient step is minus the gradient, as optax takes it to be.
        step_unit, change_unit = jnp.sqrt(weights / step_sizes), jnp.sqrt(weights * step_sizes)
        steps = self._free_part(self.steps, active_set) * step_unit
        changes = self._free_part(self.density_changes, active_set) * change_unit
        gradient = self._free_part(self.density, active_set) * change_unit
        correction = (gradient - _inverse_hessian_times(gradient, steps, changes)) / step_unit
        direction = target - self.best.x + correction
        return self.feasible.project(self.best.x + self.step_share * direction)[0]


def _inverse_hessian_times(gradient: Vector, steps: _Pairs, changes: _Pairs) -> Vector:
    """Return `gradient` times the L-BFGS inverse Hessian of these pairs, which are oldest first.

    Pairs without positive curvature are left out. The pairs change with the free variables, so
    optax is given a new state each time. optax's first update clears the last slot of its memory,
    so a spare slot is appended.
    """
    products = (steps * changes).sum(axis=1)
    curved = products > 1e-6 * jnp.linalg.norm(steps, axis=1) * jnp.linalg.norm(changes, axis=1)
    lbfgs = optax.scale_by_lbfgs(memory_size=len(steps) + 1, scale_init_precond=False)
    state = lbfgs.init(gradient)._replace(
        diff_params_memory=jnp.pad(steps, ((0, 1), (0, 0))),
        diff_updates_memory=jnp.pad(changes, ((0, 1), (0, 0))),
        weights_memory=jnp.pad(jnp.where(curved & (products > 1e-290), 1 / products, 0), (0, 1)),
    )
    return lbfgs.update(gradient, state, gradient)[0]
