"""Declares the variables and coordinates of a fit's results. docs/fit.md lists them for users.

Each function yields names with their descriptions and dimensions, and `job.py` collects them.
`stored_values.py` fills the variables in, under the same names.

A *key* names an estimated value, such as `beta`. A *series* is a fitted column of data, with a
*row* for each time. A *profile* is the least loss as a function of one key. *Draws* are samples of
the posterior, and *summaries* are outputs with no time axis, such as `I_peak`.
"""

from collections.abc import Iterator, Mapping
from math import ceil

import numpy as np

from epijax.engine.design.design import variable_name
from epijax.engine.job import Coordinate, Variable, dates_of
from epijax.jobs.fit.estimate.profiles import PROFILE_SIDE
from epijax.jobs.fit.fitting import Fitting
from epijax.jobs.fit.posterior.sampling import CHAINS
from epijax.jobs.fit.problem import is_least_squares

NamedVariables = Iterator[tuple[str, Variable]]
NamedCoordinates = Iterator[tuple[str, Coordinate]]

INTERVAL_SIDES = ("lower", "upper")
"""The suffixes of the two ends of an interval or a band."""

_CAVEATS = (
    "0 none, 1 interval reaches a bound, 2 at lower bound, 3 at upper bound, 4 not identified, "
    "5 profile cut short"
)
_IMPOSSIBLE = "positive where the model is 0: 0 no, 1 always, so left out, 2 at the estimate"


def estimate_variables(fitting: Fitting) -> NamedVariables:
    """Yield what every fit stores: the estimates, their intervals, the loss and the fitted rows."""
    setup = fitting.prepared.setup
    for key in setup.spec.free:
        name, axes = variable_name(key), setup.instance.axes(key)
        yield name, Variable(f"estimate of {key}", axes)
        for side in INTERVAL_SIDES:
            yield f"{name}_{side}", Variable(f"{side} end of the 95% interval of {key}", axes)
        yield f"{name}_caveat", Variable(_CAVEATS, axes)
        if fitting.options.profile:
            yield f"{name}_profile", Variable(f"least loss with {key} held", (*axes, "profile"))
            yield f"{name}_profile_at", Variable(f"where {key} is held", (*axes, "profile"))
    if fitting.has_dispersion:
        yield "dispersion", Variable("size of the negative binomial")
    loss = "sum of squares" if is_least_squares(fitting.series) else "negative log-likelihood"
    yield "loss", Variable("negative log-posterior" if fitting.priors else loss)
    yield "aic", Variable("Akaike's information criterion")
    yield "starts_agreeing", Variable("starts that reached the least loss")
    for series in fitting.observed:
        dims = ("time", *series.quantity.axes)
        yield f"{series.name}_fitted", Variable(f"{series.name}, fitted", dims)


def impossible_row_variables(fitting: Fitting) -> NamedVariables:
    """Yield the flags of rows that are positive where the model is 0, if the noise forbids that."""
    for series in fitting.observed:
        if series.noise.needs_positive_prediction:
            dims = ("time", *series.quantity.axes)
            yield f"{series.name}_impossible", Variable(_IMPOSSIBLE, dims)


def curve_variables(fitting: Fitting) -> NamedVariables:
    """Yield each series' smooth curve, with its credible band if the fit has draws."""
    for series in fitting.observed:
        dims = ("curve_time", *series.quantity.axes)
        yield f"{series.name}_curve", Variable(f"{series.name}, fitted", dims)
        for side in INTERVAL_SIDES if fitting.options.draws else ():
            description = f"{side} end of the 95% credible band of {series.name}"
            yield f"{series.name}_curve_{side}", Variable(description, dims)


def posterior_variables(fitting: Fitting, summaries: Mapping[str, Variable]) -> NamedVariables:
    """Yield the draws of the free values and of the `summaries`, the diagnostics and the bands."""
    instance = fitting.prepared.setup.instance
    axes_by_key = {key: instance.axes(key) for key, _ in fitting.free.shapes}
    if fitting.has_dispersion:
        axes_by_key["dispersion"] = ()
    for key, axes in axes_by_key.items():
        name = variable_name(key)
        yield f"{name}_draws", Variable(f"draws of {key}", (*axes, "chain", "draw"))
        yield f"{name}_rhat", Variable(f"rank-normalised R-hat of {key}", axes)
        yield f"{name}_ess", Variable(f"bulk effective sample size of {key}", axes)
    for name, summary in summaries.items():
        description, dims = f"draws of {summary.description}", (*summary.dims, "chain", "draw")
        yield f"{name}_draws", Variable(description, dims, required=summary.required)
    for series in fitting.observed:
        dims = ("time", *series.quantity.axes)
        for side in INTERVAL_SIDES:
            description = f"{side} end of the 95% predictive band of {series.name}"
            yield f"{series.name}_predicted_{side}", Variable(description, dims)
    yield "failed_solves", Variable("solves that failed while sampling")
    yield "divergences", Variable("transitions of the sampler that diverged")


def estimate_coordinates(fitting: Fitting) -> NamedCoordinates:
    """Yield the times and dates of the rows, and the points of any profiles.

    The notes on how the data file was read are kept as the comment of `time`.
    """
    observations = fitting.observations
    time = Coordinate("time", observations.times, {"comment": "\n".join(observations.notes)})
    yield "time", time
    if observations.origin is not None:
        yield "date", dates_of(time, observations.origin)
    if fitting.options.profile:
        yield "profile", Coordinate("profile", np.arange(-PROFILE_SIDE, PROFILE_SIDE + 1))


def curve_coordinates(fitting: Fitting, times: np.ndarray) -> NamedCoordinates:
    """Yield the `times` of the smooth curves, and their dates if t = 0 has one."""
    time = Coordinate("curve_time", times)
    yield "curve_time", time
    if fitting.observations.origin is not None:
        yield "curve_date", dates_of(time, fitting.observations.origin)


def posterior_coordinates(draws: int) -> NamedCoordinates:
    """Yield the indices `chain` and `draw`, with room for at least `draws` draws in all."""
    yield "chain", Coordinate("chain", np.arange(CHAINS))
    yield "draw", Coordinate("draw", np.arange(ceil(draws / CHAINS)))


def observed_data(fitting: Fitting) -> NamedCoordinates:
    """Yield the data of each series. All runs share them, so they are stored once."""
    for series in fitting.observed:
        dims, attrs = ("time", *series.quantity.axes), {"long_name": f"{series.name}, observed"}
        yield f"{series.name}_observed", Coordinate(dims, series.values, attrs, is_data=True)
