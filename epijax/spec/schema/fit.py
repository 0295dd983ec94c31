"""What a spec may write under [data], [observe], [free] and [fit].

A *spec* is the user's TOML file. For a fit, [data] names a file, [observe] ties its columns to the
model, [free] gives the bounds of the values to estimate, and [fit] tunes the optimiser. A *series*
is one observed column, and its *noise* is its observation model, such as Poisson. A noise's
*argument* is its extra parameter, `sd` or `size`. A *stratum* is a way of dividing the population,
such as age, and its *labels* are the groups.

Each table is checked here by itself, without the model or the data file. docs/fit.md,
docs/posterior.md and docs/data.md describe every key.
"""

import datetime
import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from epijax.errors import InputError
from epijax.probability.noise import NOISE_MODELS, LeastSquares, Likelihood
from epijax.readers.sheets.options import CaseFile
from epijax.spec.schema.base import (
    Bounds,
    Cells,
    FileName,
    NameList,
    Number,
    NumberOrExpression,
    Table,
    as_bounds,
    as_number,
    show_value,
    validate_table,
    whole_number,
)
from epijax.spec.schema.optimiser import OptimiserKeys

MAX_FREE_KEYS = 50
"""The most keys under [free]."""

_NOISES = [name for name, noise in NOISE_MODELS.items() if isinstance(noise, Likelihood)]
# `loss` has nowhere to give an argument, so its noise must have none, or one that a fit estimates.
_LOSSES = [
    name
    for name, noise in NOISE_MODELS.items()
    if not noise.argument_name or noise.shared_argument_bounds
]
_ARGUMENT_KEYS = list(
    dict.fromkeys(noise.argument_name for noise in NOISE_MODELS.values() if noise.argument_name)
)


def series_name(column: str) -> str:
    """Return the name under which an observed column is stored, made safe as a folder's name.

    Example:
        >>> series_name("cases/day")
        'cases_day'
    """
    return re.sub(r'[/\\:*?"<>|\x00-\x1f]', "_", column).lstrip("._ ")


def _one_of(names: list[str]) -> BeforeValidator:
    """Return a validator that accepts only these names, as a `Literal` of them would."""

    def check(value: Any) -> str:
        """Return the value if it is one of the names, or raise `InputError`."""
        if not isinstance(value, str) or value not in names:
            listed = f"{', '.join(map(repr, names[:-1]))} or {names[-1]!r}"
            raise InputError(f"expected {listed}, not {show_value(value)}")
        return value

    return BeforeValidator(check)


def _date_or_number(value: Any) -> datetime.date | float:
    """Return a date, from ISO text or from a date with or without a time, or else a number."""
    if isinstance(value, str):
        try:
            return datetime.date.fromisoformat(value.strip())
        except ValueError:
            raise InputError(
                f"expected a date like 2020-03-17 or a number, not {show_value(value)}"
            ) from None
    if isinstance(value, datetime.datetime):
        return value.date()
    return value if isinstance(value, datetime.date) else as_number(value)


_DateOrNumber = Annotated[datetime.date | float, BeforeValidator(_date_or_number)]
"""A date, or a time in the units of the file."""


class DataTable(Table):
    """[data]: a file of observations, and how to read it. A schedule's file has these keys too.

    Attributes:
        layout: A row for each time ("long"), a column for each time ("wide"), or a row for each
            case ("linelist").
        time: The column of times, or several columns such as a year and a week.
        where: Which rows to keep, such as `{ location = "Pakistan" }`.
        by: For each stratum, the column of its labels.
        first: The first time to keep. In a spec the key is `from`.
        to: The last time to keep.
        origin: The date or number that is t = 0.
        date_format: A `strptime` pattern, or a name such as "day_first".
        decimal: The decimal mark.
        missing: Further markers of a missing value, such as -999.
        duplicates: How to merge rows that have the same time.
        negative: "skip" takes negative values as missing; "keep" accepts even -999 as a number.
        sheet: The worksheet of a workbook.
        encoding: The encoding of a text file.
    """

    file: FileName
    layout: Literal["long", "wide", "linelist"] = "long"
    time: Annotated[NameList, Field(max_length=3)] = ()
    where: dict[str, Cells] = {}
    by: dict[str, str] | None = None
    first: Annotated[_DateOrNumber | None, Field(alias="from")] = None
    to: _DateOrNumber | None = None
    origin: _DateOrNumber | None = None
    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: Cells = ()
    duplicates: Literal["sum", "mean", "first", "last"] | None = None
    negative: Literal["keep", "skip"] | None = None
    sheet: str | None = None
    encoding: str | None = None

    @model_validator(mode="after")
    def _require_consistent_layout(self) -> Self:
        """Refuse keys that contradict the `layout`, and two strata that share a column."""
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
        """These settings as a `CaseFile`, the record of options that the file's reader takes."""
        keys = [field.name for field in fields(CaseFile) if hasattr(self, field.name)]
        return CaseFile(**{key: getattr(self, key) for key in keys})


