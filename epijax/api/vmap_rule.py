"""A custom `jax.vmap` rule for `epijax.simulate`, so that mapped runs are integrated together.

A *run* is one set of parameter values. A *block* is several runs side by side, on the last axis of
every array, which share their time steps. By default `vmap` would give each run its own steps, and
put the runs on axis 0, which is slower. The rule here merges the mapped axis into the last instead.

JAX cannot transpose a custom batching rule, so the derivatives are custom too. There are three
*passes* over a block: the integration alone, its JVP and its VJP. The rule is applied to each pass.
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
"""`solve(mode, shared, values, active)` integrates a block, and returns results and status codes.

`mode` is "forward" or "reverse", for how it will be differentiated. `shared` is what all runs have
in common, such as the times. `values` has each run's parameters and initial values, by name, with
the runs on the last axis. `active` has a flag for each run: whether to integrate it.
"""

_PassResult = tuple[tuple[Results, Codes], PyTree]
_Pass = Callable[[PyTree, Values, PyTree, Mask], _PassResult]
"""`pass(shared, values, seeds, active)` returns a solve's results and statuses, and derivatives.

The *seeds* are tangents of the values to carry forward, cotangents of the results to carry back,
or None for a plain solve.
"""


@dataclass(frozen=True)
class BlockPolicy:
    """How the runs of a `vmap` are put into blocks.

    Attributes:
        widest: The most runs in a block.
        retried_alone: The status codes after which a run is solved again by itself. These are
            failures that another run in the block may have caused, as by using up the shared steps.
    """

    widest: int
    retried_alone: tuple[RunCode, ...]


def solve_one_run(
    solve: Solve, mode: Differentiation, blocking: BlockPolicy, shared: PyTree, values: Values
) -> tuple[Results, Codes]:
    """Call `solve` on a block of one run, with the custom rules for `vmap` and for derivatives.

    The result is differentiable in the given `mode`. Under `vmap`, derivatives with respect to
    `values` are computed in blocks too. Derivatives with respect to `shared` are computed run by
    run.
    """

    def single_run(inputs: tuple[PyTree, Values]) -> tuple[Results, Codes]:
        """Call `solve` on one run, without any custom rule."""
        return solve(mode, *inputs, jnp.ones(1, bool))

    def plain_pass(shared: PyTree, values: Values, _: None, active: Mask) -> _PassResult:
        """Solve without derivatives, in the mode that stores nothing for a reverse pass."""
        return solve("forward", shared, values, active), None

    def forward_pass(shared: PyTree, values: Values, tangents: Values, active: Mask) -> _PassResult:
        """Solve, and carry the tangents of the values forward to those of the results."""
        results, result_tangents, status = jax.jvp(
            lambda values: solve(mode, shared, values, active), (values,), (tangents,), has_aux=True
        )
        return (results, status), result_tangents

    def reverse_pass(
        shared: PyTree, values: Values, cotangents: Results, active: Mask
    ) -> _PassResult:
        """Solve, and carry the cotangents of the results back to gradients in the values."""
        results, back, status = jax.vjp(
            lambda values: solve(mode, shared, values, active), values, has_aux=True
        )
        # The NaN of a failed run must not reach the others in its block.
        solved = status == OK
        (gradients,) = back({name: jnp.where(solved, c, 0) for name, c in cotangents.items()})
        gradients = {key: jnp.where(solved, g, jnp.nan) for key, g in gradients.items()}
        return (results, status), gradients

    def pull_back_everything(inputs: tuple[PyTree, Values], cotangents: Results) -> PyTree:
        """Return one run's gradients with respect to both `shared` and `values`."""
        return eqx.filter_vjp(single_run, inputs, has_aux=True)[1](cotangents)[0]

    with_rule = {
        step: _with_vmap_rule(jax.jit(step), blocking)
        for step in (plain_pass, forward_pass, reverse_pass)
    }

    def primal(inputs: tuple[PyTree, Values]) -> tuple[Results, Codes]:
        """Return the results and the status, by the plain pass."""
        return with_rule[plain_pass](*inputs, None)[0]

    def forward(primals: PyTree, tangents: PyTree) -> PyTree:
        """Return the results and their tangents: the rule for forward mode."""
        ((shared, values),), ((shared_tangents, value_tangents),) = primals, tangents
        if jax.tree.leaves(shared_tangents):
            return eqx.filter_jvp(single_run, primals, tangents)
        outcome, result_tangents = with_rule[forward_pass](
            shared, values, _with_zeros(value_tangents, values)
        )
        return outcome, (result_tangents, None)

    def primal_and_residuals(_: PyTree, inputs: PyTree) -> tuple[tuple[Results, Codes], Results]:
        """Return the primal outputs, and the results again for `backward` to take shapes from."""
        results, status = primal(inputs)
        return (results, status), results

    def backward(results: Results, cotangents: PyTree, perturbed: PyTree, inputs: PyTree) -> PyTree:
        """Return the gradients in the inputs: the rule for reverse mode."""
        seeds = _with_zeros(cotangents[0], results)
        if any(jax.tree.leaves(perturbed[0])):
            # Under JAX's own `vmap`, the reverse pass gives NaN for a run with fewer steps.
            return sequential_vmap(pull_back_everything)(inputs, seeds)
        _, gradients = with_rule[reverse_pass](inputs[0], inputs[1], seeds)
        return jax.tree.map(lambda _: None, inputs[0]), gradients

    if not values:
        return single_run((shared, values))
    function: Any
    if mode == "forward":
        function = eqx.filter_custom_jvp(primal)
        function.def_jvp(forward)
    else:
        function = eqx.filter_custom_vjp(primal)
        function.def_fwd(primal_and_residuals)
        function.def_bwd(backward)
    return function((shared, values))


