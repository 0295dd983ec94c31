"""Flows whose rates have one form, computed together as one array.

Written out one by one, thousands of flows make a program that takes minutes to compile. A *bundle*
is a list of flows that differ only in their numbers, in names whose values have the same shape, and
in the compartments that they change. For example, `I1 -> R1: 0.1*I1` and `I2 -> R2: 0.2*I2` have
one *form*. A bundle's program has the size of a single flow, however many flows are in it.
`flow_rates.FlowField` uses bundles for a model of more than `MANY_FLOWS` flows.

A *scope* maps each name to its value, of shape (*strata, runs). A `Transfer` is a flow, and its
source and target are `MatchedEnd`s. The *leaves* of a rate's formula are its numbers and names.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.dynamics.arithmetic import evaluate_formula
from epijax.dynamics.traits import traits_of
from epijax.expressions.formula import Formula
from epijax.expressions.postfix import Leaf
from epijax.expressions.strata import Value
from epijax.model.flows import MatchedEnd, Transfer

MANY_FLOWS = 500
"""Up to this many, flows are written out one by one, which runs faster."""

_FEWEST_IN_BUNDLE = 16  # Flows. Where fewer share a form, they are computed one by one.

Bundle = list[Transfer]
Rates = Float[Array, "flows *_strata_and_runs"]


def sort_into_bundles(
    flows: Sequence[Transfer], scope: Mapping[str, Value]
) -> tuple[list[Bundle], list[Transfer]]:
    """Return the bundles among the flows, and the flows that are left to be computed one by one.

    A rate that can jump, such as `beta*(t > 10)`, is never bundled, so that the solver can still
    locate each jump separately.
    """

    def shape(leaf: Leaf) -> Hashable:
        return jnp.shape(scope[leaf]) if isinstance(leaf, str) else None

    def layout(end: MatchedEnd | None) -> Hashable:
        """Return how an end sums or indexes its strata. The ends in a bundle must agree in that."""
        return end and (end.summed, end.picked)

    by_form: dict[Hashable, Bundle] = defaultdict(list)
    for flow in flows:
        by_form[flow.rate.form(shape), layout(flow.source), layout(flow.target)].append(flow)
    bundles, left = [], []
    for alike in by_form.values():
        if len(alike) >= _FEWEST_IN_BUNDLE and not traits_of([alike[0].rate]).may_jump:
            bundles.append(alike)
        else:
            left += alike
    return bundles, left


def net_change_of_bundles(
    bundles: Sequence[Bundle], scope: Mapping[str, Value]
) -> dict[str, Value]:
    """Return each compartment's inflow minus its outflow, through the flows of these bundles."""
    totals: dict[str, Value] = {}
    for bundle in bundles:
        rates = _stacked_rates(bundle, scope)
        if targets := [flow.target for flow in bundle if flow.target]:
            for name, inflow in _sum_by_compartment(targets, rates).items():
                totals[name] = totals[name] + inflow if name in totals else inflow
        if sources := [flow.source for flow in bundle if flow.source]:
            for name, change in _sum_by_compartment(sources, -rates).items():
                totals[name] = totals[name] + change if name in totals else change
    return totals


def _stacked_rates(bundle: Bundle, scope: Mapping[str, Value]) -> Rates:
    """Return the rates of a bundle's flows, along a new first axis."""
    state_dtype = jnp.result_type(scope[bundle[0].changed[0]])
    leaves: list[Leaf] = []
    stacks = {}  # For each leaf in which the flows differ, its value in each flow.
    for across_flows in zip(*(flow.rate.leaves for flow in bundle), strict=True):
        if len(set(across_flows)) == 1:
            leaves.append(across_flows[0])
            continue
        leaves.append(key := f"leaf {len(leaves)}")
        if isinstance(across_flows[0], str):
            names, positions = np.unique(across_flows, return_inverse=True)
            stacks[key] = jnp.stack([scope[name] for name in names.tolist()])[positions]
        else:
            stacks[key] = jnp.asarray(np.array(across_flows)[:, None], state_dtype)
    formula = bundle[0].rate.with_leaves(leaves)

    def rate(of_one_flow: Mapping[str, Value]) -> Value:
        return jnp.atleast_1d(evaluate_formula(formula, {**scope, **of_one_flow}))

    return jax.vmap(rate, axis_size=len(bundle))(stacks)


def _sum_by_compartment(ends: Sequence[MatchedEnd], amounts: Rates) -> dict[str, Value]:
    """Return each compartment's total, where `amounts[i]` goes to `ends[i]`."""
    laid_over = ends[0].laid_over(Formula.named("amount"))
    amounts = jax.vmap(lambda amount: evaluate_formula(laid_over, {"amount": amount}))(amounts)
    names, positions = np.unique([end.compartment for end in ends], return_inverse=True)
    totals = jax.ops.segment_sum(amounts, positions, len(names))
    return dict(zip(names.tolist(), totals, strict=True))
