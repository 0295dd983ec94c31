"""Finding a label among those of a stratum, however a file or a person spells it.

A *stratum* is a dimension of the model, such as age or region. Its *labels*, such as "0-4" or
"north", name the positions along it. A *band* is the range of ages that a label stands for. A
*cell* is a label as a file has it, which may be text, a number or a date.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

from epijax.errors import InputError
from epijax.readers.labels.age_bands import (
    Band,
    bands_among,
    bands_mistaken_for_date,
    from_lower_limits,
    parse_band,
)
from epijax.readers.sheets.cells import cell_text, folded_text, require_readable

# Words by which a heading says that its ages are the lower limits of bands.
_LOWER_LIMIT = re.compile(r"lower|start|from|(?<![a-z])(min|low)(?![a-z])")


class Labels:
    """A stratum's labels, indexed so that many cells can be looked up among them quickly."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels = labels
        self._exact = {label: index for index, label in enumerate(labels)}

    @cached_property
    def bands(self) -> list[Band | None]:
        """The band of ages that each label stands for, or None where it is no band."""
        return bands_among(self.labels)

    @cached_property
    def _indices_by_meaning(self) -> dict[str | Band | None, list[int]]:
        """The indices of the labels, by their text in lower case and also by their band."""
        indices: dict[str | Band | None, list[int]] = defaultdict(list)
        for index, label in enumerate(self.labels):
            indices[folded_text(label)].append(index)
            if self.bands[index]:
                indices[self.bands[index]].append(index)
        return dict(indices)

    def find(self, label: object) -> int | None:
        """Return the index of the label that a cell stands for, or None if there is none.

        The matches are tried in this order: identical text, text in another letter case, the same
        band or number, and a band that a spreadsheet turned into a date (`5-9` into `9-May`).
        Raises `InputError` if the cell could be either of two labels.

        >>> [Labels(["0-4", "5-9", "06000"]).find(cell) for cell in ("[5,10)", 6000, "5-14")]
        [1, 2, None]
        """
        require_readable(label)
        for text in (label, cell_text(label)):
            if isinstance(text, str) and text in self._exact:
                return self._exact[text]
        indices = self._indices_by_meaning
        found = indices.get(folded_text(label)) or indices.get(parse_band(label))
        if not found:
            found = [i for band in bands_mistaken_for_date(label) for i in indices.get(band, ())]
        if len(found) > 1:
            options = " or ".join(repr(self.labels[index]) for index in sorted(found))
            raise InputError(f"{cell_text(label)!r} could be {options}; write it as one of them")
        return found[0] if found else None

    def respell(
        self, cells: Sequence[object], heading: str = "", *, lower_limits: bool = True
    ) -> dict[object, str]:
        """Return explicit spellings, like `5-9`, for cells whose band depends on the other cells.

        One such cell is `over 65`, which begins where the band before it ends. If `lower_limits` is
        true, single ages may also be taken as the lower limits of bands; a `heading` such as
        "age_from" is evidence for that. A cell whose text is one of the stratum's labels is never
        respelt, and no cell is unless the stratum has a band wider than a year.

        >>> Labels(["0-4", "5+"]).respell(["0", "5"])
        {'0': '0-4', '5': '5+'}
        """
        if not any(band and band.high - band.low > 1 for band in self.bands):
            return {}
        bands = bands_among(cells)
        if lower_limits:
            declared = bool(_LOWER_LIMIT.search(heading.casefold()))
            bands = from_lower_limits(bands, self.bands, declared=declared) or bands
        return {
            cell: str(band)
            for cell, band in zip(cells, bands, strict=True)
            if band != parse_band(cell) and folded_text(cell) not in self._indices_by_meaning
        }

    def overlapping(self, band: Band) -> list[int]:
        """Return the indices of the labels that share any age with `band`."""
        return [
            index
            for index, candidate in enumerate(self.bands)
            if candidate and candidate.overlaps(band)
        ]


def quoted_list(labels: Iterable[object], most: int = 8) -> str:
    """Return the first `most` labels, quoted for a message, and a count of the rest."""
    texts = [repr(cell_text(label)[:40]) for label in labels]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if texts[most:] else "")


def date_hint(labels: Iterable[object]) -> str:
    """Return a sentence for a message if some label may be a band turned into a date, or ''."""
    for label in filter(bands_mistaken_for_date, labels):
        return (
            f" A spreadsheet may have turned a band into the date {cell_text(label)!r}; format the "
            "cells as text, and type it again."
        )
    return ""
