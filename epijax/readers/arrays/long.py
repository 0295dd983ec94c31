"""Reading array files in the *long* layout, which has a row for each *entry* (array element).

There is a column of *labels* for each *stratum* (a dimension of the model, such as age), and one
column of values:

    age,region,year,people
    0-4,north,2020,120
    5-9,north,2020,135

The user's *spec* (the TOML input) names the columns, with `labels = ["age", "region"]` and
`value = "people"`. It may also filter the rows, with `where = { year = 2020 }`, and give a value
for absent entries, with `fill = 0`. These keys arrive here as `options`.

`open_long` finds the table in the file (a `Sheet`: a header and rows of cells), and `read_long`
turns that table into an array.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from epijax.errors import InputError
from epijax.readers.arrays import bulk
from epijax.readers.arrays.axis import Axis, FoundLabel, Stratum
from epijax.readers.arrays.entries import INVALID_CELL, EntryConverter, FileEntries, empty_entries
from epijax.readers.arrays.long_rows import LongRows, LongRowsBuilder
from epijax.readers.sheets.cells import cell_text, folded_text, is_footer, require_readable
from epijax.readers.sheets.coded_column import CodedColumn
from epijax.readers.sheets.options import ArrayFile
from epijax.readers.sheets.row_filter import RowFilter
from epijax.readers.sheets.sheet import Sheet, open_sheet


def open_by_headings(
    content: bytes, names: Sequence[str], options: ArrayFile, labels: Sequence[str] = ()
) -> Sheet:
    """Return the table in a CSV file or workbook, found by the headings that it should have.

    The delimiter or worksheet, and the header row, are chosen so that the header has as many of the
    headings as possible. A heading that is absent raises an error only when it is looked up.

    Args:
        content: The file's bytes.
        names: The headings to look for, besides those that the spec's `where` names.
        options: The spec's `where`, `sheet` and `encoding` are used.
        labels: Labels that the file should contain, such as "Zürich". For a file that is not
            Unicode, they help to choose the encoding.
    """
    headings = {folded_text(name).removeprefix("# ") for name in (*names, *options.where)}
    wanted_values = [str(value) for values in options.where.values() for value in values]
    return open_sheet(
        content,
        lambda cells: len(headings.intersection(map(folded_text, cells))) / len(headings),
        texts=[*headings, *wanted_values, *labels],
        sheet=options.sheet,
        encoding=options.encoding,
    )


def open_long(content: bytes, strata: Sequence[Stratum], options: ArrayFile) -> Sheet:
    """Return the table that has the columns of the spec's `labels`, `value` and `where`."""
    assert isinstance(options.value, str)
    labels = [label for stratum in strata for label in stratum.labels]
    return open_by_headings(content, [*options.labels, options.value], options, labels)


def read_long(sheet: Sheet, strata: Sequence[Stratum], options: ArrayFile) -> FileEntries:
    """Return the array of a long table, with each row's value placed by the row's labels.

    A row with an unknown label, such as a total, is skipped. Two rows for the same entry raise
    `InputError`. The values are not yet checked, filled or summed; see `FileEntries.to_array`.
    """
    assert isinstance(options.value, str)
    label_columns = [sheet.column(name) for name in options.labels]
    value_column = sheet.column(options.value)
    if len({*label_columns, value_column}) <= len(label_columns):
        raise InputError("labels and value must all name different columns")
    converter = EntryConverter(options.decimal, sheet.delimiter)
    rows = _collect(sheet, label_columns, value_column, converter, options)
    file_rows, values = rows.numbers, rows.values
    # NaN will mean "the file has no row for this entry", which the spec's `fill` may replace. A row
    # with an empty value must be an error instead, so it gets the mark of a bad cell, -inf.
    values[np.isnan(values)] = INVALID_CELL

    # Build each row's index into the flattened array, one stratum at a time. A column stores each
    # distinct cell once, under an integer *code*. `axis.parts` gives each label's *part*, which is
    # its position along this axis of the array, or -1 to skip its rows. The axis has
    # `len(axis.targets)` positions. `column.spread` expands a result for each code into a result
    # for each row.
    axes = []
    flat_indices, kept = np.zeros(len(file_rows), np.int64), np.ones(len(file_rows), bool)
    for name, stratum, column in zip(options.labels, strata, rows.labels, strict=True):
        labels_by_code = _distinct_labels(column, rows, stratum)
        if options.fill is not None:
            _require_labelled(column, rows, name, sheet)
        axis = Axis.match(list(labels_by_code.values()), stratum, f"under {name}", options)
        part_of_code = np.full(len(column.cells), -1, np.int32)
        part_of_code[list(labels_by_code)] = axis.parts
        axes.append(axis)
        flat_indices *= len(axis.targets)
        flat_indices += column.spread(part_of_code)
        kept &= column.spread(part_of_code >= 0)
    array = empty_entries(axes)
    if not kept.all():
        flat_indices, file_rows, values = flat_indices[kept], file_rows[kept], values[kept]
    if repeated := _first_repeat(flat_indices, array.size):
        raise _repeat_error(file_rows[repeated].tolist(), sheet, label_columns, value_column)
    array.reshape(-1)[flat_indices] = values

    def locate_entry(index: tuple[int, ...]) -> tuple[int, object] | None:
        """Return the row number and cell of an entry, or None if the file has no cell for it."""
        for number in file_rows[flat_indices == np.ravel_multi_index(index, array.shape)].tolist():
            return number, sheet.value((number, sheet.cells_of(number)), value_column)
        return None

    return FileEntries(array, axes, locate_entry, [*sheet.notes, *converter.notes])


