"""Turning the rows of a case file (observed time series) into records, for each of three layouts.

    long                wide                            line list
    date,cases          region,2020-03-01,2020-03-02    id,onset
    2020-03-01,2        north,2,1                       1,2020-03-01
    2020-03-02,1                                        2,2020-03-01

A *record* is one time with a cell for each observed series. The long layout has a record in each
row, and the wide layout in each cell under a time. In a line list each row is one case. A *remark*
is a row that is not data, such as units, a total or a footnote; it is skipped.

`options` are the `[data]` keys of the user's *spec* (the TOML input). `by` has the headings of the
columns of labels, such as age groups. A `Selection` yields the rows that pass the spec's `where`
filter, in *blocks* of many rows, and counts the rows that are left out.
"""

from collections.abc import Sequence
from functools import cache
from itertools import compress
from typing import Any

from epijax.errors import InputError
from epijax.readers.cases.groups import By
from epijax.readers.cases.records import Records, RecordsBuilder
from epijax.readers.cases.selection import Selection, has_digit, may_be_time
from epijax.readers.dates.column import looks_like_date
from epijax.readers.sheets.cells import (
    Row,
    Unreadable,
    cell_text,
    folded_text,
    is_footer,
    is_spreadsheet_error,
    require_no_spreadsheet_error,
    require_readable,
)
from epijax.readers.sheets.numbers import is_missing, may_be_number, parse_number
from epijax.readers.sheets.options import ONLY_SERIES, CaseFile
from epijax.readers.sheets.row_filter import RowBlock
from epijax.readers.sheets.sheet import Sheet, open_sheet

_HEADINGS_SEARCHED = 40  # How many of a row's first cells may show it to be a wide file's header.


def select_records(
    content: bytes, options: CaseFile, series: Sequence[str], by: By
) -> tuple[Records, Selection]:
    """Return the records of the named `series`, and the `Selection` that counted skipped rows."""
    sheet = _open(content, options, series, by)
    if options.layout == "wide":
        time_columns = _columns_headed_by_times(sheet.header[1], options)
        _require_time_headings(sheet, time_columns)
    else:
        time_columns = [sheet.column(name) for name in options.time]
    value_columns = [sheet.column(name) for name in series] if options.layout == "long" else []
    selection = Selection(sheet, time_columns, options)
    records = RecordsBuilder([sheet.column(name) for name in by])
    match options.layout:
        case "long":
            _read_long(selection, options, value_columns, records)
        case "wide":
            _read_wide(selection, records)
        case "linelist":
            _read_line_list(selection, options, records)
    return records.finish(), selection


def _open(content: bytes, options: CaseFile, series: Sequence[str], by: By) -> Sheet:
    """Return the file's table, found by the headings that the spec names.

    The header of a wide file must also have times.
    """
    wide = options.layout == "wide"
    only_series = ONLY_SERIES.get(options.layout)
    if only_series and [folded_text(name) for name in series] != [only_series]:
        raise InputError(
            f'with layout = "{options.layout}" there is one series, which is called {only_series}; '
            f"write that in place of {', '.join(series)}"
        )
    names = (*options.where, *by, *options.time, *(() if only_series else series))
    needed = {folded_text(name).removeprefix("# ") for name in names}

    def header_score(cells: Sequence[Any]) -> float:
        """Return the fraction of the needed headings in a row. A wide file's times count as one."""
        found = len(needed.intersection(map(folded_text, cells)))
        times = _columns_headed_by_times(cells[:_HEADINGS_SEARCHED], options) if wide else []
        # The dates after the first may be formulas that were never calculated.
        formulas_follow = any(isinstance(cell, Unreadable) for i in times[:1] for cell in cells[i:])
        has_times = len(times) > 1 or formulas_follow
        return (found + has_times) / (len(needed) + wide)

    texts = [*needed, *(str(value) for values in options.where.values() for value in values)]
    texts += [label for _, labels in by.values() for label in labels]
    return open_sheet(
        content, header_score, texts=texts, sheet=options.sheet, encoding=options.encoding
    )


