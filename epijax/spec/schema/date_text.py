"""Telling dates from arithmetic in the text of an expression, for `dates.py`.

`2020-3-21` and `21/3/20` are valid arithmetic, and so is the rate `1/7/24`. A *spec*, the user's
TOML file, may also write dates in its expressions, as in `t > 2020-03-21`. So numbers joined
without spaces are judged by their shape, by their year, and by whether they stand where a time is
expected. They are then read as a date, refused as an unclear date, or left as arithmetic.
docs/interventions.md has a table of examples. The *origin* is the date of t = 0.
"""

import datetime as dt
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from epijax.errors import InputError
from epijax.expressions.expression import QUOTED

# The time of day after a date: "T12:00:30" or " 12:00".
_CLOCK = r"[T ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?Z?"
# 2020-03-21, 2020/3/21 or 2020.3.21, with or without a time of day.
_YEAR_FIRST = (
    rf"(?P<year>\d{{3,5}})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)(?:{_CLOCK})?"
)
# 21/3/2020 or 21/3/20. Either of the groups `one` and `two` may be the month.
_YEAR_LAST = r"(?P<one>\d\d?)(?P<joint>[-/.])(?P<two>\d\d?)(?P=joint)(?P<last>\d{4}|\d\d)"
# 2020-11 or 11/2020.
_MONTH_ONLY = r"(?P<year_of_month>\d{4})[-/](?P<bare_month>\d\d?)|\d\d?[-/](?P<year_after>\d{4})"
# Any of those dates, or 20200321. Quoted text, as in I['2020-11'], is matched whole, to be skipped.
_CANDIDATE = re.compile(
    rf"{QUOTED}|(?<![\w.])(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_MONTH_ONLY}|(?P<packed>\d{{8}}))(?![\w.])"
)
# A name such as `onset`. Quoted text is skipped in the same way.
_NAME = re.compile(rf"{QUOTED}|(?<![\w.])(?P<name>[^\W\d][\w]*)")
# What precedes `onset` in "t > onset", "t - onset" or "t > lag + onset"; and what follows `onset`
# in "onset <= t" or "onset + lag <= t".
_T_BEFORE = re.compile(r"(?<![\w.])t\s*(<=?|>=?|-)[\s(]*([\w.]+\s*\+\s*)*$")
_T_AFTER = re.compile(r"(\s*\+\s*[\w.]+){0,4}[\s)]*(<=?|>=?|-)\s*t(?![\w.])")

_USUAL_YEARS = range(1500, 2200)  # Taken for years where a time is expected.
_RECENT_YEARS = range(1901, 2100)  # Taken for years anywhere, apart from 2000.


def names_of_times(text: str, *, is_time: bool) -> set[str]:
    """Return the names that stand for times in an expression, as `onset` does in `t > onset`.

    Args:
        is_time: Whether the whole expression is a time. Then every name in it counts, unless it is
            part of a product or a quotient.

    Example:
        >>> sorted(names_of_times("onset + lag + 7*weeks", is_time=True))
        ['lag', 'onset']
    """
    return {
        match["name"]
        for match in _NAME.finditer(text)
        if match["name"] and (is_time or _is_beside_t(match)) and not _is_factor(match)
    }


def _is_beside_t(match: re.Match[str]) -> bool:
    """Return whether the match is compared with `t`, or one is subtracted from the other."""
    before = _T_BEFORE.search(match.string, max(match.start() - 60, 0), match.start())
    return bool(before or _T_AFTER.match(match.string, match.end()))


def _is_factor(match: re.Match[str]) -> bool:
    """Return whether the match is part of a product or a quotient, which no date is."""
    before, after = match.string[: match.start()].rstrip(), match.string[match.end() :].lstrip()
    return before.endswith(("*", "/")) or after.startswith(("*", "/"))


