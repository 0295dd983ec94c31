"""What a fit's store holds."""

from collections.abc import Iterator, Mapping

import numpy as np

from epijax.engine.design.design import variable_name
from epijax.engine.job import Coordinate, Variable, dates_of
from epijax.jobs.fit.estimate.uncertainty import PROFILE_SIDE
from epijax.jobs.fit.fitting import Fitting
from epijax.spec.resolve.noise import SQUARES, ZERO_AT_ZERO

Named = Iterator[tuple[str, Variable]]

_CAVEATS = (
    "0 none, 1 interval reaches a bound, 2 at lower bound, 3 at upper bound, 4 not identified, "
    "5 profile cut short"
)
_IMPOSSIBLE = "positive where the model is 0: 0 no, 1 always, so left out, 2 at the estimate"
_SIDES = ("lower", "upper")


def of_estimate(fitting: Fitting) -> Named:
    setup = fitting.prepared.setup
    for key in setup.spec.free:
        name, axes = variable_name(key), setup.instance.axes(key)
        yield name, Variable(f"estimate of {key}", axes)
        for side in _SIDES:
            yield f"{name}_{side}", Variable(f"{side} end of the 95% interval of {key}", axes)
        yield f"{name}_caveat", Variable(_CAVEATS, axes)
        if fitting.options.profile:
            yield f"{name}_profile", Variable(f"least loss with {key} held", (*axes, "profile"))
            yield f"{name}_profile_at", Variable(f"where {key} is held", (*axes, "profile"))
    if fitting.dispersed:
        yield "dispersion", Variable("size of the negative binomial")
    loss = "sum of squares" if fitting.series[0].noise == SQUARES else "negative log-likelihood"
    yield "loss", Variable("negative log-posterior" if fitting.priors else loss)
    yield "aic", Variable("Akaike's information criterion")
    yield "starts_agreeing", Variable("starts that reached the least loss")
    for own in fitting.observed:
        yield f"{own.name}_fitted", Variable(f"{own.name}, fitted", ("time", *own.quantity.axes))


def of_impossible_rows(fitting: Fitting) -> Named:
    for own in fitting.observed:
        if own.noise in ZERO_AT_ZERO:
            yield f"{own.name}_impossible", Variable(_IMPOSSIBLE, ("time", *own.quantity.axes))


def of_curves(fitting: Fitting) -> Named:
    for own in fitting.observed:
        dims = ("curve_time", *own.quantity.axes)
        yield f"{own.name}_curve", Variable(f"{own.name}, fitted", dims)
        for side in _SIDES if fitting.options.draws else ():
            band = f"{side} end of the 95% credible band of {own.name}"
            yield f"{own.name}_curve_{side}", Variable(band, dims)


def of_posterior(fitting: Fitting, summaries: Mapping[str, Variable]) -> Named:
    instance = fitting.prepared.setup.instance
    drawn = {variable_name(key): (key, instance.axes(key)) for key, _ in fitting.free.shapes}
    drawn |= {"dispersion": ("dispersion", ())} if fitting.dispersed else {}
    for name, (key, axes) in drawn.items():
        yield f"{name}_draws", Variable(f"draws of {key}", (*axes, "chain", "draw"))
        yield f"{name}_rhat", Variable(f"rank-normalised R-hat of {key}", axes)
        yield f"{name}_ess", Variable(f"bulk effective sample size of {key}", axes)
    for name, own in summaries.items():
        dims = (*own.dims, "chain", "draw")
        yield f"{name}_draws", Variable(f"draws of {own.description}", dims, required=own.required)
    for series in fitting.observed:
        for side in _SIDES:
            band = f"{side} end of the 95% predictive band of {series.name}"
            yield f"{series.name}_predicted_{side}", Variable(band, ("time", *series.quantity.axes))
    yield "failed_solves", Variable("solves that failed while sampling")
    yield "divergences", Variable("transitions of the sampler that diverged")


def labels(fitting: Fitting) -> Iterator[tuple[str, Coordinate]]:
    observations = fitting.observations
    yield "time", Coordinate("time", observations.times, {"comment": "\n".join(observations.notes)})
    yield from dates(fitting, "date", "time", observations.times)
    if fitting.options.profile:
        yield "profile", Coordinate("profile", np.arange(-PROFILE_SIDE, PROFILE_SIDE + 1))


def dates(
    fitting: Fitting, name: str, dim: str, times: np.ndarray
) -> Iterator[tuple[str, Coordinate]]:
    if (origin := fitting.observations.origin) is not None:
        yield name, dates_of(Coordinate(dim, times), origin)


def observed(fitting: Fitting) -> Iterator[tuple[str, Coordinate]]:
    for own in fitting.observed:
        dims, attrs = ("time", *own.quantity.axes), {"long_name": f"{own.name}, observed"}
        yield f"{own.name}_observed", Coordinate(dims, own.values, attrs, is_data=True)
