"""The entries of [scenarios], and the values without a scenario that they read.

In a *spec*, the user's TOML file, a *scenario* is a named set of *entries* like `beta = "beta/2"`,
each of which replaces the value of a *key*: a parameter, a constant or `initial.I`. A name may also
have a *schedule* of values over time; its *fixed value* is the one outside that schedule.
`start_values.py` turns the entries into formulas.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from epijax.expressions.expression import Expression
from epijax.model.instance import name_of
from epijax.model.system import with_dependencies
from epijax.spec.resolve.arrays import ArrayEntries

WrittenValue = Expression | ArrayEntries
"""A parsed value of the spec: one expression, or an array of numbers and expressions."""


def without_scenario(key: str) -> str:
    """Return the made-up name of the value that `key` would have if there were no scenarios."""
    return f"{name_of(key)}, without the scenario"


@dataclass(frozen=True)
class ScenarioEntries:
    """What the scenarios set.

    In an entry, every name means its value without the scenario. So in
    `{ gamma = 0.2, beta = "2*gamma" }`, beta is twice the original gamma, and not 0.4. To achieve
    this, the entry reads a *stand-in* named "gamma, without the scenario": a copy of gamma that no
    scenario changes. A value that is computed from gamma gets a stand-in too, if an entry reads it.

    Attributes:
        by_key: For each key that is set, its entries by the scenario's name.
        reads: For each of those keys, the keys that its entries read.
        computed: The keys that each parameter, constant and initial value is computed from.
        stated: The keys that have a value outside [scenarios].
        scheduled: The names that have a schedule.
    """

    by_key: Mapping[str, Mapping[str, WrittenValue]]
    reads: Mapping[str, Collection[str]]
    computed: Mapping[str, Collection[str]]
    stated: Collection[str]
    scheduled: Collection[str]

    def acting_on_schedule(self, key: str) -> list[str]:
        """Return the scenarios whose entry for `key` acts on its whole schedule.

        Those are the entries for a scheduled name that read that name, like `beta = "0.6*beta"`.
        """
        entries = self.by_key.get(key, {}) if key in self.scheduled else {}
        return [label for label, source in entries.items() if key in source.names]

    def setting_fixed_value(self, key: str) -> list[str]:
        """Return the scenarios whose entry for `key` sets its fixed value, and not a schedule."""
        acting = set(self.acting_on_schedule(key))
        return [label for label in self.by_key.get(key, {}) if label not in acting]

    @cached_property
    def originals(self) -> dict[str, str]:
        """For each stand-in that the entries need, the key that it stands in for."""
        readers: dict[str, list[str]] = {}
        for key, names in self.computed.items():
            for name in names:
                readers.setdefault(name, []).append(key)
        # A key needs a stand-in if a scenario changes it and an entry reads it, even indirectly.
        changed = with_dependencies((key for key in self.by_key if key in self.stated), readers)
        read = with_dependencies(
            (key for keys in self.reads.values() for key in keys), self.computed
        )
        keys = sorted(key for key in changed & read if key not in self.scheduled)
        return {without_scenario(key): key for key in keys}

    @cached_property
    def stand_ins(self) -> dict[str, str]:
        """The stand-ins by the name that an expression uses, which is `I` for `initial.I`."""
        return {name_of(key): stand_in for stand_in, key in self.originals.items()}

    def needs(self, computed: Mapping[str, Iterable[str]]) -> dict[str, list[str]]:
        """Return the dependency graph: for each key and stand-in, what must be computed before it.

        Args:
            computed: For each key, the keys that its value outside [scenarios] reads.
        """

        def in_entry(keys: Iterable[str]) -> list[str]:
            """Return the keys as an entry reads them: each one's stand-in, if it has one."""
            return [self.stand_ins.get(name_of(key), key) for key in keys]

        needs = {key: list(names) for key, names in computed.items()}
        for key, names in self.reads.items():
            needs[key] += [name for name in in_entry(sorted(names)) if name != key]
        for stand_in, key in self.originals.items():
            needs[stand_in] = in_entry(self.computed.get(key, ()))
            # The stand-in must copy a swept value before the scenario's entry overwrites it.
            needs[key].append(stand_in)
        return needs
