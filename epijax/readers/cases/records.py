"""From a sheet, in any layout, to the rows that the spec selects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from epijax.errors import InputError
from epijax.readers.cases.groups import By
from epijax.readers.dates.column import looks_like_date
from epijax.readers.sheets.cells import (
    Row,
    Unreadable,
    folded,
    is_comment,
    is_footer,
    is_spreadsheet_error,
    plain,
    require_no_error,
    require_readable,
)
from epijax.readers.sheets.numbers import Numbers, as_number, may_be_number
from epijax.readers.sheets.options import ONLY_SERIES, CaseFile
from epijax.readers.sheets.sheet import Sheet, open_sheet
from epijax.readers.sheets.where import Filter


class Record(NamedTuple):
    """A time's cell, those of the observed series, and the whole row that they stand in.

    `group` stands for the row's labels, if there are strata.
    """

    row: int
    time: Any
    cells: Sequence[Any]
    whole: Sequence[Any]
    group: int = 0


@dataclass
class Selection:
    """The records chosen, and what is known of the rest.

    Attributes:
        other_times: The time cells of the rows left out by `where`, with the first row of each.
        elsewhere: How many rows `where` left out.
        remarks: The rows that are no data: comments, units, footnotes and totals.
        undated: The cases of a line list that have no time.
    """

    sheet: Sheet
    time_columns: Sequence[int]
    records: list[Record] = field(default_factory=list)
    other_times: dict[Any, int] = field(default_factory=dict)
    elsewhere: int = 0
    remarks: list[int] = field(default_factory=list)
    undated: list[int] = field(default_factory=list)


def select_records(content: bytes, data: CaseFile, series: Sequence[str], by: By) -> Selection:
    wide = data.layout == "wide"
    only = ONLY_SERIES.get(data.layout)
    if only and [folded(name) for name in series] != [only]:
        raise InputError(
            f'with layout = "{data.layout}" there is one series, which is called {only}; write '
            f"that in place of {', '.join(series)}"
        )
    needed = {
        folded(name).removeprefix("# ")
        for name in (*data.where, *by, *data.time, *(() if only else series))
    }

    def is_header(cells: Sequence[Any]) -> float:
        found = len(needed.intersection(map(folded, cells)))
        times = _time_headings(cells[:40], data) if wide else []
        # Dates may follow from the first by formulas.
        more = len(times) > 1 or any(isinstance(c, Unreadable) for i in times for c in cells[i:])
        return (found + more) / (len(needed) + wide)

    texts = [*needed, *(str(value) for values in data.where.values() for value in values)]
    texts += [label for _, labels in by.values() for label in labels]
    sheet = open_sheet(content, is_header, texts=texts, sheet=data.sheet, encoding=data.encoding)
    if wide:
        selection = Selection(sheet, _time_headings(sheet.header[1], data))
        _wide(selection, data)
        return selection
    selection = Selection(sheet, [sheet.column(name) for name in data.time])
    if data.layout == "linelist":
        _cases(selection, data)
    else:
        _long(selection, data, [sheet.column(name) for name in series])
    return selection


def _wide(selection: Selection, data: CaseFile) -> None:
    sheet, columns = selection.sheet, selection.time_columns
    if not columns:
        raise InputError("no column is headed by a date; give its pattern in data.date_format")
    times = sheet.header[1]
    require_readable(*times[columns[0] : columns[-1] + 2])
    for heading in filter(is_spreadsheet_error, times):
        raise InputError(
            f"row {sheet.header[0]}: a column is headed by the spreadsheet's error "
            f"{plain(heading)!r}; correct it, or remove the column"
        )
    for number, cells in _chosen(selection, data):
        if any(may_be_number(cells[i]) for i in columns):
            selection.records += [
                Record(number, times[i], [sheet.value((number, cells), i)], cells) for i in columns
            ]
        else:
            selection.remarks.append(number)


def _time_headings(cells: Sequence[Any], data: CaseFile) -> list[int]:
    """From the first date to the last, so that a mistyped one between is refused, not skipped."""
    dates = [i for i, cell in enumerate(cells) if looks_like_date(cell, data.date_format)]
    found = dates or [i for i, cell in enumerate(cells) if as_number(cell, ".") is not None]
    return [i for i in range(found[0], found[-1] + 1) if _has_digit(cells[i])] if found else []


def _long(selection: Selection, data: CaseFile, columns: Sequence[int]) -> None:
    undated: list[Record] = []
    for number, cells in _chosen(selection, data):
        values = [selection.sheet.value((number, cells), i) for i in columns]
        record = Record(number, _time(selection, cells), values, cells)
        if valued := any(map(may_be_number, values)):
            require_readable(record.time)
            for column in selection.time_columns:
                require_no_error(cells[column], f"row {number}: its time")
        elif isinstance(record.time, Unreadable):
            selection.remarks.append(number)
            continue
        dated = not valued and looks_like_date(record.time, data.date_format)
        if dated or may_be_number(record.time) or (valued and _may_be_time(record.time)):
            if undated and selection.records:
                raise InputError(
                    f"row {undated[0].row}: it has a value, but {plain(undated[0].time)[:60]!r} "
                    "for its time; fill that in, or remove the row"
                )
            selection.records.append(record)
            undated.clear()
        else:
            selection.remarks.append(number)
            undated += [record] * valued


def _cases(selection: Selection, data: CaseFile) -> None:
    is_missing = Numbers(".", data.missing).is_missing
    for number, cells in _chosen(selection, data):
        time = _time(selection, cells)
        alone = sum(map(bool, map(plain, cells))) == 1 < len(selection.sheet.header[1])
        if (is_footer(cells[0]) or alone) and not looks_like_date(time, data.date_format):
            if alone and (may_be_number(time) or plain(time)[:1].isdigit()):
                selection.records.append(Record(number, time, [1], cells))
            else:
                selection.remarks.append(number)
        elif is_missing(time) or any(is_missing(cells[i]) for i in selection.time_columns):
            selection.undated.append(number)
        elif _has_digit(time):
            selection.records.append(Record(number, time, [1], cells))
        else:
            require_readable(time)
            raise InputError(
                f"row {number}: {plain(time)[:60]!r} is not a time; correct it, or if it means "
                f'that there is none, add it to data.missing = ["{plain(time)[:60]}"]'
            )


def _chosen(selection: Selection, data: CaseFile) -> Iterator[Row]:
    sheet, where = selection.sheet, Filter(selection.sheet, data.where)
    kept: list[Sequence[Any]] = []
    blank_below: list[tuple[int, int]] = []
    follows = False
    for row in sheet.rows():
        number, cells = row[0], sheet.padded(row)
        keeps = where.keeps(number, cells)
        if is_comment(cells[0]):
            selection.remarks.append(number)
        elif keeps:
            if sheet.spills(cells) and _may_be_time(_time(selection, cells)):
                raise sheet.spill_error(row)
            kept.append(cells)
            yield number, cells
        else:
            selection.elsewhere += 1
            if data.layout != "wide":
                selection.other_times.setdefault(time := _time(selection, cells), number)
                if follows and data.layout == "long" and _may_be_time(time):
                    blank_below += [(number, i) for i in where.columns if not plain(cells[i])]
        follows = keeps
    where.require_all_seen()
    if not kept:
        raise InputError(
            "no row meets all of data.where" if selection.elsewhere else "it has no rows"
        )
    if blank_below and len(kept) == len({tuple(cells[i] for i in where.columns) for cells in kept}):
        number, column = blank_below[0]
        raise InputError(
            f"row {number}: it has nothing under {sheet.names[column]}, as if the label above it "
            "held on; data.where needs the label in every row, so fill it down"
        )


def _time(selection: Selection, cells: Sequence[Any]) -> Any:
    parts = [cells[i] for i in selection.time_columns]
    if len(parts) == 1:
        return parts[0]
    unreadable = (part for part in parts[:3] if isinstance(part, Unreadable))
    texts = (plain(part).removesuffix(".0") for part in parts[:3])  # As pandas may write a year.
    return next(unreadable, " ".join(texts).strip())


def _has_digit(cell: Any) -> bool:
    return any(map(str.isdigit, plain(cell)))


def _may_be_time(cell: Any) -> bool:
    return _has_digit(cell) and not folded(cell).startswith(
        ("total", "sum", "gesamt", "source", "note")
    )
