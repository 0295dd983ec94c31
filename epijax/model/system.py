"""A model with its strata and definitions: all of a problem but its numbers."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Self

from epijax.errors import InputError, about
from epijax.expressions.formula import Formula
from epijax.expressions.strata import MAX_STATE, Axes, Strata
from epijax.model.flows import Flows, Transfer
from epijax.model.model import Model

MAX_DENSE = 2_000
"""The most rows of a state whose Jacobian is formed: for implicit solvers and for analysis."""


def in_order(needs: Mapping[str, Iterable[str]]) -> list[str]:
    """The names, each after those that it needs."""
    try:
        return [name for name in TopologicalSorter(needs).static_order() if name in needs]
    except CycleError as error:
        raise InputError(f"{' -> '.join(error.args[1])}: these are defined by each other") from None


def reached(names: Iterable[str], needs: Mapping[str, Iterable[str]]) -> set[str]:
    """The names and all that they need, however indirectly."""
    found = set(names)
    pending = list(found)
    while pending:
        new = set(needs.get(pending.pop(), ())) - found
        found |= new
        pending += new
    return found


def check_state(strata: Strata, compartments: Collection[Axes]) -> None:
    if (size := sum(map(strata.size, compartments))) > MAX_STATE:
        raise InputError(
            f"strata: one run would have {size:,} values; the limit is {MAX_STATE:,}. Use fewer "
            "labels, or give some compartments fewer strata with `by`."
        )


@dataclass(frozen=True, eq=False)
class System:
    """The state of a run is the compartments' values, one after another, in rows.

    Attributes:
        axes: Those of every compartment, parameter, constant, derived quantity and definition.
        definitions: They take the place of any parameter of the same name.
        flows: With `infections`, the transfers of a model written as flows.
        followed: The definitions that are parameters to the user: a schedule that reads changing
            names or on which a scenario acts, or a parameter that follows a changing R0.
    """

    model: Model
    strata: Strata
    axes: Mapping[str, Axes]
    definitions: Mapping[str, Formula] = field(default_factory=dict)
    flows: tuple[Transfer, ...] = ()
    infections: tuple[Transfer, ...] = ()
    followed: frozenset[str] = frozenset()

    @classmethod
    def alone(cls, model: Model) -> Self:
        """A Python model as it stands."""
        names = [*model.initial, *model.declared, *model.derived]
        return cls(model, model.labelled, {name: model.axes(name) for name in names})

    @classmethod
    def of(
        cls,
        model: Model,
        strata: Strata,
        axes: Mapping[str, Axes],
        definitions: Mapping[str, Formula],
    ) -> Self:
        if not isinstance(model.field, Flows):
            return cls(model, strata, axes, definitions)
        definitions, flows, moves = dict(definitions), {}, []
        for place, flow in model.field.flows.items():
            with about(place):
                flows[place] = flow.transfer(strata, axes)
        for place, move in model.field.moves.items():
            with about(place):
                definitions[place], own = move.transfers(place, model.compartments, strata, axes)
                moves += own
        new = model.new_infections.flows if isinstance(model.new_infections, Flows) else ()
        axes = {**axes, **{name: formula.axes for name, formula in definitions.items()}}
        return cls(
            model,
            strata,
            axes,
            definitions,
            (*flows.values(), *moves),
            (*map(flows.get, new),),  # type: ignore[arg-type]
        )

    def shape(self, name: str) -> tuple[int, ...]:
        return self.strata.shape(self.axes.get(name, ()))

    @cached_property
    def rows(self) -> dict[str, slice]:
        rows, start = {}, 0
        for name in self.model.compartments:
            rows[name] = slice(start, start := start + self.strata.size(self.axes[name]))
        return rows

    @property
    def size(self) -> int:
        return self.rows[self.model.compartments[-1]].stop

    def rows_of(self, compartments: Collection[str]) -> list[int]:
        chosen = [rows for name, rows in self.rows.items() if name in compartments]
        return [row for rows in chosen for row in range(rows.start, rows.stop)]
