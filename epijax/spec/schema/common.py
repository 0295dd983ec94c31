"""The tables that all jobs share. docs/spec.md says what each key means."""

import datetime
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from epijax.errors import InputError
from epijax.model.solver_options import SolverOptions
from epijax.probability.distributions import Distribution
from epijax.spec.schema.base import (
    DOTTED,
    FileName,
    Names,
    Number,
    Table,
    Text,
    bounds,
    nested,
    numbers,
    whole,
)
from epijax.spec.schema.dates import as_date

MAX_POINTS = 1_000_000
MAX_SAMPLES = 2**30
MAX_FLOWS = 5_000
MAX_FUZZY = 12


class MoveTable(Table):
    along: str
    rate: Text
    compartments: Names | None = None


class ModelTable(Table):
    infected: tuple[str, ...] = ()
    infections: tuple[str, ...] = ()
    flows: tuple[str, ...] = ()
    by: dict[str, Names] | None = None
    moves: tuple[MoveTable, ...] | None = None
    words: dict[str, str] | None = None

    @model_validator(mode="after")
    def _sized(self) -> Self:
        count = len(self.infections + self.flows) + len(self.moves or ())
        if not 1 <= count <= MAX_FLOWS:
            raise InputError(f"give from 1 to {MAX_FLOWS:,} flows, not {count:,}")
        return self


class RangeTable(Table):
    start: Number
    stop: Number
    num: Annotated[int, whole(1)]
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _spaced(self) -> Self:
        if self.scale == "log" and min(self.start, self.stop) <= 0:
            raise InputError("a log scale needs a positive start and stop")
        if self.start == self.stop and self.num > 1:
            raise InputError("start and stop are the same, so every value would be too")
        return self

    def values(self) -> np.ndarray:
        space = np.geomspace if self.scale == "log" else np.linspace
        return space(self.start, self.stop, self.num)


def _axis(value: Any) -> RangeTable | tuple[float, ...]:
    if isinstance(value, Mapping):
        return nested(RangeTable, value)
    values = numbers(value)
    if not values:
        raise InputError("the list is empty")
    unique, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{unique[counts.argmax()]:g} is listed twice")
    return values


Axis = Annotated[RangeTable | tuple[float, ...], BeforeValidator(_axis)]


def _triangle(value: Any) -> tuple[float, ...]:
    corners = numbers(value)
    if len(corners) != 3 or list(corners) != sorted(corners):
        raise InputError(
            f"expected [least, likeliest, greatest], in that order, not {list(corners)}"
        )
    return corners


Triangle = Annotated[tuple[float, ...], BeforeValidator(_triangle)]


def _range(value: Any) -> tuple[float, ...] | str:
    if isinstance(value, str):
        Distribution.parse(value)
        return value
    return bounds(value)


Spread = Annotated[tuple[float, float] | str, BeforeValidator(_range)]


class SampleTable(Table):
    method: Literal["sobol", "lhs", "saltelli"] = "sobol"
    n: Annotated[int, whole(1, MAX_SAMPLES)] | None = None
    seed: Annotated[int, whole(0, 2**63)] = 0
    ranges: Annotated[dict[str, Spread], DOTTED, Field(min_length=1, max_length=1000)] | None = None
    posterior: Annotated[FileName | None, Field(alias="from")] = None
    file: FileName | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if [self.ranges, self.posterior, self.file].count(None) != 2:
            raise InputError('give one of ranges, file = "RUNS.csv" and from = "FIT.zarr"')
        if self.ranges and self.n is None:
            raise InputError("n: this key is required")
        if self.file and self.n is not None:
            raise InputError("a file gives a run for each of its rows, so leave out n")
        if not self.ranges and self.method != "sobol":
            raise InputError("method is for ranges")
        if not self.file and (self.sheet or self.encoding or self.decimal):
            raise InputError("sheet, encoding and decimal are for a file")
        return self


class TimeAxisTable(Table):
    origin: Annotated[datetime.date, BeforeValidator(as_date)] | None = None
    stop: Annotated[Number, Field(gt=0)] | None = None
    points: Annotated[int, whole(2, MAX_POINTS)] = 101
    step: Annotated[Number, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _spaced(self) -> Self:
        if self.stop is None and self.origin is None:
            raise InputError("stop: this key is required")
        if self.step and self.points != 101:
            raise InputError("give points or step, not both")
        if self.step and self.stop and (points := self.stop / self.step + 1) > MAX_POINTS:
            raise InputError(f"this step gives {points:,.0f} points; the limit is {MAX_POINTS:,}")
        return self

    def values(self) -> np.ndarray:
        """With a `step` that does not fit, the last is shorter."""
        assert self.stop is not None
        if self.step is None:
            return np.linspace(0, self.stop, self.points)
        return np.append(self.step * np.arange(math.ceil(self.stop / self.step - 1e-9)), self.stop)


class SolverTable(Table):
    method: Annotated[str, BeforeValidator(lambda name: str(name).lower())] = "auto"
    rtol: Number | None = None
    atol: Number | None = None
    max_steps: Annotated[int, whole(1)] | None = None
    dtmax: Number | None = None
    steps: Annotated[int, whole(1)] | None = None
    dtype: Literal["float64", "float32"] = "float64"

    @model_validator(mode="after")
    def _usable(self) -> Self:
        self.options()
        return self

    def options(self) -> SolverOptions:
        return SolverOptions(**dict(self))


class OutputTable(Table):
    trajectories: tuple[str, ...] = ()
    summaries: tuple[str, ...] = ()
    digits: Annotated[int, whole(1, 15)] | None = None
    r0_at: Literal["start", "rest"] | None = None
    bifurcation_along: Annotated[str, Field(min_length=1)] | None = None
