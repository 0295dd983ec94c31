"""A stratum's labels from a column of a file."""

from collections import Counter
from collections.abc import Sequence

from epijax.errors import InputError
from epijax.readers.arrays.number_block import is_text
from epijax.readers.labels.age_bands import parse_band, undated
from epijax.readers.labels.matching import date_hint, quoted_list
from epijax.readers.sheets.cells import (
    Row,
    cell_text,
    folded_text,
    is_footer,
    require_no_spreadsheet_error,
    require_readable,
)
from epijax.readers.sheets.numbers import may_be_number
from epijax.readers.sheets.options import ArrayFile
from epijax.readers.sheets.row_filter import RowFilter
from epijax.readers.sheets.sheet import Sheet


def labels_in(sheet: Sheet, name: str, options: ArrayFile) -> tuple[str, ...]:
    column = sheet.column(name)
    rows = _without_remarks(list(RowFilter(sheet, options.where).rows()), column)
    texts: dict[object, str] = {}
    for number, cells in rows:
        if (cell := cells[column]) not in texts:
            require_readable(cell)
            require_no_spreadsheet_error(cell, f"row {number}: its {name}")
            texts[cell] = cell_text(cell)
            if not texts[cell]:
                raise InputError(f"row {number}: it has no label under {name}; fill that in")
    if not texts:
        raise InputError(f"there are no labels under {name}")
    if any(map(parse_band, texts)) and any(map(undated, texts)):
        row = next(number for number, cells in rows if undated(cells[column]))
        raise InputError(f"row {row}: there is a date among the labels.{date_hint(texts)}")
    labels = [texts[cells[column]] for _, cells in rows]
    _check_repeats(rows, labels, column)
    return tuple(dict.fromkeys(labels))


def _without_remarks(rows: list[Row], column: int) -> list[Row]:
    """Less a row of units under the header, and totals and footnotes at the end."""

    def numbers(row: Row) -> int:
        return sum(map(may_be_number, row[1]))

    def alone(row: Row) -> bool:
        return sum(bool(cell_text(cell)) for cell in row[1]) == 1

    sample = rows[len(rows) // 2]
    while rows:
        last = rows[-1]
        total = is_footer(last[1][0]) or is_footer(last[1][column])
        note = alone(last) and not alone(sample) and len(cell_text(last[1][0]).split()) > 3
        if not (total or note):
            break
        rows.pop()
    if len(rows) < 3 or numbers(rows[0]) or not all(map(numbers, rows[1:50])):
        return rows
    # A row of missing values is a label's; units are words.
    if not cell_text(rows[0][1][column]):
        return rows[1:]
    pairs = zip(rows[0][1], rows[1][1], strict=False)
    return rows[1:] if any(is_text(top) and may_be_number(cell) for top, cell in pairs) else rows


def _check_repeats(rows: Sequence[Row], labels: Sequence[str], column: int) -> None:
    """Labels may repeat only as in a long file: most of them, and in rows that differ."""
    counts = Counter(map(folded_text, set(labels)))
    if alike := [label for label in dict.fromkeys(labels) if counts[folded_text(label)] > 1]:
        raise InputError(f"the labels {quoted_list(alike)} differ only in case; spell them alike")
    counts = Counter(labels)
    if len(counts) == len(labels):
        return
    seen: dict[tuple[object, ...], int] = {}
    mostly_repeated = 2 * sum(count > 1 for count in counts.values()) > len(counts) > 1
    for (number, cells), label in zip(rows, labels, strict=True):
        key = (label, *cells[:column], *cells[column + 1 :]) if mostly_repeated else (label,)
        if (first := seen.setdefault(key, number)) != number:
            raise InputError(
                f"rows {first} and {number}: the label {label!r} is repeated; correct or remove "
                "one of the two, or keep one row for each label with where"
            )
