"""Joins a fit's [observe] table with its data file, to give what the model is compared with.

A *series* is one column of the file, with the model's quantity that it measures. A *row* is its
value at one time. A row is either observed at a moment, like prevalence, or counted over a
*period*, like weekly cases. [observe], [data] and [time] are tables of the *spec*, the user's TOML
file. *Strata* are axes such as age.
"""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from epijax.errors import InputError, about
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes, describe_axes
from epijax.model.system import System
from epijax.probability.noise import NoiseModel
from epijax.readers.cases.periods import note_on_periods, period_bounds
from epijax.readers.cases.series import CaseSeries, read_series
from epijax.spec.resolve.noise import broadcast_argument, noise_models, require_possible_values
from epijax.spec.schema.fit import series_name
from epijax.spec.schema.spec import Spec, SpecFiles

_SAME_TIME = 1e-9  # Two times closer than this fraction of the spec's `time.stop` are merged.


@dataclass(frozen=True, eq=False)
class ObservedSeries:
    """One column of data, and how it is compared with the model.

    Axis 0 of each array is `Observations.times`.

    Attributes:
        name: The series' name in the stored results.
        quantity: The expression of the model that the series measures.
        values: The data, of shape (times, *strata). NaN where there is nothing to fit.
        since: When each row's period starts, of shape (times,). NaN if observed at a moment.
        until: When each row's period ends, or the row's moment, of shape (times,).
        integrated: Whether a row is the quantity's integral over the period, and not its increase.
        noise: The observation model, such as Poisson or least squares.
        argument: The noise's sd or size, with the strata of the series, if the spec gives one.
    """

    name: str
    quantity: Formula
    values: np.ndarray
    since: np.ndarray
    until: np.ndarray
    integrated: bool
    noise: NoiseModel
    argument: Formula | None


@dataclass(frozen=True, eq=False)
class Observations:
    """All the series of a fit, on one axis of time.

    Attributes:
        times: The times of the data's rows, with any that [time] adds.
        origin: The date of t = 0, if there is one.
        notes: Lines that tell the user how the file was read.
    """

    series: tuple[ObservedSeries, ...]
    times: np.ndarray
    origin: datetime.date | None
    notes: tuple[str, ...]

    @classmethod
    def from_spec(
        cls, spec: Spec, files: SpecFiles, system: System, formulas: Mapping[str, Formula]
    ) -> Self:
        """Read the spec's data file, leaving out the rows whose period starts before t = 0.

        Args:
            system: The model with its strata.
            formulas: The spec's parsed expressions by their location, such as `observe.cases.sd`.
        """
        noises = noise_models(spec)
        all_counts = all(noise.is_for_counts for noise in noises.values())
        data, axes = _read_data_file(spec, files, system, counts=all_counts)
        times = _fit_times(data, spec)
        notes = [f"{spec.data and spec.data.file}: {data.notes[0]}", *data.notes[1:]]
        series = []
        for index, (column, entry) in enumerate(spec.observe.items()):
            place = f"observe.{column}"
            values = np.full((len(times), *system.strata.shape(axes)), np.nan)
            values[np.searchsorted(times, data.times)] = np.moveaxis(data.values[index], -1, 0)
            since, until = np.full_like(times, np.nan), times
            with about(place):
                _require_same_strata(formulas[place], axes)
                if entry.is_over_period:
                    since, until = period_bounds(data, index, times, entry.period)
                values[since < 0] = np.nan
                require_possible_values(noises[column], values, times)
            argument = None
            for key in entry.arguments:
                with about(f"{place}.{key}"):
                    argument = broadcast_argument(formulas[f"{place}.{key}"], axes, system.strata)
            series.append(
                ObservedSeries(
                    name=series_name(column),
                    quantity=formulas[place],
                    values=values,
                    since=since,
                    until=until,
                    integrated=entry.integral is not None,
                    noise=noises[column],
                    argument=argument,
                )
            )
            if timing := note_on_periods(data, entry.period, counted=entry.is_over_period):
                notes.append(f"{column} is {timing}")
        kept = sum(np.sum(~np.isnan(one.values)) for one in series)
        if early := np.sum(~np.isnan(data.values)) - kept:
            notes.append(f"{early} left out, as the period starts before t = 0; see data.origin")
        return cls(tuple(series), times, data.origin or spec.origin, tuple(notes))

    @property
    def values(self) -> np.ndarray:
        """The values of all series in one flat array, without the missing ones."""
        return np.concatenate([series.values[~np.isnan(series.values)] for series in self.series])


def _read_data_file(
    spec: Spec, files: SpecFiles, system: System, *, counts: bool
) -> tuple[CaseSeries, Axes]:
    """Return the observed columns of the file under [data], and the strata that they are by.

    Args:
        counts: Whether the values must be counts, so that a negative one is refused.
    """
    data, strata = spec.data, system.strata
    assert data is not None
    with about("data.by"):
        label_columns = data.by or {}
        axes = strata.axes_for(list(label_columns), most=1)
    with about("data.file"):
        content = files.read(data.file)
    with about(data.file):
        options = replace(data.options, model_origin=spec.origin)
        by = {label_columns[name]: (name, strata.labels[name]) for name in axes}
        return read_series(content, options, list(spec.observe), counts=counts, by=by), axes


def _require_same_strata(quantity: Formula, axes: Axes) -> None:
    """Raise an InputError unless the observed quantity has exactly the strata of the data."""
    if quantity.axes != axes:
        raise InputError(
            f"it is {describe_axes(quantity.axes)}, but each time of the data is "
            f"{describe_axes(axes)}; "
            'name the column of labels, as in data.by = { age = "age_group" }, or use sum'
        )


def _fit_times(data: CaseSeries, spec: Spec) -> np.ndarray:
    """Return the times of the data's rows, merged with the points of any [time] table."""
    any_period = any(entry.is_over_period for entry in spec.observe.values())
    if (data.ends if any_period else data.times)[-1] <= 0:
        raise InputError("data: there is no row after t = 0 to fit")
    if spec.time is None or spec.time.stop is None:
        return data.times
    extra = spec.time.values()
    # Drop each extra point that differs from its nearest row's time only by rounding.
    midpoints = (data.times[1:] + data.times[:-1]) / 2
    nearest = data.times[np.searchsorted(midpoints, extra)]
    return np.union1d(data.times, extra[abs(extra - nearest) > _SAME_TIME * extra[-1]])
