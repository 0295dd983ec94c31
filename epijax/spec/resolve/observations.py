"""What a fit compares the model with."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from epijax.errors import InputError, about
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes, in_words
from epijax.model.system import System
from epijax.readers.cases.periods import describe, periods
from epijax.readers.cases.series import CaseSeries, read_series
from epijax.spec.resolve import noise
from epijax.spec.schema.spec import Files, Spec


@dataclass(frozen=True, eq=False)
class ObservedSeries:
    """One series. Its arrays are along the fit's times.

    Attributes:
        name: Its name in the store.
        values: By (time, *strata). NaN where there is none to fit.
        since: When the period that was counted starts; NaN if it is observed at a moment.
        until: When the period ends, or the moment.
        integrated: Whether what is counted is the quantity's integral, and not its increase.
        noise: The name of its noise model, or "least_squares".
        argument: The noise's sd or size, with the strata of the series, if the spec gives one.
    """

    name: str
    quantity: Formula
    values: np.ndarray
    since: np.ndarray
    until: np.ndarray
    integrated: bool
    noise: str
    argument: Formula | None


@dataclass(frozen=True, eq=False)
class Observations:
    """`times` are those of the data, with any that [time] adds."""

    series: tuple[ObservedSeries, ...]
    times: np.ndarray
    origin: datetime.date | None
    notes: tuple[str, ...]

    @classmethod
    def of(cls, spec: Spec, files: Files, system: System, formulas: Mapping[str, Formula]) -> Self:
        """Periods that start before t = 0 are left out."""
        noises = noise.models(spec)
        read, axes = _read(spec, files, system, counts=set(noises.values()) <= noise.COUNTS)
        times, series = _times(read, spec), []
        notes = [f"{spec.data and spec.data.file}: {read.notes[0]}", *read.notes[1:]]
        for row, (column, entry) in enumerate(spec.observe.items()):
            values = np.full((len(times), *system.strata.shape(axes)), np.nan)
            values[np.searchsorted(times, read.times)] = np.moveaxis(read.values[row], -1, 0)
            since, until = np.full_like(times, np.nan), times
            with about(place := f"observe.{column}"):
                _check_strata(formulas[place], axes)
                if entry.counted:
                    since, until = periods(read, row, times, entry.period)
                values[since < 0] = np.nan
                noise.check_values(noises[column], values, times)
            argument = None
            for key in entry.arguments:
                with about(f"{place}.{key}"):
                    argument = noise.for_each(formulas[f"{place}.{key}"], axes, system.strata)
            name = re.sub(r'[/\\:*?"<>|\x00-\x1f]', "_", column).lstrip("._ ")
            kind = entry.integral is not None, noises[column], argument
            series.append(ObservedSeries(name, formulas[place], values, since, until, *kind))
            if how := describe(read, entry.period, counted=entry.counted):
                notes.append(f"{column} is {how}")
        if early := np.sum(~np.isnan(read.values)) - sum(
            np.sum(~np.isnan(s.values)) for s in series
        ):
            notes.append(f"{early} left out, as the period starts before t = 0; see data.origin")
        return cls(tuple(series), times, read.origin or spec.origin, tuple(notes))

    @property
    def values(self) -> np.ndarray:
        """The values of all series in one flat array, without the missing ones."""
        return np.concatenate([own.values[~np.isnan(own.values)] for own in self.series])


def _read(spec: Spec, files: Files, system: System, *, counts: bool) -> tuple[CaseSeries, Axes]:
    data, strata = spec.data, system.strata
    assert data is not None
    with about("data.by"):
        columns = data.by or {}
        axes = strata.ordered(list(columns), most=1)
    with about("data.file"):
        content = files.read(data.file)
    with about(data.file):
        options = replace(data.options, model_origin=spec.origin)
        by = {columns[name]: (name, strata.labels[name]) for name in axes}
        return read_series(content, options, list(spec.observe), counts=counts, by=by), axes


def _check_strata(quantity: Formula, axes: Axes) -> None:
    if quantity.axes != axes:
        raise InputError(
            f"it is {in_words(quantity.axes)}, but each time of the data is {in_words(axes)}; "
            'name the column of labels, as in data.by = { age = "age_group" }, or use sum'
        )


def _times(series: CaseSeries, spec: Spec) -> np.ndarray:
    counted = any(entry.counted for entry in spec.observe.values())
    if (series.ends if counted else series.times)[-1] <= 0:
        raise InputError("data: there is no row after t = 0 to fit")
    if spec.time is None or spec.time.stop is None:
        return series.times
    extra = spec.time.values()
    nearest = series.times[np.searchsorted((series.times[1:] + series.times[:-1]) / 2, extra)]
    return np.union1d(series.times, extra[abs(extra - nearest) > 1e-9 * extra[-1]])
