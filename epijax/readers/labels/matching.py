"""Finding a label among a stratum's, however a file or a person spells it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

from epijax.errors import InputError
from epijax.readers.labels.age_bands import (
    Band,
    bands_among,
    from_lower_limits,
    parse_band,
    undated,
)
from epijax.readers.sheets.cells import cell_text, folded_text, require_readable

_LOWER_LIMIT = re.compile(r"lower|start|from|(?<![a-z])(min|low)(?![a-z])")


class Labels:
    """A stratum's labels, indexed for finding many."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels = labels
        self._exact = {label: index for index, label in enumerate(labels)}

    @cached_property
    def bands(self) -> list[Band | None]:
        return bands_among(self.labels)

    @cached_property
    def _alike(self) -> dict[str | Band | None, list[int]]:
        alike: dict[str | Band | None, list[int]] = defaultdict(list)
        for index, label in enumerate(self.labels):
            alike[folded_text(label)].append(index)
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
        for text in (label, cell_text(label)):
            if isinstance(text, str) and text in self._exact:
                return self._exact[text]
        found = self._alike.get(folded_text(label)) or self._alike.get(parse_band(label))
        found = found or [i for each in undated(label) for i in self._alike.get(each, ())]
        if len(found) > 1:
            options = " or ".join(repr(self.labels[index]) for index in sorted(found))
            raise InputError(f"{cell_text(label)!r} could be {options}; write it as one of them")
        return found[0] if found else None

    def respell(
        self, cells: Sequence[object], heading: str = "", *, lower_limits: bool = True
    ) -> dict[object, str]:
        """Plain spellings, like `5-9`, for those of a file's labels that depend on the others.

        These are `over 65`, and with `lower_limits`, ages that each begin a band. A cell that is
        the very text of one of this stratum's labels is left as it is.

        >>> Labels(["0-4", "5+"]).respell(["0", "5"])
        {'0': '0-4', '5': '5+'}
        """
        if not any(span and span.high - span.low > 1 for span in self.bands):
            return {}
        spans = bands_among(cells)
        if lower_limits:
            declared = bool(_LOWER_LIMIT.search(heading.casefold()))
            spans = from_lower_limits(spans, self.bands, declared=declared) or spans
        return {
            cell: str(span)
            for cell, span in zip(cells, spans, strict=True)
            if span != parse_band(cell) and folded_text(cell) not in self._alike
        }

    def overlapping(self, span: Band) -> list[int]:
        return [index for index, own in enumerate(self.bands) if own and own.overlaps(span)]


def quoted_list(labels: Iterable[object], most: int = 8) -> str:
    texts = [repr(cell_text(label)[:40]) for label in labels]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if texts[most:] else "")


def date_hint(labels: Iterable[object]) -> str:
    """A sentence on the first label that a spreadsheet may have made a date of, if any."""
    for label in filter(undated, labels):
        return (
            f" A spreadsheet may have turned a band into the date {cell_text(label)!r}; format the "
            "cells as text, and type it again."
        )
    return ""
