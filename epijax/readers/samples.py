"""Reading a file that lists the runs of a sweep: a row for each run, a column for each parameter.

    beta,gamma
    0.30,0.10
    0.45,0.12

The user's *spec* (the TOML input) names such a file with `[sample] file = "draws.csv"`.
"""

from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np

from epijax.errors import InputError
from epijax.readers.sheets.cells import cell_text, require_readable
from epijax.readers.sheets.numbers import NumberFormat, may_be_number
from epijax.readers.sheets.packed_cells import PackedCells
from epijax.readers.sheets.row_filter import RowFilter
from epijax.readers.sheets.sheet import Sheet, open_sheet

MAX_RUNS = 2_000_000
"""The most rows that a file of runs may have."""


def read_runs(
    content: bytes,
    known: Collection[str],
    sheet: str | None,
    encoding: str | None,
    decimal: Literal[".", ","] | None,
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return each column of numbers by its heading, and notes on how the file was read.

    A first column with no heading, which is how pandas and R number their rows, is left out. If
    some heading is not `known`, all columns come back empty, and the caller reports that heading.
    Otherwise each column has the shape (runs,).

    Args:
        content: The file's bytes.
        known: The names that a run may set. They identify the header among any title rows.
        sheet: The worksheet, if the spec names one.
        encoding: The text encoding, if the spec names one.
        decimal: The decimal mark, or None to infer it.
    """

    def header_score(cells: Collection[object]) -> float:
        """Return the fraction of a row's filled cells that are known names."""
        names = [name for name in map(cell_text, cells) if name]
        return sum(name in known for name in names) / max(len(names), 1)

    table = open_sheet(content, header_score, texts=list(known), sheet=sheet, encoding=encoding)
    names = [name for name in table.names if name]
    if len(set(names)) < len(names):
        raise InputError(f"row {table.header[0]}: two columns have the same heading; keep one")
    rows, cells = _collect(table, [index for index, name in enumerate(table.names) if name])
    if not names or set(names) - set(known):
        return {name: np.empty(0) for name in names}, []

    def row_of(index: int) -> int:
        """Return the row number of the cell with this index in the flat sequence `cells`."""
        return rows[index // len(names)]

    number_format = (
        NumberFormat(decimal)
        if decimal
        else NumberFormat.infer(cells.blocks(), row_of, table.delimiter)
    )
    values = np.concatenate([number_format.convert(block) for block in cells.blocks()])
    if not (finite := np.isfinite(values)).all():
        index = int(finite.argmin())
        raise _no_number_error(cells[index], row_of(index), names[index % len(names)])
    columns = np.ascontiguousarray(values.reshape(len(rows), len(names)).T)
    notes = [*table.notes, *filter(None, [number_format.note])]
    return dict(zip(names, columns, strict=True)), notes


def _collect(table: Sheet, columns: Sequence[int]) -> tuple[list[int], PackedCells]:
    """Return each run's row number, and the cells in `columns` as one sequence, row after row."""
    rows: list[int] = []
    cells = PackedCells()
    # `is_data` turns off the filter's check for cells beyond the last heading. The check below is
    # stricter: only the first column may have cells under no heading.
    for block in RowFilter(table, {}, is_data=lambda _: False).blocks():
        unheaded = set(range(1, max(map(len, block.cells)))).difference(columns)
        for number, row in block if unheaded else ():
            if any(cell_text(row[index]) for index in unheaded if index < len(row)):
                raise InputError(
                    f"row {number}: it has a cell under no heading; check its delimiters"
                )
        rows += block.numbers
        cells.extend(block.cells_under(columns))
        if len(rows) > MAX_RUNS:
            raise InputError(f"it has more than {MAX_RUNS:,} rows; split it")
    return rows, cells


def _no_number_error(cell: object, row: int, name: str) -> InputError:
    """Return the error for a cell without a finite number. A run needs one for every name."""
    require_readable(cell)
    text = cell_text(cell)[:60]
    if not text:
        return InputError(f"row {row}: it has no value for {name}; fill that in, or remove the row")
    remedy = "set decimal if that is why" if may_be_number(cell) else "remove the row"
    return InputError(f"row {row}: {text!r} under {name} is not a number; correct it, or {remedy}")
