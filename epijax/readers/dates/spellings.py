"""Reading one cell as a date, in one given format.

A *format* is a name in `PARSERS`, such as "day_first" or "iso_week", or a `strptime` pattern. A
cell that names a week, a month, a quarter or a year gives its first day. `column.py` chooses the
format for a whole column. The parsers take text in lower case.

>>> [str(parse_date(name, "03/04/2020")) for name in ("day_first", "month_first", "iso_week")]
['2020-04-03', '2020-03-04', 'None']
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal

import numpy as np

from epijax.errors import InputError
from epijax.readers.sheets.cells import folded_text

# In English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = [
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
# A time of day after a date, as in `2020-03-17t14:30:00z`, and a day of the week before a date, as
# in `tue 17 march 2020` or `dienstag, 17.03.2020`. Both are dropped.
_CLOCK = re.compile(
    r"(?<=\d),?(t| | at )\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|[a-z]{3,4}|[-+]\d\d:?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |^[a-z]+\.?, ")
# `17/03/2020`, or `x2020.03.17`, since R puts an X before a heading that starts with a digit.
_THREE_NUMBERS = re.compile(r"x?(\d{1,4})[-/. _]+(\d\d?)[-/. _]+(\d{1,4})\.?")
_YEAR = r"(1[5-9]\d\d|2[01]\d\d)"  # 1500 to 2199.
# What follows the year in `2020-w03`, `2020 kw 3` or `202003`.
_WEEK = r"[-/. _]*(?:[ckem]?w|week|wk|se?)?[-. ]*(\d\d?)"
_EXCEL_ZERO = dt.date(1899, 12, 30)  # The date of a spreadsheet's day number 0.
_LONGEST_DATE = 200  # Characters. Under a wrong delimiter a cell is a whole line, slow to search.

Unit = Literal["week", "month", "quarter", "year"]
"""The period that a cell names, if that is longer than a day."""

DateParser = Callable[[str], dt.date]
"""Gives the first day that a text names, or raises `ValueError` if it is not in the format."""


def _parse_year(text: str) -> int:
    """Return the year in a text of four or two digits. Two digits mean 1969 to 2068."""
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) if len(text) == 4 else int(text) + (1900 if int(text) > 68 else 2000)


def _groups(pattern: str | re.Pattern[str], text: str) -> tuple[str, ...]:
    """Return the groups of a pattern that matches the whole text, or raise `ValueError`."""
    if not (match := re.fullmatch(pattern, text)):
        raise ValueError(text)
    return match.groups()


def month_number(word: str) -> int:
    """Return the number, 1 to 12, of the month whose name in `_MONTHS` begins with `word`.

    Raises `ValueError` if the word has under three letters, or fits no month or several.
    """
    found = [i for i, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    if len(word) < 3 or len(found) != 1:
        raise ValueError(word)
    return found[0]


def _parse_day(order: str, text: str) -> dt.date:
    """Return the date of three numbers in this `order`, such as "dmy".

    The order does not matter to `20200317`, `2020-03-17` or a date with a month's name.
    """
    with suppress(ValueError):
        return dt.date(*map(int, _groups(_YEAR + r"(\d\d)(\d\d)", text)))
    if re.search(r"[^\W\d_]{3}", text):  # Three letters: a month's name, as in `17 march 2020`.
        bare = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
        bare = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b", " ", bare)
        # With any other count of words or of numbers, unpacking raises the `ValueError`.
        (word,) = re.findall(r"[a-z]+", bare)
        day, year = re.findall(r"\d+", bare)
        day, year = (year, day) if len(day) == 4 else (day, year)
        return dt.date(_parse_year(year), month_number(word), int(day))
    numbers = _groups(_THREE_NUMBERS, text)
    if len(numbers[0]) == 4:
        order = "ymd"
    elif order == "ymd" and "-" not in text:
        raise ValueError(text)
    named = dict(zip(order, numbers, strict=True))
    return dt.date(_parse_year(named["y"]), int(named["m"]), int(named["d"]))


def _parse_month(text: str) -> dt.date:
    """Return the first day of a month such as `2020-03`, `3/2020` or `march 2020`."""
    with suppress(ValueError):
        year, month = _groups(_YEAR + r"[-/. m]*(\d\d?)", text)
        return dt.date(int(year), int(month), 1)
    with suppress(ValueError):
        month, year = _groups(r"(\d\d?)[-/.]" + _YEAR, text)
        return dt.date(int(year), int(month), 1)
    # Only a check: this raises `ValueError` unless the text is one word and a year.
    _groups(rf"[^\W\d]+\W+{_YEAR}|{_YEAR}\W+[^\W\d]+", text)
    return _parse_day("dmy", f"1 {text}")


def _parse_week(start_day: int, text: str) -> dt.date:
    """Return the first day of a week such as `2020-w03` or `week 3, 2020`.

    `start_day` is 0 for ISO weeks, which start on Monday, and 6 for MMWR weeks, which start on
    Sunday. In both, week 1 is the one that holds 4 January.
    """
    try:
        year, week = map(int, _groups(_YEAR + _WEEK, text))
    except ValueError:
        week, year = map(int, _groups(r"(?:[ck]?w|week) ?(\d\d?)[-/, ]+" + _YEAR, text))
    first, following = (
        fourth - dt.timedelta((fourth.weekday() - start_day) % 7)
        for fourth in (dt.date(year, 1, 4), dt.date(year + 1, 1, 4))
    )
    if not first <= (day := first + dt.timedelta(weeks=week - 1)) < following:
        raise ValueError(text)
    return day


def _parse_quarter(text: str) -> dt.date:
    """Return the first day of a calendar quarter such as `2020-q1` or `q1 2020`."""
    try:
        year, quarter = _groups(_YEAR + r"[-/. _]*[qt]?([1-4]|0[1-4])", text)
    except ValueError:
        quarter, year = _groups(r"[qt]?([1-4])[-/. _]+" + _YEAR, text)
    return dt.date(int(year), 3 * int(quarter) - 2, 1)


def _parse_day_of_year(text: str) -> dt.date:
    """Return the date of a year and a day's number, such as `2020-060`. 1 January is day 1."""
    year, day = map(int, _groups(_YEAR + r"[-/. _]*(\d{1,3})", text))
    if (date := dt.date(year, 1, 1) + dt.timedelta(day - 1)).year != year:
        raise ValueError(text)
    return date


