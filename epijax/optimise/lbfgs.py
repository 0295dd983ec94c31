"""Projected L-BFGS, for many variables and a gradient alone."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from epijax.numerics.shapes import Count, Flag, Scalar, Vector
from epijax.optimise.descend import Evaluated, prefer, unevaluated
from epijax.optimise.feasible import Feasible, PerGroup, Vectors
from epijax.status import Status

_Free = tuple[Bool[Array, " size"], Bool[Array, " groups"]]

_PAIRS = 12
_PATIENCE = 12
_ARMIJO = 1e-4


class ProjectedLbfgs(eqx.Module):
    """A `Search` by two-metric projection (Bertsekas 1982).

    A projected gradient step tells which variables belong on a bound, and they go exactly there.
    The others take an L-BFGS step along any cap that binds. Each group has its own step length,
    measured from its curvature, so the groups' costs may differ by many orders of magnitude.

    Attributes:
        guessed: The least and the greatest value among some first guesses.
        rival: A value found before. A search that converges no lower is not worth polishing.
        tolerance: The `gap` that counts as converged. The search goes well past it if it can.
        lengths: Each group's step length; at the start, 0 if it is not known.
        stride: The share of the full step that the line search has come down to.
        mark: The value at the last real progress.
        spent: The evaluations so far.
    """

    feasible: Feasible
    guessed: Float[Array, "2"]
    rival: Scalar
    here: Evaluated
    trial: Vector
    done: Flag
    steps: Float[Array, "pairs size"]
    changes: Float[Array, "pairs size"]
    lengths: PerGroup
    stride: Scalar
    mark: Scalar
    idle: Count
    tolerance: Scalar
    spent: Count

    @classmethod
    def start(
        cls,
        feasible: Feasible,
        x: Vector,
        guessed: Float[Array, "2"],
        rival: Scalar,
        tolerance: Scalar,
        lengths: PerGroup,
    ) -> Self:
        history = jnp.zeros((_PAIRS, len(x)))
        return cls(
            feasible=feasible,
            guessed=guessed,
            rival=rival,
            here=unevaluated(x),
            trial=x,
            done=jnp.array(False),
            steps=history,
            changes=history,
            lengths=lengths,
            stride=jnp.ones(()),
            mark=jnp.full((), jnp.inf, x.dtype),
            idle=jnp.zeros((), int),
            tolerance=tolerance,
            spent=jnp.zeros((), int),
        )

    @property
    def density(self) -> Vector:
        return self.here.gradient / self.feasible.weights

    @property
    def scale(self) -> Scalar:
        """What is at stake: the value's size, but no more than the controls can change it by."""
        (lowest, highest), value = self.guessed, self.here.value
        reach = jnp.maximum(highest - value, 0)
        size = jnp.clip(jnp.maximum(abs(value), lowest - value), 1e-6 * reach, reach)
        return jnp.maximum(size, 1e-9 * abs(value) + 1e-300)

    @property
    def gain(self) -> Scalar:
        """The most that any feasible change gains to first order."""
        return self.feasible.gaps(self.here.x, self.density).sum()

    @property
    def gap(self) -> Scalar:
        return self.gain / self.scale

    @property
    def solution(self) -> Vector:
        """`here`, with what the line search left just short of a bound put on it."""
        x, target = self.here.x, self._target()[0]
        snapped = jnp.where(((target == 0) | (target == 1)) & (abs(target - x) < 1e-5), target, x)
        inside = (snapped > 0) & (snapped < 1)
        return self.feasible.project(snapped + 1e-4 * ~inside * (2 * snapped - 1))[0]

    def advance(self, point: Evaluated) -> Self:
        first = self.here.status == int(Status.NOT_RUN)
        search = prefer(first, self._begin(point), self._search(point))
        gap = search.gap
        enough = (search.idle >= _PATIENCE) | (search.here.value >= self.rival)
        stalled = (enough & (gap <= self.tolerance)) | (search.idle >= 8 * _PATIENCE)
        finished = (gap <= 1e-4 * self.tolerance) | stalled | ~search.here.usable
        # Another solver may get further from the start; a mere failure is only a step too far.
        too_hard = (point.status == int(Status.STIFF)) | (point.status == int(Status.MAX_STEPS))
        return replace(
            search,
            here=search.here._replace(status=jnp.where(too_hard, point.status, search.here.status)),
            trial=search._propose(),
            done=too_hard | finished,
            spent=self.spent + 1,
        )

    def _begin(self, point: Evaluated) -> Self:
        pull = self.feasible.sums(abs(point.gradient) / self.feasible.weights)
        lengths = 0.3 / jnp.maximum(pull, 1e-12 * pull.max() + 1e-100)
        lengths = jnp.where(self.lengths > 0, self.lengths, lengths)
        return replace(self, here=point, lengths=lengths, mark=point.value)

    def _search(self, point: Evaluated) -> Self:
        step, change = point.x - self.here.x, self.here.change_to(point)
        slope = jnp.sum(self.here.gradient * step)
        accepted = point.usable & (slope < 0) & (change <= _ARMIJO * slope)

        bend, free = point.gradient / self.feasible.weights - self.density, self._target()[1]
        moved, bent = (self.feasible.sums(self._along_caps(a, free) ** 2) for a in (step, bend))
        measured = jnp.where((moved > 0) & (bent > 0), jnp.sqrt(moved / bent), 4 * self.lengths)
        progress = self.mark - point.value > 1e-4 * self.tolerance * self.scale
        forward = replace(
            self,
            here=point,
            steps=jnp.vstack([self.steps[1:], step]),
            changes=jnp.vstack([self.changes[1:], bend]),
            lengths=jnp.minimum(
                jnp.clip(measured, self.lengths / 10, 10 * self.lengths), 1e9 / self.scale
            ),
            stride=jnp.minimum(4 * self.stride, 1),
            mark=jnp.where(progress, point.value, self.mark),
            idle=jnp.where(progress, 0, self.idle + 1),
        )

        # Back off to the minimum of a parabola. If that keeps failing, the memory is at fault.
        shrink = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - change))), 0.1, 0.5)
        stride = self.stride * jnp.where(point.usable, shrink, 0.25)
        forget = (stride < 1e-2) | (slope >= 0)
        back = replace(
            self,
            steps=jnp.where(forget, 0, self.steps),
            lengths=jnp.where(forget, self.lengths / 10, self.lengths),
            stride=jnp.where(forget, 1, stride),
            idle=self.idle + 1,
        )
        return prefer(accepted, forward, back)

    def _target(self) -> tuple[Vector, _Free]:
        """The projected gradient step; which variables it leaves free, and which caps bind."""
        lengths = self.feasible.spread(self.lengths)
        target, shift = self.feasible.project(self.here.x - lengths * self.density)
        return target, ((target > 0) & (target < 1), shift > 0)

    def _along_caps(self, vectors: Vectors, free: _Free) -> Vectors:
        """The part that moves only free variables, and keeps the sums of groups whose cap binds."""
        (mask, binding), feasible = free, self.feasible
        means = feasible.sums(vectors * mask) / jnp.maximum(feasible.sums(mask), 1e-300)
        return (vectors - feasible.spread(means * binding)) * mask

    def _propose(self) -> Vector:
        target, free = self._target()
        weights, lengths = self.feasible.weights, self.feasible.spread(self.lengths)
        # In these units the plain step is minus the gradient, as optax takes it to be.
        to_step, to_change = jnp.sqrt(weights / lengths), jnp.sqrt(weights * lengths)
        steps = self._along_caps(self.steps, free) * to_step
        changes = self._along_caps(self.changes, free) * to_change
        gradient = self._along_caps(self.density, free) * to_change
        correction = (gradient - _precondition(gradient, steps, changes)) / to_step
        direction = target - self.here.x + correction
        return self.feasible.project(self.here.x + self.stride * direction)[0]


def _precondition(
    gradient: Vector, steps: Float[Array, "pairs size"], changes: Float[Array, "pairs size"]
) -> Vector:
    """The L-BFGS inverse Hessian of these pairs, oldest first, applied to `gradient`.

    The pairs change with the free variables, so optax is handed its memory afresh. Its first
    update clears the last slot, which is left spare.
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
