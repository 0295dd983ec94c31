"""Splitting an array file into sets of rows, such as one for each sex, that are to be added up.

The user's *spec* (the TOML input) arrives here as `options`. Its `where` filters the rows. With
`where = { sex = ["F", "M"] }` and `combine = "sum"`, the women's rows and the men's are each a
*subset*. `read.py` reads a complete array from each subset, and adds the arrays.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from epijax.errors import InputError
from epijax.readers.sheets.cells import Row, cell_text, folded_text, is_footer
from epijax.readers.sheets.options import ArrayFile
from epijax.readers.sheets.row_filter import RowFilter
from epijax.readers.sheets.sheet import Sheet

_NAMES_OF_TOTALS = ("all", "both", "both sexes", "persons", "all persons", "insgesamt", "ensemble")


class Subset(NamedTuple):
    """The rows for one of the values that the spec's `where` lists, as a table of their own.

    Attributes:
        description: For messages, as in `sex = 'F'`.
        sheet: The table of just these rows.
        options: The spec's options, with a `where` that lists only this value.
    """

    description: str
    sheet: Sheet
    options: ArrayFile


def summed_columns(options: ArrayFile) -> list[str]:
    """Return the headings of the columns to sum over, such as ["sex"]; none without `combine`.

    These are the columns for which the spec's `where` lists several values. A column that the
    spec's `labels` names is not summed over, since it is an axis of the array.
    """
    labels = set(map(folded_text, options.labels))
    return [
        name
        for name, values in options.where.items()
        if options.combine and len(values) > 1 and folded_text(name) not in labels
    ]


def split_into_subsets(sheet: Sheet, options: ArrayFile) -> Iterator[Subset]:
    """Yield a subset for each combination of values that the kept rows have in `summed_columns`.

    Raises `InputError` if one of those values is a total, such as "both sexes".
    """
    columns = {name: sheet.column(name) for name in summed_columns(options)}
    rows_by_values: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in RowFilter(sheet, options.where).rows():
        rows_by_values[tuple(folded_text(row[1][column]) for column in columns.values())].append(
            row
        )
    for rows in rows_by_values.values():
        cells = rows[0][1]
        values = {name: cell_text(cells[column]) for name, column in columns.items()}
        for name, value in values.items():
            if is_footer(value) or folded_text(value) in _NAMES_OF_TOTALS:
                raise InputError(
                    f"where lists {value!r} under {name} beside its parts, so a sum would count "
                    "people twice; keep either"
                )
        # The rows are already chosen, but `where` still tells the reader which columns are filters
        # and so no part of the array.
        where = {
            name: (cell_text(cells[sheet.column(name)]),)
            for name in options.where
            if name in columns or len(options.where[name]) == 1
        }
        yield Subset(
            ", ".join(f"{name} = {value!r}" for name, value in values.items()),
            replace(sheet, rows=rows.__iter__, text=""),
            replace(options, where=where),
        )