def _parse_day_number(text: str) -> dt.date:
    """Return the date of a spreadsheet's day number, such as `43900`. A fraction is dropped."""
    return _EXCEL_ZERO + dt.timedelta(int(_groups(r"(\d{1,6})(?:[.,]\d*)?", text)[0]))


def _parse_pattern(pattern: str, text: str) -> dt.date:
    """Return the date of a text in a `strptime` pattern.

    `strptime` ignores a week's number unless it has a weekday too, so the week's first day is
    added to the pattern and the text.
    """
    if re.search("%[VWU]", pattern) and not re.search("%[uwaA]", pattern):
        if "%V" in pattern:
            pattern = pattern.replace("%Y", "%G")
        pattern, text = f"{pattern} %w", f"{text} {0 if '%U' in pattern else 1}"
    try:
        return dt.datetime.strptime(text, pattern).date()
    except re.error as error:
        raise ValueError(text) from error


PARSERS: dict[str, DateParser] = {
    "day_first": partial(_parse_day, "dmy"),
    "month_first": partial(_parse_day, "mdy"),
    "year_first": partial(_parse_day, "ymd"),
    "iso_week": partial(_parse_week, 0),
    "mmwr_week": partial(_parse_week, 6),
    "month": _parse_month,
    "quarter": _parse_quarter,
    "day_of_year": _parse_day_of_year,
    "excel": _parse_day_number,
}
"""The formats that have a name, which the user may give as `data.date_format`."""
_UNITS: dict[str, Unit] = {
    "iso_week": "week",
    "mmwr_week": "week",
    "month": "month",
    "quarter": "quarter",
}


def days_in(unit: Unit, dates: np.ndarray) -> np.ndarray:
    """Return the length in days of the week, month, quarter or year in which each date lies."""
    if unit == "week":
        return np.full(dates.shape, 7)
    months = {"month": 1, "quarter": 3, "year": 12}[unit]
    start = dates.astype("datetime64[M]")
    start = start - start.astype(int) % months
    return ((start + months).astype("datetime64[D]") - start).astype(int)


def unit_of(date_format: str) -> Unit | None:
    """Return the period that a cell in this format names, or None for a single day."""
    # The finest `strptime` directive decides: a day, a week, a month or a year.
    codes = set(re.findall("%(.)", date_format))
    if codes & set("djxc"):
        return None
    if codes & set("VWU"):
        return None if codes & set("uwaA") else "week"
    if codes & set("mbB"):
        return "month"
    return "year" if codes & set("Yy") else _UNITS.get(date_format)


def _begins_period(date_format: str, date: dt.date) -> bool:
    """Return whether a workbook's date is the first day of a period that this format names."""
    match unit_of(date_format):
        case "week":
            return date.weekday() == (6 if date_format == "mmwr_week" or "%U" in date_format else 0)
        case "month":
            return date.day == 1
        case "quarter":
            return (date.month % 3, date.day) == (1, 1)
        case "year":
            return (date.month, date.day) == (1, 1)
    return True


def parse_date(date_format: str, cell: Any) -> dt.date | None:
    """Return the first day that a cell names in this format, or None if the cell does not fit."""
    parser = _parser_for(date_format)
    if isinstance(cell, dt.date):
        date = dt.date(cell.year, cell.month, cell.day)
        return date if _begins_period(date_format, date) else None
    text = folded_text(cell)
    if len(text) > _LONGEST_DATE:
        return None
    for form in (_WEEKDAY.sub("", _CLOCK.sub("", text)), text):
        with suppress(ValueError, OverflowError):
            return parser(form)
    return None


def _parser_for(date_format: str) -> DateParser:
    """Return the parser for a format, or raise `InputError` if the format is unknown."""
    if "%" not in date_format and date_format not in PARSERS:
        raise InputError(
            f'data.date_format: give a pattern like "%d/%m/%Y", or one of {", ".join(PARSERS)}'
        )
    return PARSERS.get(date_format) or partial(_parse_pattern, date_format)
