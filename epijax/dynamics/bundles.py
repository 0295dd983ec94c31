"""Flows whose rates have one form, computed together as one array.

Written out one by one, thousands of flows make a program that takes minutes to compile. A bundle's
program has the size of a single flow, however many flows are in it.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from epijax.dynamics.arithmetic import evaluate_formula
from epijax.expressions.expression import Operation
from epijax.expressions.formula import JUMPING, Formula
from epijax.expressions.strata import Value
from epijax.model.flows import Transfer
from epijax.numerics.shapes import Quantity

MANY_FLOWS = 500
"""Up to this many, flows are written out one by one, which runs faster."""

_FEWEST_IN_BUNDLE = 16


def bundle(
    transfers: Sequence[Transfer], scope: Mapping[str, Value]
) -> tuple[list[list[Transfer]], list[Transfer]]:
    """Sort the transfers into bundles, and those that are left to be computed one by one.

    Those in a bundle differ only in their numbers, in names whose values have the same shape, and
    in the compartments that they change. A rate that can jump is left out, so that each of its
    switches is still found by itself.
    """
    forms: dict[Hashable, list[Transfer]] = defaultdict(list)
    for transfer in transfers:
        rate = tuple(_form(item, scope) for item in transfer.rate.program)
        forms[rate, tuple(effect for _, effect in transfer.effects)].append(transfer)
    bundles, left = [], []
    for alike in forms.values():
        if len(alike) >= _FEWEST_IN_BUNDLE and JUMPING.isdisjoint(alike[0].rate.functions):
            bundles.append(alike)
        else:
            left += alike
    return bundles, left


def changes(alike: Sequence[Transfer], scope: Mapping[str, Value]) -> list[tuple[str, Quantity]]:
    """The rates of change that one bundle gives compartments. One may be named twice."""
    rates = _rates(alike, scope)
    found: list[tuple[str, Quantity]] = []
    for ends in zip(*(transfer.effects for transfer in alike), strict=True):
        effect = Formula(("rate", *ends[0][1]))
        amounts = jax.vmap(lambda rate, effect=effect: evaluate_formula(effect, {"rate": rate}))(
            rates
        )
        names, places = np.unique([name for name, _ in ends], return_inverse=True)
        found += zip(names.tolist(), jax.ops.segment_sum(amounts, places, len(names)), strict=True)
    return found


def _form(item: float | str | Operation, scope: Mapping[str, Value]) -> Hashable:
    """What must be the same in a bundle: an operation, a name's shape, or being a number."""
    if isinstance(item, Operation):
        return item
    return jnp.shape(scope[item]) if isinstance(item, str) else None


def _rates(alike: Sequence[Transfer], scope: Mapping[str, Value]) -> Quantity:
    """The transfers' rates, along a new first axis."""
    program, stacks = [], {}
    dtype = jnp.result_type(scope[alike[0].effects[0][0]])  # That of the state.
    for column in zip(*(transfer.rate.program for transfer in alike), strict=True):
        if len(set(column)) == 1:
            program.append(column[0])
            continue
        program.append(key := f"column {len(program)}")
        distinct, places = np.unique(column, return_inverse=True)
        if isinstance(column[0], str):
            stacks[key] = jnp.stack([scope[name] for name in distinct.tolist()])[places]
        else:
            stacks[key] = jnp.asarray(np.array(column)[:, None], dtype)

    def rate(own: Mapping[str, Value]) -> Quantity:
        return jnp.atleast_1d(evaluate_formula(Formula(tuple(program)), {**scope, **own}))

    return jax.vmap(rate, axis_size=len(alike))(stacks)
