"""Models written as flows between compartments: `S -> I: beta*S*I/N`."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from epijax.errors import InputError, suggest
from epijax.expressions.expression import QUOTED, Expression, Operation
from epijax.expressions.formula import Formula, doubled, stratum_of
from epijax.expressions.strata import Axes, Strata, in_words

_END = rf"((?:{QUOTED}|[^:'\"])*?)"
_FLOW = re.compile(rf"{_END}(?:->|→){_END}:(.*)", re.DOTALL)


class End(NamedTuple):
    """A compartment, or some labels of it. With no name, the world outside."""

    name: str = ""
    picks: tuple[tuple[str, str], ...] = ()

    @classmethod
    def parse(cls, text: str, compartments: Collection[str]) -> Self:
        name, bracket, _ = (part.strip() for part in text.partition("["))
        if (name or bracket) and name not in compartments:
            hint = suggest(name, compartments)
            raise InputError(f"{name!r} is not a compartment under [initial]. {hint}")
        picks = Expression.parse(text).program[1:] if bracket else ()
        operations = [op for op in picks if isinstance(op, Operation) and op.function == "pick"]
        if len(operations) < len(picks):
            raise InputError(f"cannot read {text!r} as a compartment, or as one like S['0-19']")
        return cls(name, tuple(pick for operation in operations for pick in operation.fixed))

    def within(self, axes: Axes, strata: Strata) -> tuple[Axes, tuple[Operation, ...]]:
        """The strata that are left, and what puts a value with those back among all `axes`."""
        back: tuple[Operation, ...] = ()
        for given, label in self.picks:
            stratum = stratum_of(strata, axes, given, label)
            axis, labels = axes.index(stratum), strata.labels[stratum]
            back = (Operation("place", 1, (axis, labels.index(label), len(labels))), *back)
            axes = axes[:axis] + axes[axis + 1 :]
        return axes, back


class Transfer(NamedTuple):
    """A rate, and for each compartment that it changes, a program from the rate to the change."""

    rate: Formula
    effects: tuple[tuple[str, tuple[Operation, ...]], ...]

    def without_source(self) -> "Transfer":
        """Return a copy that adds to its target, but takes nothing from its source."""
        loss = Operation("negative", 1)
        return Transfer(self.rate, tuple(pair for pair in self.effects if loss not in pair[1]))


@dataclass(frozen=True)
class Flow:
    """People moving from `source` to `target`."""

    source: End
    target: End
    rate: Expression

    @classmethod
    def parse(cls, text: str, compartments: Collection[str]) -> Self:
        match = _FLOW.fullmatch(text)
        if not match or not (match[1] + match[2]).strip() or "->" in re.sub(QUOTED, "", match[2]):
            raise InputError(
                f"cannot read the flow {text[:120]!r}; write it like 'S -> I: beta*S*I', "
                "'-> S: births' or 'S ->: mu*S'"
            )
        source, target = (End.parse(match[i].strip(), compartments) for i in (1, 2))
        if source == target:
            raise InputError(f"the flow leads from {source.name} to itself, which changes nothing")
        return cls(source, target, Expression.parse(match[3]))

    def transfer(self, strata: Strata, known: Mapping[str, Axes]) -> Transfer:
        (out, back_out), (into, back_in) = (
            end.within(known[end.name], strata) if end.name else ((), ())
            for end in (self.source, self.target)
        )
        rate = Formula.of(self.rate, strata, known, out if self.source.name else into)
        if not self.source.name:
            out = rate.axes if set(into) <= set(rate.axes) and not doubled(rate.axes) else into
        owner = self.source if self.source.name else self.target
        rate = rate.exactly(out, strata, owner.name + "[...]" * bool(owner.picks))
        if lacking := [name for name in into if name not in out]:
            raise InputError(
                f"the flow is {in_words(out)}, so it is not known which {lacking[0]} of "
                f"{self.target.name} it enters; pick a label, as in "
                f"{self.target.name}[{strata.labels[lacking[0]][0]!r}], or write one flow out and "
                "another in"
            )
        over = tuple(i for i, name in enumerate(out) if name not in into)
        effects = {
            self.target: (*[Operation("sum", 1, (over,))] * bool(over), *back_in),
            self.source: (Operation("negative", 1), *back_out),
        }
        return Transfer(rate, tuple((end.name, ops) for end, ops in effects.items() if end.name))


@dataclass(frozen=True)
class Move:
    """People changing their label of the stratum `along`, at a rate per head."""

    along: str
    rate: Expression
    compartments: Sequence[str] | None

    def transfers(
        self, name: str, compartments: Sequence[str], strata: Strata, known: Mapping[str, Axes]
    ) -> tuple[Formula, list[Transfer]]:
        """A definition, to be called `name`, and the transfers that read it."""
        along, rate = strata.ordered([self.along])[0], Formula.of(self.rate, strata, known)
        if (twice := doubled(rate.axes)) not in ([], [along]):
            raise InputError(f"the rate is a matrix by {twice[0]}, but people move along {along}")
        having = [own for own in compartments if along in known[own]]
        chosen = having if self.compartments is None else dict.fromkeys(self.compartments)
        transfers = []
        for own in chosen:
            if own not in having:
                raise InputError(f"{own!r} is no compartment by {along}. {suggest(own, having)}")
            if not set(rate.axes) <= set(known[own]):
                raise InputError(
                    f"the rate is {in_words(rate.axes)}, but {own} is {in_words(known[own])}; "
                    "leave it out of `compartments`"
                )
            product = Expression.call("matmul" if twice else "multiply", name, own)
            change = Formula.of(product, strata, {**known, name: rate.axes})
            change = change if twice else change.then("advance", change.axes.index(along))
            transfers.append(Transfer(replace(change, text=self.rate.text), ((own, ()),)))
        return rate.then("generator", rate.axes.index(along)) if twice else rate, transfers


@dataclass(frozen=True)
class Flows:
    """What stands in for a model's `field`, or its `new_infections`, when it is written as flows.

    Attributes:
        flows: By the key of the spec that each stands under, as are the `moves`.
    """

    flows: Mapping[str, Flow]
    moves: Mapping[str, Move]

    @property
    def names(self) -> set[str]:
        parts: list[Flow | Move] = [*self.flows.values(), *self.moves.values()]
        return {name for part in parts for name in part.rate.names}
