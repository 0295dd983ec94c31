"""Any of diffrax's own solvers, on a block."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Shaped

from epijax.dynamics.block import Block
from epijax.numerics.shapes import Count, Scalar, Share, State, Time
from epijax.solve.stepping.interpolation import Interpolation
from epijax.solve.stepping.stepper import SUCCESSFUL, Dense, Error, Jumped, Step
from epijax.solve.stepping.wrapper import Wrapper


class _Interpolation(Interpolation):
    info: Dense
    inner: Callable[..., diffrax.AbstractLocalInterpolation]

    def at(self, x: Share) -> State:
        def one(info: Dense, t0: Scalar, t: Time) -> Float[Array, " rows"]:
            return self.inner(t0=t0, t1=self.t1, **info).evaluate(t)[:, 0]

        times = (self.t0, self.t0 + x * (self.t1 - self.t0))
        return jax.vmap(one, (0, *(0 if t.ndim else None for t in times)), -1)(self.info, *times)


class Runwise(Wrapper):
    """Maps a solver's step over the runs.

    An implicit solver given the whole block would factor one matrix for all runs, and fail them
    together. Here each run has its own, and a failed Newton iteration is that run's error alone.
    """

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:
        return lambda t0, t1, info: _Interpolation(t0, t1, info, self.solver.interpolation_cls)

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> PyTree:
        def one(t0: Scalar, y: State, run: Block) -> PyTree:
            return self.solver.init(terms, t0, t1, y, run)

        return _runs_last(_over_runs(one, t0, y0, args))

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: PyTree,
        made_jump: Jumped,
    ) -> Step[PyTree]:
        def one(t0: Scalar, y: State, run: Block, state: PyTree) -> PyTree:
            error: Error
            y, error, info, state, result = self.solver.step(
                terms, t0, t1, y, run, state, made_jump
            )
            error = jnp.where(diffrax.is_okay(result), error, jnp.inf)
            return y[:, 0], error[:, 0], info, state

        states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), solver_state)
        y1, error, info, states = _over_runs(one, t0, y0, args, states)
        return y1.T, error.T, {"info": info}, _runs_last(states), SUCCESSFUL


def _runs_last(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def _over_runs(
    function: Callable[..., PyTree], t: Time, y: State, block: Block, *more: PyTree
) -> PyTree:
    """Call it on blocks of one run each. The block's schedules must be single pieces."""

    def one(index: Count, *own: PyTree) -> PyTree:
        def run(leaf: Shaped[Array, "*any #runs"]) -> Shaped[Array, "*any #runs"]:
            return leaf[..., index, None] if leaf.shape[-1] > 1 else leaf

        return function(t[index] if t.ndim else t, *jax.tree.map(run, (y, block)), *own)

    return jax.vmap(one)(jnp.arange(block.width), *more)
