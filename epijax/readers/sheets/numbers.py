"""Numbers with decimal points or commas, thousands separators and missing markers."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from epijax.errors import InputError
from epijax.readers.sheets.cells import NOT_AVAILABLE, Unreadable, folded, plain, require_readable

_WORDS = r"na n/a n.a. n.a n/d n.d. nd nr k.a. nan <na> null none nil missing unknown x xx \n"
_SIGNS = "? * : . .. ... - -- --- \u2013 \u2014 \u2212"
_SPREADSHEET = "#null! #value! #div/0! #num! #ref!"
MISSING = frozenset(["", *f"{_WORDS} {_SIGNS} {_SPREADSHEET}".split(), *NOT_AVAILABLE])


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    mark, apart = re.escape(decimal), f"[{re.escape(group)} '\u2019]"
    grouped = rf"[1-9]\d{{0,2}}(?:{apart}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?!,)"
    return re.compile(
        rf"[-+]?(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_NAMES = {".": "a decimal point", ",": "a decimal comma"}


def as_number(cell: Any, decimal: str) -> float | None:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    text = folded(cell).replace("\u2212", "-")
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\de+\-{decimal}]", "", text).replace(decimal, "."))


def may_be_number(cell: object) -> bool:
    return isinstance(cell, Unreadable) or any(as_number(cell, mark) is not None for mark in ".,")


@dataclass(frozen=True)
class Numbers:
    """How a file writes its numbers, and a `note` if that took some inference."""

    decimal: str
    missing: Sequence[str | float]
    note: str = ""

    @classmethod
    def infer(
        cls,
        used: Sequence[tuple[int, Any]],
        others: Iterable[Any],
        delimiter: str | None,
        missing: Sequence[str | float],
    ) -> Self:
        """From the (row, cell) pairs that are `used`, or if they leave doubt, the `others`."""
        telling = _telling(cell for _, cell in used)
        doubtful = [(row, plain(c)) for row, c in used if _reads_two_ways(c)]
        if len(telling) == 2:
            row = next(row for row, cell in used if cell is telling[","])
            raise InputError(
                f"row {row}: {plain(telling[','])!r} has {_NAMES[',']}, but "
                f"{plain(telling['.'])!r} has {_NAMES['.']}; write them alike, or set data.decimal"
            )
        if telling or not doubtful:
            return cls(next(iter(telling), "."), missing)

        row, text = doubtful[0]
        mark, other = (",", ".") if "," in text else (".", ",")
        # Counts from under 1,000 upwards have some with no mark; measurements have none.
        counts = any(re.fullmatch(r"-?[1-9]\d{0,2}", plain(cell)) for _, cell in used)
        usual = {",": ".", ";": ","}.get(delimiter or "")
        if len(telling := _telling(others)) == 1:
            decimal = next(iter(telling))
        elif any(re.fullmatch(r"-?\d{4,}", plain(cell)) for _, cell in used) and mark == (
            usual or "."
        ):
            decimal = mark
        elif usual == other and (counts or mark == ","):
            decimal = other
        elif not counts and mark == (usual or "."):
            decimal = mark
        else:
            raise InputError(
                f"row {row}: {text!r} could be {as_number(text, mark):g} or "
                f'{as_number(text, other):g}; set data.decimal to "{mark}" or "{other}"'
            )
        note = f"{text!r} in row {row} is read as {as_number(text, decimal):g} (see data.decimal)"
        return cls(decimal, missing, note)

    def is_missing(self, cell: Any) -> bool:
        text = folded(cell)
        return text in MISSING or any(
            text == folded(marker) or as_number(cell, self.decimal) == marker
            for marker in self.missing
        )

    def read(self, cell: Any, row: int, column: str) -> float:
        """NaN if the cell is missing."""
        require_readable(cell)
        if self.is_missing(cell):
            return math.nan
        value = as_number(cell, self.decimal)
        if value is None or not math.isfinite(value):
            text = plain(cell)[:60]
            raise InputError(
                f"row {row}: {text!r} under {column} is not a number with {_NAMES[self.decimal]}; "
                f'correct it, or if it means no value, add it to data.missing = ["{text}"]'
            )
        return value


def _reads_two_ways(cell: Any) -> bool:
    readings = {as_number(cell, decimal) for decimal in _PATTERNS}
    return len(readings) == 2 and None not in readings


def _telling(cells: Iterable[Any]) -> dict[str, Any]:
    """For each decimal mark, a cell that is a number only with that mark."""
    found: dict[str, Any] = {}
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fits = [decimal for decimal in _PATTERNS if as_number(cell, decimal) is not None]
            if len(fits) == 1:
                found.setdefault(fits[0], cell)
    return found
