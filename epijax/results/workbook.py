"""Writing a table as an .xlsx workbook, for `export.py`.

Text stays text: a label such as `5-9` or `=1+1` never becomes a date or a formula.
"""

import datetime as dt
import math
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, BinaryIO

from epijax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from openpyxl.worksheet._write_only import WriteOnlyWorksheet

# The limits of the .xlsx format.
_MOST_ROWS = 1_048_575  # Not counting the header.
_MOST_COLUMNS = 16_384
_LONGEST_TEXT = 32_767  # Characters in a cell.
_FIRST_DAY = dt.datetime(1900, 3, 1)  # Spreadsheets disagree about earlier days, or have none.


def require_room_in_worksheet(rows: int, columns: int) -> None:
    """Raise InputError if a table of this size is too large for a worksheet."""
    for count, most, what in ((rows, _MOST_ROWS, "rows"), (columns, _MOST_COLUMNS, "columns")):
        if count > most:
            raise InputError(
                f"the table would have {count:,} {what}, and a worksheet holds {most:,}; write a "
                ".csv, or take a part with --at or --var"
            )


def write_workbook(
    frames: Iterable["pd.DataFrame"], file: BinaryIO, date_columns: Collection[str]
) -> None:
    """Write the frames one under another. The `date_columns` hold dates as ISO text."""
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")
    sheet.freeze_panes = "A2"
    try:
        for index, frame in enumerate(frames):
            dated = [name in date_columns for name in frame.columns]
            if index == 0:
                _set_widths(sheet, frame)
                sheet.append([_text_cell(sheet, str(name)) for name in frame.columns])
            for row in frame.itertuples(index=False):
                cells = zip(row, dated, strict=True)
                sheet.append([_cell(sheet, value, is_date=is_date) for value, is_date in cells])
    finally:
        book.save(file)  # Also after a failure, since only this removes openpyxl's scratch file.


def _set_widths(sheet: "WriteOnlyWorksheet", frame: "pd.DataFrame") -> None:
    """Widen each column to hold its heading and first cell. A date with no room shows as ####."""
    from openpyxl.utils import get_column_letter

    for number, (name, first) in enumerate(frame.iloc[0].items(), 1):
        letters = max(len(str(name)), len(first) if isinstance(first, str) else 0, 10)
        sheet.column_dimensions[get_column_letter(number)].width = min(letters, 40) + 2


def _cell(sheet: "WriteOnlyWorksheet", value: object, *, is_date: bool) -> object:
    """Return what to write in the worksheet for one value of the table.

    NaN becomes an empty cell, and an infinity text. A date, given as ISO text, becomes a real date
    if spreadsheets can show it.
    """
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else _text_cell(sheet, str(value))
    if not isinstance(value, str):
        return value
    # `datetime` reads only years of four digits, as in "2020-03-21".
    if is_date and value[4] == "-" and (moment := dt.datetime.fromisoformat(value)) >= _FIRST_DAY:
        return moment if "T" in value else moment.date()
    return _text_cell(sheet, value)


def _text_cell(sheet: "WriteOnlyWorksheet", text: str) -> object:
    """Return a cell that is never read as a formula, an error or a date, even after an edit."""
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if ILLEGAL_CHARACTERS_RE.search(text) or len(text) > _LONGEST_TEXT:
        raise InputError(f"a workbook cannot hold the text {text[:60]!r}; write a .csv")
    cell = WriteOnlyCell(sheet, text)
    cell.data_type, cell.number_format = "s", "@"
    return cell
