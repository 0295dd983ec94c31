"""The numbers of an array file, from their cells to a checked array in the model's order.

An *entry* is one element of the array. Each axis belongs to a *stratum* (a dimension of the model,
such as age), whose *labels*, such as "0-4", name the positions along it. `fill` is a key of the
user's *spec* (the TOML input): the value for entries that the file leaves out.

The readers of the two file layouts, `grid.py` and `long.py`, convert cells with an `EntryConverter`
and return `FileEntries`. A faulty cell is only marked at first, since it does no harm in a row or
column that is skipped. `FileEntries.to_array` raises the error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epijax.errors import InputError
from epijax.readers import MAX_ENTRIES
from epijax.readers.arrays.axis import Axis
from epijax.readers.sheets.cells import cell_text, folded_text, require_readable
from epijax.readers.sheets.numbers import MISSING, NumberFormat, is_number

INVALID_CELL = -np.inf
"""Marks an entry whose cell has text but no number, such as `NA` or `12a`. This is an error.

The mark is not NaN, because NaN marks an empty or absent entry, which `fill` may replace.
"""

_EMPTY = ("", "-", "\u2013", "\u2014")  # The texts of a cell that `fill` may stand in for.


class EntryConverter:
    """Converts a file's cells to floats, a batch at a time, all with the same decimal mark.

    Unless the spec gives the mark, it is inferred from the first batch that has a number with a
    point or a comma. `delimiter` is the file's, or None for a workbook.

    Attributes:
        decimal: The decimal mark, or None while all numbers so far have been whole.
        notes: What to tell the user about how the mark was inferred.
    """

    def __init__(self, decimal: str | None, delimiter: str | None) -> None:
        self.decimal, self._delimiter = decimal, delimiter
        self.notes: list[str] = []

    def convert(self, cells: Sequence[Any], rows: Sequence[int]) -> np.ndarray:
        """Return each cell's number, NaN if it is empty, or `INVALID_CELL`.

        `rows` has the row number of each cell, for messages.
        """
        if self.decimal is None and self._shows_decimal_mark(cells):
            inferred = NumberFormat.infer([cells], rows.__getitem__, self._delimiter)
            self.decimal = inferred.decimal
            self.notes += [inferred.note] if inferred.note else []
        values = NumberFormat(self.decimal or ".").convert(cells)
        failed = np.flatnonzero(np.isnan(values))
        failed_cells = list(map(cells.__getitem__, failed.tolist()))
        empty_cells = {cell for cell in set(failed_cells) if cell_text(cell) in _EMPTY}
        is_empty = np.fromiter(map(empty_cells.__contains__, failed_cells), bool, len(failed))
        values[failed[~is_empty]] = INVALID_CELL
        return values

    def _shows_decimal_mark(self, cells: Sequence[Any]) -> bool:
        """Return whether some cell is a number written with a point or a comma."""
        texts = cells if self._delimiter else [cell for cell in cells if isinstance(cell, str)]
        joined = "".join(texts)
        if "." not in joined and "," not in joined:
            return False
        return any(is_number(text) for text in texts if "." in text or "," in text)


@dataclass(frozen=True)
class FileEntries:
    """What `read_grid` or `read_long` found in a file, not yet checked.

    Attributes:
        values: The entries, as `EntryConverter` gives them, and NaN where the file has none. There
            is an axis for each stratum, in the order of its labels. The axis is longer than the
            stratum if the file has finer age bands, such as 0-4 and 5-9 for the model's 0-9.
        axes: For each axis of `values`, which of the stratum's labels each position is added to.
        source: Gives the row number and cell for an index of `values`, or None if it has no cell.
        notes: For the user, on how the file was read.
    """

    values: np.ndarray
    axes: Sequence[Axis]
    source: Callable[[tuple[int, ...]], tuple[int, object] | None]
    notes: Sequence[str]

    def to_array(self, fill: float | None) -> tuple[np.ndarray, list[str]]:
        """Return the array in the strata's shape, with finer bands summed, and all the notes.

        `fill` stands in for entries that are empty or absent. Raises `InputError` for an entry that
        is negative or not a number, or that is empty or absent when `fill` is None.
        """
        values = self.values
        notes = [*self.notes, *(note for axis in self.axes for note in axis.notes)]
        lacking = np.isnan(values)
        invalid = (values < 0) | (values == np.inf)
        if invalid.any():
            raise self._entry_error(invalid)
        if lacking.any():
            if fill is None:
                raise self._entry_error(lacking)
            values[lacking] = fill
            notes.append(f"{lacking.sum():,} of {values.size:,} entries are filled with {fill:g}")
        for dimension, axis in enumerate(self.axes):
            values = axis.sum_parts(values, dimension)
        if values.ndim > 1 and values.shape != lacking.shape:
            notes.append("summing suits counts; rates for each person would need an average")
        return values, list(dict.fromkeys(notes))

    def _entry_error(self, faulty: np.ndarray) -> InputError:
        """Return the error for the first entry that the boolean mask `faulty` marks."""
        index = tuple(map(int, np.unravel_index(faulty.argmax(), faulty.shape)))
        labels = ", ".join(repr(axis.names[i]) for axis, i in zip(self.axes, index, strict=True))
        more = f" (and {faulty.sum() - 1:,} more)" if faulty.sum() > 1 else ""
        source = self.source(index)
        if source is None:
            notes = [note for axis in self.axes for note in axis.notes]
            skipped = "".join(f" ({note})" for note in notes if note.startswith("skipped"))
            return InputError(
                f"there is no entry for {labels}{more}; add it, or give its value, as in fill = 0"
                + skipped
            )
        (row, cell), value = source, self.values[index]
        require_readable(cell)
        if np.isnan(value):
            problem = "is missing; type it in, or give its value, as in fill = 0"
        elif folded_text(cell) in MISSING:
            problem = "is missing; type it in, since fill is only for entries that are left out"
        elif np.isinf(value):
            problem = "is not a number; correct it, or set decimal if that is why"
        else:
            problem = "is negative, which no count or rate can be; correct it"
        text = cell_text(cell)[:60]
        return InputError(f"row {row}: the entry {text!r} for {labels}{more} {problem}")


def empty_entries(axes: Sequence[Axis]) -> np.ndarray:
    """Return an array of NaN for `FileEntries.values`, or raise `InputError` if it is too large."""
    shape = [len(axis.targets) for axis in axes]
    if np.prod(shape, dtype=float) > MAX_ENTRIES:
        size = " x ".join(f"{n:,}" for n in shape)
        raise InputError(f"an array of {size} is over the limit of {MAX_ENTRIES:,} entries")
    return np.full(shape, np.nan)
