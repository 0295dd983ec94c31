"""Which noise model each series has, and whether its data and its argument suit it."""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from epijax.errors import InputError
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes, Strata, in_words
from epijax.model.instance import ModelInstance
from epijax.spec.schema.fit import FitTable
from epijax.spec.schema.spec import Spec

SQUARES = "least_squares"
COUNTS = {"poisson", "negative_binomial"}
ZERO_AT_ZERO = {*COUNTS, "lognormal"}
"""The noises under which a model's value of 0 cannot give a positive row."""


class Impossible(IntEnum):
    """Whether a row is positive where the model is 0: the values of `COLUMN_impossible`."""

    NO = 0
    LEFT_OUT = 1
    AT_THE_ESTIMATE = 2


def models(spec: Spec) -> dict[str, str]:
    """By column: its own noise, or else the fit's loss."""
    fit = spec.fit or FitTable()
    found: dict[str, str] = {column: own.noise or fit.loss for column, own in spec.observe.items()}
    needs = {
        "[prior]": spec.prior,
        "fit.draws": fit.draws,
        "the noise of another series": set(found.values()) - {SQUARES},
    }
    plain = [column for column, noise in found.items() if noise == SQUARES]
    if plain and (reasons := [reason for reason, given in needs.items() if given]):
        raise InputError(
            f"observe.{plain[0]}: least squares is no likelihood, so it cannot go with "
            f'{reasons[0]}; give this series a noise, as in {{ value = "I", noise = "normal", '
            'sd = "sigma" } with sigma under [free]'
        )
    return found


def check_values(noise: str, values: np.ndarray, times: np.ndarray) -> None:
    impossible = values <= 0 if noise == "lognormal" else (values < 0) & (noise in COUNTS)
    if impossible.any():
        first = tuple(np.argwhere(impossible)[0])
        remedy = "data.missing = [0]" if values[first] == 0 else 'data.negative = "skip"'
        raise InputError(
            f"the value {values[first]:g} at t = {times[first[0]]:g} is impossible under {noise} "
            f"noise; choose another noise, or leave such values out with {remedy}"
        )


def for_each(argument: Formula, axes: Axes, strata: Strata) -> Formula:
    """The argument, for each label of a series."""
    if any(argument.axes.count(name) > axes.count(name) for name in argument.axes):
        raise InputError(f"it is {in_words(argument.axes)}, but the series is {in_words(axes)}")
    return argument.spread(axes, strata)


def check_argument(
    argument: Formula, instance: ModelInstance, spans: Mapping[str, np.ndarray]
) -> None:
    """Refuse an sd or size that is plainly not positive. It may be 0 on a bound."""
    if not instance.roles.known_at_start(argument.names) or instance.target:
        return
    sources = instance.sources(argument.names, spans)
    ends = {key: np.array([spans[key].min(), spans[key].max()]) for key in sources}
    with np.errstate(all="ignore"):
        values = np.asarray(argument.evaluate(instance.at(argument.names, ends), np))
    if (values < 0).any() or (not sources and not (values > 0).all()):
        within = f" within the range of {' and '.join(sorted(sources))}" if sources else ""
        raise InputError(f"the noise's argument must be above 0, but is {values.min():g}{within}")
