"""The loop of every minimisation, for control and for fits: evaluate trial points, then step.

A *search* is the state of one minimisation from one start, such as `ProjectedLbfgs`, `Marquardt` or
`OptaxSearch`. A search never calls the objective. It names a trial point and is handed the
evaluation. So the ODE *solves* for many searches' trial points can be made in one batch, in which
each search is one *run*. Points are in the unit box: each coordinate is scaled to [0, 1] between
its bounds.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from epijax.numerics.shapes import Flag, Mask, Scalar, Vector
from epijax.status import Status

Points = Float[Array, "runs size"]
"""One point of the unit box for each search."""


class Evaluated(NamedTuple):
    """The objective at a point. The methods are for one point, without the axis of runs.

    Attributes:
        x: The point.
        value: The objective at `x`.
        gradient: The objective's gradient at `x`.
        noise: How much of a change in `value` could be the solver's error.
        status: How the solve ended. Unless it is OK, the other fields mean nothing.
        extra: Whatever else the search needs, such as a fit's `Curvature`.
    """

    x: Float[Array, "*runs size"]
    value: Float[Array, "*runs"]
    gradient: Float[Array, "*runs size"]
    noise: Float[Array, "*runs"]
    status: Int[Array, "*runs"]
    extra: PyTree = None

    @property
    def usable(self) -> Flag:
        """Whether the solve succeeded, and gave a finite value and gradient."""
        finite = jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()
        return finite & (self.status == int(Status.OK))

    @property
    def needs_other_solver(self) -> Flag:
        """Whether the solve failed in a way that a solver for stiff equations might not."""
        return (self.status == int(Status.STIFF)) | (self.status == int(Status.MAX_STEPS))

    def change_to(self, other: "Evaluated") -> Scalar:
        """Return the change in value from this point to `other`.

        Near a minimum the difference of the values is lost in the solver's error. There the change
        is the mean of the two gradients times the step, which is exact for a quadratic.
        """
        change = other.value - self.value
        smooth = jnp.sum((self.gradient + other.gradient) * (other.x - self.x)) / 2
        return jnp.where(jnp.maximum(abs(change), abs(smooth)) <= self.noise, smooth, change)


class SearchState(Protocol):
    """What `descend` needs of a search: a pytree whose methods are written for one problem."""

    @property
    def trial(self) -> Vector:
        """The point to evaluate next."""

    @property
    def done(self) -> Flag:
        """Whether the search has ended, converged or not."""

    def advance(self, point: Evaluated) -> Self:
        """Return the search after the evaluation of `trial`, with a new trial point."""


AnySearch = TypeVar("AnySearch", bound=SearchState)
Auxiliary = TypeVar("Auxiliary")


def unevaluated(x: Vector, extra: PyTree = None) -> Evaluated:
    """Return a placeholder at `x` with an infinite value and the status NOT_RUN.

    `extra` must have the shapes that real evaluations will have.
    """
    return Evaluated(x, jnp.full((), jnp.inf, x.dtype), 0 * x, jnp.zeros(()), jnp.int32(0), extra)


def tree_where(condition: Bool[Array, "*any"], chosen: PyTree, other: PyTree) -> PyTree:
    """Return `chosen` where `condition` holds and `other` elsewhere: `jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def descend(
    evaluate: Callable[[Points, Mask], tuple[Evaluated, Auxiliary]],
    searches: AnySearch,
    active: Mask,
    max_evaluations: Scalar,
    stragglers: float = 0,
) -> tuple[AnySearch, Auxiliary]:
    """Advance the `active` searches until each is done, or the evaluations are used up.

    `evaluate` is called in one place, line searches included, so the solver is compiled once. With
    `max_evaluations` at 1, the same program only evaluates the starts.

    Args:
        evaluate: Takes the trial points and a mask of those that are wanted. Returns their
            evaluations, and any other results of the solve.
        searches: One for each run, stacked along the first axis.
        stragglers: The loop ends once no more than this fraction of the active searches is
            unfinished, so that the caller can resume those in a fuller batch.

    Returns:
        The searches as they ended, and the other results of the last call of `evaluate`.
    """

    def step(carry: tuple[AnySearch, Auxiliary, int]) -> tuple[AnySearch, Auxiliary, int]:
        """Evaluate the trial points, and advance the searches that are still going."""
        searches, _, count = carry
        going = active & ~searches.done
        points, auxiliary = evaluate(searches.trial, going)
        advanced = jax.vmap(lambda search, point: search.advance(point))(searches, points)
        return jax.vmap(tree_where)(going, advanced, searches), auxiliary, count + 1

    def unfinished(carry: tuple[AnySearch, Auxiliary, int]) -> Flag:
        """Return whether evaluations are left, and more searches are going than `stragglers`."""
        searches, _, count = carry
        # After the sort, going[k] says that more than k searches are going. A sum would do, but
        # would let XLA make one function of this loop, whose parts compile sooner separately.
        going = jnp.sort(active & ~searches.done, descending=True)
        return going[jnp.int32(stragglers * active.sum())] & (count < max_evaluations)

    evaluate = jax.jit(evaluate)  # So that finding its shapes and calling it share one trace.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, searches.trial, active)[1])
    return lax.while_loop(unfinished, step, (searches, blank, 0))[:2]
