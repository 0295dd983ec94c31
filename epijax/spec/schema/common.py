"""The tables that sweeps, control jobs and fits share: the model, the runs, time, solver, output.

A *spec* is the user's TOML file, and each class here validates one of its tables. A *run* is one
combination of values. A *stratum* is a way of dividing the population, such as age, and its
*labels* are the groups. A *store* is the zarr folder of results. docs/spec.md describes every key.
"""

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
    NameList,
    Number,
    NumberOrExpression,
    Table,
    as_bounds,
    as_numbers,
    validate_table,
    whole_number,
)
from epijax.spec.schema.dates import as_date

# The limits that docs/spec.md lists. A mistyped size is refused before any memory is taken.
MAX_POINTS = 1_000_000  # Times at which a run is saved.
MAX_SAMPLES = 2**30  # Runs in a sample.
MAX_FLOWS = 5_000  # Flows, infections and moves together.
MAX_FUZZY = 12  # Keys under [fuzzy].


class MoveTable(Table):
    """One of `model.moves`: people move between the labels of a stratum, as by ageing or travel.

    Attributes:
        along: The stratum, such as "age".
        rate: The rate per person.
        compartments: The compartments in which people move. By default, all that have the stratum.
    """

    along: str
    rate: NumberOrExpression
    compartments: NameList | None = None


class ModelTable(Table):
    """[model]: a model that is written as flows, such as "S -> I: beta*S*I/N".

    Attributes:
        infected: The infected compartments, for R0 and equilibria.
        infections: The flows that are new infections.
        flows: All the other flows.
        by: The strata of each compartment that does not have all of them.
        moves: Movement between the labels of a stratum, such as ageing.
        words: Descriptions for pictures and stores, such as `{ I = "infectious" }`.
    """

    infected: tuple[str, ...] = ()
    infections: tuple[str, ...] = ()
    flows: tuple[str, ...] = ()
    by: dict[str, NameList] | None = None
    moves: tuple[MoveTable, ...] | None = None
    words: dict[str, str] | None = None

    @model_validator(mode="after")
    def _check_count(self) -> Self:
        """Refuse a model with no flows, or with too many."""
        count = len(self.infections + self.flows) + len(self.moves or ())
        if not 1 <= count <= MAX_FLOWS:
            raise InputError(f"give from 1 to {MAX_FLOWS:,} flows, not {count:,}")
        return self


class RangeTable(Table):
    """An axis of [grid] with `num` values from `start` to `stop`, evenly spaced on its `scale`.

    [grid] makes a run for every combination of the values on its axes.
    """

    start: Number
    stop: Number
    num: Annotated[int, whole_number(1)]
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _check_spacing(self) -> Self:
        """Refuse a range whose values would be undefined, or all the same."""
        if self.scale == "log" and min(self.start, self.stop) <= 0:
            raise InputError("a log scale needs a positive start and stop")
        if self.start == self.stop and self.num > 1:
            raise InputError("start and stop are the same, so every value would be too")
        return self

    def values(self) -> np.ndarray:
        """Return the values, with both ends included."""
        space = np.geomspace if self.scale == "log" else np.linspace
        return space(self.start, self.stop, self.num)


def _as_grid_axis(value: Any) -> RangeTable | tuple[float, ...]:
    """Return an axis of [grid]: a range, or a list of numbers in which none is repeated."""
    if isinstance(value, Mapping):
        return validate_table(RangeTable, value)
    values = as_numbers(value)
    if not values:
        raise InputError("the list is empty")
    unique, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{unique[counts.argmax()]:g} is listed twice")
    return values


GridAxis = Annotated[RangeTable | tuple[float, ...], BeforeValidator(_as_grid_axis)]


def _as_triangle(value: Any) -> tuple[float, ...]:
    """Return an entry of [fuzzy], a triangular fuzzy number: `[least, likeliest, greatest]`."""
    corners = as_numbers(value)
    if len(corners) != 3 or list(corners) != sorted(corners):
        raise InputError(
            f"expected [least, likeliest, greatest], in that order, not {list(corners)}"
        )
    return corners


FuzzyTriangle = Annotated[tuple[float, ...], BeforeValidator(_as_triangle)]


def _as_sample_range(value: Any) -> tuple[float, ...] | str:
    """Return the bounds of a uniform range, or a valid distribution like "gamma(2, 1)"."""
    if isinstance(value, str):
        Distribution.parse(value)
        return value
    return as_bounds(value)


