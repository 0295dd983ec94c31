"""The distributions of priors and of sampled ranges, with Stan's arguments."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from epijax.errors import InputError, suggest
from epijax.expressions.expression import Expression, quote
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Strata, Value


class WithLogs(NamedTuple):
    """A value x with log(x) and log(1 - x), which may be known where x has rounded to 0 or 1."""

    value: Value
    log: Value
    log_complement: Value

    @classmethod
    def of(cls, xp: ModuleType, x: Value) -> Self:
        """Take the logarithms of `x`. One that does not exist is 0, and no density reads it."""
        return cls(x, xp.log(xp.where(x > 0, x, 1)), xp.log1p(-xp.where(x < 1, x, 0)))


class _Family(NamedTuple):
    """A kind of distribution. Each function takes its arguments, after any that are named here.

    Attributes:
        kernel: Of a `WithLogs` within the support, the log density but for a constant.
        tail_lengths: As in `Distribution`.
    """

    arguments: tuple[str, ...]
    rule: str
    allows: Callable[..., bool]
    kernel: Callable[..., Value]
    scipy: Callable[..., tuple[str, tuple[float, ...]]]
    tail_lengths: Callable[..., tuple[float, float]] = lambda *_: (1.0, 1.0)


_FAMILIES = {
    "normal": _Family(
        ("mean", "sd"),
        "sd > 0",
        lambda mean, sd: sd > 0,
        lambda x, mean, sd: -(((x.value - mean) / sd) ** 2) / 2,
        lambda mean, sd: ("norm", (mean, sd)),
    ),
    "lognormal": _Family(
        ("mu", "sigma"),
        "sigma > 0, and mu, the mean of the logarithm, within 700 of 0",
        lambda mu, sigma: sigma > 0 and abs(mu) <= 700,
        lambda x, mu, sigma: -x.log - ((x.log - mu) / sigma) ** 2 / 2,
        lambda mu, sigma: ("lognorm", (sigma, 0, math.exp(mu))),
        lambda mu, sigma: (sigma, 1.0),
    ),
    "gamma": _Family(
        ("shape", "rate"),
        "both above 0",
        lambda shape, rate: shape > 0 and rate > 0,
        lambda x, shape, rate: (shape - 1) * x.log - rate * x.value,
        lambda shape, rate: ("gamma", (shape, 0, 1 / rate)),
        lambda shape, rate: (1 / shape, 1.0),
    ),
    "beta": _Family(
        ("a", "b"),
        "both above 0",
        lambda a, b: a > 0 and b > 0,
        lambda x, a, b: (a - 1) * x.log + (b - 1) * x.log_complement,
        lambda a, b: ("beta", (a, b)),
        lambda a, b: (1 / a, 1 / b),
    ),
    "exponential": _Family(
        ("rate",),
        "rate > 0",
        lambda rate: rate > 0,
        lambda x, rate: -rate * x.value,
        lambda rate: ("expon", (0, 1 / rate)),
    ),
    "uniform": _Family(
        ("a", "b"),
        "a < b",
        lambda a, b: a < b,
        lambda x, a, b: 0 * x.value,
        lambda a, b: ("uniform", (a, b - a)),
    ),
    "loguniform": _Family(
        ("a", "b"),
        "0 < a < b",
        lambda a, b: 0 < a < b,
        lambda x, a, b: -x.log,
        lambda a, b: ("loguniform", (a, b)),
    ),
}


@dataclass(frozen=True)
class Distribution:
    family: str
    arguments: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> Self:
        """From text like `normal(2, 1)`. An argument may be arithmetic on numbers."""
        name, bracket, rest = (part.strip() for part in text.partition("("))
        if name not in _FAMILIES:
            raise InputError(f"unknown distribution {quote(name)}. {suggest(name, _FAMILIES)}")
        family = _FAMILIES[name]
        usage = f"{name}({', '.join(family.arguments)})"
        texts = rest.removesuffix(")").split(",")
        if not (bracket and rest.endswith(")")) or len(texts) != len(family.arguments):
            raise InputError(f"cannot read {quote(text)}; write it as {usage}")
        arguments = tuple(map(_number, texts))
        if not (np.isfinite(arguments).all() and family.allows(*arguments)):
            raise InputError(f"{quote(text)} is impossible: {usage} needs {family.rule}")
        return cls(name, arguments)

    @property
    def support(self) -> tuple[float, float]:
        if self.family.endswith("uniform"):
            return self.arguments[0], self.arguments[1]
        return -math.inf if self.family == "normal" else 0, 1 if self.family == "beta" else math.inf

    @property
    def tail_lengths(self) -> tuple[float, float]:
        """The scales of log(x) as x nears 0, and of log(1 - x) as x nears an end of 1."""
        return _FAMILIES[self.family].tail_lengths(*self.arguments)

    @property
    def scipy(self) -> Any:
        """As a frozen distribution of `scipy.stats`, which is slow to import."""
        name, arguments = _FAMILIES[self.family].scipy(*self.arguments)
        return getattr(import_module("scipy.stats"), name)(*arguments)


def log_kernel(family: str, x: WithLogs, *arguments: Value) -> Value:
    """The log density, but for a constant, at an `x` within the support."""
    return _FAMILIES[family].kernel(x, *arguments)


def _number(text: str) -> float:
    expression = Expression.parse(text)
    if expression.names:
        raise InputError(f"a distribution's arguments are numbers, not {quote(expression.text)}")
    with np.errstate(all="ignore"):
        return float(Formula.of(expression, Strata(), {}).evaluate({}, np))
