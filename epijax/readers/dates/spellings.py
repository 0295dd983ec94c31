"""The ways in which a cell can name a day, a week, a month or a quarter."""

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
_CLOCK = re.compile(
    r"(?<=\d),?(t| | at )\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|[a-z]{3,4}|[-+]\d\d:?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |^[a-z]+\.?, ")
_THREE = re.compile(r"x?(\d{1,4})[-/. _]+(\d\d?)[-/. _]+(\d{1,4})\.?")
_YEAR = r"(1[5-9]\d\d|2[01]\d\d)"
_WEEK = r"[-/. _]*(?:[ckem]?w|week|wk|se?)?[-. ]*(\d\d?)"
_EXCEL_ZERO = dt.date(1899, 12, 30)

Unit = Literal["week", "month", "quarter", "year"]
"""What a label names, if that is longer than a day."""

Reader = Callable[[str], dt.date]
"""Raises `ValueError` for text that is not a date of its kind."""


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) if len(text) == 4 else int(text) + (1900 if int(text) > 68 else 2000)


def _match(pattern: str | re.Pattern[str], text: str) -> tuple[str, ...]:
    if not (match := re.fullmatch(pattern, text)):
        raise ValueError(text)
    return match.groups()


def month_number(word: str) -> int:
    found = [i for i, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    if len(word) < 3 or len(found) != 1:
        raise ValueError(word)
    return found[0]


def _day(order: str, text: str) -> dt.date:
    """A day whose three numbers come in this order. Some forms can be read only one way."""
    with suppress(ValueError):
        return dt.date(*map(int, _match(_YEAR + r"(\d\d)(\d\d)", text)))
    if re.search(r"[^\W\d_]{3}", text):
        bare = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
        parts = re.findall(
            r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b", " ", bare)
        )
        (word,), (day, year) = ([p for p in parts if p.isdigit() == kind] for kind in (False, True))
        day, year = (year, day) if len(day) == 4 else (day, year)
        return dt.date(_year(year), month_number(word), int(day))
    numbers = _match(_THREE, text)
    if len(numbers[0]) == 4:
        order = "ymd"
    elif order == "ymd" and "-" not in text:
        raise ValueError(text)
    named = dict(zip(order, numbers, strict=True))
    return dt.date(_year(named["y"]), int(named["m"]), int(named["d"]))


def _whole_month(text: str) -> dt.date:
    with suppress(ValueError):
        year, month = _match(_YEAR + r"[-/. m]*(\d\d?)", text)
        return dt.date(int(year), int(month), 1)
    with suppress(ValueError):
        month, year = _match(r"(\d\d?)[-/.]" + _YEAR, text)
        return dt.date(int(year), int(month), 1)
    _match(rf"[^\W\d]+\W+{_YEAR}|{_YEAR}\W+[^\W\d]+", text)
    return _day("dmy", f"1 {text}")


def _week(start_day: int, text: str) -> dt.date:
    """The first day of a week that starts on Monday (0) or Sunday (6). Week 1 holds 4 January."""
    try:
        year, week = map(int, _match(_YEAR + _WEEK, text))
    except ValueError:
        week, year = map(int, _match(r"(?:[ck]?w|week) ?(\d\d?)[-/, ]+" + _YEAR, text))
    first, following = (
        fourth - dt.timedelta((fourth.weekday() - start_day) % 7)
        for fourth in (dt.date(year, 1, 4), dt.date(year + 1, 1, 4))
    )
    if not first <= (day := first + dt.timedelta(weeks=week - 1)) < following:
        raise ValueError(text)
    return day


def _quarter(text: str) -> dt.date:
    try:
        year, quarter = _match(_YEAR + r"[-/. _]*[qt]?([1-4]|0[1-4])", text)
    except ValueError:
        quarter, year = _match(r"[qt]?([1-4])[-/. _]+" + _YEAR, text)
    return dt.date(int(year), 3 * int(quarter) - 2, 1)


def _day_of_year(text: str) -> dt.date:
    year, day = map(int, _match(_YEAR + r"[-/. _]*(\d{1,3})", text))
    if (date := dt.date(year, 1, 1) + dt.timedelta(day - 1)).year != year:
        raise ValueError(text)
    return date


def _excel(text: str) -> dt.date:
    return _EXCEL_ZERO + dt.timedelta(int(_match(r"(\d{1,6})(?:[.,]\d*)?", text)[0]))


def _formatted(pattern: str, text: str) -> dt.date:
    if re.search("%[VWU]", pattern) and not re.search("%[uwaA]", pattern):
        if "%V" in pattern:
            pattern = pattern.replace("%Y", "%G")
        pattern, text = f"{pattern} %w", f"{text} {0 if '%U' in pattern else 1}"
    try:
        return dt.datetime.strptime(text, pattern).date()
    except re.error as error:
        raise ValueError(text) from error


READERS: dict[str, Reader] = {
    "day_first": partial(_day, "dmy"),
    "month_first": partial(_day, "mdy"),
    "year_first": partial(_day, "ymd"),
    "iso_week": partial(_week, 0),
    "mmwr_week": partial(_week, 6),
    "month": _whole_month,
    "quarter": _quarter,
    "day_of_year": _day_of_year,
    "excel": _excel,
}
_UNITS: dict[str, Unit] = {
    "iso_week": "week",
    "mmwr_week": "week",
    "month": "month",
    "quarter": "quarter",
}


def days_in(unit: Unit, dates: np.ndarray) -> np.ndarray:
    """The length of the week, month, quarter or year in which each date lies."""
    if unit == "week":
        return np.full(dates.shape, 7)
    months = {"month": 1, "quarter": 3, "year": 12}[unit]
    start = dates.astype("datetime64[M]")
    start = start - start.astype(int) % months
    return ((start + months).astype("datetime64[D]") - start).astype(int)


def unit_of(date_format: str) -> Unit | None:
    """What a label in this format names, if that is longer than a day."""
    codes = set(re.findall("%(.)", date_format))
    if codes & set("djxc"):
        return None
    if codes & set("VWU"):
        return None if codes & set("uwaA") else "week"
    if codes & set("mbB"):
        return "month"
    return "year" if codes & set("Yy") else _UNITS.get(date_format)


def _starts(date_format: str, date: dt.date) -> bool:
    """Whether a workbook's date can stand for a label of this form."""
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
    """The first day that a cell names in this format, or None if it does not fit."""
    reader = _reader(date_format)
    if isinstance(cell, dt.date):
        date = dt.date(cell.year, cell.month, cell.day)
        return date if _starts(date_format, date) else None
    text = folded_text(cell)
    for form in (_WEEKDAY.sub("", _CLOCK.sub("", text)), text):
        with suppress(ValueError, OverflowError):
            return reader(form)
    return None


def _reader(date_format: str) -> Reader:
    if "%" not in date_format and date_format not in READERS:
        raise InputError(
            f'data.date_format: give a pattern like "%d/%m/%Y", or one of {", ".join(READERS)}'
        )
    return READERS.get(date_format) or partial(_formatted, date_format)
