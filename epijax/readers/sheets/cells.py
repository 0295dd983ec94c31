"""Rows and cells, whatever kind of file they came from, and what their text means.

A cell of delimited text is a string. A cell of a workbook may also be a number, a date, None or
`Unreadable`. Cells are always compared by `cell_text` or `folded_text`.
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from epijax.errors import InputError

MAX_ROWS = 20_000_000
"""The most rows that any file may have, counting its header and empty rows."""

_NOT_AVAILABLE = (
    "#N/A #NA #NV #N/V #N/D #N/D! #N/B #I/T #SAKNAS! #PUUTTUU! #YOK #HIÁNYZIK #NENÍ_K_DISPOZICI "
    "#NEDOSTUPNÝ #\u041d/\u0414 #\u0394/\u03a5"
)
NOT_AVAILABLE = frozenset(_NOT_AVAILABLE.casefold().split())
"""A spreadsheet's `#N/A`, in the languages of Excel and LibreOffice."""
# In lower case: `#name?`, `#div/0!`, `#¡valor!` or `#n/a`, but not a comment like `# made up`.
_SPREADSHEET_ERROR = re.compile(r"#([¡¿]?[^\W\d][\w./]*[!?]|[^\W\d]/[^\W\d]|getting_data)")

Row = tuple[int, Sequence[Any]]
"""A row's number as an editor shows it, and its cells: text, or a workbook's numbers and dates."""

Rows = Callable[[], Iterator[Row]]
"""A function that starts a new pass over the rows of a file, leaving out the empty ones."""


class Month(dt.date):
    """The first day of a month, from a workbook's cell that is shown without its day: `Mar-20`."""


@dataclass(frozen=True)
class Unreadable:
    """A workbook's cell that has no value to trust, such as a formula that was never calculated.

    Such a cell is an error only if its value is needed. `problem` is then the error's message.
    """

    problem: str

    def __str__(self) -> str:
        return "(no value)"


def require_readable(*cells: object) -> None:
    """Raise `InputError` if any of the cells is `Unreadable`."""
    for cell in cells:
        if isinstance(cell, Unreadable):
            raise InputError(cell.problem)


def require_within_row_limit(count: int) -> None:
    """Raise `InputError` if a file has been found to have more than `MAX_ROWS` rows."""
    if count > MAX_ROWS:
        raise InputError(f"it has more than {MAX_ROWS:,} rows; keep only those you need")


def cell_text(cell: object) -> str:
    """Return a cell as text, with its spaces tidied and its Unicode normalised.

    A whole float loses its `.0`. The `="007"` by which exports protect leading zeros gives `007`.
    """
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = "" if cell is None else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    text = " ".join(text.split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def folded_text(cell: object) -> str:
    """Return `cell_text` in lower case, for comparing cells regardless of case."""
    return cell_text(cell).casefold()


def without_comment_mark(cells: Sequence[Any]) -> list[Any]:
    """Return a header's cells without the `# ` that `numpy.savetxt` and others put before them."""
    first, *rest = cells
    return [first.removeprefix("# ") if isinstance(first, str) else first, *rest]


def is_spreadsheet_error(cell: object) -> bool:
    """Return whether a cell is an error like `#NAME?`, `#¡VALOR!` or `#N/D`, in any language."""
    if not (isinstance(cell, str) and "#" in cell):
        return False
    text = folded_text(cell)
    return text in NOT_AVAILABLE or bool(_SPREADSHEET_ERROR.fullmatch(text))


def require_no_spreadsheet_error(cell: object, what: str) -> None:
    """Raise `InputError` if a cell is a spreadsheet's error, such as `#NAME?`.

    `what` names the cell in the message, as in "row 3: its time".
    """
    if is_spreadsheet_error(cell):
        raise InputError(
            f"{what} is the spreadsheet's error {cell_text(cell)!r}; correct it, or remove the row"
        )


def is_comment(first: object) -> bool:
    """Return whether a row with this `first` cell is a comment. `#N/A` and the like are values."""
    return str(first).startswith("#") and not is_spreadsheet_error(first)


def is_footer(first: object) -> bool:
    """Return whether a row with this `first` cell is a total, a source or a note."""
    return bool(
        re.match(r"((grand )?totals?|sum(me)?|gesamt|sources?|notes?)\b", folded_text(first))
    )
