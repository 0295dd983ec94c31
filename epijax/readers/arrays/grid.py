"""Reading array files that look like the array: a *grid* of numbers, with or without labels.

    age,0-19,20+
    0-19,7.9,3.1
    20+,1.2,5.4

Each *side* of the grid, its rows or its columns, belongs to a *stratum*: a dimension of the model,
such as age, with *labels* such as "0-19". An *entry* is one element of the array. `options` are the
keys that the user's *spec* (the TOML input) gives for the file.

`number_block.py` finds the *block*, the rectangle of cells without titles and footnotes.
`margins.py` finds its *margins*: the labels `down` the first column and `across` the top. This
module matches those labels with the strata, and converts the numbers. The match for one side is an
`Axis`, whose `parts` give the array position of each row or column of the file, or -1 to skip it.
"""

from collections.abc import Sequence
from itertools import chain, islice

import numpy as np

from epijax.errors import InputError
from epijax.readers.arrays.axis import Axis, FoundLabel, Stratum
from epijax.readers.arrays.entries import EntryConverter, FileEntries, empty_entries
from epijax.readers.arrays.margins import Margins, matrix_margins, vector_margins
from epijax.readers.arrays.number_block import NumberBlock, find_block
from epijax.readers.labels.matching import quoted_list
from epijax.readers.sheets.cells import Row
from epijax.readers.sheets.options import ArrayFile
from epijax.readers.sheets.sheet import Sheet

_CELLS_AT_ONCE = 20_000  # How many are converted together, so that few are held as text.


def read_grid(sheet: Sheet, strata: Sequence[Stratum], options: ArrayFile) -> FileEntries:
    """Return the entries of a matrix for two `strata`, or of a vector for one."""
    block = find_block(sheet, strata, options)
    # A vector is read as a matrix whose other side is a nameless stratum of one label.
    if len(strata) == 2:
        margins, side_strata = matrix_margins(block, *strata), list(strata)
    else:
        margins, is_row = vector_margins(block, strata[0], options)
        side_strata = [Stratum("", [""]), strata[0]] if is_row else [strata[0], Stratum("", [""])]
    _require_size(margins, side_strata, options)
    down, across = _match_axes(margins, side_strata, options)
    converter = EntryConverter(options.decimal, block.sheet.delimiter)
    matrix = _read_matrix(block, margins, down, across, converter)
    axes = [axis for axis, side in zip((down, across), side_strata, strict=True) if side in strata]
    shape = [len(axis.targets) for axis in axes]

    def locate_entry(index: tuple[int, ...]) -> tuple[int, object] | None:
        """Return the row number and cell of an entry, or None if the file has no cell for it."""
        i, j = divmod(int(np.ravel_multi_index(index, shape)), matrix.shape[1])
        if i not in down.parts or j not in across.parts:
            return None
        row = next(block.rows([margins.lines[down.parts.tolist().index(i)]]))
        return row[0], _value_cells(block, margins, row)[across.parts.tolist().index(j)]

    notes = [*block.sheet.notes, *margins.notes, *converter.notes]
    if block.below:
        notes.append(f"skipped as no data: {len(block.below)} rows from row {block.below[0]}")
    return FileEntries(matrix.reshape(shape), axes, locate_entry, notes)


def _read_matrix(
    block: NumberBlock, margins: Margins, down: Axis, across: Axis, converter: EntryConverter
) -> np.ndarray:
    """Return the block's numbers, with rows and columns placed as `down` and `across` say."""
    matrix = empty_entries([down, across])
    used_columns = np.flatnonzero(across.parts >= 0)
    lines = [line for line, part in zip(margins.lines, down.parts, strict=True) if part >= 0]
    rows, row_parts = block.rows(lines), down.parts[down.parts >= 0]
    step = 1 + _CELLS_AT_ONCE // margins.width
    for start in range(0, len(lines), step):
        batch = list(islice(rows, step))
        cells = list(chain.from_iterable(_value_cells(block, margins, row) for row in batch))
        row_numbers = np.repeat([number for number, _ in batch], margins.width).tolist()
        values = converter.convert(cells, row_numbers).reshape(len(batch), -1)
        places = np.ix_(row_parts[start : start + step], across.parts[used_columns])
        matrix[places] = values[:, used_columns]
    return matrix