class ObserveTable(Table):
    """An entry under [observe]: what one column of the data measures, and with what noise.

    An example is `cases = { increase = "C", noise = "poisson" }`. Exactly one of `value`,
    `increase` and `integral` is given.

    Attributes:
        value: An expression that each row measures at its time, such as prevalence.
        increase: An expression whose rise over the row's period is measured, such as a total.
        integral: An expression whose integral over the row's period is measured, such as a rate.
        period: The length of every row's period. By default it is inferred from the rows' times.
        noise: The name of a family in `probability/noise.py`. Without it, `fit.loss` applies.
        sd: The standard deviation, for normal or lognormal noise.
        size: The dispersion parameter of negative binomial noise.
    """

    value: str | None = None
    increase: str | None = None
    integral: str | None = None
    period: Annotated[Number, Field(gt=0)] | None = None
    noise: Annotated[str, _one_of(_NOISES)] | None = None
    sd: NumberOrExpression | None = None
    size: NumberOrExpression | None = None

    @model_validator(mode="after")
    def _require_matching_argument(self) -> Self:
        """Refuse an argument that the noise does not take, and a noise that lacks its argument."""
        needed = NOISE_MODELS[self.noise].argument_name if self.noise else None
        for key in self.arguments:
            if key != needed:
                takers = [
                    f'"{name}"' for name in _NOISES if NOISE_MODELS[name].argument_name == key
                ]
                raise InputError(f"{key} goes with noise = {' or '.join(takers)}")
        if needed and not self.arguments:
            raise InputError(
                f'{self.noise} noise needs {needed}: a number, or an expression such as "spread" '
                "with that name under [free]"
            )
        return self

    @property
    def arguments(self) -> dict[str, float | str]:
        """The noise's `sd` or `size`, whichever is given, by its key."""
        return {key: getattr(self, key) for key in _ARGUMENT_KEYS if getattr(self, key) is not None}

    @model_validator(mode="after")
    def _require_one_expression(self) -> Self:
        """Refuse all but exactly one expression, and a `period` for a value at a moment."""
        given = [text for text in (self.value, self.increase, self.integral) if text is not None]
        if len(given) != 1 or (self.period and not self.is_over_period):
            raise InputError(
                'write "EXPRESSION"; or { increase = "EXPRESSION" } or { integral = "EXPRESSION" }'
                " with or without a period"
            )
        return self

    @property
    def is_over_period(self) -> bool:
        """Whether each row is an increase or an integral over a period, not a value at a moment."""
        return self.value is None

    @property
    def text(self) -> str:
        """The expression that is measured, under whichever key it is given."""
        return self.value or self.increase or self.integral or ""


class FreeByLabel(Table):
    """An entry under [free] that fits one value for each label of the strata `by`."""

    bounds: Bounds
    by: NameList = ()


def free_bounds(entry: FreeByLabel | tuple[float, float]) -> tuple[float, float]:
    """Return the bounds of an entry under [free], whichever way it is written."""
    return entry.bounds if isinstance(entry, FreeByLabel) else entry


def _free_entry(value: Any) -> FreeByLabel | tuple[float, ...]:
    """Validate an entry under [free], which is a table or just `[low, high]`."""
    return validate_table(FreeByLabel, value) if isinstance(value, Mapping) else as_bounds(value)


def _observe_entry(value: Any) -> Any:
    """Expand a bare expression under [observe] to the table `{ value = ... }`."""
    return value if isinstance(value, Mapping | ObserveTable) else {"value": value}


FreeEntry = Annotated[FreeByLabel | tuple[float, float], BeforeValidator(_free_entry)]
"""An entry under [free]."""

ObserveEntry = Annotated[ObserveTable, BeforeValidator(_observe_entry)]
"""An entry under [observe]."""


class FitTable(OptimiserKeys):
    """[fit]: how the estimate is searched for, and what is computed beside it.

    The base class adds the keys `optimiser` and `learning_rate`.

    Attributes:
        loss: The noise model of the series that name none of their own.
        starts: How many points the optimiser starts from. The default depends on the solver.
        seed: The random seed of the starting points and of the posterior draws.
        iterations: The approximate limit on the optimiser's steps from one starting point.
        profile: Whether the intervals come from profile likelihoods.
        draws: How many draws of the posterior to take, if any.
    """

    loss: Annotated[str, _one_of(_LOSSES)] = LeastSquares.name
    starts: Annotated[int, whole_number(1, 100_000)] | None = None
    seed: Annotated[int, whole_number(0, 2**63)] = 0
    iterations: Annotated[int, whole_number(1, 10**6)] = 1000
    profile: StrictBool = False
    draws: Annotated[int, whole_number(100, 10**6)] | None = None
