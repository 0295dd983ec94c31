"""Reading labels that stand for a range of ages, however they are spelt.

A *label* names one category, such as an age group, in a file or in the model. `0-4`, `0 to 4
years`, `[0,5)` and `<5` all stand for the same *band* of ages. Ages are whole years.

Any whole number is read as a band of one year, even if it is not an age. So a numeric identifier,
such as the postcode `06000`, still matches after a spreadsheet has turned it into `6000.0`.
"""

import datetime as dt
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from epijax.readers.dates.spellings import month_number
from epijax.readers.sheets.cells import folded_text


class Band(NamedTuple):
    """The ages from `low` up to but not including `high`: `0-4` is (0, 5), and `7` is (7, 8)."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.low:g}+" if self.high == math.inf else f"{self.low:g}-{self.high - 1:g}"

    def within(self, other: "Band") -> bool:
        """Return whether all the ages of this band are in `other`."""
        return other.low <= self.low and self.high <= other.high

    def overlaps(self, other: "Band") -> bool:
        """Return whether this band and `other` share any age."""
        return self.low < other.high and other.low < self.high


# The patterns below apply to text in lower case. This one matches the words to drop: the `aged` and
# `years old` of `aged 5-9 years old`, and the `y` of `5-9y`, but not the Spanish `y` of `65 y más`.
_AGE_WORDS = re.compile(
    r"^(aged?s?|alter)[ _:]*|[ _]*(years?|yrs?|jahren?|ans|años|anos|anni|jaar)([ _]old)?(?![a-z])"
    r"|(?<=\d) ?y\b(?! m[aá]s)"
)
_AGE = r"[ay]?(\d{1,3})"  # An age, perhaps with an agency's prefix, as in `a05` or `y5`.
# What follows the age in `75+`, `75 and over` or `75 und älter`.
_UPWARDS = (
    r"(?:\+|plus|(?:(?:and|or|&)[ _]?)?(?:over|older|above|more|up)|und (?:älter|mehr)"
    r"|(?:et|ou) plus|[yo] m[aá]s|(?:e|ou) mais|e (?:più|oltre)|(?:en|of) ouder)"
)
# What follows the age in `4 and under`.
_DOWNWARDS = r"(?:and|or|&)[ _]?(?:under|younger|below|less)"
# What precedes the age in `<5`, `under 5` or `y_lt5`.
_UNDER = r"(?:<|under|below|(?:less|younger)[ _]?than|(?:y_)?lt|unter|moins de|menos de)"
# A whole label like `over 65` or `>65`, which may or may not include 65; see `bands_among`.
_OVER = re.compile(
    rf"(?:>|over|above|(?:more|older)[ _]?than|(?:y_)?gt|über|plus de|m[aá]s de)[ _-]?{_AGE}"
)
_FORMS = (
    (rf"{_AGE}[ _]?(?:--?|to|bis|à|_|\.\.)[ _]?{_AGE}", lambda a, b: Band(a, b + 1)),  # 5 to 9
    (rf"{_AGE}[ _-]?{_UPWARDS}", lambda a: Band(a, math.inf)),  # 75+
    (rf"(?:>=|≥|(?:y_)?gt?e|ab|plus)[ _]?{_AGE}", lambda a: Band(a, math.inf)),  # >=75, y_ge75
    (_OVER, lambda a: Band(a, math.inf)),  # over 65, which by itself includes 65
    (rf"> ?{_AGE}", lambda a: Band(a + 1, math.inf)),  # >65, which by itself starts at 66
    (rf"{_UNDER}[ _-]?{_AGE}s?", lambda a: Band(0, a)),  # <5, under 5s
    (rf"(?:<=|≤|(?:y_)?lt?e)[ _]?{_AGE}", lambda a: Band(0, a + 1)),  # <=4, y_le4
    (rf"{_AGE}[ _]?{_DOWNWARDS}", lambda a: Band(0, a + 1)),  # 4 and under
)
"""Patterns of labels, each with a function from its ages to its band. The last match wins."""
# An interval as R's `cut` and pandas write it: `[0,5)`, `(4, 9]`, `[75,Inf)`.
_INTERVAL = re.compile(r"([\[(]) ?(\d+)(?:\.0)? ?[,;] ?(\d+|\+?inf|∞)(?:\.0)? ?([\])\[])")


def _without_age_words(label: object) -> str:
    """Return a label in lower case, with plain hyphens, and without `aged`, `years` and so on."""
    return _AGE_WORDS.sub("", re.sub("[\u2010-\u2015\u2212]", "-", folded_text(label))).strip()


def parse_band(label: object) -> Band | None:
    """Return the band that a label stands for by itself, or None if it is not an age or a band.

    `bands_among` also takes a label's neighbours into account.

    >>> [str(parse_band(label)) for label in ("aged 5 to 9", "[5,10)", "Y_LT5", ">65", "Total")]
    ['5-9', '5-9', '0-4', '66+', 'None']
    """
    text = _without_age_words(label)
    found = None
    # A single number: `6`, `6.0`, `6,0`, `6,0000` or `6e3`. Not `6,000`, which may be six thousand.
    if re.fullmatch(r"\d{1,15}(\.0*(?!\d)|,0(0|000+)?)?|\d([.,]\d+)?e[-+]?\d\d?", text):
        value = float(text.replace(",", "."))
        found = Band(value, value + 1) if value.is_integer() else None
    elif match := _INTERVAL.fullmatch(text):
        opening, low, high, closing = match.groups()
        top = float(high) if high.isdecimal() else math.inf
        found = Band(int(low) + (opening == "("), top + (closing == "]"))
    else:
        for pattern, to_band in _FORMS:
            if match := re.fullmatch(pattern, text):
                found = to_band(*map(int, match.groups()))
    return found if found and found.low < found.high else None


def bands_among(labels: Sequence[object]) -> list[Band | None]:
    """Return the band of each label, using its neighbours to settle what `over 65` or `>65` means.

    People write `over 65` both after `60-64` and after `61-65`. So it is taken to begin where the
    band before it ends.

    >>> [bands_among([before, "over 65"])[1].low for before in ("60-64", "61-65")]
    [65, 66]
    """
    bands = list(map(parse_band, labels))
    upper_limits = {band.high for band in bands if band}
    for index, band in enumerate(bands):
        is_open = band is not None and band.high == math.inf
        if is_open and (match := _OVER.fullmatch(_without_age_words(labels[index]))):
            age = int(match[1])
            if starts := [start for start in (age + 1, age) if start in upper_limits]:
                bands[index] = Band(starts[0], math.inf)
    return bands


def from_lower_limits(
    bands: Sequence[Band | None], wanted: Sequence[Band | None], *, declared: bool
) -> list[Band | None] | None:
    """Reinterpret a file's ages like 0, 5, 10 as the bands 0-4, 5-9, 10+; or return None.

    Some files label each band by its lower limit alone. But 0, 3, 10 could also be single years
    with the rest left out, and those must not be widened into bands:

    >>> def parse(labels):
    ...     return [parse_band(label) for label in labels.split()]
    >>> wanted = parse("0-9 10+")
    >>> [str(band) for band in from_lower_limits(parse("0 5 10"), wanted, declared=False)]
    ['0-4', '5-9', '10+']
    >>> from_lower_limits(parse("0 3 10"), wanted, declared=False) is None
    True

    The result has an element for each of `bands`. It is None unless all of these are true:

    - The file has only single ages, except that the oldest may be open, like `10+`.
    - Those ages are not just consecutive years, like 0, 1, 2.
    - The model's labels are all bands, and not all of them are single years.
    - Each of the model's bands begins at one of the file's ages.
    - The ages are `declared` as limits, or are exactly the model's lower limits, or are evenly
      spaced. A life table's 0, 1, 5, 10, 15 counts as evenly spaced.

    Args:
        bands: The band of each of a file's labels by itself, or None where it has none.
        wanted: The band of each of the model's labels, or None where it has none.
        declared: Whether the column's heading calls the ages lower limits.
    """
    known = [band for band in bands if band]
    limits = sorted({band.low for band in known})
    wide = [band for band in known if band.high - band.low > 1]
    if not all(wanted) or any(band != Band(limits[-1], math.inf) for band in wide):
        return None
    starts = {band.low for band in wanted if band}
    steps = [after - before for before, after in pairwise(limits)]
    if max(steps, default=1) == 1 or not starts <= set(limits):
        return None
    if all(band.high - band.low == 1 for band in wanted if band):  # The model has single years.
        return None
    is_evenly_spaced = len(set(steps[2:] if limits[:3] == [0, 1, 5] else steps)) <= 1
    if not (declared or is_evenly_spaced or starts == set(limits)):
        return None
    ends = dict(pairwise([*limits, math.inf]))
    return [band and Band(band.low, ends[band.low]) for band in bands]


def bands_mistaken_for_date(label: object) -> set[Band]:
    """Return the bands that a spreadsheet may have turned into this label, if it is a date.

    Typed into a cell, `5-9` becomes 9 May or 5 September, and `10-14` may become October 2014.
    """
    text, pairs = folded_text(label).removesuffix(" 00:00:00"), []
    dates = [label] if isinstance(label, dt.date) else []
    for pattern in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%y"):
        with suppress(ValueError):
            dates += [dt.datetime.strptime(text, pattern)] if text[:1].isdigit() else []
    for date in dates:
        pairs += [(date.month, date.day), (date.day, date.month)]
        pairs += [(date.month, date.year % 100)] if date.day == 1 and date.year % 100 > 12 else []
    # A date with a month's name: `9-may` or `oct-14`.
    if match := re.fullmatch(r"(\d\d?)[-. ]+([a-z]+)\.?|([a-z]+)[-. ]+(\d\d?)", text):
        with suppress(ValueError):
            month, number = month_number(match[2] or match[3]), int(match[1] or match[4])
            pairs += [(month, number), (number, month)]
    return {Band(low, high + 1) for low, high in pairs if low < high}
