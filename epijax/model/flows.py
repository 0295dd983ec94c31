"""Models written as flows between compartments: `S -> I: beta*S*I/N`."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from epijax.deferred import Array, ArrayLike, jnp
from epijax.errors import InputError, suggest
from epijax.model.expression import Expression
from epijax.model.model import Names


@dataclass(frozen=True)
class Flow:
    """People moving from `source` to `target`. An empty end is the world outside."""

    source: str
    target: str
    rate: Expression

    @classmethod
    def parse(cls, text: str, compartments: Collection[str]) -> Self:
        head, colon, rate = text.partition(":")
        ends = [end.strip() for end in re.split("->|→", head)]
        if not colon or len(ends) != 2 or not any(ends):
            raise InputError(
                f"cannot read the flow {text[:120]!r}; write it like 'S -> I: beta*S*I', "
                "'-> S: births' or 'S ->: mu*S'"
            )
        for end in filter(None, ends):
            if end not in compartments:
                hint = suggest(end, compartments)
                raise InputError(f"{end!r} is not a compartment under [initial]. {hint}")
        if ends[0] == ends[1]:
            raise InputError(f"the flow leads from {ends[0]} to itself, which changes nothing")
        return cls(ends[0], ends[1], Expression.parse(rate))


@dataclass(frozen=True)
class FlowField:
    """The field that gives the net effect of some flows on each compartment."""

    flows: Sequence[Flow]
    compartments: Sequence[str]
    parameters: Collection[str]

    def __call__(self, t: Array, y: Names, p: Names) -> Mapping[str, ArrayLike]:
        scope = {"t": t}
        scope |= {name: p[name] for name in self.parameters}
        scope |= {name: y[name] for name in self.compartments}
        terms: dict[str, list[Array]] = {name: [] for name in self.compartments}
        for flow in self.flows:
            rate = flow.rate.evaluate(scope, jnp)
            if flow.target:
                terms[flow.target].append(rate)
            if flow.source:
                terms[flow.source].append(-rate)
        return {name: sum(rest[1:], rest[0]) if rest else 0.0 for name, rest in terms.items()}
