"""The loop that control and fit share: evaluate a block of trial points, then step each one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from epijax.numerics.shapes import Flag, Mask, Scalar, Vector
from epijax.status import Status

Points = Float[Array, "runs size"]


class Evaluated(NamedTuple):
    """An evaluation.

    Attributes:
        noise: How much of a change in `value` could be the solver's error.
        status: How the solve ended. Unless it is OK, the other fields mean nothing.
        extra: Whatever else the rule needs.
    """

    x: Float[Array, "*runs size"]
    value: Float[Array, "*runs"]
    gradient: Float[Array, "*runs size"]
    noise: Float[Array, "*runs"]
    status: Int[Array, "*runs"]
    extra: PyTree = None

    @property
    def usable(self) -> Flag:
        finite = jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()
        return finite & (self.status == int(Status.OK))

    def change_to(self, other: "Evaluated") -> Scalar:
        """The change in value, from the two gradients where noise would hide it."""
        change = other.value - self.value
        smooth = jnp.sum((self.gradient + other.gradient) * (other.x - self.x)) / 2
        return jnp.where(jnp.maximum(abs(change), abs(smooth)) <= self.noise, smooth, change)


class SearchState(Protocol):
    """One problem's progress, as a pytree whose methods are written for one problem."""

    @property
    def trial(self) -> Vector:
        """The point to evaluate next."""

    @property
    def done(self) -> Flag: ...

    def advance(self: "S", point: Evaluated) -> "S":
        """Take in the evaluation of `trial`."""


S = TypeVar("S", bound=SearchState)
Aside = TypeVar("Aside")


def unevaluated(x: Vector, extra: PyTree = None) -> Evaluated:
    """One problem's point that any evaluation improves on; `extra` has the right shapes."""
    return Evaluated(x, jnp.full((), jnp.inf, x.dtype), 0 * x, jnp.zeros(()), jnp.int32(0), extra)


def prefer(condition: Bool[Array, "*any"], chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def descend(
    evaluate: Callable[[Points, Mask], tuple[Evaluated, Aside]],
    searches: S,
    active: Mask,
    most: Scalar,
    stragglers: float = 0,
) -> tuple[S, Aside]:
    """Advance the `active` searches until each is done, or `most` evaluations have been made.

    `evaluate(x, active)` gives a point for each problem, along the first axis, and anything else
    that its solve found, of which the last is returned. It is called in one place, line searches
    included, so the solver is compiled once; with `most` at 1, that program only evaluates.

    The share of `stragglers` is not waited for, so that the caller can put them in a fuller block.
    """

    def step(carry: tuple[S, Aside, int]) -> tuple[S, Aside, int]:
        searches, _, count = carry
        going = active & ~searches.done
        points, aside = evaluate(searches.trial, going)
        advanced = jax.vmap(lambda search, point: search.advance(point))(searches, points)
        return jax.vmap(prefer)(going, advanced, searches), aside, count + 1

    def unfinished(carry: tuple[S, Aside, int]) -> Flag:
        # XLA makes one function of a loop unless it sorts. This loop is better left in parts,
        # which compile sooner and side by side.
        going = jnp.sort(active & ~carry[0].done, descending=True)
        return going[jnp.int32(stragglers * active.sum())] & (carry[2] < most)

    evaluate = jax.jit(evaluate)  # So that finding its shapes and calling it share one trace.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, searches.trial, active)[1])
    return lax.while_loop(unfinished, step, (searches, blank, 0))[:2]
