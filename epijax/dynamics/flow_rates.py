"""The time derivatives of a model written as flows: the rates first, and the net change second.

`rates_of` computes how many people each flow carries, and `net_change` takes any such amounts from
the flows' sources and gives them to their targets. `FlowField` joins the two for the solvers, with
two shortcuts for models of many flows.

A `Transfer` is one flow, such as `S -> I: beta*S*I`. A *scope* maps each name to its value: an
array with an axis for each stratum, and a last axis along which runs (solves with different values)
lie side by side.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import jax.numpy as jnp

from epijax.dynamics import bundles
from epijax.dynamics.arithmetic import evaluate_formula
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Value
from epijax.model.flows import MatchedEnd, Transfer

Chain = dict[str, Formula]
"""Consecutive compartments, each with the formula for its derivative. Each formula is the previous
one with some compartments replaced by their successors, as in
`{"E2": k*E1 - k*E2, "E3": k*E2 - k*E3}`."""


def rates_of(flows: Sequence[Transfer], scope: Mapping[str, Value]) -> list[Value]:
    """Return the rate of each flow, in people per unit of time."""
    return [evaluate_formula(flow.rate, scope) for flow in flows]


def net_change(
    flows: Sequence[Transfer], amounts: Sequence[Value], start: Mapping[str, Value] | None = None
) -> dict[str, Value]:
    """Return each compartment's inflow minus its outflow, when each flow carries its amount.

    Args:
        amounts: One for each flow, with the strata of its rate. They may be the rates themselves,
            or numbers of people.
        start: Net changes by compartment, to which the flows' changes are added. The result lacks
            any compartment that is neither in `start` nor changed by a flow.
    """

    def laid_over(end: MatchedEnd, amount: Value) -> Value:
        """Return the amount summed or padded to the strata of the end's compartment."""
        return evaluate_formula(end.laid_over(Formula.named("amount")), {"amount": amount})

    totals = dict(start or {})
    for flow, amount in zip(flows, amounts, strict=True):
        if flow.target:
            name, inflow = flow.target.compartment, laid_over(flow.target, amount)
            totals[name] = totals[name] + inflow if name in totals else inflow
        if flow.source:
            name, outflow = flow.source.compartment, laid_over(flow.source, amount)
            totals[name] = totals[name] - outflow if name in totals else -outflow
    return totals


class FlowField:
    """Some flows as a function from a scope to the net change of each compartment.

    Its counterpart for a model written in Python is `TracedField`, which has the same attributes.
    Its result is `net_change(flows, rates_of(flows, scope))`, but two kinds of flows are computed
    as arrays:

    - a chain of stages such as E1 -> E2 -> E3, which then runs faster;
    - in a model of very many flows, any whose rates have one form (see `bundles`).

    Args:
        compartments: The model's compartments in order, among which to look for chains.

    Attributes:
        names: The names that the rates read.
        outputs: The compartments that the flows change.
        functions: The functions that the rates apply.
        digest: Text that identifies what is computed, for use as a cache key.
        identity: The same text. Only a `TracedField` needs the two to differ.
    """

    def __init__(self, flows: Sequence[Transfer], compartments: Sequence[str] = ()) -> None:
        self.names = [name for flow in flows for name in flow.rate.names]
        self.outputs = [name for flow in flows for name in flow.changed]
        self.functions = {function for flow in flows for function in flow.rate.functions}
        self.digest = self.identity = repr(
            [(flow.rate.spelt_out(), flow.source, flow.target) for flow in flows]
        )
        self._is_bundled = len(flows) > bundles.MANY_FLOWS
        self._chains = [] if self._is_bundled else _find_chains(flows, compartments)
        chained = {name for chain in self._chains for name in chain}
        outside_chains = (flow.sparing(chained) for flow in flows)
        self._flows = [flow for flow in outside_chains if flow.changed]

    def __call__(self, scope: Mapping[str, Value]) -> dict[str, Value]:
        flows = self._flows
        totals: dict[str, Value] = {}
        for chain in self._chains:
            totals |= _evaluate_chain(chain, scope)
        if self._is_bundled:
            bundled, flows = bundles.sort_into_bundles(flows, scope)
            totals = bundles.net_change_of_bundles(bundled, scope)
        return net_change(flows, rates_of(flows, scope), totals)


def _derivative_formulas(flows: Sequence[Transfer]) -> dict[str, Formula]:
    """Return the formula for each compartment's net change, summed as `net_change` sums it."""
    totals: dict[str, Formula] = {}
    for flow in flows:
        if flow.target:
            name, inflow = flow.target.compartment, flow.target.laid_over(flow.rate)
            totals[name] = totals[name] + inflow if name in totals else inflow
        if flow.source:
            name, outflow = flow.source.compartment, flow.source.laid_over(flow.rate)
            totals[name] = totals[name] - outflow if name in totals else outflow.then("negative")
    return totals


def _find_chains(flows: Sequence[Transfer], compartments: Sequence[str]) -> list[Chain]:
    """Return the chains among the compartments that have no strata."""
    if not compartments:
        return []
    derivatives, following = _derivative_formulas(flows), dict(pairwise(compartments))

    def is_shifted(formula: Formula, shifted: Formula) -> bool:
        """Return whether `shifted` is `formula`, with some compartments one place further on."""
        if formula == shifted or formula.form() != shifted.form() or not _is_elementwise(formula):
            return False
        pairs = zip(formula.leaves, shifted.leaves, strict=True)
        return all(new == old or new == following.get(str(old)) for old, new in pairs)

    stratified = {name for flow in flows if flow.rate.axes for name in flow.changed}
    eligible = derivatives.keys() - stratified
    chains: list[Chain] = []
    for name, next_name in following.items():
        if {name, next_name} <= eligible and is_shifted(derivatives[name], derivatives[next_name]):
            if not (chains and name in chains[-1]):
                chains.append({name: derivatives[name]})
            chains[-1][next_name] = derivatives[next_name]
    return chains


def _is_elementwise(formula: Formula) -> bool:
    """Return whether no operation has a fixed argument, which might be the position of an axis."""
    return formula.fold(lambda _: True, lambda step, operands: not step.fixed and all(operands))


def _evaluate_chain(chain: Chain, scope: Mapping[str, Value]) -> dict[str, Value]:
    """Return a chain's derivatives, from one formula on stacks of the compartments.

    XLA sees that the stacks, and the rows taken from the result, are slices of the state.
    """
    formulas, leaves, stacks = list(chain.values()), [], {}
    for across_chain in zip(*(formula.leaves for formula in formulas), strict=True):
        if len(set(across_chain)) == 1:
            leaves.append(across_chain[0])
        else:
            leaves.append(key := " ".join(across_chain))
            stacks[key] = jnp.stack([scope[name] for name in across_chain])
    stacked = evaluate_formula(formulas[0].with_leaves(leaves), {**scope, **stacks})
    return dict(zip(chain, stacked, strict=True))
