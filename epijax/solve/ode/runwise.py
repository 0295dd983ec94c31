"""Adapts any of diffrax's own solvers to a *block*: several runs that share each step.

A block's arrays have the runs on their last axis.
"""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Shaped

from epijax.dynamics.block import Block
from epijax.numerics.shapes import Count, Scalar, Share, State, Time
from epijax.solve.stepping.interpolation import Interpolation
from epijax.solve.stepping.stepper import SUCCESSFUL, DenseInfo, Jumped, Step
from epijax.solve.stepping.wrapper import Wrapper


class _Interpolation(Interpolation):
    """The dense output of a block, which evaluates diffrax's own interpolation run by run.

    Attributes:
        info: The arguments of `inner`, with the runs on axis 0.
        inner: The wrapped solver's `interpolation_cls`.
    """

    info: DenseInfo
    inner: Callable[..., diffrax.AbstractLocalInterpolation]

    def at_share(self, x: Share) -> State:
        def one_run(info: DenseInfo, t0: Scalar, t: Time) -> Float[Array, " rows"]:
            return self.inner(t0=t0, t1=self.t1, **info).evaluate(t)[:, 0]

        times = (self.t0, self.t0 + x * (self.t1 - self.t0))
        time_axes = [0 if t.ndim else None for t in times]
        return jax.vmap(one_run, (0, *time_axes), -1)(self.info, *times)


class Runwise(Wrapper):
    """Applies a diffrax solver to each run separately, by `vmap`.

    An implicit solver given the whole block would factor one matrix for all runs, and fail them
    together. Here each run has its own matrix, and a failed Newton iteration is that run's error
    alone.
    """

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:
        return lambda t0, t1, info: _Interpolation(t0, t1, info, self.solver.interpolation_cls)

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Time, y0: State, args: Block) -> PyTree:
        def one_run(t0: Scalar, y: State, run: Block) -> PyTree:
            return self.solver.init(terms, t0, t1, y, run)

        return _runs_last(_over_runs(one_run, t0, y0, args))

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: PyTree,
        made_jump: Jumped,
    ) -> Step[State, PyTree]:
        """Take one step in each run. A run whose step fails has an infinite error."""

        def one_run(t0: Scalar, y: State, run: Block, state: PyTree) -> PyTree:
            error: PyTree
            y, error, info, state, result = self.solver.step(
                terms, t0, t1, y, run, state, made_jump
            )
            error = jnp.where(diffrax.is_okay(result), error, jnp.inf)
            return y[:, 0], error[:, 0], info, state

        states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), solver_state)
        y1, error, info, states = _over_runs(one_run, t0, y0, args, states)
        return y1.T, error.T, {"info": info}, _runs_last(states), SUCCESSFUL


def _runs_last(tree: PyTree) -> PyTree:
    """Move the runs from the first axis of each leaf to the last."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def _over_runs(
    function: Callable[..., PyTree], t: Time, y: State, block: Block, *more: PyTree
) -> PyTree:
    """Map `function(t, y, block, *more)` over the runs, each as a block of one run.

    `more` and the result have the runs on axis 0. The block's schedules (parameters that change at
    given times) must be narrowed to one step, as by `Block.during`, so that every leaf of the block
    ends in an axis of runs.
    """

    def one_run(index: Count, *rest: PyTree) -> PyTree:
        def this_run(leaf: Shaped[Array, "*any #runs"]) -> Shaped[Array, "*any #runs"]:
            """Return this run's slice of a leaf, or the whole leaf if all the runs share it."""
            return leaf[..., index, None] if leaf.shape[-1] > 1 else leaf

        return function(t[index] if t.ndim else t, *jax.tree.map(this_run, (y, block)), *rest)

    return jax.vmap(one_run)(jnp.arange(block.width), *more)
