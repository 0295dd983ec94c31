"""Taking the labels of a stratum, such as a model's regions, from a column of a file.

A *stratum* is a dimension of the model, and its *labels* name the positions along it. The user's
*spec* (the TOML input) asks for this with `region = { file = "states.csv", column = "id" }`. It may
filter the rows with `where`, which arrives here in `options`.
"""

from collections import Counter
from collections.abc import Sequence

from epijax.errors import InputError
from epijax.readers.arrays.number_block import is_text
from epijax.readers.labels.age_bands import bands_mistaken_for_date, parse_band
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


def labels_in_column(sheet: Sheet, name: str, options: ArrayFile) -> tuple[str, ...]:
    """Return the distinct labels under the heading `name`, in the rows that `where` keeps.

    Raises `InputError` for a label that is empty, a failed formula, repeated by mistake, or an age
    band that a spreadsheet turned into a date (`5-9` into `9-May`).
    """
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
    if any(map(parse_band, texts)) and any(map(bands_mistaken_for_date, texts)):
        row = next(number for number, cells in rows if bands_mistaken_for_date(cells[column]))
        raise InputError(f"row {row}: there is a date among the labels.{date_hint(texts)}")
    labels = [texts[cells[column]] for _, cells in rows]
    _require_distinct(rows, labels, column)
    return tuple(dict.fromkeys(labels))


def _without_remarks(rows: list[Row], column: int) -> list[Row]:
    """Return the rows without a first row of units, and without totals and footnotes at the end.

    `column` is the index of the column of labels.
    """

    def numeric_cell_count(row: Row) -> int:
        """Return how many of a row's cells may be numbers."""
        return sum(map(may_be_number, row[1]))

    def has_one_cell(row: Row) -> bool:
        """Return whether exactly one of a row's cells is filled, as in a footnote."""
        return sum(bool(cell_text(cell)) for cell in row[1]) == 1

    typical = rows[len(rows) // 2]
    while rows:
        last = rows[-1]
        is_total = is_footer(last[1][0]) or is_footer(last[1][column])
        is_note = (
            has_one_cell(last)
            and not has_one_cell(typical)
            and len(cell_text(last[1][0]).split()) > 3
        )
        if not (is_total or is_note):
            break
        rows.pop()
    if len(rows) < 3 or numeric_cell_count(rows[0]) or not all(map(numeric_cell_count, rows[1:50])):
        return rows
    # Only the first row has no numbers. It is a row of units if it has no label, or has a word
    # above a number. Otherwise it is a real label whose values are missing.
    if not cell_text(rows[0][1][column]):
        return rows[1:]
    pairs = zip(rows[0][1], rows[1][1], strict=False)
    return rows[1:] if any(is_text(top) and may_be_number(cell) for top, cell in pairs) else rows


def _require_distinct(rows: Sequence[Row], labels: Sequence[str], column: int) -> None:
    """Raise `InputError` if labels differ only in case, or repeat by mistake.

    Repeats are expected in a file with a row for each region and year, say. So they are allowed if
    most labels repeat and no two rows are identical. `labels` has the label of each of `rows`.
    """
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
