"""The `System`: a model with the strata and definitions that a spec gives it, but no values.

A model passes through these forms on its way to a solver:

1. `Model`: compartments, parameters, and a Python function or flows.
2. `System`: the model with strata and definitions. It fixes the layout of the state.
3. `ModelInstance`: the system with values, schedules and events.
4. `Problem` (in `dynamics`): the same as a pytree, whose numbers can be traced.
5. `Block` (in `dynamics`): the arrays of some runs, which are solved together.

A *spec* is the user's TOML file. A *run* is one solve with one set of values. A *definition* is a
named formula that is computed as the run goes on, such as `N = S + I + R`. A *derived quantity* is
a formula of the parameters that the model itself declares. A value's *axes* are the *strata*, such
as age, that it has, and a stratum's groups are its *labels*. A `Transfer` is a flow such as
`S -> I: beta*S*I` with its strata matched. A *move* is a flow between labels, such as ageing.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Self

from epijax.errors import InputError, about
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.expressions.strata import MAX_STATE, Axes, Strata
from epijax.model.flows import Flows, Transfer
from epijax.model.model import Model

MAX_DENSE = 2_000
"""The most rows of a state whose Jacobian is formed: for implicit solvers and for analysis."""


def dependency_order(needs: Mapping[str, Iterable[str]]) -> list[str]:
    """Return the keys of `needs` in dependency order. Raise `InputError` on a cycle.

    Args:
        needs: For each name that is computed, the names that it reads.
    """
    try:
        return [name for name in TopologicalSorter(needs).static_order() if name in needs]
    except CycleError as error:
        raise InputError(f"{' -> '.join(error.args[1])}: these are defined by each other") from None


def with_dependencies(names: Iterable[str], needs: Mapping[str, Iterable[str]]) -> set[str]:
    """Return the names and all that they need, however indirectly.

    Args:
        needs: For each name that is computed, the names that it reads.
    """
    found = set(names)
    pending = list(found)
    while pending:
        new = set(needs.get(pending.pop(), ())) - found
        found |= new
        pending += new
    return found


def check_state_size(strata: Strata, compartments: Collection[Axes]) -> None:
    """Raise `InputError` if compartments with these axes have more than `MAX_STATE` values."""
    if (size := sum(map(strata.size, compartments))) > MAX_STATE:
        raise InputError(
            f"strata: one run would have {size:,} values; the limit is {MAX_STATE:,}. Use fewer "
            "labels, or give some compartments fewer strata with `by`."
        )


@dataclass(frozen=True, eq=False)
class System:
    """A model with its strata and definitions.

    The state of a run is one vector with the compartments' values one after another, each flattened
    over its strata. An entry of it is called a *row*, since runs lie side by side as columns.

    Attributes:
        axes: The strata of every compartment, parameter, constant, derived quantity and definition.
        definitions: Each definition by name. It replaces any parameter or derived quantity of the
            same name.
        flows: All the flows, and then the moves. It is empty if the model is a Python function.
        infections: The `flows` that are new infections.
        followed: The names that the user wrote as parameters, but that became definitions because
            they must be recomputed at every moment. Examples are a schedule whose values read the
            state, a schedule that a scenario scales, and a beta that is computed from an R0 that
            changes.
        derived: The definitions that are the model's own derived quantities.
    """

    model: Model
    strata: Strata
    axes: Mapping[str, Axes]
    definitions: Mapping[str, Formula] = field(default_factory=dict)
    flows: tuple[Transfer, ...] = ()
    infections: tuple[Transfer, ...] = ()
    followed: frozenset[str] = frozenset()
    derived: frozenset[str] = frozenset()

    @classmethod
    def without_spec(cls, model: Model) -> Self:
        """Return the system of a model by itself, with no spec to add strata or definitions."""
        names = [*model.initial, *model.declared, *model.derived]
        return cls.from_model(
            model, model.own_strata, {name: model.axes(name) for name in names}, {}
        )

    @classmethod
    def from_model(
        cls,
        model: Model,
        strata: Strata,
        axes: Mapping[str, Axes],
        definitions: Mapping[str, Formula],
    ) -> Self:
        """Return the system, with the strata of the model's flows and expressions matched.

        The `definitions` gain the derived quantities that are written as expressions, and the
        rates per head of the moves.
        """
        derived = {
            name: Formula.from_expression(written, strata, axes).spread(axes[name], strata)
            for name, written in model.derived.items()
            if isinstance(written, Expression) and name not in definitions
        }
        definitions = {**definitions, **derived}
        if not isinstance(model.field, Flows):
            return cls(model, strata, axes, definitions, derived=frozenset(derived))
        flows, moves = _transfers_by_place(model.field, strata, axes), []
        for place, move in model.field.moves.items():
            with about(place):
                per_head, transfers = move.transfers(place, model.compartments, strata, axes)
            definitions[place] = per_head
            moves += transfers
        infections = model.new_infections.flows if isinstance(model.new_infections, Flows) else ()
        return cls(
            model,
            strata,
            {**axes, **{name: formula.axes for name, formula in definitions.items()}},
            definitions,
            flows=(*flows.values(), *moves),
            infections=tuple(flows[place] for place in infections),
            derived=frozenset(derived),
        )

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of a name's value in one run: the number of labels along each axis."""
        return self.strata.shape(self.axes.get(name, ()))

    @cached_property
    def rows(self) -> dict[str, slice]:
        """For each compartment, the rows of the state that hold it."""
        rows, start = {}, 0
        for name in self.model.compartments:
            stop = start + self.strata.size(self.axes[name])
            rows[name], start = slice(start, stop), stop
        return rows

    @property
    def size(self) -> int:
        """The number of rows in the state."""
        return self.rows[self.model.compartments[-1]].stop

    def rows_of(self, compartments: Collection[str]) -> list[int]:
        """Return the rows that hold these compartments, in increasing order."""
        chosen = [rows for name, rows in self.rows.items() if name in compartments]
        return [row for rows in chosen for row in range(rows.start, rows.stop)]


def _transfers_by_place(
    flows: Flows, strata: Strata, axes: Mapping[str, Axes]
) -> dict[str, Transfer]:
    """Match each flow's strata, and keep its key in `flows.flows`, such as `model.flows[2]`.

    A flow's name that repeats is numbered: "I ->", then "I -> (2)".
    """
    transfers, uses = {}, Counter[str]()
    for place, flow in flows.flows.items():
        with about(place):
            transfer = flow.transfer(strata, axes)
        uses[flow.name] += 1
        if uses[flow.name] > 1:
            transfer = replace(transfer, name=f"{flow.name} ({uses[flow.name]})")
        transfers[place] = transfer
    return transfers
