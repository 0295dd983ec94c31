"""Reading the worksheets of an .xlsx workbook as a person sees them, for `sheet.py`.

openpyxl gives the cells' values. In its fast mode it tells nothing of merged cells, or of formulas
that were never calculated, so those are found in each worksheet's XML. A formula with no result
becomes an `Unreadable`, a placeholder that raises an error only if the cell is used.

Row numbers start at 1, as in a spreadsheet, and column indices at 0.
"""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING
from xml.etree.ElementTree import iterparse

from epijax.errors import InputError, suggest
from epijax.readers.sheets.cells import (
    Month,
    Row,
    Unreadable,
    folded_text,
    require_within_row_limit,
)

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_UNPACKED_BYTES = 2 * 10**9
"""The limit on a workbook's unzipped size, since a small zip archive may unpack to any size."""

_Cells = dict[int, list[object]]
"""The cells of each row, by its number."""


@dataclass(frozen=True)
class Worksheet:
    """The cells of one worksheet.

    Attributes:
        rows: The rows that are not empty. A merged cell's value stands in each of its rows.
        merged: For each (row number, column index) that a merged cell covers, other than its
            first, that cell's range and value.
        from_1904: Whether day numbers count from 1904, as on old Macs.
    """

    rows: list[Row]
    merged: Mapping[tuple[int, int], tuple[str, object]]
    from_1904: bool


def is_workbook(content: bytes) -> bool:
    """Return whether a file is a zip archive, as .xlsx is. An old .xls raises `InputError`."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls or a locked workbook; save it as .xlsx or CSV")
    return content.startswith(b"PK\x03\x04")


def worksheets(content: bytes, name: str | None) -> dict[str, Worksheet]:
    """Return a workbook's worksheets by title: the one called `name`, or all if that is None."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if (unpacked := sum(entry.file_size for entry in archive.infolist())) > MAX_UNPACKED_BYTES:
            raise ValueError(
                f"it unpacks to {unpacked:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}"
            )
        # Programs that write formulas without calculating them store 0 as each result, and set this
        # flag to ask for a recalculation when the workbook is opened.
        stale = any(
            re.search(rb"fullCalcOnLoad=.(1|true)", archive.read(part))
            for part in archive.namelist()
            if part.endswith("workbook.xml")
        )
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            found = {
                sheet.title: _read_worksheet(
                    sheet, archive.read(sheet._worksheet_path), stale=stale
                )
                for sheet in book.worksheets
                if name is None or folded_text(sheet.title) == folded_text(name)
            }
    except Exception as error:  # A damaged workbook can raise nearly anything.
        raise InputError(f"cannot read it as an .xlsx workbook: {error}") from None
    if name is not None and not found:
        raise InputError(f"there is no worksheet {name!r}. {suggest(name, book.sheetnames)}")
    return found


def _read_worksheet(sheet: "ReadOnlyWorksheet", xml: bytes, *, stale: bool) -> Worksheet:
    """Return the cells of a worksheet, with `Unreadable` for each formula that has no result.

    `stale` says that the workbook asks to be recalculated, so a stored 0 is only a placeholder.
    """
    from openpyxl.utils import get_column_letter

    sheet.reset_dimensions()  # The size that the file declares may be wrong.
    rows: _Cells = {}
    for number, row in enumerate(sheet.iter_rows(), 1):
        require_within_row_limit(number)
        if row:
            rows[number] = list(map(_cell_value, row))
    for cell_range in _uncalculated_ranges(xml, stale=stale):
        for number, column in _cells_in_range(cell_range, rows):
            problem = (
                f"the formula in cell {get_column_letter(column + 1)}{number} was never "
                "calculated; open the workbook in a spreadsheet, recalculate it and save it"
            )
            _set_cell(rows[number], column, Unreadable(problem))
    rows = {n: row for n, row in rows.items() if any(c is not None and str(c).strip() for c in row)}
    merged = _fill_merged_cells(rows, xml)
    return Worksheet(list(rows.items()), merged, sheet.parent.epoch.year == 1904)


def _fill_merged_cells(rows: _Cells, xml: bytes) -> dict[tuple[int, int], tuple[str, object]]:
    """Copy each merged cell's value down its first column in `rows`; return `Worksheet.merged`."""
    from openpyxl.utils import get_column_letter

    merged = {}
    for found in re.findall(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=.([A-Z\d:]+)", xml):
        cell_range = found.decode()
        places = _cells_in_range(cell_range, rows)
        top, left = next(places, (0, 0))
        # Skip a range whose top row is empty, and so is not in `rows`.
        if top and cell_range.startswith(f"{get_column_letter(left + 1)}{top}:"):
            value = rows[top][left] if left < len(rows[top]) else None
            for number, column in places:
                _set_cell(rows[number], column, value if column == left else None)
                merged[number, column] = cell_range, value
    return merged


def _cell_value(cell: "ReadOnlyCell") -> object:
    """Return a cell's value. The first of a month that is shown without its day is a `Month`."""
    value = cell.value
    if isinstance(value, bool):  # As keys of a dict, TRUE and FALSE would equal 1 and 0.
        return str(value)
    if isinstance(value, dt.date) and value.day == 1:
        # Drop the format's `[colour]`, "quoted text" and escapes, whose letters are not date codes.
        shown = re.sub(r'\[.*?\]|".*?"|\\.', "", cell.number_format).lower()
        if "m" in shown and "y" in shown and "d" not in shown:
            return Month(value.year, value.month, 1)
    return value


def _uncalculated_ranges(xml: bytes, *, stale: bool) -> Iterator[str]:
    """Yield the cell range, such as `B2`, of each formula that has no stored result.

    In a `stale` workbook, which asks to be recalculated, a stored 0 also counts as no result.
    """
    # In the XML, a cell's `<f>` element is its formula, and its `<v>` is the stored result.
    if not re.search(rb"<(\w+:)?f[\s>/]", xml):
        return
    from openpyxl.utils import coordinate_to_tuple, get_column_letter

    number = 0
    for _, row in iterparse(io.BytesIO(xml)):
        if row.tag.rpartition("}")[2] != "row":
            continue
        number, column = int(float(row.get("r", number + 1))), 0
        for cell in row:
            column = coordinate_to_tuple(cell.attrib["r"])[1] if cell.get("r") else column + 1
            if (formula := cell.find("{*}f")) is None:
                continue
            result = cell.findtext("{*}v")
            if stale:
                is_uncalculated = result in (None, "", "0", "0.0")
            else:  # A formula of type "str" may rightly give an empty text.
                is_uncalculated = not result and cell.get("t") != "str"
            if is_uncalculated:
                address = f"{get_column_letter(column)}{number}"
                yield formula.get("ref", address) if formula.get("t") == "array" else address
        row.clear()


def _cells_in_range(cell_range: str, rows: _Cells) -> Iterator[tuple[int, int]]:
    """Yield the (row number, column index) of each cell in a range like `A1:B3`, within `rows`."""
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(cell_range)
    for number in filter(rows.__contains__, range(top, bottom + 1)):
        yield from ((number, column) for column in range(left - 1, right))


def _set_cell(row: list[object], column: int, value: object) -> None:
    """Set a row's cell in this column, lengthening the row if need be."""
    row.extend([None] * (column + 1 - len(row)))
    row[column] = value