@dataclass(frozen=True)
class DateFinder:
    """Finds the dates in the expressions under one key of a spec.

    Attributes:
        origin: The date of t = 0, if the spec gives one.
        is_time: Whether the key's value is a moment in time, as an event's `at` is.
    """

    origin: dt.date | None
    is_time: bool

    def replace(self, text: str, days: Callable[[dt.datetime], float]) -> str | float:
        """Return the text with each date replaced by `days(date)`, its days since the origin.

        If the whole text is one date, the result is that number, and not text.

        Raises:
            InputError: Something looks like a date, and cannot safely be read as one.

        Example:
            >>> finder = DateFinder(dt.date(2020, 3, 1), is_time=False)
            >>> finder.replace("t > 2020-03-21", lambda date: date.day - 1)
            't > (20)'
        """

        def replacement(match: re.Match[str]) -> str:
            """Return the days in brackets if the match is a date, and otherwise its own text."""
            moment = self._read(match)
            return match[0] if moment is None else f"({days(moment):.15g})"

        if (whole := _CANDIDATE.fullmatch(text.strip())) and (moment := self._read(whole)):
            return days(moment)
        return _CANDIDATE.sub(replacement, text)

    def _read(self, match: re.Match[str]) -> dt.datetime | None:
        """Return the moment that the match names, or None if it is arithmetic or quoted."""
        is_time = self.is_time or _is_beside_t(match)
        if match["year"]:
            return self._read_year_first(match, is_time=is_time)
        if not _is_factor(match) and self._is_unclear_date(match, is_time=is_time):
            raise _unclear_date_error(match[0])
        return None

    def _read_year_first(self, match: re.Match[str], *, is_time: bool) -> dt.datetime | None:
        """Return the moment that text like 2020-3-21 names, or None if it is arithmetic.

        Text with a time of day is a date. Otherwise it needs both the ISO form (2020-03-21) and a
        plausible year. Where a time is expected, one of these two is enough.

        Raises:
            InputError: The text seems to be meant as a date, but is unclear or names no real day.
        """
        year, month, day = (int(match[part]) for part in ("year", "month", "day"))
        iso = bool(re.match(r"\d{4}-\d\d-\d\d", match[0]))
        moment = None
        with suppress(ValueError):
            moment = dt.datetime(
                year, month, day, int(match["hour"] or 0), int(match["minute"] or 0)
            )
            moment += dt.timedelta(seconds=float(match["second"] or 0))
        plausible = year in _USUAL_YEARS or self._is_near_origin(year, 200)
        if moment and (match["hour"] or (iso and (plausible or is_time))):
            return moment
        if _is_factor(match):
            return None
        if moment and is_time and plausible:
            return moment
        # The text is not accepted as a date. Refuse it if it may be a mistyped one, as 2020-11-31.
        mistyped = self._is_near_origin(year, 10) or (0 < month <= 31 and 0 < day < 40)
        if is_time and self.origin and year > 9999 and mistyped:
            raise _unclear_date_error(match[0])
        if mistyped and (plausible if is_time else self._is_surely_a_year(year)):
            if moment:
                raise _unclear_date_error(match[0], f"{moment:%Y-%m-%d}")
            raise InputError(
                f"{match[0]} looks like a date, but there is no such day; correct it, as "
                "year-month-day, or if it is arithmetic, put spaces between its parts"
            )
        return None

    def _is_unclear_date(self, match: re.Match[str], *, is_time: bool) -> bool:
        """Return whether the match looks like a date in a form that is refused.

        Those forms are 21/3/2020, 21/3/20, 20200321, 2020-11 and 11/2020. All but the first count
        only where a time is expected.
        """
        if match["last"]:
            one, two, last = (int(match[part]) for part in ("one", "two", "last"))
            day_and_month = 0 < min(one, two) <= 12 and max(one, two) <= 31
            if len(match["last"]) == 2:
                year_first = (
                    0 < two <= 12 and 0 < last <= 31 and self._is_short_year_near_origin(one)
                )
                return is_time and (day_and_month or year_first)
            plausible = last in _USUAL_YEARS or self._is_near_origin(last, 200)
            return day_and_month and (plausible if is_time else self._is_surely_a_year(last))
        if packed := match["packed"]:
            with suppress(ValueError):
                return is_time and self._is_near_origin(dt.date.fromisoformat(packed).year, 200)
        elif month := match["bare_month"]:
            year = int(match["year_of_month"])
            if is_time and len(month) == 2 and "-" in match[0] and year in _USUAL_YEARS:
                return 0 < int(month) <= 12
            return 0 < int(month) <= 12 and is_time and self._is_near_origin(year, 50)
        elif match["year_after"]:
            return is_time and self._is_near_origin(int(match["year_after"]), 50)
        return False

    def _is_near_origin(self, year: int, years: int) -> bool:
        """Return whether there is an origin, and `year` is within so many `years` of it."""
        return self.origin is not None and abs(year - self.origin.year) <= years

    def _is_short_year_near_origin(self, two_digits: int) -> bool:
        """Return whether two digits could end a year within ten years of the origin."""
        return self.origin is not None and (two_digits - self.origin.year + 10) % 100 <= 20

    def _is_surely_a_year(self, year: int) -> bool:
        """Return whether a number is a year even where no time is expected.

        2000 may well be a population, so it counts as a year only if the origin is near it.
        """
        return self._is_near_origin(year, 10) or (year in _RECENT_YEARS and year != 2000)


def _unclear_date_error(text: str, example: str = "2020-03-21") -> InputError:
    """Return the error for text that looks like a date, with an example of how to write one."""
    remedy = "" if text.isdecimal() else "; or if it is arithmetic, put spaces between its parts"
    return InputError(
        f"{text} looks like a date; write it as year-month-day, like {example}{remedy}"
    )
