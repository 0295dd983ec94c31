"""The rule by which `jax.vmap` over one run reaches the block solver.

Left to itself, `vmap` would give each run its own steps, and lay the runs along the slowest axis.
JAX cannot transpose a custom batching rule, so derivatives are defined outside it: they are solves
of their own, to which the same rule applies.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, PyTree, Shaped

from epijax.compile import widths
from epijax.dynamics.request import Differentiation
from epijax.model.instance import Values
from epijax.numerics.linalg import select_runs
from epijax.numerics.shapes import Codes, Mask, Results
from epijax.solve.stepping.wrapper import OK
from epijax.status import RunCode

Solve = Callable[[Differentiation, PyTree, Values, Mask], tuple[Results, Codes]]
"""Takes what all runs share, and the values of a block, with the runs last."""

_Passed = tuple[tuple[Results, Codes], PyTree]
_Pass = Callable[[PyTree, Values, PyTree, Mask], _Passed]
"""A solve that also carries tangents forward, or cotangents back."""


@dataclass(frozen=True)
class Blocking:
    """How runs are put together.

    Attributes:
        alone: The statuses for which a run may have only its block to blame.
    """

    widest: int
    alone: tuple[RunCode, ...]


def solve_one_run(
    solve: Solve, mode: Differentiation, blocks: Blocking, shared: PyTree, values: Values
) -> tuple[Results, Codes]:
    """`solve` for a block of one run. Slopes in what is `shared` are taken run by run."""

    def single(inputs: tuple[PyTree, Values]) -> tuple[Results, Codes]:
        return solve(mode, *inputs, jnp.ones(1, bool))

    def plain(shared: PyTree, values: Values, _: None, active: Mask) -> _Passed:
        return solve("forward", shared, values, active), None

    def push(shared: PyTree, values: Values, tangents: Values, active: Mask) -> _Passed:
        results, slopes, status = jax.jvp(
            lambda values: solve(mode, shared, values, active), (values,), (tangents,), has_aux=True
        )
        return (results, status), slopes

    def pull(shared: PyTree, values: Values, cotangents: Results, active: Mask) -> _Passed:
        results, back, status = jax.vjp(
            lambda values: solve(mode, shared, values, active), values, has_aux=True
        )
        # The NaN of a failed run must not reach the others.
        (slopes,) = back({k: jnp.where(status == OK, v, 0) for k, v in cotangents.items()})
        return (results, status), {
            k: jnp.where(status == OK, v, jnp.nan) for k, v in slopes.items()
        }

    def pull_all(inputs: tuple[PyTree, Values], cotangents: Results) -> PyTree:
        return eqx.filter_vjp(single, inputs, has_aux=True)[1](cotangents)[0]

    merged = {step: _merging(jax.jit(step), blocks) for step in (plain, push, pull)}

    def primal(inputs: tuple[PyTree, Values]) -> tuple[Results, Codes]:
        return merged[plain](*inputs, None)[0]

    def forward(primals: PyTree, tangents: PyTree) -> PyTree:
        ((shared, values),), ((of_shared, of_values),) = primals, tangents
        if jax.tree.leaves(of_shared):
            return eqx.filter_jvp(single, primals, tangents)
        outcome, slopes = merged[push](shared, values, _filled(of_values, values))
        return outcome, (slopes, None)

    def backward(results: Results, cotangents: PyTree, perturbed: PyTree, inputs: PyTree) -> PyTree:
        seeds = _filled(cotangents[0], results)
        if any(jax.tree.leaves(perturbed[0])):
            # Side by side, the way back makes NaN of a run that has fewer steps.
            return sequential_vmap(pull_all)(inputs, seeds)
        _, slopes = merged[pull](inputs[0], inputs[1], seeds)
        return jax.tree.map(lambda _: None, inputs[0]), slopes

    if not values:
        return single((shared, values))
    function: Any
    if mode == "forward":
        function = eqx.filter_custom_jvp(primal)
        function.def_jvp(forward)
    else:
        function = eqx.filter_custom_vjp(primal)
        function.def_fwd(lambda _, inputs: (outcome := primal(inputs), outcome[0]))
        function.def_bwd(backward)
    return function((shared, values))


def _filled(slopes: Values, like: Values) -> Values:
    return {key: jnp.zeros_like(like[key]) if v is None else v for key, v in slopes.items()}


def _merging(step: _Pass, blocks: Blocking) -> Callable[[PyTree, Values, PyTree], _Passed]:
    """The pass on any number of runs, to which `vmap` adds its own."""

    def unmerged(shared: PyTree, values: Values, seeds: PyTree) -> _Passed:
        return _in_blocks(step, blocks, shared, values, seeds)

    def rule(
        size: int, mapped: list[PyTree], shared: PyTree, values: Values, seeds: PyTree
    ) -> tuple[_Passed, PyTree]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
        own_times, own_values, own_seeds = (any(jax.tree.leaves(flags)) for flags in mapped)
        if own_times:
            found = jax.vmap(sequential_vmap(unmerged), axes)(shared, values, seeds)
        elif own_values:
            runs = jax.tree.map(partial(_join, size), (values, seeds), tuple(mapped[1:]))
            found = jax.tree.map(partial(_split, size), call(shared, *runs))
        else:  # As for a Jacobian: one solve serves all the directions.
            wide = jax.vmap(step, (None, None, axes[2], None), (None, 0)) if own_seeds else step
            found = _merging(wide, blocks)(shared, values, seeds)
        flags = (own_times or own_values, own_times or own_values or own_seeds)
        return found, tuple(map(_everywhere, flags, found))

    merging = custom_vmap(unmerged)
    merging.def_vmap(rule)
    # Second derivatives are left to JAX's own `vmap`.
    call = eqx.filter_custom_jvp(merging)
    call.def_jvp(partial(eqx.filter_jvp, unmerged))
    return call


def _everywhere(flag: bool, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: flag, tree)


def _join(size: int, array: Shaped[Array, "*any"], mapped: bool) -> Shaped[Array, "*any runs"]:
    whole = array if mapped else jnp.broadcast_to(array, (size, *array.shape))
    return lax.collapse(jnp.moveaxis(whole, 0, -2), -2)


def _split(size: int, array: Shaped[Array, "*any runs"]) -> Shaped[Array, "*any"]:
    return jnp.moveaxis(array.reshape(*array.shape[:-1], size, -1), -2, 0)


def _in_blocks(
    step: _Pass, blocks: Blocking, shared: PyTree, values: Values, seeds: PyTree
) -> _Passed:
    runs = jax.tree.leaves(values)[0].shape[-1]
    count, width = widths.even_blocks(runs, blocks.widest)

    def cut(array: Shaped[Array, "*any runs"]) -> Shaped[Array, "blocks *any width"]:
        return _split(count, array[..., np.minimum(np.arange(count * width), runs - 1)])

    def block(inputs: tuple[Values, PyTree]) -> _Passed:
        return _without_blame(partial(step, shared, *inputs), width, blocks.alone)

    if count == 1:
        return block((values, seeds))
    found = lax.map(block, jax.tree.map(cut, (values, seeds)))
    return jax.tree.map(lambda array: _join(count, array, True)[..., :runs], found)


def _without_blame(
    step: Callable[[Mask], _Passed], width: int, alone: tuple[RunCode, ...]
) -> _Passed:
    """All the runs together, then one by one those that others may have held up."""
    everyone = jnp.ones(width, bool)
    if width == 1:
        return step(everyone)

    def attempt(carry: tuple[_Passed, Mask, Mask]) -> tuple[_Passed, Mask, Mask]:
        found, waiting, active = carry
        found = select_runs(active, step(active), found)
        blamed = jnp.isin(found[0][1], np.array(alone, int))
        waiting = jnp.where(active.all(), blamed, waiting & ~active)
        return found, waiting, waiting & (jnp.cumsum(waiting) == 1)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, everyone))
    return lax.while_loop(lambda carry: carry[2].any(), attempt, (blank, everyone, everyone))[0]
