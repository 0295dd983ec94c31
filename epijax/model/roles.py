"""The one table that says of each name whether its value changes, and what it changes with.

A *run* is one solve with one set of values. A *schedule* changes a parameter at given times. A
*definition* is a named formula that is evaluated at every moment of a run. A name's *role* is the
set of things that its value depends on: the definition `beta = b*(1 + cos(t))` depends on time, and
on the run too if b is swept.

Code that reads a name asks this table. If the name changes, that code either *follows* it, by
reading it afresh at every moment, or refuses it.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import cached_property, reduce
from operator import or_
from typing import Self

Needs = Mapping[str, Iterable[str]]
"""For each name, the names that it is computed from."""


class Role(Flag):
    """All that a name's value depends on. A name can have several of these at once."""

    FIXED = 0
    """One value for all runs and all times."""
    PER_RUN = auto()
    """It differs between runs, or is solved for: by a fit, or to give a stated R0."""
    CONTROL = auto()
    """An optimal control chooses it. A control that is a function of time has `TIME` too."""
    STEPS = auto()
    """It jumps at the times of a schedule, and is constant between them."""
    TIME = auto()
    """It moves with time: `t`, a linear schedule, or a control that is not constant."""
    STATE = auto()
    """It moves with the compartments."""
    EVENT = auto()
    """It jumps when an event sets it, and is constant otherwise."""

    @property
    def changes(self) -> bool:
        """Whether the value can change in the course of one run."""
        return bool(self & (Role.STEPS | Role.TIME | Role.STATE | Role.EVENT))

    @property
    def moves(self) -> bool:
        """Whether the value can change continuously, and so within one step of the solver."""
        return bool(self & (Role.TIME | Role.STATE))


@dataclass(frozen=True)
class Roles:
    """The role of every name. A name that the table has never heard of is `FIXED`.

    Attributes:
        given: The roles that names have directly, such as `STEPS` for a name that has a schedule.
        followed: For each definition or schedule, the names that it reads. It inherits all the
            roles of those names.
        computed_once: For each value that is computed before a run starts, the names that it reads.
            It inherits only `PER_RUN` and `CONTROL`, since it never changes within a run.

    Example:
        >>> roles = Roles({"t": Role.TIME}, followed={"season": ["t"], "beta": ["season"]})
        >>> roles["beta"].changes, roles["gamma"].changes
        (True, False)
    """

    given: Mapping[str, Role] = field(default_factory=dict)
    followed: Needs = field(default_factory=dict)
    computed_once: Needs = field(default_factory=dict)

    def __getitem__(self, name: str) -> Role:
        return self._table.get(name, Role.FIXED)

    def of_names(self, names: Iterable[str]) -> Role:
        """Return the role of a formula that reads these names."""
        return reduce(or_, (self[name] for name in names), Role.FIXED)

    def known_at_start(self, names: Iterable[str]) -> bool:
        """Return whether a formula of these names can be computed once, before its run starts."""
        return not any(name in self.followed or self[name].changes for name in names)

    @property
    def unfixed(self) -> list[str]:
        """The names that differ between runs or change within one."""
        return [name for name, role in self._table.items() if role]

    def with_given(self, roles: Mapping[str, Role]) -> Self:
        """Return a copy with more `given` roles, which replace any that those names were given."""
        return replace(self, given={**self.given, **roles})

    def with_followed(self, needs: Needs) -> Self:
        """Return a copy in which more names are `followed`, each with the names that it reads."""
        return replace(self, followed={**self.followed, **needs})

    @cached_property
    def _table(self) -> dict[str, Role]:
        """The role of each name: its given role, and the roles that it inherits."""
        # For each name, the names that read it, and which of its roles they inherit.
        readers: defaultdict[str, list[tuple[str, Role]]] = defaultdict(list)
        for needs, passed_on in (
            (self.followed, ~Role.FIXED),
            (self.computed_once, Role.PER_RUN | Role.CONTROL),
        ):
            for reader, names in needs.items():
                for name in names:
                    readers[name].append((reader, passed_on))
        table, pending = dict(self.given), list(self.given)
        while pending:
            name = pending.pop()
            for reader, passed_on in readers[name]:
                before = table.get(reader, Role.FIXED)
                if (after := before | (table[name] & passed_on)) != before:
                    table[reader] = after
                    pending.append(reader)
        return table