def _with_zeros(derivatives: Values, like: Values) -> Values:
    """Return the tangents or cotangents, with zeros for any that equinox gives as None."""
    return {key: jnp.zeros_like(like[key]) if v is None else v for key, v in derivatives.items()}


def _with_vmap_rule(
    solve_pass: _Pass, blocking: BlockPolicy
) -> Callable[[PyTree, Values, PyTree], _PassResult]:
    """Wrap a pass so that it takes any number of runs, and `vmap` adds to its axis of runs."""

    def without_rule(shared: PyTree, values: Values, seeds: PyTree) -> _PassResult:
        """Apply the pass to all the runs along the last axis of `values`."""
        return _in_blocks(solve_pass, blocking, shared, values, seeds)

    def rule(
        size: int, mapped: list[PyTree], shared: PyTree, values: Values, seeds: PyTree
    ) -> tuple[_PassResult, PyTree]:
        """Apply the pass over a mapped axis of this `size`; also say which results are mapped.

        `mapped` flags the leaves of `shared`, `values` and `seeds` that have that axis. If `shared`
        is mapped, as when the runs have different times, the runs are solved one after another.
        """
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
        shared_is_mapped, values_are_mapped, seeds_are_mapped = (
            any(jax.tree.leaves(flags)) for flags in mapped
        )
        if shared_is_mapped:
            found = jax.vmap(sequential_vmap(without_rule), axes)(shared, values, seeds)
        elif values_are_mapped:
            runs = jax.tree.map(partial(_merge_into_runs, size), (values, seeds), tuple(mapped[1:]))
            found = jax.tree.map(partial(_split_from_runs, size), call(shared, *runs))
        else:  # As for a Jacobian: one solve serves all the directions.
            wide = solve_pass
            if seeds_are_mapped:
                wide = jax.vmap(solve_pass, (None, None, axes[2], None), (None, 0))
            found = _with_vmap_rule(wide, blocking)(shared, values, seeds)
        results_are_mapped = shared_is_mapped or values_are_mapped
        flags = (results_are_mapped, results_are_mapped or seeds_are_mapped)
        return found, tuple(map(_flag_every_leaf, flags, found))

    batched = custom_vmap(without_rule)
    batched.def_vmap(rule)
    # Second derivatives are left to JAX's own `vmap`.
    call = eqx.filter_custom_jvp(batched)
    call.def_jvp(partial(eqx.filter_jvp, without_rule))
    return call


def _flag_every_leaf(flag: bool, tree: PyTree) -> PyTree:
    """Return a tree of the same structure that has `flag` at every leaf."""
    return jax.tree.map(lambda _: flag, tree)


def _merge_into_runs(
    size: int, array: Shaped[Array, "*any"], mapped: bool
) -> Shaped[Array, "*any runs"]:
    """Merge axis 0 into the last axis: (size, ..., runs) becomes (..., size * runs).

    An array that is not `mapped` lacks that axis 0, and is first repeated `size` times.
    """
    whole = array if mapped else jnp.broadcast_to(array, (size, *array.shape))
    return lax.collapse(jnp.moveaxis(whole, 0, -2), -2)


def _split_from_runs(size: int, array: Shaped[Array, "*any runs"]) -> Shaped[Array, "*any"]:
    """Undo `_merge_into_runs`: (..., size * runs) becomes (size, ..., runs)."""
    return jnp.moveaxis(array.reshape(*array.shape[:-1], size, -1), -2, 0)


def _in_blocks(
    solve_pass: _Pass, blocking: BlockPolicy, shared: PyTree, values: Values, seeds: PyTree
) -> _PassResult:
    """Cut the runs into blocks of equal width, apply the pass to each in turn, and join them."""
    runs = jax.tree.leaves(values)[0].shape[-1]
    count, width = widths.even_blocks(runs, blocking.widest)

    def cut(array: Shaped[Array, "*any runs"]) -> Shaped[Array, "blocks *any width"]:
        """Return the array by blocks, with the last run repeated to fill the last block."""
        return _split_from_runs(count, array[..., np.minimum(np.arange(count * width), runs - 1)])

    def block(inputs: tuple[Values, PyTree]) -> _PassResult:
        """Return the pass on one block."""
        return _together_then_alone(
            partial(solve_pass, shared, *inputs), width, blocking.retried_alone
        )

    if count == 1:
        return block((values, seeds))
    found = lax.map(block, jax.tree.map(cut, (values, seeds)))
    return jax.tree.map(lambda array: _merge_into_runs(count, array, True)[..., :runs], found)


def _together_then_alone(
    masked_pass: Callable[[Mask], _PassResult], width: int, retried_alone: tuple[RunCode, ...]
) -> _PassResult:
    """Apply a pass to a whole block, then again to each run whose status is in `retried_alone`.

    The first try and the retries are iterations of one loop, so the solver is compiled only once.

    Args:
        masked_pass: Applies the pass to the runs that a mask selects.
        width: The number of runs in the block.
    """
    everyone = jnp.ones(width, bool)
    if width == 1:
        return masked_pass(everyone)

    def attempt(carry: tuple[_PassResult, Mask, Mask]) -> tuple[_PassResult, Mask, Mask]:
        """Solve the `active` runs, and make the first of those still `waiting` active next."""
        found, waiting, active = carry
        found = select_runs(active, masked_pass(active), found)
        held_up = jnp.isin(found[0][1], np.array(retried_alone, int))
        waiting = jnp.where(active.all(), held_up, waiting & ~active)
        return found, waiting, waiting & (jnp.cumsum(waiting) == 1)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(masked_pass, everyone))
    return lax.while_loop(lambda carry: carry[2].any(), attempt, (blank, everyone, everyone))[0]
