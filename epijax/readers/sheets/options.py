"""The options for reading a file, as given in the user's *spec* (the TOML input).

A *stratum* is a dimension of the model, such as age, with *labels* such as "0-4". An *entry* is one
element of an array. docs/data.md and docs/arrays.md describe each key in full.
"""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Where = Mapping[str, tuple[str | float, ...]]
"""A filter on rows: `{"sex": ("F", "M")}` keeps the rows with F or M under the heading sex."""

ONLY_SERIES = {"wide": "value", "linelist": "count"}
"""The layouts that hold just one series, and the name that a spec must call it."""


@dataclass(frozen=True)
class CaseFile:
    """The keys of `[data]`, which say how to read a file of observed series.

    Attributes:
        layout: A row for each time ("long"), a column for each time ("wide"), or a row for each
            case ("linelist").
        time: The headings of the columns that give a row's time, such as a year and a week.
        where: Which rows to keep.
        first: The first time to keep, which the spec calls `from`.
        to: The last time to keep.
        origin: The date or number that is t = 0.
        date_format: A `strptime` pattern, or a name such as "day_first". None infers it.
        decimal: The decimal mark. None infers it.
        missing: Further markers of no value, such as -999.
        duplicates: How to merge the rows of one time. None refuses them.
        negative: "skip" takes negative values as missing; "keep" accepts -999 and the like.
        sheet: The worksheet. None finds it.
        encoding: The text encoding. None finds it.
        model_origin: The spec's `time.origin`, which is t = 0 for dates if `origin` is None.
        early_rows: Whether rows before t = 0 are allowed, as they are in the file of a schedule
            (a model input that varies in time).
    """

    layout: Literal["long", "wide", "linelist"] = "long"
    time: tuple[str, ...] = ()
    where: Where = field(default_factory=dict)
    first: dt.date | float | None = None
    to: dt.date | float | None = None
    origin: dt.date | float | None = None
    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: tuple[str | float, ...] = ()
    duplicates: Literal["sum", "mean", "first", "last"] | None = None
    negative: Literal["keep", "skip"] | None = None
    sheet: str | None = None
    encoding: str | None = None
    model_origin: dt.date | None = None
    early_rows: bool = False


@dataclass(frozen=True)
class ArrayFile:
    """The keys that say how to read a file of values by strata, such as a contact matrix.

    Attributes:
        labels: For a file with a row for each entry, the heading of each stratum's labels.
        value: For such a file, the heading of the values; or several headings, to add up columns.
        where: Which rows to keep.
        sheet: The worksheet. None finds it.
        encoding: The text encoding. None finds it.
        decimal: The decimal mark. None infers it.
        combine: "sum" adds up finer age bands, and the sets of rows that `where` lists.
        fill: The value of an entry that the file leaves out. None refuses such a file.
        transpose: Whether the file's columns, and not its rows, are the first stratum.
    """

    labels: tuple[str, ...] = ()
    value: str | tuple[str, ...] | None = None
    where: Where = field(default_factory=dict)
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    combine: Literal["sum"] | None = None
    fill: float | None = None
    transpose: bool = False