def _collect(
    sheet: Sheet,
    label_columns: Sequence[int],
    value_column: int,
    converter: EntryConverter,
    options: ArrayFile,
) -> LongRows:
    """Return the labels and values of the rows that the spec's `where` keeps.

    A large text file is handed to pandas, after its first block of rows has been converted to infer
    the decimal mark. If pandas cannot be trusted with the text, reading goes on block by block.
    """
    rows = LongRowsBuilder(len(label_columns))
    for block_index, block in enumerate(RowFilter(sheet, options.where).blocks()):
        values = converter.convert(block.values_under([value_column], sheet), block.numbers)
        if block_index == 0 and len(sheet.text) >= bulk.MIN_CHARACTERS:
            with suppress(bulk.IrregularTextError):
                return bulk.read_in_bulk(
                    sheet, label_columns, value_column, options.where, converter.decimal
                )
        rows.extend(np.array(block.numbers, np.int32), values)
        for labels, column in zip(rows.labels, label_columns, strict=True):
            labels.extend(block.column(column))
    return rows.finish()


def _distinct_labels(
    column: CodedColumn, rows: LongRows, stratum: Stratum
) -> dict[int, FoundLabel]:
    """Return the distinct labels in a column, each with its first row number, keyed by its code.

    A row of units or a footnote also puts text in the column, such as "(years)" or "Source: ONS".
    To leave such text out, a cell counts as a label only if it has a numeric value in some row, or
    is one of the stratum's labels, or starts with a digit.
    """
    has_value = np.zeros(len(column.cells), bool)
    has_value[column.codes[np.isfinite(rows.values)]] = True
    found = {}
    for code, (index, label) in enumerate(column.first_appearances()):
        require_readable(label)
        if has_value[code] or stratum.find(label) is not None or cell_text(label)[:1].isdigit():
            found[code] = FoundLabel(label, int(rows.numbers[index]))
    return found


def _require_labelled(column: CodedColumn, rows: LongRows, heading: str, sheet: Sheet) -> None:
    """Raise `InputError` if a row has a value but an empty label under `heading`.

    Such a row would be skipped, and the spec's `fill` could then stand in for the lost value. An
    empty label is allowed in a row that is a total or a note, such as `Total,,255`.
    """
    is_empty = np.array([not cell_text(cell) for cell in column.cells], bool)
    unlabelled = set(rows.numbers[is_empty[column.codes] & np.isfinite(rows.values)].tolist())
    if not unlabelled:
        return
    for number, cells in sheet.rows():
        if number in unlabelled and not is_footer(cells[0]):
            raise InputError(f"row {number}: it has no label under {heading}; fill that in")


def _first_repeat(flat_indices: np.ndarray, size: int) -> list[int]:
    """Return two positions in `flat_indices` that have the same index, or [] if all differ.

    They are the earliest such pair. `size` is the size of the array that is indexed.

    >>> _first_repeat(np.array([3, 0, 2, 0]), size=4)
    [1, 3]
    """
    occupied = np.zeros(size, bool)
    occupied[flat_indices] = True
    if occupied.sum() == len(flat_indices):
        return []
    is_repeated = (np.bincount(flat_indices) > 1)[flat_indices]
    return np.flatnonzero(flat_indices == flat_indices[is_repeated.argmax()])[:2].tolist()


def _repeat_error(
    row_numbers: Sequence[int], sheet: Sheet, label_columns: Sequence[int], value_column: int
) -> InputError:
    """Return the error for two rows that are for the same entry.

    If the rows differ in another column, such as the year, the message suggests a `where` on it.
    """
    first, second = (list(map(cell_text, sheet.cells_of(number))) for number in row_numbers)
    remedy = "remove the repeated one, or keep one set of rows with where"
    for index, (name, one, other) in enumerate(zip(sheet.names, first, second, strict=False)):
        if name and index not in (*label_columns, value_column) and one != other:
            remedy += (
                f', as in where = {{ "{name}" = "{one}" }}. To add sets up, list them, as in '
                f'where = {{ "{name}" = ["{one}", "{other}"] }}, and set combine = "sum"'
            )
            break
    labels = ", ".join(repr(first[column]) for column in label_columns)
    return InputError(f"rows {row_numbers[0]} and {row_numbers[1]} are both for {labels}; {remedy}")
