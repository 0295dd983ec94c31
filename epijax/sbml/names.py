"""The names in the spec: the file's ids, unless a spec cannot have them."""

import re
from collections.abc import Iterable

from epijax.errors import InputError

_OURS = ("t", "order", "time", "status")


class SpecNames:
    """`renamed` has the ids that had to change, and their new names."""

    def __init__(self, ids: Iterable[str]) -> None:
        self._taken: set[str] = set()
        for own in (ids := list(ids)):
            if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", own):
                raise InputError(f"{own[:60]!r} is not a valid SBML id")
            if own in self._taken:
                raise InputError(f"the id {own!r} is given to two things")
            self._taken.add(own)
        self._taken.update(_OURS)
        self.renamed = {own: self.fresh(own) for own in ids if own in _OURS or own[:2] == "__"}

    def of(self, own: str) -> str:
        return self.renamed.get(own, own)

    def __contains__(self, name: str) -> bool:
        return name in self._taken

    def fresh(self, wish: str, suffixes: Iterable[str] = ()) -> str:
        """A name that is free, as is each that it makes with one of the `suffixes`."""
        stem = re.sub(r"(?a)\W+", "_", wish).lstrip("_") or "unnamed"
        stem, endings = "_" * stem[0].isdigit() + stem, ["", *suffixes]
        name, count = stem, 0
        while any(name + ending in self._taken for ending in endings):
            count += 1
            name = f"{stem}_{count}" if count > 1 else f"{stem}_"
        self._taken.update(name + ending for ending in endings)
        return name
