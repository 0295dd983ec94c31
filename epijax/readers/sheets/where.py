"""Testing rows against the user's filter, such as `where = { location = "Pakistan" }`.

`where` is a key of the user's TOML input. It names columns, and for each column the values to keep.
A row matches if it has one of the wanted values in every such column. `RowFilter` applies this test
to a *sheet*, which is a file's header and rows of cells.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from epijax.errors import InputError, suggest
from epijax.readers.sheets.cells import (
    NOT_AVAILABLE,
    Unreadable,
    cell_text,
    folded_text,
    is_spreadsheet_error,
    require_no_spreadsheet_error,
    require_readable,
)
from epijax.readers.sheets.numbers import parse_number
from epijax.readers.sheets.options import Where
from epijax.readers.sheets.sheet import Sheet

_MOST_SUGGESTED_FROM = 5000  # Distinct cells that are searched for a likely misspelling.


class _Match(IntEnum):
    """Whether a cell has a wanted value. A row's match is the minimum over its cells."""

    NO = 0
    UNKNOWN = 1  # The cell's formula failed or was never calculated.
    YES = 2


class _ColumnMatches(dict[object, _Match]):
    """The match of each distinct cell seen in one column. Looking up a new cell tests it."""

    def __init__(self, name: str, wanted: Sequence[str | float]) -> None:
        self.name, self.wanted = name, wanted

    def __missing__(self, cell: object) -> _Match:
        if isinstance(cell, Unreadable):
            match = _Match.UNKNOWN
        elif any(_has_value(cell, value) for value in self.wanted):
            match = _Match.YES
        else:
            match = _Match.UNKNOWN if _is_failed_formula(cell) else _Match.NO
        self[cell] = match
        return match


class WhereMatcher:
    """Tests the rows of one sheet against `where`, and remembers the cells that it has seen.

    Attributes:
        columns: The indices of the columns that `where` names.
    """

    def __init__(self, sheet: Sheet, where: Where) -> None:
        self._known = {sheet.column(name): _ColumnMatches(name, where[name]) for name in where}
        self.columns = list(self._known)

    def matches(
        self, numbers: Sequence[int] | np.ndarray, cells_in: Callable[[int], Any]
    ) -> np.ndarray:
        """Return the boolean mask, with shape (rows,), of the matching rows in a batch.

        Raises `InputError` if a row's match depends on a formula that failed or was not calculated.

        Args:
            numbers: The row number of each row in the file, for messages.
            cells_in: Gives the rows' cells in the column with a given index.
        """
        matches = np.full(len(numbers), _Match.YES.value, np.uint8)
        for column, known in self._known.items():
            in_column = bytes(map(known.__getitem__, cells_in(column)))
            matches = np.minimum(matches, np.frombuffer(in_column, np.uint8))
        for index in np.flatnonzero(matches == _Match.UNKNOWN.value)[:1].tolist():
            for column, known in self._known.items():
                cell = cells_in(column)[index]
                if known[cell] is _Match.UNKNOWN:
                    require_readable(cell)
                    require_no_spreadsheet_error(cell, f"row {numbers[index]}: its {known.name}")
        return matches == _Match.YES.value

    def require_all_seen(self) -> None:
        """Raise `InputError` for a wanted value that no row had, since it may be misspelt."""
        for known in self._known.values():
            for value in known.wanted:
                if known and not any(_has_value(cell, value) for cell in known):
                    choices = list(filter(None, map(cell_text, known)))[:_MOST_SUGGESTED_FROM]
                    raise InputError(
                        f"data.where: no row has {known.name} = {cell_text(value)!r}. "
                        f"{suggest(cell_text(value), choices)}"
                    )


def _is_failed_formula(cell: object) -> bool:
    """Return whether a cell is a spreadsheet's error other than `#N/A`, which means "no label"."""
    return is_spreadsheet_error(cell) and folded_text(cell) not in NOT_AVAILABLE


def _has_value(cell: object, value: str | float) -> bool:
    """Return whether a cell equals one value of `where`, in any case and spacing.

    Two texts are compared as text. If either side is a number they are also compared as numbers,
    since a spreadsheet may have turned `00` into 0.
    """
    if folded_text(cell) == folded_text(value):
        return True
    if isinstance(cell, str) and isinstance(value, str):
        return False
    number = parse_number(cell, ".")
    return number is not None and number == parse_number(value, ".")
