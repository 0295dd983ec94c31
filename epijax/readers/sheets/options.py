"""What a spec can say about a file. docs/data.md and docs/arrays.md say what each key means."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Where = Mapping[str, tuple[str | float, ...]]
"""For each column, the values of the rows to keep."""

ONLY_SERIES = {"wide": "value", "linelist": "count"}
"""The layouts that hold just one series, and its name."""


@dataclass(frozen=True)
class CaseFile:
    """`model_origin` is t = 0 for dates if there is no `origin`. `early_rows` may precede it."""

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
    labels: tuple[str, ...] = ()
    value: str | tuple[str, ...] | None = None
    where: Where = field(default_factory=dict)
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    combine: Literal["sum"] | None = None
    fill: float | None = None
    transpose: bool = False
