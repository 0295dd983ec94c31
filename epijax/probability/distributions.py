"""The distributions of priors and of sampled ranges, with the names and arguments that Stan uses.

A *spec*, the user's TOML file, writes a distribution as text, such as `gamma(2, 0.5)`, under
[prior] or [sample]. To add a family, write a subclass of `Distribution` whose fields are its
arguments, and list it in `FAMILIES`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from epijax.errors import InputError, suggest
from epijax.expressions.expression import Expression, quote
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Strata, Value
from epijax.probability.special import scipy_stats

_LARGEST_LOG = 700  # The exponential of a little more than this overflows in float64.


class WithLogs(NamedTuple):
    """A value x with log(x) and log(1 - x), which may be known where x has rounded to 0 or 1."""

    value: Value
    log: Value
    log_complement: Value

    @classmethod
    def from_value(cls, xp: ModuleType, x: Value) -> Self:
        """Take the logarithms of `x`. An undefined one is set to 0; no density reads it."""
        return cls(x, xp.log(xp.where(x > 0, x, 1)), xp.log1p(-xp.where(x < 1, x, 0)))


@dataclass(frozen=True)
class Distribution(ABC):
    """A distribution of one real number. Each subclass is a family, with its arguments as fields.

    Attributes:
        requirement: What `is_valid` checks, in words for an error message.
    """

    requirement: ClassVar[str]

    @staticmethod
    def parse(text: str) -> "Distribution":
        """Read text such as `normal(2, 1)`. An argument may be arithmetic on numbers."""
        name, bracket, rest = (part.strip() for part in text.partition("("))
        if name not in FAMILIES:
            raise InputError(f"unknown distribution {quote(name)}. {suggest(name, FAMILIES)}")
        family = FAMILIES[name]
        argument_names = [field.name for field in fields(family)]
        usage = f"{name}({', '.join(argument_names)})"
        argument_texts = rest.removesuffix(")").split(",")
        if not (bracket and rest.endswith(")")) or len(argument_texts) != len(argument_names):
            raise InputError(f"cannot read {quote(text)}; write it as {usage}")
        distribution = family(*map(_evaluate_argument, argument_texts))
        if not (np.isfinite(distribution.arguments).all() and distribution.is_valid()):
            raise InputError(f"{quote(text)} is impossible: {usage} needs {family.requirement}")
        return distribution

    @property
    def arguments(self) -> tuple[float, ...]:
        """The arguments, in the order in which a spec writes them."""
        return tuple(getattr(self, field.name) for field in fields(self))

    @property
    def support(self) -> tuple[float, float]:
        """The interval outside which the density is 0."""
        return 0, math.inf

    @property
    def tail_lengths(self) -> tuple[float, float]:
        """How widely log(x) is spread as x nears 0, and log(1 - x) as x nears an upper end of 1.

        A density like x^(a - 1) near 0 makes log(x) exponential with the scale 1 / a. The posterior
        sampler of a fit stretches its coordinates along a long tail. A length of 1 asks for no
        stretching.
        """
        return 1.0, 1.0

    @property
    @abstractmethod
    def scipy(self) -> Any:
        """The frozen `scipy.stats` distribution. Using it imports that package, which is slow."""

    @abstractmethod
    def is_valid(self) -> bool:
        """Return whether the arguments, if they are finite, define a distribution."""

    @abstractmethod
    def unnormalised_log_density(self, x: WithLogs) -> Value:
        """Return the log density up to a constant, at an `x` within the support.

        It uses only arithmetic, so `x` and the arguments may be traced by JAX.
        """

    def mass_between(self, low: float, high: float) -> float:
        """Return the probability of the interval, from whichever tail loses less to rounding."""
        frozen = self.scipy
        return float(max(frozen.cdf(high) - frozen.cdf(low), frozen.sf(low) - frozen.sf(high)))


@dataclass(frozen=True)
class Normal(Distribution):
    """The normal distribution."""

    requirement = "sd > 0"

    mean: float
    sd: float

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def scipy(self) -> Any:
        return scipy_stats().norm(self.mean, self.sd)

    def is_valid(self) -> bool:
        return self.sd > 0

    def unnormalised_log_density(self, x: WithLogs) -> Value:
        return -(((x.value - self.mean) / self.sd) ** 2) / 2


@dataclass(frozen=True)
class Lognormal(Distribution):
    """A value whose logarithm is normal, with the mean `mu` and the standard deviation `sigma`."""

    requirement = f"sigma > 0, and mu, the mean of the logarithm, within {_LARGEST_LOG} of 0"

    mu: float
    sigma: float

    @property
    def tail_lengths(self) -> tuple[float, float]:
        return self.sigma, 1.0

    @property
    def scipy(self) -> Any:
        return scipy_stats().lognorm(self.sigma, scale=math.exp(self.mu))

    def is_valid(self) -> bool:
        return self.sigma > 0 and abs(self.mu) <= _LARGEST_LOG

    def unnormalised_log_density(self, x: WithLogs) -> Value:
        return -x.log - ((x.log - self.mu) / self.sigma) ** 2 / 2


@dataclass(frozen=True)
class Gamma(Distribution):
    """The gamma distribution, whose mean is shape / rate."""

    requirement = "both above 0"

    shape: float
    rate: float

    @property
    def tail_lengths(self) -> tuple[float, float]:
        return 1 / self.shape, 1.0

    @property
    def scipy(self) -> Any:
        return scipy_stats().gamma(self.shape, scale=1 / self.rate)

    def is_valid(self) -> bool:
        return self.shape > 0 and self.rate > 0

    def unnormalised_log_density(self, x: WithLogs) -> Value:
        return (self.shape - 1) * x.log - self.rate * x.value


@dataclass(frozen=True)
class Beta(Distribution):
    """The beta distribution, whose mean is a / (a + b)."""

    requirement = "both above 0"

    a: float
    b: float

    @property
    def support(self) -> tuple[float, float]:
        return 0, 1

    @property
    def tail_lengths(self) -> tuple[float, float]:
        return 1 / self.a, 1 / self.b

    @property
    def scipy(self) -> Any:
        return scipy_stats().beta(self.a, self.b)

    def is_valid(self) -> bool:
        return self.a > 0 and self.b > 0

    def unnormalised_log_density(self, x: WithLogs) -> Value:
        return (self.a - 1) * x.log + (self.b - 1) * x.log_complement


@dataclass(frozen=True)
class Exponential(Distribution):
    """The exponential distribution, whose mean is 1 / rate."""

    requirement = "rate > 0"

    rate: float

    @property
    def scipy(self) -> Any:
        return scipy_stats().expon(scale=1 / self.rate)

    def is_valid(self) -> bool:
        return self.rate > 0

    def unnormalised_log_density(self, x: WithLogs) -> Value:
        return -self.rate * x.value


@dataclass(frozen=True)
class Uniform(Distribution):
    """A value that is uniform from `a` to `b`."""

    requirement = "a < b"

    a: float
    b: float

    @property
    def support(self) -> tuple[float, float]:
        return self.a, self.b

    @property
    def scipy(self) -> Any:
        return scipy_stats().uniform(self.a, self.b - self.a)

    def is_valid(self) -> bool:
        return self.a < self.b

    def unnormalised_log_density(self, x: WithLogs) -> Value:
        return 0 * x.value


@dataclass(frozen=True)
class Loguniform(Distribution):
    """A value from `a` to `b` whose logarithm is uniform."""

    requirement = "0 < a < b"

    a: float
    b: float

    @property
    def support(self) -> tuple[float, float]:
        return self.a, self.b

    @property
    def scipy(self) -> Any:
        return scipy_stats().loguniform(self.a, self.b)

    def is_valid(self) -> bool:
        return 0 < self.a < self.b

    def unnormalised_log_density(self, x: WithLogs) -> Value:
        return -x.log


FAMILIES: dict[str, type[Distribution]] = {
    "normal": Normal,
    "lognormal": Lognormal,
    "gamma": Gamma,
    "beta": Beta,
    "exponential": Exponential,
    "uniform": Uniform,
    "loguniform": Loguniform,
}
"""Each family, by the name that a spec gives it."""


def _evaluate_argument(text: str) -> float:
    """Return the value of arithmetic on numbers, such as `1/7`. Refuse text that reads a name."""
    expression = Expression.parse(text)
    if expression.names:
        raise InputError(f"a distribution's arguments are numbers, not {quote(expression.text)}")
    with np.errstate(all="ignore"):
        return float(Formula.from_expression(expression, Strata(), {}).evaluate({}, np))
