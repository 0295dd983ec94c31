"""Noise models: how an observation scatters about the value that the epidemic model predicts.

Everything that depends on the family is here, and other files ask the object instead of comparing
its name. Three words recur:

- The *prediction* is the epidemic model's value for an observation. It is the noise's mean, or the
  median for the lognormal.
- The *argument* is the one further number that a family may have: its `sd` or `size`.
- The *parameter* is the argument in the form in which the loss is differentiated: `sd`, or 1 /
  `size`. It is not a parameter of the epidemic model.

All methods work element by element. `xp` is either `numpy` or `jax.numpy`. A *spec* is the user's
TOML file.

To add a family, write a subclass of `Likelihood` and list it in `NOISE_MODELS`. If its argument has
a new name, add that key to `ObserveTable` in `spec/schema/fit.py`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, NamedTuple

import numpy as np

from epijax.expressions.strata import Value
from epijax.probability.special import (
    log1p_ratio,
    log_factorial,
    log_scaled_rising_factorial,
    scipy_stats,
)

# Added to a prediction, so that a positive observation is never impossible. Otherwise a poor start
# of a fit would have an infinite loss and no gradient.
_PREDICTION_FLOOR = 1e-12
_LARGEST_POISSON_MEAN = 1e15  # Beyond it the noise is negligible, and NumPy soon refuses to draw.


class LossTerms(NamedTuple):
    """The loss of each observation, with two approximations to its second derivatives.

    Each tuple has the second derivative in the prediction and then, if the family has an argument,
    the second derivative in the parameter. The expected mixed derivative is 0 in every family.

    Attributes:
        loss: The negative log-likelihood with all its constants, or the squared error.
        information: The expected second derivatives, which for a likelihood are Fisher's
            information. Confidence intervals come from these.
        curvature: The second derivatives for Gauss-Newton steps. They are close to `information`
            near a good fit and larger far from one, which shortens the steps there.
    """

    loss: Value
    information: tuple[Value, ...]
    curvature: tuple[Value, ...]


@dataclass(frozen=True)
class NoiseModel(ABC):
    """A way to score an observation against a prediction: least squares, or a `Likelihood`.

    An instance holds no numbers, so it can be a static field of a pytree.

    Attributes:
        name: What a spec calls it.
        argument_name: The spec's key for its argument, or None if it has none.
        argument_above: The argument is valid if it is greater than this.
        shared_argument_bounds: The bounds within which a fit estimates the argument if the spec
            leaves it out, or None if it cannot be estimated so. All such data series share the one
            estimate, which the results call `dispersion`.
        is_for_counts: Whether the observations are counts.
        needs_positive_prediction: Whether a prediction of 0 cannot give a positive observation.
        wider_alternative: The name of the family to recommend if the data scatter more than this
            one allows. Only a family whose spread is fixed by its prediction has one.
    """

    name: ClassVar[str]
    argument_name: ClassVar[str | None] = None
    argument_above: ClassVar[float] = 0.0
    shared_argument_bounds: ClassVar[tuple[float, float] | None] = None
    is_for_counts: ClassVar[bool] = False
    needs_positive_prediction: ClassVar[bool] = False
    wider_alternative: ClassVar[str | None] = None

    def rejects(self, observed: np.ndarray) -> np.ndarray:
        """Return which observations no prediction could give. A missing one, NaN, is accepted."""
        return (observed < 0) & self.is_for_counts

    def parameter(self, argument: Value) -> Value:
        """Convert the argument to the parameter that `loss_terms` takes. By default they agree."""
        return argument

    @abstractmethod
    def loss_terms(
        self, xp: ModuleType, observed: Value, prediction: Value, parameter: Value = None
    ) -> LossTerms:
        """Return each observation's loss and second derivatives.

        Args:
            parameter: `self.parameter(argument)`, or None if the family has no argument.
        """


class Likelihood(NoiseModel):
    """A noise model that is a probability distribution, and so can go with priors and draws.

    The methods added here take NumPy arrays, and the argument as a spec writes it, or None if the
    family has none.
    """

    @abstractmethod
    def residual(self, observed: np.ndarray, prediction: np.ndarray, argument: Value) -> np.ndarray:
        """Return each observation's distance from its prediction, in standard deviations.

        For counts this is Pearson's residual, with a variance of at least 1, so that one case where
        almost none are predicted does not outweigh all the other observations.
        """

    @abstractmethod
    def sample(
        self, rng: np.random.Generator, prediction: np.ndarray, argument: Value
    ) -> np.ndarray:
        """Draw one observation for each prediction. A prediction of NaN gives NaN."""

    @abstractmethod
    def quantile(self, probability: float, prediction: np.ndarray, argument: Value) -> np.ndarray:
        """Return the least value that an observation stays at or below with this probability."""


class LeastSquares(NoiseModel):
    """The squared error. It does not say how large an error to expect, so it is no likelihood."""

    name = "least_squares"

    def loss_terms(
        self, xp: ModuleType, observed: Value, prediction: Value, parameter: Value = None
    ) -> LossTerms:
        second_derivatives = (xp.full_like(prediction, 2),)
        return LossTerms((observed - prediction) ** 2, second_derivatives, second_derivatives)


class NormalNoise(Likelihood):
    """Normal errors with the standard deviation `sd`."""

    name = "normal"
    argument_name = "sd"

    def loss_terms(
        self, xp: ModuleType, observed: Value, prediction: Value, parameter: Value = None
    ) -> LossTerms:
        precision = parameter**-2
        squared_residual = precision * (observed - prediction) ** 2
        return LossTerms(
            loss=(squared_residual + math.log(2 * math.pi)) / 2 + xp.log(parameter),
            information=(precision, 2 * precision),
            curvature=(precision, (1 + squared_residual) * precision),
        )

    def residual(self, observed: np.ndarray, prediction: np.ndarray, argument: Value) -> np.ndarray:
        return (observed - prediction) / argument

    def sample(
        self, rng: np.random.Generator, prediction: np.ndarray, argument: Value
    ) -> np.ndarray:
        return prediction + argument * rng.normal(size=prediction.shape)

    def quantile(self, probability: float, prediction: np.ndarray, argument: Value) -> np.ndarray:
        return prediction + argument * scipy_stats().norm.ppf(probability)


class LognormalNoise(Likelihood):
    """Normal errors in the logarithm, with the standard deviation `sd`."""

    name = "lognormal"
    argument_name = "sd"
    needs_positive_prediction = True

    def rejects(self, observed: np.ndarray) -> np.ndarray:
        return observed <= 0

    def loss_terms(
        self, xp: ModuleType, observed: Value, prediction: Value, parameter: Value = None
    ) -> LossTerms:
        median = _positive_part(xp, prediction) + _PREDICTION_FLOOR * observed
        in_logs = NormalNoise().loss_terms(xp, xp.log(observed), xp.log(median), parameter)
        # The derivative of log(median) is 1 / median, which enters a second derivative twice.
        return LossTerms(
            loss=in_logs.loss + xp.log(observed),
            information=(in_logs.information[0] / median**2, in_logs.information[1]),
            curvature=(in_logs.curvature[0] / median**2, in_logs.curvature[1]),
        )

    def residual(self, observed: np.ndarray, prediction: np.ndarray, argument: Value) -> np.ndarray:
        median = np.maximum(prediction, _PREDICTION_FLOOR * observed)
        return np.log(observed / median) / argument

    def sample(
        self, rng: np.random.Generator, prediction: np.ndarray, argument: Value
    ) -> np.ndarray:
        return np.maximum(prediction, 0) * np.exp(argument * rng.normal(size=prediction.shape))

    def quantile(self, probability: float, prediction: np.ndarray, argument: Value) -> np.ndarray:
        return np.maximum(prediction, 0) * np.exp(argument * scipy_stats().norm.ppf(probability))


class PoissonNoise(Likelihood):
    """Counts whose variance equals their mean."""

    name = "poisson"
    is_for_counts = True
    needs_positive_prediction = True
    wider_alternative = "negative_binomial"

    def loss_terms(
        self, xp: ModuleType, observed: Value, prediction: Value, parameter: Value = None
    ) -> LossTerms:
        mean = _positive_part(xp, prediction) + _PREDICTION_FLOOR
        return LossTerms(
            loss=log_factorial(xp, observed) - observed * xp.log(mean) + mean,
            information=(1 / mean,),
            curvature=(_raised_towards(xp, observed, mean) / mean**2,),
        )

    def residual(self, observed: np.ndarray, prediction: np.ndarray, argument: Value) -> np.ndarray:
        return (observed - prediction) / np.sqrt(np.maximum(prediction, 1))

    def sample(
        self, rng: np.random.Generator, prediction: np.ndarray, argument: Value
    ) -> np.ndarray:
        drawable = prediction < _LARGEST_POISSON_MEAN
        counts = rng.poisson(np.where(drawable, np.maximum(prediction, 0), 0))
        return np.where(drawable, counts, prediction)

    def quantile(self, probability: float, prediction: np.ndarray, argument: Value) -> np.ndarray:
        return scipy_stats().poisson.ppf(probability, np.maximum(prediction, _PREDICTION_FLOOR))


class NegativeBinomialNoise(Likelihood):
    """Counts whose variance is mean + mean^2 / size. An infinite size gives Poisson counts."""

    name = "negative_binomial"
    argument_name = "size"
    shared_argument_bounds = (1e-3, 1e8)
    is_for_counts = True
    needs_positive_prediction = True

    def parameter(self, argument: Value) -> Value:
        """Return 1 / size, in which the loss is smooth as the counts become Poisson."""
        return 1 / argument

    def loss_terms(
        self, xp: ModuleType, observed: Value, prediction: Value, parameter: Value = None
    ) -> LossTerms:
        """Return the terms for `parameter` = 1 / size. The loss is NaN if that is negative.

        The information in 1 / size has no closed form. The information of a normal distribution
        with the same variance stands in for it.
        """
        inverse_size = parameter
        mean = _positive_part(xp, prediction) + _PREDICTION_FLOOR
        loss = log_factorial(xp, observed) - observed * xp.log(mean)
        loss = loss - log_scaled_rising_factorial(xp, inverse_size, observed)
        size_term = mean * log1p_ratio(xp, mean * inverse_size)  # size * log(1 + mean / size)
        loss = loss + (size_term + observed * xp.log1p(mean * inverse_size))
        variance = mean * (1 + mean * inverse_size)
        raised = _raised_towards(xp, observed, mean)
        return LossTerms(
            loss=xp.where(inverse_size >= 0, loss, xp.nan),
            information=(1 / variance, (1 / mean + inverse_size) ** -2 / 2),
            curvature=(raised / mean / variance, (1 / raised + inverse_size) ** -2 / 2),
        )

    def residual(self, observed: np.ndarray, prediction: np.ndarray, argument: Value) -> np.ndarray:
        variance = prediction + prediction**2 / argument
        return (observed - prediction) / np.sqrt(np.maximum(variance, 1))

    def sample(
        self, rng: np.random.Generator, prediction: np.ndarray, argument: Value
    ) -> np.ndarray:
        """Draw Poisson counts whose means are gamma distributed. An invalid size gives NaN."""
        finite_size = np.where(argument > 0, np.minimum(argument, 1e30), np.nan)
        size = np.broadcast_to(finite_size, prediction.shape)
        return PoissonNoise().sample(rng, prediction * rng.gamma(size) / size, None)

    def quantile(self, probability: float, prediction: np.ndarray, argument: Value) -> np.ndarray:
        mean = np.maximum(prediction, _PREDICTION_FLOOR)
        # A larger size changes nothing, and would round SciPy's chance of success to 1.
        size = np.minimum(argument, 1e9 * np.maximum(mean, 1))
        return scipy_stats().nbinom.ppf(probability, size, size / (size + mean))


NOISE_MODELS: dict[str, NoiseModel] = {
    noise.name: noise
    for noise in (
        LeastSquares(),
        NormalNoise(),
        LognormalNoise(),
        PoissonNoise(),
        NegativeBinomialNoise(),
    )
}
"""Each noise model, by the name that a spec gives it."""


def _positive_part(xp: ModuleType, prediction: Value) -> Value:
    """Return max(prediction, 0), with a derivative of 0 at 0, and with 0 for NaN."""
    return xp.where(prediction > 0, prediction, 0)


def _raised_towards(xp: ModuleType, observed: Value, mean: Value) -> Value:
    """Return the mean, moved half way up to the observed count if that is higher.

    The true second derivative of a count's loss grows with the count, so where the mean is far too
    low the expected second derivative would give far too long a step.
    """
    return xp.maximum(mean, (mean + observed) / 2)
