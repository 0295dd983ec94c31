"""Finding a label among a stratum's, however a file or a person spells it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

from epijax.errors import InputError
from epijax.tables.bands import Band, band, undated
from epijax.tables.cells import folded, plain, require_readable


class Labels:
    """A stratum's labels, indexed for finding many."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels = labels
        self._exact = {label: index for index, label in enumerate(labels)}

    @cached_property
    def bands(self) -> list[Band | None]:
        return list(map(band, self.labels))

    @cached_property
    def _alike(self) -> dict[str | Band | None, list[int]]:
        alike: dict[str | Band | None, list[int]] = defaultdict(list)
        for index, label in enumerate(self.labels):
            alike[folded(label)].append(index)
            if self.bands[index]:
                alike[self.bands[index]].append(index)
        return dict(alike)

    def find(self, label: object) -> int | None:
        """The index of the same text; else of it in another case; else of the same band or number.

        Raises `InputError` if the label could be either of two.

        >>> [Labels(["0-4", "5-9", "06000"]).find(own) for own in ("[5,10)", 6000, "5-14")]
        [1, 2, None]
        """
        require_readable(label)
        for text in (label, plain(label)):
            if isinstance(text, str) and text in self._exact:
                return self._exact[text]
        found = self._alike.get(folded(label)) or self._alike.get(band(label))
        found = found or [i for each in undated(label) for i in self._alike.get(each, ())]
        if len(found) > 1:
            options = " or ".join(repr(self.labels[index]) for index in sorted(found))
            raise InputError(f"{plain(label)!r} could be {options}; write it as one of them")
        return found[0] if found else None

    def overlapping(self, span: Band) -> list[int]:
        return [index for index, own in enumerate(self.bands) if own and own.overlaps(span)]


def listed(labels: Iterable[object], most: int = 8) -> str:
    texts = [repr(plain(label)[:40]) for label in labels]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if texts[most:] else "")


def date_hint(labels: Iterable[object]) -> str:
    """A sentence on the first label that a spreadsheet may have made a date of, if any."""
    for label in filter(undated, labels):
        return (
            f" A spreadsheet may have turned a band into the date {plain(label)!r}; format the "
            "cells as text, and type it again."
        )
    return ""
