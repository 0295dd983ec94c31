"""A parameter's default, meaning and valid range."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from epijax.errors import InputError
from epijax.expressions.strata import Value


class Interval(NamedTuple):
    """A range such as `(0, 1]` or `[0, psi_max]`: each end is a number or a parameter's name."""

    low: float | str
    high: float | str
    open_low: bool
    open_high: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        """Return the interval for a text, or raise `InputError`."""
        match = re.fullmatch(r"\s*([\[(])\s*([^\s,]+)\s*,\s*([^\s,]+)\s*([\])])\s*", text)
        if match is None:
            raise InputError(
                f"cannot read the range {text!r}; write it like '[0, 1]' or '(0, inf)'"
            )
        opening, low, high, closing = match.groups()
        return cls(_number_or_name(low), _number_or_name(high), opening == "(", closing == ")")

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that its ends name."""
        return tuple(end for end in (self.low, self.high) if isinstance(end, str))

    def contains(self, value: Value, scope: Mapping[str, Value]) -> Value:
        """Return where `value` lies in the interval. `scope` gives the ends that are names."""
        low, high = (scope[end] if isinstance(end, str) else end for end in (self.low, self.high))
        above = value > low if self.open_low else value >= low
        return above & (value < high if self.open_high else value <= high)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@dataclass(frozen=True)
class Parameter:
    """A model parameter with a description and a valid range, as well as a default.

    Args:
        default: The value used when a spec gives none. It may be an array if the parameter has
            strata, such as age groups.
        description: What it means, shown by `epijax models` and stored as `long_name`.
        valid: An interval such as `"[0, 1]"`. An end may name another parameter.
    """

    default: Value
    description: str = ""
    valid: str = "(-inf, inf)"

    @cached_property
    def interval(self) -> Interval:
        """The valid range, parsed."""
        return Interval.parse(self.valid)


def rate(default: float, description: str) -> Parameter:
    """Return a parameter that must not be negative."""
    return Parameter(default, description, "[0, inf)")


def fraction(default: float, description: str) -> Parameter:
    """Return a parameter that must be from 0 to 1."""
    return Parameter(default, description, "[0, 1]")


ORDER = Parameter(1.0, "order of the Caputo derivative", "(0, 1]")
"""The parameter `order`, which every model has. At 1, the derivative is the ordinary one."""
POPULATION = Parameter(0.0, valid="[0, inf)")
"""A dummy parameter, used only for its range: to check that a compartment or an R0 is >= 0."""
