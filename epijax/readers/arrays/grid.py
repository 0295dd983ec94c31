"""Array files that look like the array: bare numbers, or with labels down the side or on top."""

from collections.abc import Sequence
from itertools import chain, islice

import numpy as np

from epijax.errors import InputError
from epijax.readers.arrays.axis import Axis, FoundLabel, Stratum
from epijax.readers.arrays.entries import EntryConverter, FileEntries, empty_entries
from epijax.readers.arrays.margins import Margins, of_matrix, of_vector
from epijax.readers.arrays.number_block import NumberBlock, find_block
from epijax.readers.labels.matching import quoted_list
from epijax.readers.sheets.cells import Row
from epijax.readers.sheets.options import ArrayFile
from epijax.readers.sheets.sheet import Sheet

_BLOCK = 20_000  # Cells converted at once.


def read_grid(sheet: Sheet, strata: Sequence[Stratum], options: ArrayFile) -> FileEntries:
    block = find_block(sheet, strata, options)
    if len(strata) == 2:
        margins = of_matrix(block, *strata)
        _require_size(margins, strata, options)
        down, across = _axes(margins, strata, options)
    else:
        margins, lying = of_vector(block, strata[0], options)
        pair = [Stratum("", [""]), strata[0]] if lying else [strata[0], Stratum("", [""])]
        _require_size(margins, pair, options)
        down, across = _axes(margins, pair, options)
    converter = EntryConverter(options.decimal, block.sheet.delimiter)
    values = empty_entries([down, across])
    used = np.flatnonzero(across.parts >= 0)
    lines = [line for line, part in zip(margins.lines, down.parts, strict=True) if part >= 0]
    rows, parts = block.rows(lines), down.parts[down.parts >= 0]
    step = 1 + _BLOCK // margins.width
    for start in range(0, len(lines), step):
        some = list(islice(rows, step))
        cells = list(chain.from_iterable(_values(block, margins, row) for row in some))
        numbers = converter.convert(
            cells, np.repeat([row[0] for row in some], margins.width).tolist()
        )
        places = np.ix_(parts[start : start + step], across.parts[used])
        values[places] = numbers.reshape(len(some), -1)[:, used]

    axes = [down, across] if len(strata) == 2 else [across if lying else down]

    def source(index: tuple[int, ...]) -> tuple[int, object] | None:
        i, j = index if len(index) == 2 else (0, *index) if lying else (*index, 0)
        if i not in down.parts or j not in across.parts:
            return None
        row = next(block.rows([margins.lines[down.parts.tolist().index(i)]]))
        return row[0], _values(block, margins, row)[across.parts.tolist().index(j)]

    notes = [*block.sheet.notes, *margins.notes, *converter.notes]
    if block.below:
        notes.append(f"skipped as no data: {len(block.below)} rows from row {block.below[0]}")
    return FileEntries(values.reshape([len(axis.targets) for axis in axes]), axes, source, notes)


def _values(block: NumberBlock, margins: Margins, row: Row) -> Sequence[object]:
    number, cells = row
    values = list(cells[margins.left : margins.left + margins.width])
    values += [""] * (margins.width - len(values))
    for j, column in enumerate(
        block.columns[margins.left :][: len(values)] if block.sheet.merged else ()
    ):
        if (number, column) in block.sheet.merged:
            values[j] = block.sheet.value((number, ()), column)
    return values


def _require_size(margins: Margins, strata: Sequence[Stratum], options: ArrayFile) -> None:
    """A side without labels must be as long as its stratum."""
    size, wanted = (len(margins.lines), margins.width), tuple(s.size for s in strata)
    sides = (margins.down, margins.across)
    if strata[0].labels == strata[1].labels and any(sides) and size[0] == size[1]:
        return
    if all(side or a == b for side, a, b in zip(sides, size, wanted, strict=True)):
        return
    named = [stratum for stratum in strata if stratum.name]
    has = " x ".join(f"{n:,}" for n, stratum in zip(size, strata, strict=True) if stratum.name)
    remedy = "give the strata the file's labels, or use a file that has theirs"
    if len(named) == 2 and size == wanted[::-1]:
        remedy = _turn(options)
    elif not any(sides) and options.combine:
        remedy += "; combine needs labels in the file"
    labels = "; ".join(dict.fromkeys(f"{s.name} is {quoted_list(s.labels)}" for s in named))
    raise InputError(
        f"it has {has} numbers in rows {margins.lines[0].number} to {margins.lines[-1].number}, "
        f"but {' by '.join(s.name for s in named)} needs {' x '.join(f'{s.size:,}' for s in named)}"
        f" ({labels}); {remedy}"
    )


def _turn(options: ArrayFile) -> str:
    change = "leave out transpose" if options.transpose else "set transpose = true"
    return f"if its rows and columns are the other way round, {change}"


def _axes(margins: Margins, strata: Sequence[Stratum], options: ArrayFile) -> list[Axis]:
    (rows, columns), down, across = strata, margins.down, margins.across
    if rows.labels == columns.labels and len(margins.lines) == margins.width:
        down, across = down or across, across or down
    elif rows.name and columns.name:
        for side, own, other in ((down, rows, columns), (across, columns, rows)):
            if side and not _any_of(side, own) and _any_of(side, other):
                raise InputError(
                    f"row {side[0].row}: {quoted_list(entry.label for entry in side)} are labels of "
                    f"{other.name}, where those of {own.name} should be; {_turn(options)}"
                )
    axes = []
    for side, stratum in ((down, rows), (across, columns)):
        place = "in the first column" if side is margins.down else "in the headings"
        axes.append(Axis.match(side, stratum, place, options) if side else Axis.in_order(stratum))
        _require_once(side, axes[-1])
    return axes


def _any_of(side: Sequence[FoundLabel], stratum: Stratum) -> bool:
    return any(stratum.find(entry.label) is not None for entry in side)


def _require_once(side: Sequence[FoundLabel], axis: Axis) -> None:
    seen: dict[int, FoundLabel] = {}
    for entry, part in zip(side, axis.parts, strict=False):
        if part >= 0 and (first := seen.setdefault(part, entry)) is not entry:
            rows = f"rows {first.row} and" if first.row != entry.row else "row"
            raise InputError(
                f"{rows} {entry.row}: the label {axis.names[part]!r} is repeated; correct or "
                "remove one of the two"
            )