def _read_long(
    selection: Selection, options: CaseFile, columns: Sequence[int], records: RecordsBuilder
) -> None:
    """Append to `records` each row that has a time, with its cells in `columns` as values.

    A row with a value but no time, such as a total, is a remark if it is above or below all the
    records. Between two records it raises `InputError`, since an observation would be lost.
    """
    # The row number and time cell of the first such row since the last record.
    first_untimed: tuple[int, Any] | None = None
    found_data = False

    @cache
    def is_surely_time(time: Any) -> bool:
        """Return whether a row with this time cell is data, whether or not it has values."""
        if isinstance(time, Unreadable) or "#" in str(time):
            return False
        return may_be_number(time) or (
            may_be_time(time) and looks_like_date(time, options.date_format)
        )

    def is_record(row: Row, time: Any) -> bool:
        """Return whether a row is data, and count it as a remark if not."""
        nonlocal first_untimed, found_data
        if not is_surely_time(time):
            has_value = any(may_be_number(selection.sheet.value(row, i)) for i in columns)
            if has_value:
                _require_no_failed_formula_in_time(row, time, selection.time_columns)
            is_timed = (
                may_be_time(time) if has_value else looks_like_date(time, options.date_format)
            )
            if not is_timed:
                selection.remarks.add(row[0])
                if has_value and not first_untimed:
                    first_untimed = row[0], time
                return False
        if first_untimed and found_data:
            number, cell = first_untimed
            raise InputError(
                f"row {number}: it has a value, but {cell_text(cell)[:60]!r} for its time; fill "
                "that in, or remove the row"
            )
        first_untimed, found_data = None, True
        return True

    for block in selection.blocks():
        times = selection.times_in(block)
        # Amid the data, a block of nothing but times needs no look at its rows one by one.
        if first_untimed or not found_data or not all(map(is_surely_time, set(times))):
            kept = list(map(is_record, block, times))
            block, times = block.take(kept), list(compress(times, kept))
        records.extend(block, times, block.values_under(columns, selection.sheet))


def _require_no_failed_formula_in_time(row: Row, time: Any, time_columns: Sequence[int]) -> None:
    """Raise `InputError` if a row's time is a formula that failed or was never calculated."""
    number, cells = row
    require_readable(time)
    for column in time_columns:
        require_no_spreadsheet_error(cells[column], f"row {number}: its time")


def _read_wide(selection: Selection, records: RecordsBuilder) -> None:
    """Append to `records` each cell under a time. A row with no numeric values is a remark."""
    sheet, columns = selection.sheet, selection.time_columns
    times = [sheet.header[1][column] for column in columns]
    for block in selection.blocks():
        for number, cells in block:
            if any(may_be_number(cells[column]) for column in columns):
                values = RowBlock([number], [cells]).values_under(columns, sheet)
                repeated_row = RowBlock([number] * len(columns), [cells] * len(columns))
                records.extend(repeated_row, times, values)
            else:
                selection.remarks.add(number)


def _columns_headed_by_times(headings: Sequence[Any], options: CaseFile) -> list[int]:
    """Return the indices of a wide file's time columns, from the first date to the last.

    If no heading is a date, numeric headings are used instead. Every heading in between that has a
    digit counts, so that a mistyped date is refused later and not skipped.
    """
    found = [i for i, cell in enumerate(headings) if looks_like_date(cell, options.date_format)]
    found = found or [i for i, cell in enumerate(headings) if parse_number(cell, ".") is not None]
    return [i for i in range(found[0], found[-1] + 1) if has_digit(headings[i])] if found else []


def _require_time_headings(sheet: Sheet, time_columns: Sequence[int]) -> None:
    """Raise `InputError` if a wide file has no times, or has a failed formula as a heading."""
    if not time_columns:
        raise InputError("no column is headed by a date; give its pattern in data.date_format")
    number, headings = sheet.header
    require_readable(*headings[time_columns[0] : time_columns[-1] + 2])
    for heading in filter(is_spreadsheet_error, headings):
        raise InputError(
            f"row {number}: a column is headed by the spreadsheet's error "
            f"{cell_text(heading)!r}; correct it, or remove the column"
        )


def _read_line_list(selection: Selection, options: CaseFile, records: RecordsBuilder) -> None:
    """Append to `records` each case that has a time. The rest count as `selection.undated`."""
    has_many_columns = len(selection.sheet.header[1]) > 1
    # Many cases share a time, so each distinct cell is examined once.
    is_date = cache(lambda time: looks_like_date(time, options.date_format))
    is_absent = cache(lambda cell: is_missing(cell, options.missing, "."))
    may_be_time_cell = cache(has_digit)

    def is_timed_case(row: Row, time: Any) -> bool:
        """Return whether a row is a case with a time; count it as a remark or undated if not."""
        number, cells = row
        if not is_date(time):
            # A row with one cell filled is a title or a note, unless that cell is a numeric time.
            is_lone_cell = has_many_columns and sum(map(bool, map(cell_text, cells))) == 1
            if is_lone_cell and (may_be_number(time) or cell_text(time)[:1].isdigit()):
                return True
            if is_lone_cell or is_footer(cells[0]):
                selection.remarks.add(number)
                return False
        if is_absent(time) or any(is_absent(cells[i]) for i in selection.time_columns):
            selection.undated.add(number)
            return False
        if may_be_time_cell(time):
            return True
        require_readable(time)
        text = cell_text(time)[:60]
        raise InputError(
            f"row {number}: {text!r} is not a time; correct it, or if it means that there is none, "
            f'add it to data.missing = ["{text}"]'
        )

    for block in selection.blocks():
        times = selection.times_in(block)
        kept = list(map(is_timed_case, block, times))
        records.extend(block.take(kept), compress(times, kept), ())