def _value_cells(block: NumberBlock, margins: Margins, row: Row) -> Sequence[object]:
    """Return a row's cells without its label, padded to the width of the grid.

    A number that spans merged cells of a workbook is replaced by a mark that it is unreadable.
    """
    number, cells = row
    values = list(cells[margins.left : margins.left + margins.width])
    values += [""] * (margins.width - len(values))
    if block.sheet.merged:
        for index, column in enumerate(block.columns[margins.left :][: margins.width]):
            if (number, column) in block.sheet.merged:
                values[index] = block.sheet.value((number, ()), column)
    return values


def _require_size(margins: Margins, strata: Sequence[Stratum], options: ArrayFile) -> None:
    """Raise `InputError` unless each side without labels is as long as its stratum.

    If both strata have the same labels, a square matrix needs labels on only one side.
    """
    size, wanted = (len(margins.lines), margins.width), tuple(stratum.size for stratum in strata)
    labelled = (bool(margins.down), bool(margins.across))
    if strata[0].labels == strata[1].labels and any(labelled) and size[0] == size[1]:
        return
    if all(labelled[side] or size[side] == wanted[side] for side in (0, 1)):
        return
    named = [stratum for stratum in strata if stratum.name]
    has = " x ".join(f"{n:,}" for n, stratum in zip(size, strata, strict=True) if stratum.name)
    needs = " x ".join(f"{stratum.size:,}" for stratum in named)
    remedy = "give the strata the file's labels, or use a file that has theirs"
    if len(named) == 2 and size == wanted[::-1]:
        remedy = _transpose_remedy(options)
    elif not any(labelled) and options.combine:
        remedy += "; combine needs labels in the file"
    labels = "; ".join(dict.fromkeys(f"{s.name} is {quoted_list(s.labels)}" for s in named))
    raise InputError(
        f"it has {has} numbers in rows {margins.lines[0].number} to {margins.lines[-1].number}, "
        f"but {' by '.join(stratum.name for stratum in named)} needs {needs} ({labels}); {remedy}"
    )


def _transpose_remedy(options: ArrayFile) -> str:
    """Return the advice for a matrix that seems to be the wrong way round."""
    change = "leave out transpose" if options.transpose else "set transpose = true"
    return f"if its rows and columns are the other way round, {change}"


def _match_axes(margins: Margins, strata: Sequence[Stratum], options: ArrayFile) -> list[Axis]:
    """Return the axes of the rows and of the columns, from their labels or else in order."""
    (rows, columns), down, across = strata, margins.down, margins.across
    if rows.labels == columns.labels and len(margins.lines) == margins.width:
        down, across = down or across, across or down
    elif rows.name and columns.name:
        for side, expected, other in ((down, rows, columns), (across, columns, rows)):
            if side and not _has_label_of(side, expected) and _has_label_of(side, other):
                raise InputError(
                    f"row {side[0].row}: {quoted_list(entry.label for entry in side)} are labels "
                    f"of {other.name}, where those of {expected.name} should be; "
                    f"{_transpose_remedy(options)}"
                )
    axes = []
    for side, stratum in ((down, rows), (across, columns)):
        place = "in the first column" if side is margins.down else "in the headings"
        axes.append(Axis.match(side, stratum, place, options) if side else Axis.in_order(stratum))
        _require_no_repeat(side, axes[-1])
    return axes


def _has_label_of(side: Sequence[FoundLabel], stratum: Stratum) -> bool:
    """Return whether any label along a side is one of the stratum's."""
    return any(stratum.find(entry.label) is not None for entry in side)


def _require_no_repeat(side: Sequence[FoundLabel], axis: Axis) -> None:
    """Raise `InputError` if two labels along a side mean the same, however they are spelt."""
    seen: dict[int, FoundLabel] = {}
    for entry, part in zip(side, axis.parts, strict=False):
        if part >= 0 and (first := seen.setdefault(part, entry)) is not entry:
            rows = f"rows {first.row} and" if first.row != entry.row else "row"
            raise InputError(
                f"{rows} {entry.row}: the label {axis.names[part]!r} is repeated; correct or "
                "remove one of the two"
            )
