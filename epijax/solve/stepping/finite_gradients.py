"""The wrapper that keeps steps that overflow out of reverse-mode gradients.

A *wrapper* is a diffrax solver that adds one thing to the solver within it. Several runs are solved
side by side, on the last axis of every array, and each is treated alone.
"""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.shapes import Mask, PerRun, Scalar, State, Time
from epijax.solve.stepping.stepper import Jumped, LocalError, Step
from epijax.solve.stepping.wrapper import Wrapper


class FiniteGradients(Wrapper):
    """Passes no gradient back through a run's step unless that step was finite.

    A step that is not finite is rejected, or its run has been dropped, so its cotangent is zero;
    but zero times an infinite intermediate is NaN. Whether the step was finite is known only at its
    end and needed at its start, so the backward pass carries it there as the cotangent of a
    *token*: a dummy array of zeros, one for each run, which goes from `_enter` before the step to
    `_leave` after it.
    """

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: PyTree,
        made_jump: Jumped,
    ) -> Step[LocalError, PyTree]:
        """Take the inner solver's step, with no change to any value."""

        def is_per_run(leaf: PyTree) -> bool:
            return eqx.is_inexact_array(leaf) and leaf.shape[-1:] == y0.shape[-1:]

        inputs, rest = eqx.partition((y0, args, solver_state), is_per_run)
        inputs, token = _enter(inputs, jnp.zeros_like(y0[0]))
        y, block, state = eqx.combine(inputs, rest)
        y1, error, dense, state, result = self.solver.step(
            terms, t0, t1, y, block, state, made_jump
        )
        finite = jnp.isfinite(y1 if error is None else y1 + error).all(axis=0)
        return _leave(y1, token, finite), error, dense, state, result


@jax.custom_vjp
def _enter(inputs: PyTree, token: PerRun) -> tuple[PyTree, PerRun]:
    """Return the arguments. In the backward pass, zero the cotangents of the flagged runs.

    A run is flagged if its token has a cotangent of 1.
    """
    return inputs, token


@jax.custom_vjp
def _leave(y1: State, token: PerRun, finite: Mask) -> State:
    """Return `y1`. In the backward pass, flag each non-finite run by a token cotangent of 1."""
    return y1


def _enter_backward(_: None, cotangents: tuple[PyTree, PerRun]) -> tuple[PyTree, None]:
    inputs, not_finite = cotangents
    return jax.tree.map(lambda leaf: jnp.where(not_finite > 0, 0, leaf), inputs), None


def _leave_backward(finite: Mask, cotangent: State) -> tuple[State, PerRun, None]:
    return cotangent, (~finite).astype(cotangent.dtype), None


_enter.defvjp(lambda inputs, token: ((inputs, token), None), _enter_backward)
_leave.defvjp(lambda y1, token, finite: (y1, finite), _leave_backward)
