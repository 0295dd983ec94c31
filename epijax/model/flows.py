"""Models written as flows between compartments: `S -> I: beta*S*I/N`.

A flow has a name, a source, a target and a rate. It passes through two forms:

1. A `Flow` is what was written, parsed. Its source and target are `End`s.
2. A `Transfer` is a flow with its strata matched. Its source and target are `MatchedEnd`s, which
   say how to sum or pad an array of the rate's shape to get the compartment's shape.

`dynamics/flow_rates.py` then computes the transfers' rates, and from those the net change. A
*stratum* is a way to divide the population, such as age; a *label* is one of its groups; and a
value's *axes* are the strata that it has. An `Expression` is parsed arithmetic, and a `Formula` is
an expression whose strata are matched. A *spec* is the user's TOML file.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from epijax.errors import InputError, suggest
from epijax.expressions.expression import QUOTED, Expression
from epijax.expressions.formula import Formula, doubled_strata, stratum_of
from epijax.expressions.strata import Axes, Strata, describe_axes

_END = rf"((?:{QUOTED}|[^:'\"])*?)"  # A colon or an arrow within a quoted label does not count.
# Splits "S -> I: beta*S*I" into the source, the target and the rate.
_FLOW = re.compile(rf"{_END}(?:->|→){_END}:(.*)", re.DOTALL)


class LabelPosition(NamedTuple):
    """Where one label lies in an array: at `index` along `axis`, whose length is `size`."""

    axis: int
    index: int  # type: ignore[assignment]
    size: int


@dataclass(frozen=True)
class MatchedEnd:
    """The source or the target of a `Transfer`.

    Attributes:
        summed: The positions of the rate's axes that the compartment lacks, as when deaths by age
            go into one total.
        picked: The labels to which the flow is confined, such as '0-19' in `S['0-19']`. The rate
            lacks their axes, and `laid_over` inserts those axes in this order.
    """

    compartment: str
    summed: tuple[int, ...] = ()
    picked: tuple[LabelPosition, ...] = ()

    def laid_over(self, amount: Formula) -> Formula:
        """Convert an amount from the rate's strata to the compartment's strata.

        The `summed` axes are added up, and the labels that are not `picked` get 0.
        """
        if self.summed:
            amount = amount.then("sum", self.summed)
        for position in self.picked:
            amount = amount.then("place", *position)
        return amount

    def entries(self, whole: np.ndarray) -> np.ndarray:
        """Return the entry of `whole` that each entry of the rate acts on.

        `whole` has the compartment's shape, such as an array of its positions in the state. For the
        end `S['0-19']` the result is `whole` at that label. It broadcasts against the rate's
        strata.
        """
        for position in reversed(self.picked):
            whole = np.take(whole, position.index, position.axis)
        return np.expand_dims(whole, self.summed)


@dataclass(frozen=True)
class Transfer:
    """A flow with its strata matched: `rate` people leave `source` and enter `target`.

    Attributes:
        name: The flow's name. It is ignored in comparisons, and does not affect what is compiled.
        rate: People per unit of time; or in an event, the number of people moved at once.
        source: None if the people come from outside the model, as births do.
        target: None if the people leave the model.
        is_move: Whether it stands for a `Move` between the labels of one compartment. That
            compartment is then the target, and the rate is the net change of each label.
    """

    name: str = field(compare=False)
    rate: Formula
    source: MatchedEnd | None
    target: MatchedEnd | None
    is_move: bool = False

    @property
    def changed(self) -> list[str]:
        """The compartments that it changes: the target, then the source."""
        return [end.compartment for end in (self.target, self.source) if end]

    def without_source(self) -> Self:
        """Return a copy that adds to its target, but takes nothing from its source."""
        return replace(self, source=None)

    def sparing(self, compartments: Collection[str]) -> Self:
        """Return a copy that leaves these compartments unchanged."""
        source, target = (
            end if end and end.compartment not in compartments else None
            for end in (self.source, self.target)
        )
        return replace(self, source=source, target=target)


class End(NamedTuple):
    """The source or the target of a `Flow`: a compartment, or some labels of it.

    Attributes:
        name: The compartment's name, or "" for the world outside the model.
        picks: The (stratum, label) pairs in its brackets: ("age", "0-19") for `S[age, '0-19']`, and
            ("", "0-19") for `S['0-19']`.
    """

    name: str = ""
    picks: tuple[tuple[str, str], ...] = ()

    @classmethod
    def parse(cls, text: str, compartments: Collection[str]) -> Self:
        """Return the end for a text such as `S`, `S['0-19']` or nothing, or raise `InputError`."""
        name, bracket, _ = (part.strip() for part in text.partition("["))
        if (name or bracket) and name not in compartments:
            hint = suggest(name, compartments)
            raise InputError(f"{name!r} is not a compartment under [initial]. {hint}")
        if not bracket:
            return cls(name)
        expression = Expression.parse(text)
        if expression.functions != {"pick"}:
            raise InputError(f"cannot read {text!r} as a compartment, or as one like S['0-19']")
        no_picks: tuple[tuple[str, str], ...] = ()
        picks = expression.fold(lambda _: no_picks, lambda pick, inner: inner[0] + pick.fixed)
        return cls(name, picks)

    def __str__(self) -> str:
        labels = ", ".join(repr(label) for _, label in self.picks)
        return f"{self.name}[{labels}]" if labels else self.name

    def match(self, strata: Strata, known: Mapping[str, Axes]) -> tuple[Axes, MatchedEnd | None]:
        """Return the strata that are left once the labels are picked, and the matched end.

        The world outside has no strata, and its matched end is None.

        Args:
            known: The axes of each compartment.
        """
        if not self.name:
            return (), None
        axes, picked = known[self.name], []
        for named_stratum, label in self.picks:
            stratum = stratum_of(strata, axes, named_stratum, label)
            axis, labels = axes.index(stratum), strata.labels[stratum]
            picked.append(LabelPosition(axis, labels.index(label), len(labels)))
            axes = axes[:axis] + axes[axis + 1 :]
        return axes, MatchedEnd(self.name, picked=tuple(reversed(picked)))


@dataclass(frozen=True)
class Flow:
    """People moving from `source` to `target`, at `rate` people per unit of time.

    Attributes:
        name: Such as "infection" or "S -> I". It is ignored in comparisons.
    """

    name: str = field(compare=False)
    source: End
    target: End
    rate: Expression

    @classmethod
    def parse(cls, text: str, compartments: Collection[str], name: str | None = None) -> Self:
        """Return the flow for a text such as `S -> I: beta*S*I`, or raise `InputError`.

        Args:
            name: By default the flow is named after its ends: "S -> I", "-> S" or "I ->".
        """
        match = _FLOW.fullmatch(text)
        if not match or not (match[1] + match[2]).strip() or "->" in re.sub(QUOTED, "", match[2]):
            raise InputError(
                f"cannot read the flow {text[:120]!r}; write it like 'S -> I: beta*S*I', "
                "'-> S: births' or 'S ->: mu*S'"
            )
        source, target = (End.parse(match[i].strip(), compartments) for i in (1, 2))
        if source == target:
            raise InputError(f"the flow leads from {source.name} to itself, which changes nothing")
        name = name or f"{source} -> {target}".strip()
        return cls(name, source, target, Expression.parse(match[3]))

    def transfer(self, strata: Strata, known: Mapping[str, Axes]) -> Transfer:
        """Match the flow's strata, or raise `InputError` where they do not fit together.

        The rate must have exactly the source's strata. The target may lack some of those strata,
        and then gets the sum over them. With no source, the rate must have at least the target's
        strata.

        Args:
            known: The axes of the compartments, and of the other names that have any.
        """
        source_axes, source = self.source.match(strata, known)
        target_axes, target = self.target.match(strata, known)
        axes = source_axes if source else target_axes
        rate = Formula.from_expression(self.rate, strata, known, each=axes)
        if not source and set(target_axes) <= set(rate.axes) and not doubled_strata(rate.axes):
            axes = rate.axes
        owner = self.source if source else self.target
        rate = rate.requiring_axes(axes, strata, owner.name + ("[...]" if owner.picks else ""))
        if lacking := [name for name in target_axes if name not in axes]:
            raise InputError(
                f"the flow is {describe_axes(axes)}, so it is not known which {lacking[0]} of "
                f"{self.target.name} it enters; pick a label, as in "
                f"{self.target.name}[{strata.labels[lacking[0]][0]!r}], or write one flow out and "
                "another in"
            )
        if target:
            summed = tuple(axis for axis, name in enumerate(axes) if name not in target_axes)
            target = replace(target, summed=summed)
        return Transfer(self.name, rate, source, target)


@dataclass(frozen=True)
class Move:
    """People changing their label of the stratum `along`, as in ageing or travel.

    Attributes:
        rate: The rate per person. A matrix gives the rate out of each row's label into each
            column's. Anything else gives the rate from each label to the next.
        compartments: The compartments whose people move. None means all that have the stratum.
    """

    along: str
    rate: Expression
    compartments: Sequence[str] | None

    def transfers(
        self, name: str, compartments: Sequence[str], strata: Strata, known: Mapping[str, Axes]
    ) -> tuple[Formula, list[Transfer]]:
        """Return a formula for the rates per person, and a transfer for each compartment.

        The transfers read that formula's value by name, so it is computed once for all of them.

        Args:
            name: The name under which the caller must define the formula.
            compartments: All the model's compartments.
            known: The axes of the compartments, and of the other names that have any.
        """
        along, rate = (
            strata.axes_for([self.along])[0],
            Formula.from_expression(self.rate, strata, known),
        )
        matrix_strata = doubled_strata(rate.axes)
        if matrix_strata not in ([], [along]):
            raise InputError(
                f"the rate is a matrix by {matrix_strata[0]}, but people move along {along}"
            )
        movable = [compartment for compartment in compartments if along in known[compartment]]
        chosen = movable if self.compartments is None else dict.fromkeys(self.compartments)
        transfers = []
        for moving in chosen:
            if moving not in movable:
                raise InputError(
                    f"{moving!r} is no compartment by {along}. {suggest(moving, movable)}"
                )
            if not set(rate.axes) <= set(known[moving]):
                raise InputError(
                    f"the rate is {describe_axes(rate.axes)}, but {moving} is "
                    f"{describe_axes(known[moving])}; leave it out of `compartments`"
                )
            product = Expression.call("matmul" if matrix_strata else "multiply", name, moving)
            change = Formula.from_expression(product, strata, {**known, name: rate.axes})
            if not matrix_strata:
                change = change.then("advance", change.axes.index(along))
            change, target = replace(change, text=self.rate.text), MatchedEnd(moving)
            transfers.append(Transfer(f"{moving} along {along}", change, None, target, True))
        per_head = rate.then("generator", rate.axes.index(along)) if matrix_strata else rate
        return per_head, transfers


@dataclass(frozen=True)
class Flows:
    """A model's equations written as flows, in place of a Python function.

    A `Model` takes one as its `field` (all the derivatives), and one as its `new_infections`.

    Attributes:
        flows: Each flow by its *place*, which error messages cite: its location in the spec, such
            as `model.flows[2]`, or else the flow's name.
        moves: Each move by its place.
    """

    flows: Mapping[str, Flow]
    moves: Mapping[str, Move]

    @classmethod
    def parse(cls, texts: Mapping[str, str], compartments: Collection[str]) -> Self:
        """Return the flows for a table of their texts by name."""
        return cls({name: Flow.parse(text, compartments, name) for name, text in texts.items()}, {})

    def only(self, *places: str) -> Self:
        """Return the flows at these places alone, such as those that are new infections."""
        return replace(self, flows={place: self.flows[place] for place in places}, moves={})

    @property
    def names(self) -> set[str]:
        """The names that the rates read."""
        parts: list[Flow | Move] = [*self.flows.values(), *self.moves.values()]
        return {name for part in parts for name in part.rate.names}
