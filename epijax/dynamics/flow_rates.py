"""The rates of change of a model written as flows."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import jax.numpy as jnp

from epijax.dynamics import bundles
from epijax.dynamics.arithmetic import evaluate_formula
from epijax.expressions.expression import Operation
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Value
from epijax.model.flows import Transfer
from epijax.numerics.shapes import Quantity


class Transfers:
    """What `Traced` is for a Python field.

    Neighbours whose rates have one form, as the stages of a chain do, are computed as one array.
    In a model of very many flows, so are any flows of one form.
    """

    def __init__(self, transfers: Sequence[Transfer], compartments: Sequence[str] = ()) -> None:
        self._transfers = transfers
        self.names = [name for rate, _ in transfers for name in rate.names]
        self.outputs = [name for _, effects in transfers for name, _ in effects]
        self.digest = self.identity = self.text = repr(
            [(rate.program, ends) for rate, ends in transfers]
        )
        self._many = len(transfers) > bundles.MANY_FLOWS
        self._chains = [] if self._many else _chains(transfers, compartments)

    def __call__(self, scope: Mapping[str, Value]) -> dict[str, Quantity]:
        totals: dict[str, Quantity] = {}
        for chain in self._chains:
            totals |= _along(chain, scope)
        chained = set(totals)
        bundled, single = (
            bundles.bundle(self._transfers, scope) if self._many else ([], self._transfers)
        )
        for alike in bundled:
            for name, change in bundles.changes(alike, scope):
                totals[name] = totals[name] + change if name in totals else change
        for rate, effects in single:
            if not (left := [pair for pair in effects if pair[0] not in chained]):
                continue
            amount = {"rate": evaluate_formula(rate, scope)}
            for name, effect in left:
                change = evaluate_formula(Formula(("rate", *effect)), amount)
                totals[name] = totals[name] + change if name in totals else change
        return totals


def _chains(transfers: Sequence[Transfer], compartments: Sequence[str]) -> list[dict[str, Formula]]:
    """Stretches of compartments whose rates are the same, but for reading one row further on."""
    totals: dict[str, tuple] = {}
    for rate, effects in transfers:
        for name, effect in effects:
            added = (Operation("add", 2),) * (name in totals)
            totals[name] = (*totals.get(name, ()), *rate.program, *effect, *added)
    stratified = {name for rate, effects in transfers for name, _ in effects if rate.axes}
    following = dict(pairwise(compartments))
    chains: list[dict[str, Formula]] = []
    for pair in following.items():
        old, new = (totals.get(name, ()) for name in pair)
        alike = len(old) == len(new) and all(
            b in (a, following.get(a)) and not (isinstance(a, Operation) and a.fixed)
            for a, b in zip(old, new, strict=True)
        )
        if alike and old != new and stratified.isdisjoint(pair):
            if not (chains and pair[0] in chains[-1]):
                chains.append({pair[0]: Formula(old)})
            chains[-1][pair[1]] = Formula(new)
    return chains


def _along(chain: Mapping[str, Formula], scope: Mapping[str, Value]) -> dict[str, Quantity]:
    """XLA sees that these stacks, and the rows taken from the result, are slices of the state."""
    columns = list(zip(*(total.program for total in chain.values()), strict=True))
    stacks = {" ".join(c): jnp.stack([scope[n] for n in c]) for c in columns if len(set(c)) > 1}
    program = tuple(" ".join(c) if len(set(c)) > 1 else c[0] for c in columns)
    return dict(zip(chain, evaluate_formula(Formula(program), {**scope, **stacks}), strict=True))
