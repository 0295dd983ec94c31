"""Rows and cells, whatever kind of file they came from."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from epijax.errors import InputError

MAX_ROWS = 20_000_000

_NOT_AVAILABLE = (
    "#N/A #NA #NV #N/V #N/D #N/D! #N/B #I/T #SAKNAS! #PUUTTUU! #YOK #HIÁNYZIK #NENÍ_K_DISPOZICI "
    "#NEDOSTUPNÝ #\u041d/\u0414 #\u0394/\u03a5"
)
NOT_AVAILABLE = frozenset(_NOT_AVAILABLE.casefold().split())
"""A spreadsheet's `#N/A`, in the languages of Excel and LibreOffice."""
_SPREADSHEET_ERROR = re.compile(r"#([¡¿]?[^\W\d][\w./]*[!?]|[^\W\d]/[^\W\d]|getting_data)")

Row = tuple[int, Sequence[Any]]
"""A row's number as an editor shows it, and its cells: text, or a workbook's numbers and dates."""

Rows = Callable[[], Iterator[Row]]
"""Gives the rows that are not empty, afresh each time."""


class Month(dt.date):
    """The first of a month, which a workbook shows without its day."""


@dataclass(frozen=True)
class Unreadable:
    """A workbook's cell that has no value to trust. It does no harm unless it is needed."""

    problem: str

    def __str__(self) -> str:
        return "(no value)"


def require_readable(*cells: object) -> None:
    for cell in cells:
        if isinstance(cell, Unreadable):
            raise InputError(cell.problem)


def require_within_row_limit(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"it has more than {MAX_ROWS:,} rows; keep only those you need")


def cell_text(cell: object) -> str:
    """A cell's text, with its spaces tidied."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = "" if cell is None else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    text = " ".join(text.split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def folded_text(cell: object) -> str:
    return cell_text(cell).casefold()


def without_comment_mark(cells: Sequence[Any]) -> list[Any]:
    """A header less the `# ` that `numpy.savetxt` and others put before it."""
    first, *rest = cells
    return [first.removeprefix("# ") if isinstance(first, str) else first, *rest]


def is_spreadsheet_error(cell: object) -> bool:
    """Whether a cell is one like `#NAME?`, `#¡VALOR!` or `#N/D`, in any language."""
    if not (isinstance(cell, str) and "#" in cell):
        return False
    text = folded_text(cell)
    return text in NOT_AVAILABLE or bool(_SPREADSHEET_ERROR.fullmatch(text))


def require_no_spreadsheet_error(cell: object, what: str) -> None:
    """Refuse a spreadsheet's error in a cell that says `what` its row is for."""
    if is_spreadsheet_error(cell):
        raise InputError(
            f"{what} is the spreadsheet's error {cell_text(cell)!r}; correct it, or remove the row"
        )


def is_comment(first: object) -> bool:
    """Whether a row that starts with this cell is a comment. `#N/A` and the like are values."""
    return str(first).startswith("#") and not is_spreadsheet_error(first)


def is_footer(first: object) -> bool:
    """Whether a row that starts with this cell is a total or a note."""
    return bool(
        re.match(r"((grand )?totals?|sum(me)?|gesamt|sources?|notes?)\b", folded_text(first))
    )
