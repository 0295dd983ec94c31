"""Chooses the noise model of each observed series, and checks its data and its argument.

A *series* is one column of a fit's data, and a *row* is its value at one time. Its *noise model* is
a likelihood, such as Poisson, or else least squares. The *argument* is the noise's `sd` or `size`,
which the *spec* (the user's TOML file) gives as an expression. *Free* values are those being
fitted, and *strata* are axes such as age. The families themselves are in `probability/noise.py`.
"""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from epijax.errors import InputError
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes, Strata, describe_axes
from epijax.model.instance import ModelInstance
from epijax.probability.noise import NOISE_MODELS, Likelihood, NoiseModel
from epijax.spec.schema.fit import FitTable
from epijax.spec.schema.spec import Spec


class Impossible(IntEnum):
    """Flags a row with a positive value where the model predicts 0, which has zero likelihood.

    A fit's results have one flag for each row, in the variable `COLUMN_impossible`.

    Attributes:
        NO: The row is possible.
        LEFT_OUT: The model is 0 there whatever the free values, so the row was not fitted.
        AT_THE_ESTIMATE: The model is 0 there at the estimate. The row was fitted all the same.
    """

    NO = 0
    LEFT_OUT = 1
    AT_THE_ESTIMATE = 2


def noise_models(spec: Spec) -> dict[str, NoiseModel]:
    """Return the noise model of each column under [observe]: its `noise`, or else `fit.loss`.

    Raises:
        InputError: A series is left with least squares in a fit that needs a likelihood.
    """
    fit = spec.fit or FitTable()
    models = {
        column: NOISE_MODELS[entry.noise or fit.loss] for column, entry in spec.observe.items()
    }
    squared = [column for column, noise in models.items() if not isinstance(noise, Likelihood)]
    needs_likelihood = {
        "[prior]": spec.prior,
        "fit.draws": fit.draws,
        "the noise of another series": len(squared) < len(models),
    }
    reasons = [reason for reason, is_given in needs_likelihood.items() if is_given]
    if squared and reasons:
        raise InputError(
            f"observe.{squared[0]}: least squares is no likelihood, so it cannot go with "
            f'{reasons[0]}; give this series a noise, as in {{ value = "I", noise = "normal", '
            'sd = "sigma" } with sigma under [free]'
        )
    return models


def require_possible_values(noise: NoiseModel, values: np.ndarray, times: np.ndarray) -> None:
    """Raise `InputError` for data outside the noise's support, such as a negative Poisson count.

    `values` has the shape (times, *strata).
    """
    rejected = noise.rejects(values)
    if rejected.any():
        first = tuple(np.argwhere(rejected)[0])
        remedy = "data.missing = [0]" if values[first] == 0 else 'data.negative = "skip"'
        raise InputError(
            f"the value {values[first]:g} at t = {times[first[0]]:g} is impossible under "
            f"{noise.name} noise; choose another noise, or leave such values out with {remedy}"
        )


def broadcast_argument(argument: Formula, axes: Axes, strata: Strata) -> Formula:
    """Return the argument broadcast to `axes`, its series' strata. Other strata are refused."""
    if any(argument.axes.count(name) > axes.count(name) for name in argument.axes):
        raise InputError(
            f"it is {describe_axes(argument.axes)}, but the series is {describe_axes(axes)}"
        )
    return argument.spread(axes, strata)


def require_valid_argument(
    noise: NoiseModel, argument: Formula, instance: ModelInstance, spans: Mapping[str, np.ndarray]
) -> None:
    """Raise `InputError` if the argument is out of range, as `sd = -1` is.

    The argument is evaluated twice: with all its varying inputs at their lowest, and at their
    highest. At these extremes it may equal its limit, as a free sd with a lower bound of 0 does.
    The check is skipped if the argument changes during a run, or if a parameter is given by R0,
    since the value may then need integration or calibration.

    Args:
        instance: The model with the spec's values.
        spans: For each name that is swept or free, values that include its lowest and its highest.
    """
    if not instance.roles.known_at_start(argument.names) or instance.target:
        return
    varying = instance.sources(argument.names, spans)
    extremes = {key: np.array([spans[key].min(), spans[key].max()]) for key in varying}
    with np.errstate(all="ignore"):
        values = np.asarray(argument.evaluate(instance.values_for(argument.names, extremes), np))
    limit = noise.argument_above
    if (values < limit).any() or (not varying and not (values > limit).all()):
        within = f" within the range of {' and '.join(sorted(varying))}" if varying else ""
        raise InputError(
            f"the noise's argument must be above {limit:g}, but is {values.min():g}{within}"
        )
