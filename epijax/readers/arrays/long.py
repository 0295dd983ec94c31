"""Array files with a row for each entry: a column of labels for each stratum, and one of values."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import compress, islice, starmap
from operator import itemgetter
from typing import Any

import numpy as np

from epijax.errors import InputError
from epijax.readers.arrays import bulk
from epijax.readers.arrays.axis import Axis, FoundLabel, Stratum
from epijax.readers.arrays.entries import Converter, FileEntries, blank
from epijax.readers.sheets.cells import Row, folded, is_comment, is_footer, plain, require_readable
from epijax.readers.sheets.numbers import may_be_number
from epijax.readers.sheets.options import ArrayFile
from epijax.readers.sheets.sheet import Sheet, open_sheet
from epijax.readers.sheets.where import Filter

_BLOCK = 500  # Rows. More would outlive the garbage collector's cheapest pass.
_EVIDENCE = 5000  # Rows of the first block, which settles the decimal mark.


class _Codes(dict[object, int]):
    """Numbers the cells in the order in which they are first looked up."""

    def __missing__(self, cell: object) -> int:
        self[cell] = len(self)
        return self[cell]


def open_columns(
    content: bytes, names: Sequence[str], options: ArrayFile, labels: Sequence[str] = ()
) -> Sheet:
    needed = {folded(name).removeprefix("# ") for name in (*names, *options.where)}
    return open_sheet(
        content,
        lambda cells: len(needed.intersection(map(folded, cells))) / len(needed),
        texts=[*needed, *(str(v) for values in options.where.values() for v in values), *labels],
        sheet=options.sheet,
        encoding=options.encoding,
    )


def blocks(sheet: Sheet, options: ArrayFile) -> Iterator[list[Row]]:
    """The rows that `where` keeps, less comments, each with a cell for every heading."""
    where, rows, width = Filter(sheet, options.where), sheet.rows(), len(sheet.header[1])
    size, kept = _EVIDENCE, 0
    while block := list(islice(rows, size)):
        cells = list(map(itemgetter(1), block))
        regular = set(map(len, cells)) == {width}
        if not regular:
            block = [(row[0], sheet.padded(row)) for row in block]
        if not sheet.delimiter or "#" in "".join(map(itemgetter(0), cells)):
            block = [row for row in block if not is_comment(row[1][0])]
        if options.where:
            block = list(compress(block, starmap(where.keeps, block)))
        for row in () if regular else block:
            if sheet.spills(row[1]) and any(map(may_be_number, row[1])):
                raise sheet.spill_error(row)
        if block:
            size, kept = _BLOCK, kept + len(block)
            yield block
    where.require_all_seen()
    if not kept:
        raise InputError("no row meets all of where" if options.where else "it has no rows")


def open_long(content: bytes, strata: Sequence[Stratum], options: ArrayFile) -> Sheet:
    """The table that has the columns of `labels`, `value` and `where`."""
    assert isinstance(options.value, str)
    every = [label for stratum in strata for label in stratum.labels]
    return open_columns(content, [*options.labels, options.value], options, every)


def read_long(sheet: Sheet, strata: Sequence[Stratum], options: ArrayFile) -> FileEntries:
    assert isinstance(options.value, str)
    *columns, column = (sheet.column(name) for name in (*options.labels, options.value))
    if len({*columns, column}) <= len(columns):
        raise InputError("labels and value must all name different columns")
    convert = Converter(options.decimal, sheet.delimiter)
    seen, pieces = _gather(sheet, columns, column, convert, options)
    lines, values, *codes = map(np.concatenate, zip(*pieces, strict=True))
    pieces.clear()
    values[np.isnan(values)] = -np.inf  # A row with no value is not an entry left out.

    axes, places, kept = [], np.zeros(len(lines), np.int64), np.ones(len(lines), bool)
    for name, stratum, known, code in zip(options.labels, strata, seen, codes, strict=True):
        found = _found(list(known), code, lines, values, stratum)
        for entry in found.values() if options.fill is not None else ():
            if not plain(entry.label) and not is_footer(_row(sheet, entry.row)[1][0]):
                raise InputError(f"row {entry.row}: it has no label under {name}; fill that in")
        axis = Axis.match(list(found.values()), stratum, f"under {name}", options)
        parts = np.full(len(known), -1, np.int32)
        parts[list(found)] = axis.parts
        axes.append(axis)
        places *= len(axis.targets)
        places += parts[code]
        kept &= (parts >= 0)[code]
    array = blank(axes)
    if not kept.all():
        places, lines, values = places[kept], lines[kept], values[kept]
    _require_once(places, lines, array.size, sheet, columns, column)
    array.reshape(-1)[places] = values

    def source(index: tuple[int, ...]) -> tuple[int, object] | None:
        for line in lines[places == np.ravel_multi_index(index, array.shape)]:
            return int(line), sheet.value(_row(sheet, line), column)
        return None

    return FileEntries(array, axes, source, [*sheet.notes, *convert.notes])


def _gather(
    sheet: Sheet, columns: Sequence[int], value: int, convert: Converter, options: ArrayFile
) -> tuple[list[_Codes], list[list[np.ndarray]]]:
    """Each column's labels; and piece by piece, row numbers, values and each column's codes."""
    seen = [_Codes() for _ in columns]
    pieces: list[list[np.ndarray]] = []
    for block in blocks(sheet, options):
        numbers, rows = list(map(itemgetter(0), block)), list(map(itemgetter(1), block))
        cells: list[Any] = list(map(itemgetter(value), rows))
        cells = [sheet.value(row, value) for row in block] if sheet.merged else cells
        coded = (
            np.fromiter(map(known.__getitem__, map(itemgetter(i), rows)), np.int32, len(rows))
            for i, known in zip(columns, seen, strict=True)
        )
        pieces.append([np.array(numbers, np.int32), convert(cells, numbers), *coded])
        if len(pieces) == 1 and len(sheet.text) >= bulk.LEAST:
            coders = {column: _Codes() for column in columns}
            with suppress(bulk.UntidyError):
                quick = list(bulk.tidy_pieces(sheet, coders, value, options.where, convert.decimal))
                return list(coders.values()), quick
    return seen, pieces


def _found(
    labels: Sequence[object],
    codes: np.ndarray,
    lines: np.ndarray,
    values: np.ndarray,
    stratum: Stratum,
) -> dict[int, FoundLabel]:
    """The labels of one column, by code, less its units and footnotes."""
    # Codes first appear in order, so the running maximum finds their rows.
    firsts = lines[np.searchsorted(np.maximum.accumulate(codes), np.arange(len(labels)))]
    valued = np.zeros(len(labels), bool)
    valued[codes[np.isfinite(values)]] = True
    found = {}
    for code, label in enumerate(labels):
        require_readable(label)
        if valued[code] or stratum.find(label) is not None or plain(label)[:1].isdigit():
            found[code] = FoundLabel(label, int(firsts[code]))
    return found


def _row(sheet: Sheet, number: int) -> Row:
    return number, sheet.padded(next(row for row in sheet.rows() if row[0] == number))


def _require_once(
    places: np.ndarray, lines: np.ndarray, size: int, sheet: Sheet, columns: list[int], value: int
) -> None:
    taken = np.zeros(size, bool)
    taken[places] = True
    if taken.sum() == len(places):
        return
    repeated = places[(np.bincount(places) > 1)[places].argmax()]
    (first, one), (second, other) = (_row(sheet, int(n)) for n in lines[places == repeated][:2])
    remedy = "remove the repeated one, or keep one set of rows with where"
    for i, (name, a, b) in enumerate(zip(sheet.names, one, other, strict=False)):
        if name and i not in (*columns, value) and plain(a) != plain(b):
            remedy += (
                f', as in where = {{ "{name}" = "{plain(a)}" }}. To add sets up, list them, as in '
                f'where = {{ "{name}" = ["{plain(a)}", "{plain(b)}"] }}, and set combine = "sum"'
            )
            break
    raise InputError(
        f"rows {first} and {second} are both for {', '.join(repr(plain(one[i])) for i in columns)}"
        f"; {remedy}"
    )
