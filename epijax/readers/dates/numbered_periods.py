"""Deciding which period of the year a bare number stands for, for `column.py`.

`1950, 3` may be the third week, month, quarter or fortnight of 1950. The evidence is the heading of
its column, and the number after which the file starts a new year: 26 suggests fortnights. The user
can settle any doubt with `data.date_format` in the TOML input.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal

from epijax.errors import InputError
from epijax.readers.sheets.cells import cell_text, folded_text

Period = Literal["other", "quarter", "week", "month", "day"]
"""What a heading can name. "other" is a period with no agreed first day, such as a fortnight."""

# The words for each period in several languages. They are tried in this order, since `biweek` holds
# `week`, and `trimestre` holds `mes`.
_HEADINGS: dict[Period, str] = {
    "other": (
        r"bi ?(week|wk|month|mest|seman)|fortnight|quincena|quinzaine|quinzena|de[kc]ad|pentad"
        r"|(two|four|\b[24]) ?week|semest|\bhalf|halbjahr|semi ?month|cuatrimest|quadrimest"
    ),
    "quarter": r"quarter|quartal|kwartaal|trimest|\b(qtr|q)\b",
    "week": (
        r"week|woche|semaine|semana|settimana|kw|wk|vecka|viikko|tydzien|tyden"
        r"|\b(w|ww|ew|cw|se|sem|uge|uke)\b"
    ),
    "month": r"month|monat|mois|maand|\b(mes|mese|mon|mo|mth|mm)\b",
    "day": r"\b(doy|yday|jday|julian|day|dayofyear|tag|jour|dia|giorno|dag)\b",
}
_MOST_FORTNIGHTS = 27  # In a year. A higher number shows that the numbers are not fortnights.
_OTHERS_IN_A_YEAR = {"week": (13, 24, 26, 27, 36), "month": (2, 3, 4, 6)}
"""Counts per year that cast doubt on weeks or months: 26 "weeks" are probably fortnights."""
_REMEDY = (
    "give a column with the date on which each period ends, or with its time as a number; or if "
    'they are weeks or months, set data.date_format to "iso_week", "mmwr_week" or "month"'
)


def named_period(headings: Sequence[str]) -> Period | None:
    """Return the period that the headings of a file's time columns name, or None."""
    if len(headings) == 3:  # A year, a month and a day.
        return None
    return next(filter(None, map(_period_in_heading, reversed(headings))), None)


def _period_in_heading(heading: str) -> Period | None:
    """Return the period that a heading such as `EpiWeek` or `Monat` names, or None."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    bare = unicodedata.normalize("NFKD", folded_text(spaced)).encode("ascii", "ignore").decode()
    words = re.sub(r"[\W_]+", " ", bare)
    return next((period for period, names in _HEADINGS.items() if re.search(names, words)), None)


def require_calendar_columns(headings: Sequence[str]) -> None:
    """Raise `InputError` if three time columns cannot be a year, a month and a day.

    That is so if a heading names a week, a quarter or an "other" period, as in year, week, day.
    """
    for heading in headings if len(headings) == 3 else ():
        if _period_in_heading(heading) in ("other", "quarter", "week"):
            raise InputError(
                f"three columns of time are read as a year, a month and a day, which {heading} is "
                'not; give their pattern, as in data.date_format = "%G %V %u" for a year, an ISO '
                "week and its day"
            )


def require_known_period(
    unit: str, headings: Sequence[str], cells: Iterable[object], first_row: int
) -> None:
    """Raise `InputError` if cells like `1950 3` were read as weeks or months, but may not be.

    The reading is trusted if the headings name that `unit`, or if the cells do, as in `2020-W03`.
    Otherwise it is refused in three cases:

    - a heading names an "other" period;
    - the years end at a number in `_OTHERS_IN_A_YEAR`;
    - supposed weeks come from two columns, and their numbers are low enough to be fortnights.

    Args:
        unit: The period that the cells were read as.
        headings: The headings of the columns of time.
        cells: The file's distinct time cells, beginning with the first that is used.
        first_row: The row of that first cell, for the message.
    """
    texts = list(map(cell_text, cells))
    found = [re.fullmatch(r"(\d{4})[-/. _]*(\d\d?)", text) for text in texts]
    named = named_period(headings)
    if unit not in _OTHERS_IN_A_YEAR or named == unit or not found[0]:
        return
    numbers_by_year: dict[int, list[int]] = defaultdict(list)
    for match in filter(None, found):
        numbers_by_year[int(match[1])].append(int(match[2]))
    # The last number of each year that is known to be complete, since the next year's number 1 is
    # there.
    year_ends = [
        max(in_year)
        for year, in_year in numbers_by_year.items()
        if 1 in numbers_by_year.get(year + 1, ())
    ]
    highest = max(map(max, numbers_by_year.values()))
    if named == "other":
        doubt = "periods such as fortnights have no agreed first day"
    elif year_ends and max(year_ends) == highest and highest in _OTHERS_IN_A_YEAR[unit]:
        doubt = f"its years end at number {highest}, so these may not be {unit}s"
    elif len(headings) == 2 and unit == "week" and highest <= _MOST_FORTNIGHTS:
        doubt = "nothing says that these are weeks"
    else:
        return
    under = f" under {' and '.join(headings)}" if headings else ""
    raise InputError(f"row {first_row}: cannot date {texts[0]!r}{under}, as {doubt}; {_REMEDY}")
