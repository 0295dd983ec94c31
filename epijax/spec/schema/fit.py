"""The tables of a fit. docs/fit.md and docs/data.md say what each key means."""

import datetime
from collections.abc import Mapping
from dataclasses import fields
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from epijax.errors import InputError
from epijax.readers.sheets.options import CaseFile
from epijax.spec.schema.base import (
    Bounds,
    Cells,
    FileName,
    Names,
    Number,
    Table,
    Text,
    bounds,
    nested,
    number,
    show,
    whole,
)

MAX_FREE = 50

_NOISE_ARGUMENTS = {"normal": "sd", "lognormal": "sd", "negative_binomial": "size"}


def _moment(value: Any) -> datetime.date | float:
    if isinstance(value, str):
        try:
            return datetime.date.fromisoformat(value.strip())
        except ValueError:
            raise InputError(
                f"expected a date like 2020-03-17 or a number, not {show(value)}"
            ) from None
    if isinstance(value, datetime.datetime):
        return value.date()
    return value if isinstance(value, datetime.date) else number(value)


Moment = Annotated[datetime.date | float, BeforeValidator(_moment)]


class DataTable(Table):
    file: FileName
    layout: Literal["long", "wide", "linelist"] = "long"
    time: Annotated[Names, Field(max_length=3)] = ()
    where: dict[str, Cells] = {}
    by: dict[str, str] | None = None
    first: Annotated[Moment | None, Field(alias="from")] = None
    to: Moment | None = None
    origin: Moment | None = None
    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: Cells = ()
    duplicates: Literal["sum", "mean", "first", "last"] | None = None
    negative: Literal["keep", "skip"] | None = None
    sheet: str | None = None
    encoding: str | None = None

    @model_validator(mode="after")
    def _has_times(self) -> Self:
        if bool(self.time) == (self.layout == "wide"):
            raise InputError(
                'give either time = "COLUMN", or layout = "wide" if dates head the columns'
            )
        if self.by and len(set(self.by.values())) < len(self.by):
            raise InputError("by: each stratum needs a column of its own")
        if self.layout == "linelist" and self.duplicates:
            raise InputError("the rows of a line list are counted, so leave out duplicates")
        return self

    @property
    def options(self) -> CaseFile:
        return CaseFile(
            **{
                key.name: getattr(self, key.name)
                for key in fields(CaseFile)
                if hasattr(self, key.name)
            }
        )


class ObserveTable(Table):
    value: str | None = None
    increase: str | None = None
    integral: str | None = None
    period: Annotated[Number, Field(gt=0)] | None = None
    noise: Literal["normal", "lognormal", "poisson", "negative_binomial"] | None = None
    sd: Text | None = None
    size: Text | None = None

    @model_validator(mode="after")
    def _whole_noise(self) -> Self:
        needed = _NOISE_ARGUMENTS.get(self.noise or "")
        for key in self.arguments.keys() - {needed}:
            owners = " or ".join(f'"{n}"' for n, own in _NOISE_ARGUMENTS.items() if own == key)
            raise InputError(f"{key} goes with noise = {owners}")
        if needed and not self.arguments:
            raise InputError(
                f'{self.noise} noise needs {needed}: a number, or an expression such as "spread" '
                "with that name under [free]"
            )
        return self

    @property
    def arguments(self) -> dict[str, float | str]:
        """The noise's `sd` or `size`, whichever is given."""
        return {key: own for key in ("sd", "size") if (own := getattr(self, key)) is not None}

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = [text for text in (self.value, self.increase, self.integral) if text is not None]
        if len(given) != 1 or (self.period and not self.counted):
            raise InputError(
                'write "EXPRESSION"; or { increase = "EXPRESSION" } or { integral = "EXPRESSION" }'
                " with or without a period"
            )
        return self

    @property
    def counted(self) -> bool:
        """Whether it is taken over a period, and not at a moment."""
        return self.value is None

    @property
    def text(self) -> str:
        return self.value or self.increase or self.integral or ""


class ByLabel(Table):
    """Free values with the same bounds, one for each label."""

    bounds: Bounds
    by: Names = ()


def free_bounds(entry: ByLabel | tuple[float, float]) -> tuple[float, float]:
    """The bounds of an entry under [free], whichever way it is written."""
    return entry.bounds if isinstance(entry, ByLabel) else entry


Free = Annotated[
    ByLabel | tuple[float, float],
    BeforeValidator(lambda v: nested(ByLabel, v) if isinstance(v, Mapping) else bounds(v)),
]
Observation = Annotated[
    ObserveTable,
    BeforeValidator(lambda v: v if isinstance(v, Mapping | ObserveTable) else {"value": v}),
]


class FitTable(Table):
    loss: Literal["least_squares", "poisson", "negative_binomial"] = "least_squares"
    starts: Annotated[int, whole(1, 100_000)] | None = None
    seed: Annotated[int, whole(0, 2**63)] = 0
    iterations: Annotated[int, whole(1, 10**6)] = 1000
    profile: StrictBool = False
    draws: Annotated[int, whole(100, 10**6)] | None = None
