"""Choosing the names in a *spec* (epijax's TOML description of a model) imported from SBML.

The names are the SBML ids wherever a spec allows that.
"""

import re
from collections.abc import Iterable

from epijax.errors import InputError

_RESERVED = ("t", "order", "time", "status")  # These mean something else in a spec or its results.


class SpecNames:
    """All the names that are taken in the spec, so that new ones cannot clash with them.

    Attributes:
        renamed: The new name of each id that is reserved or that starts with two underscores.
    """

    def __init__(self, ids: Iterable[str]) -> None:
        """Reserve the model's `ids`. Raises `InputError` if one is invalid or repeated."""
        self._taken: set[str] = set()
        for sbml_id in (ids := list(ids)):
            if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", sbml_id):
                raise InputError(f"{sbml_id[:60]!r} is not a valid SBML id")
            if sbml_id in self._taken:
                raise InputError(f"the id {sbml_id!r} is given to two things")
            self._taken.add(sbml_id)
        self._taken.update(_RESERVED)
        self.renamed = {
            sbml_id: self.fresh(sbml_id)
            for sbml_id in ids
            if sbml_id in _RESERVED or sbml_id[:2] == "__"
        }

    def spec_name(self, sbml_id: str) -> str:
        """Return the name in the spec for an id of the model."""
        return self.renamed.get(sbml_id, sbml_id)

    def __contains__(self, name: str) -> bool:
        return name in self._taken

    def fresh(self, preferred: str, suffixes: Iterable[str] = ()) -> str:
        """Reserve and return a valid unused name that is as close as can be to `preferred`.

        The name plus each of the `suffixes`, such as "_time", must be unused too, and is reserved.

        >>> names = SpecNames(["beta"])
        >>> names.fresh("beta"), names.fresh("beta"), names.fresh("2nd dose")
        ('beta_', 'beta_2', '_2nd_dose')
        """
        stem = re.sub(r"(?a)\W+", "_", preferred).lstrip("_") or "unnamed"
        stem, endings = "_" * stem[0].isdigit() + stem, ["", *suffixes]
        name, count = stem, 0
        while any(name + ending in self._taken for ending in endings):
            count += 1
            name = f"{stem}_{count}" if count > 1 else f"{stem}_"
        self._taken.update(name + ending for ending in endings)
        return name
