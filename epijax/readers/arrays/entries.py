"""The numbers of an array file, which may be millions."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from epijax.errors import InputError
from epijax.readers import MAX_ENTRIES
from epijax.readers.arrays.axis import Axis
from epijax.readers.sheets.cells import folded, plain, require_readable
from epijax.readers.sheets.numbers import MISSING, Numbers, as_number

_EVIDENCE = 5000  # Cells from which the decimal mark is inferred.
_EMPTY = ("", "-", "\u2013", "\u2014")
_PLAIN = str.maketrans("", "", "0123456789eE+-. ")


class Converter:
    """Turns cells into numbers, a block at a time. NaN is empty, and -inf is no number."""

    def __init__(self, decimal: str | None, delimiter: str | None) -> None:
        self.decimal, self._delimiter = decimal, delimiter
        self.notes: list[str] = []

    def __call__(self, cells: Sequence[Any], rows: Sequence[int]) -> np.ndarray:
        text = "".join(cells if self._delimiter else filter(lambda c: isinstance(c, str), cells))
        if self.decimal is None and ("." in text or "," in text):
            self._infer(cells, rows)
        rest = text.translate(_PLAIN)
        if self._delimiter:
            with suppress(ValueError):
                if self.decimal != "," and not rest:
                    return np.fromiter(map(float, cells), float, len(cells))
                if self.decimal == "," and "." not in text and not rest.strip(","):
                    return np.array([float(cell.replace(",", ".")) for cell in cells])
            known = {cell: self._one(cell) for cell in set(cells)}
            return np.fromiter(map(known.__getitem__, cells), float, len(cells))
        return np.array(list(map(self._one, cells)), float)

    def _one(self, cell: object) -> float:
        if isinstance(cell, str) and self.decimal != "," and not cell.translate(_PLAIN):
            with suppress(ValueError):
                return float(cell)
        if (value := as_number(cell, self.decimal or ".")) is not None:
            return value
        return np.nan if plain(cell) in _EMPTY else -np.inf

    def _infer(self, cells: Sequence[Any], rows: Sequence[int]) -> None:
        def marked(cell: object) -> bool:
            return isinstance(cell, str) and ("." in cell or "," in cell)

        pairs = list(zip(rows, cells, strict=True))
        used = [*islice((p for p in pairs if marked(p[1])), _EVIDENCE), *pairs[:_EVIDENCE]]
        if any(marked(c) and as_number(c, m) is not None for _, c in used for m in ".,"):
            numbers = Numbers.infer(used, (), self._delimiter, ())
            self.decimal = numbers.decimal
            self.notes += [numbers.note] if numbers.note else []


@dataclass(frozen=True)
class FileEntries:
    """What `read_grid` or `read_long` found in a file.

    Attributes:
        values: By the parts of the `axes`, as a `Converter` gives them. NaN if absent.
        source: For an index of `values`, its row and cell, if the file has one.
    """

    values: np.ndarray
    axes: Sequence[Axis]
    source: Callable[[tuple[int, ...]], tuple[int, object] | None]
    notes: Sequence[str]

    def array(self, fill: float | None) -> tuple[np.ndarray, list[str]]:
        """By the strata's labels, with all the notes."""
        values, notes = self.values, [*self.notes, *(n for axis in self.axes for n in axis.notes)]
        lacking = np.isnan(values)
        wrong = (values < 0) | (values == np.inf)
        if wrong.any():
            raise self._refusal(wrong)
        if lacking.any():
            if fill is None:
                raise self._refusal(lacking)
            values[lacking] = fill
            notes.append(f"{lacking.sum():,} of {values.size:,} entries are filled with {fill:g}")
        for number, axis in enumerate(self.axes):
            values = axis.combined(values, number)
        if values.ndim > 1 and values.shape != lacking.shape:
            notes.append("summing suits counts; rates for each person would need an average")
        return values, list(dict.fromkeys(notes))

    def _refusal(self, faulty: np.ndarray) -> InputError:
        index = tuple(map(int, np.unravel_index(faulty.argmax(), faulty.shape)))
        labels = ", ".join(repr(axis.names[i]) for axis, i in zip(self.axes, index, strict=True))
        more = f" (and {faulty.sum() - 1:,} more)" if faulty.sum() > 1 else ""
        if (source := self.source(index)) is None:
            skipped = "".join(f" ({n})" for a in self.axes for n in a.notes if n.startswith("skip"))
            return InputError(
                f"there is no entry for {labels}{more}; add it, or give its value, as in fill = 0"
                + skipped
            )
        (row, cell), value = source, self.values[index]
        require_readable(cell)
        if np.isnan(value):
            problem = "is missing; type it in, or give its value, as in fill = 0"
        elif folded(cell) in MISSING:
            problem = "is missing; type it in, since fill is only for entries that are left out"
        elif np.isinf(value):
            problem = "is not a number; correct it, or set decimal if that is why"
        else:
            problem = "is negative, which no count or rate can be; correct it"
        return InputError(f"row {row}: the entry {plain(cell)[:60]!r} for {labels}{more} {problem}")


def blank(axes: Sequence[Axis]) -> np.ndarray:
    shape = [len(axis.targets) for axis in axes]
    if np.prod(shape, dtype=float) > MAX_ENTRIES:
        size = " x ".join(f"{n:,}" for n in shape)
        raise InputError(f"an array of {size} is over the limit of {MAX_ENTRIES:,} entries")
    return np.full(shape, np.nan)
