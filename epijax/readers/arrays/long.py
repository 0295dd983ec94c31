"""Reading array files in the long layout, which has a row for each entry of the array.

There is a column of labels for each stratum (a dimension of the model, such as age), and one column
of values. The spec names them with `labels` and `value`.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from epijax.errors import InputError
from epijax.readers.arrays import bulk
from epijax.readers.arrays.axis import Axis, FoundLabel, Stratum
from epijax.readers.arrays.entries import NOT_A_NUMBER, EntryConverter, FileEntries, empty_entries
from epijax.readers.arrays.long_rows import LongRows, LongRowsBuilder
from epijax.readers.sheets.cells import cell_text, folded_text, is_footer, require_readable
from epijax.readers.sheets.coded_column import CodedColumn
from epijax.readers.sheets.options import ArrayFile
from epijax.readers.sheets.row_filter import RowFilter
from epijax.readers.sheets.sheet import Sheet, open_sheet


def open_columns(
    content: bytes, names: Sequence[str], options: ArrayFile, labels: Sequence[str] = ()
) -> Sheet:
    """Return the table whose header has the columns `names` and those of the spec's `where`.

    `labels` are further texts that the file should hold, which help to find its code page.
    """
    needed = {folded_text(name).removeprefix("# ") for name in (*names, *options.where)}
    wanted_values = [str(value) for values in options.where.values() for value in values]
    return open_sheet(
        content,
        lambda cells: len(needed.intersection(map(folded_text, cells))) / len(needed),
        texts=[*needed, *wanted_values, *labels],
        sheet=options.sheet,
        encoding=options.encoding,
    )


def open_long(content: bytes, strata: Sequence[Stratum], options: ArrayFile) -> Sheet:
    """Return the table that has the columns of the spec's `labels`, `value` and `where`."""
    assert isinstance(options.value, str)
    labels = [label for stratum in strata for label in stratum.labels]
    return open_columns(content, [*options.labels, options.value], options, labels)


def read_long(sheet: Sheet, strata: Sequence[Stratum], options: ArrayFile) -> FileEntries:
    """Return the entries in a long table, each placed by its labels. Repeats are refused."""
    assert isinstance(options.value, str)
    label_columns = [sheet.column(name) for name in options.labels]
    value_column = sheet.column(options.value)
    if len({*label_columns, value_column}) <= len(label_columns):
        raise InputError("labels and value must all name different columns")
    converter = EntryConverter(options.decimal, sheet.delimiter)
    rows = _collect(sheet, label_columns, value_column, converter, options)
    numbers, values = rows.numbers, rows.values
    values[np.isnan(values)] = NOT_A_NUMBER  # A row with no value is not an entry left out.

    axes = []
    flat_indices, kept = np.zeros(len(numbers), np.int64), np.ones(len(numbers), bool)
    for name, stratum, column in zip(options.labels, strata, rows.labels, strict=True):
        found = _labels_of_data(column, rows, stratum)
        if options.fill is not None:
            _require_labelled(list(found.values()), name, sheet)
        axis = Axis.match(list(found.values()), stratum, f"under {name}", options)
        part_of_code = np.full(len(column.cells), -1, np.int32)
        part_of_code[list(found)] = axis.parts
        axes.append(axis)
        flat_indices *= len(axis.targets)
        flat_indices += column.spread(part_of_code)
        kept &= column.spread(part_of_code >= 0)
    array = empty_entries(axes)
    if not kept.all():
        flat_indices, numbers, values = flat_indices[kept], numbers[kept], values[kept]
    if repeated := _first_repeat(flat_indices, array.size):
        raise _repeat_error(numbers[repeated].tolist(), sheet, label_columns, value_column)
    array.reshape(-1)[flat_indices] = values

    def source(index: tuple[int, ...]) -> tuple[int, object] | None:
        """Return the row number and cell of an entry, or None if the file has no cell for it."""
        for number in numbers[flat_indices == np.ravel_multi_index(index, array.shape)].tolist():
            return number, sheet.value((number, sheet.cells_of(number)), value_column)
        return None

    return FileEntries(array, axes, source, [*sheet.notes, *converter.notes])


def _collect(
    sheet: Sheet,
    label_columns: Sequence[int],
    value_column: int,
    converter: EntryConverter,
    options: ArrayFile,
) -> LongRows:
    """Return the labels and values of the rows that `where` keeps.

    A large text is handed to pandas once its first block of rows has settled the decimal mark.
    """
    rows = LongRowsBuilder(len(label_columns))
    for count, block in enumerate(RowFilter(sheet, options.where).blocks()):
        values = converter.convert(block.values_under([value_column], sheet), block.numbers)
        if count == 0 and len(sheet.text) >= bulk.MIN_CHARACTERS:
            with suppress(bulk.IrregularTextError):
                return bulk.read_in_bulk(
                    sheet, label_columns, value_column, options.where, converter.decimal
                )
        rows.extend(np.array(block.numbers, np.int32), values)
        for labels, column in zip(rows.labels, label_columns, strict=True):
            labels.extend(block.column(column))
    return rows.finish()


def _labels_of_data(column: CodedColumn, rows: LongRows, stratum: Stratum) -> dict[int, FoundLabel]:
    """Return a column's distinct labels by their codes, without its units and footnotes.

    A cell is a label if some row has it beside a number, the stratum has it, or it starts with a
    digit.
    """
    has_value = np.zeros(len(column.cells), bool)
    has_value[column.codes[np.isfinite(rows.values)]] = True
    found = {}
    for code, (index, label) in enumerate(column.first_appearances()):
        require_readable(label)
        if has_value[code] or stratum.find(label) is not None or cell_text(label)[:1].isdigit():
            found[code] = FoundLabel(label, int(rows.numbers[index]))
    return found


def _require_labelled(found: Sequence[FoundLabel], heading: str, sheet: Sheet) -> None:
    """Raise `InputError` for a value with no label, other than a total. `fill` would hide it."""
    for label, row in found:
        if not cell_text(label) and not is_footer(sheet.cells_of(row)[0]):
            raise InputError(f"row {row}: it has no label under {heading}; fill that in")


def _first_repeat(flat_indices: np.ndarray, size: int) -> list[int]:
    """Return the first two positions of the first index that is repeated, or [] if none is."""
    occupied = np.zeros(size, bool)
    occupied[flat_indices] = True
    if occupied.sum() == len(flat_indices):
        return []
    is_repeated = (np.bincount(flat_indices) > 1)[flat_indices]
    return np.flatnonzero(flat_indices == flat_indices[is_repeated.argmax()])[:2].tolist()


def _repeat_error(
    numbers: Sequence[int], sheet: Sheet, label_columns: Sequence[int], value_column: int
) -> InputError:
    """Return the error for the two rows with these `numbers`, which are for the same entry.

    If they differ in some other column, that is offered as an example for `where`.
    """
    first, second = (list(map(cell_text, sheet.cells_of(number))) for number in numbers)
    remedy = "remove the repeated one, or keep one set of rows with where"
    for index, (name, one, other) in enumerate(zip(sheet.names, first, second, strict=False)):
        if name and index not in (*label_columns, value_column) and one != other:
            remedy += (
                f', as in where = {{ "{name}" = "{one}" }}. To add sets up, list them, as in '
                f'where = {{ "{name}" = ["{one}", "{other}"] }}, and set combine = "sum"'
            )
            break
    labels = ", ".join(repr(first[column]) for column in label_columns)
    return InputError(f"rows {numbers[0]} and {numbers[1]} are both for {labels}; {remedy}")
