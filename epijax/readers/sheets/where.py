"""Keeping the rows that have given values in given columns."""

from collections.abc import Sequence

from epijax.errors import InputError, suggest
from epijax.readers.sheets.cells import (
    NOT_AVAILABLE,
    Unreadable,
    folded,
    is_spreadsheet_error,
    plain,
    require_no_error,
    require_readable,
)
from epijax.readers.sheets.numbers import as_number
from epijax.readers.sheets.options import Where
from epijax.readers.sheets.sheet import Sheet

_MOST_CHOICES = 5000


class _Verdicts(dict[object, bool]):
    """Whether each cell seen so far is one of `values`. An unreadable or broken one might be."""

    def __init__(self, name: str, values: Sequence[str | float]) -> None:
        self.name, self.wanted = name, values

    def __missing__(self, cell: object) -> bool:
        self[cell] = (
            isinstance(cell, Unreadable)
            or _is_broken(cell)
            or any(_is(cell, v) for v in self.wanted)
        )
        return self[cell]


class Filter:
    def __init__(self, sheet: Sheet, where: Where) -> None:
        self.columns = {sheet.column(name): _Verdicts(name, where[name]) for name in where}

    def keeps(self, number: int, cells: Sequence[object]) -> bool:
        verdicts = [known[cells[column]] for column, known in self.columns.items()]
        if kept := all(verdicts):
            for column, known in self.columns.items():
                require_readable(cell := cells[column])
                if _is_broken(cell) and not any(_is(cell, value) for value in known.wanted):
                    require_no_error(cell, f"row {number}: its {known.name}")
        return kept

    def require_all_seen(self) -> None:
        for known in self.columns.values():
            for value in known.wanted:
                if known and not any(_is(cell, value) for cell in known):
                    choices = [plain(cell) for cell in known if plain(cell)][:_MOST_CHOICES]
                    raise InputError(
                        f"data.where: no row has {known.name} = {plain(value)!r}. "
                        f"{suggest(plain(value), choices)}"
                    )


def _is_broken(cell: object) -> bool:
    """Whether a formula failed here. `#N/A` rather says that the row has no such label."""
    return is_spreadsheet_error(cell) and folded(cell) not in NOT_AVAILABLE


def _is(cell: object, value: str | float) -> bool:
    """Text is compared as text, but a spreadsheet may have turned `00` into 0."""
    if isinstance(cell, str) and isinstance(value, str):
        return folded(cell) == folded(value)
    number = as_number(cell, ".")
    return folded(cell) == folded(value) or (number is not None and number == as_number(value, "."))
