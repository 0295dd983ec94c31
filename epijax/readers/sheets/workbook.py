"""The worksheets of an .xlsx workbook, as a person sees them."""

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

_Cells = dict[int, list[object]]
"""By row number."""


@dataclass(frozen=True)
class Worksheet:
    """What a worksheet holds.

    Attributes:
        rows: A merged cell's value stands in each of its rows.
        merged: For each (row number, column index) under another cell, its range and value.
        from_1904: Whether day numbers count from 1904, as on old Macs.
    """

    rows: list[Row]
    merged: Mapping[tuple[int, int], tuple[str, object]]
    from_1904: bool


def is_workbook(content: bytes) -> bool:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls or a locked workbook; save it as .xlsx or CSV")
    return content.startswith(b"PK\x03\x04")


def worksheets(content: bytes, name: str | None) -> dict[str, Worksheet]:
    """The one that has this name, or all."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if (unpacked := sum(entry.file_size for entry in archive.infolist())) > MAX_UNPACKED_BYTES:
            raise ValueError(
                f"it unpacks to {unpacked:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}"
            )
        # Programs that write formulas without calculating them store 0, and ask for this.
        stale = any(
            re.search(rb"fullCalcOnLoad=.(1|true)", archive.read(part))
            for part in archive.namelist()
            if part.endswith("workbook.xml")
        )
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            found = {
                sheet.title: _read(sheet, archive.read(sheet._worksheet_path), stale=stale)
                for sheet in book.worksheets
                if name is None or folded_text(sheet.title) == folded_text(name)
            }
    except Exception as error:  # A damaged workbook can raise nearly anything.
        raise InputError(f"cannot read it as an .xlsx workbook: {error}") from None
    if name is not None and not found:
        raise InputError(f"there is no worksheet {name!r}. {suggest(name, book.sheetnames)}")
    return found


def _read(sheet: "ReadOnlyWorksheet", xml: bytes, *, stale: bool) -> Worksheet:
    from openpyxl.utils import get_column_letter

    sheet.reset_dimensions()
    rows: _Cells = {}
    for number, row in enumerate(sheet.iter_rows(), 1):
        require_within_row_limit(number)
        if row:
            rows[number] = list(map(_value, row))
    for span in _uncalculated(xml, stale=stale):
        for number, column in _places(span, rows):
            problem = (
                f"the formula in cell {get_column_letter(column + 1)}{number} was never "
                "calculated; open the workbook in a spreadsheet, recalculate it and save it"
            )
            _put(rows[number], column, Unreadable(problem))
    rows = {n: row for n, row in rows.items() if any(c is not None and str(c).strip() for c in row)}
    merged = {}
    for found in re.findall(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=.([A-Z\d:]+)", xml):
        places = _places(span := found.decode(), rows)
        top, left = next(places, (0, 0))
        if top and span.startswith(f"{get_column_letter(left + 1)}{top}:"):
            value = rows[top][left] if left < len(rows[top]) else None
            for number, column in places:
                _put(rows[number], column, value if column == left else None)
                merged[number, column] = span, value
    return Worksheet(list(rows.items()), merged, sheet.parent.epoch.year == 1904)


def _value(cell: "ReadOnlyCell") -> object:
    value = cell.value
    if isinstance(value, bool):  # As keys of a dict, TRUE and FALSE would equal 1 and 0.
        return str(value)
    if isinstance(value, dt.date) and value.day == 1:
        shown = re.sub(r'\[.*?\]|".*?"|\\.', "", cell.number_format).lower()
        if "m" in shown and "y" in shown and "d" not in shown:
            return Month(value.year, value.month, 1)
    return value


def _uncalculated(xml: bytes, *, stale: bool) -> Iterator[str]:
    """The ranges of formulas that have no result, or only a placeholder."""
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
            if result in (None, "", "0", "0.0") if stale else not result and cell.get("t") != "str":
                own = f"{get_column_letter(column)}{number}"
                yield formula.get("ref", own) if formula.get("t") == "array" else own
        row.clear()


def _places(span: str, rows: _Cells) -> Iterator[tuple[int, int]]:
    """The (row number, column index) of a range's cells, in the rows that hold anything."""
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(span)
    for number in filter(rows.__contains__, range(top, bottom + 1)):
        yield from ((number, column) for column in range(left - 1, right))


def _put(row: list[object], column: int, value: object) -> None:
    row.extend([None] * (column + 1 - len(row)))
    row[column] = value