SampleRange = Annotated[tuple[float, float] | str, BeforeValidator(_as_sample_range)]


class SampleTable(Table):
    """[sample]: runs that are drawn from `ranges`, or listed in a `file` or by a `posterior`.

    Attributes:
        method: How points are placed in the ranges: by a Sobol sequence, a Latin hypercube, or
            Saltelli's design for sensitivity indices.
        n: How many runs to draw, from the ranges or from among a posterior's draws.
        seed: The seed of the random numbers.
        ranges: For each sampled name, `[low, high]` or a distribution such as "gamma(2, 1)".
        posterior: The store of a fit that has draws. In a spec its key is `from`.
        file: A table with a column for each name and a row for each run.
        sheet: With `encoding` and `decimal`, how to read the `file`.
    """

    method: Literal["sobol", "lhs", "saltelli"] = "sobol"
    n: Annotated[int, whole_number(1, MAX_SAMPLES)] | None = None
    seed: Annotated[int, whole_number(0, 2**63)] = 0
    ranges: (
        Annotated[dict[str, SampleRange], DOTTED, Field(min_length=1, max_length=1000)] | None
    ) = None
    posterior: Annotated[FileName | None, Field(alias="from")] = None
    file: FileName | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        """Refuse keys that conflict, and require exactly one of `ranges`, `file` and `from`."""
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
    """[time]: the end of the runs, which begin at t = 0, and the times at which they are saved.

    Attributes:
        origin: The date of t = 0. With it, the spec may give times as dates.
        points: How many evenly spaced times are saved, unless `step` gives their spacing.
    """

    origin: Annotated[datetime.date, BeforeValidator(as_date)] | None = None
    stop: Annotated[Number, Field(gt=0)] | None = None
    points: Annotated[int, whole_number(2, MAX_POINTS)] = 101
    step: Annotated[Number, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _check_spacing(self) -> Self:
        """Refuse an empty table, `points` beside `step`, and a step that gives too many points."""
        if self.stop is None and self.origin is None:
            raise InputError("stop: this key is required")
        if self.step and self.points != 101:  # The default, 101, counts as not given.
            raise InputError("give points or step, not both")
        if self.step and self.stop and (points := self.stop / self.step + 1) > MAX_POINTS:
            raise InputError(f"this step gives {points:,.0f} points; the limit is {MAX_POINTS:,}")
        return self

    def values(self) -> np.ndarray:
        """Return the times from 0 to `stop`. If `step` does not fit, the last gap is shorter."""
        assert self.stop is not None
        if self.step is None:
            return np.linspace(0, self.stop, self.points)
        return np.append(self.step * np.arange(math.ceil(self.stop / self.step - 1e-9)), self.stop)


class SolverTable(Table):
    """[solver]: the method of integration and its tolerances. See docs/solver.md."""

    method: Annotated[str, BeforeValidator(lambda name: str(name).lower())] = "auto"
    rtol: Number | None = None
    atol: Number | None = None
    max_steps: Annotated[int, whole_number(1)] | None = None
    dtmax: Number | None = None
    steps: Annotated[int, whole_number(1)] | None = None
    dtype: Literal["float64", "float32"] = "float64"

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        """Refuse an unknown method or a tolerance out of range, as `SolverOptions` does."""
        self.options()
        return self

    def options(self) -> SolverOptions:
        """Return these settings in the form that the solvers take."""
        return SolverOptions(**dict(self))


class OutputTable(Table):
    """[output]: what to store of each run.

    Attributes:
        trajectories: Outputs along time, such as `I`.
        summaries: Outputs that are not along time, such as `I_peak` or `r0`.
        digits: How many significant digits of the trajectories to keep, which saves disk space.
        r0_at: Where R0 is evaluated: in the initial population ("start"), or at the disease-free
            equilibrium ("rest").
        bifurcation_along: The parameter that is varied to reach R0 = 1, for the summary
            `bifurcation`.
    """

    trajectories: tuple[str, ...] = ()
    summaries: tuple[str, ...] = ()
    digits: Annotated[int, whole_number(1, 15)] | None = None
    r0_at: Literal["start", "rest"] | None = None
    bifurcation_along: Annotated[str, Field(min_length=1)] | None = None
