"""Age groups, regions and the like: the axes of a model's quantities.

A *stratum* is one way to divide the population, such as age, and its *labels* name the groups. A
quantity with strata is an array with an axis for each, in the order in which the strata are
declared. Its last axis holds the runs (solves with different values), and has length 1 if the runs
share the value. A matrix has one stratum twice: rows, then columns. A quantity without strata may
be a plain number.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epijax.errors import InputError, require_known
from epijax.readers import MAX_ENTRIES

# Limits, so that a model that could not fit in memory is refused before anything is allocated.
MAX_STRATA = 8
MAX_LABELS = 100_000  # Of one stratum.
MAX_STATE = 2_000_000  # Values in the state of one run.

Axes = tuple[str, ...]
"""The strata of a quantity, one for each axis but the last."""
Value = Any
"""A number, or an array of NumPy or of JAX laid out as above."""


def describe_axes(axes: Axes) -> str:
    """Return a phrase for a message: "by age and town", or "a single number"."""
    return f"by {' and '.join(axes)}" if axes else "a single number"


@dataclass(frozen=True)
class Strata:
    """The labels of each stratum, by its name. Bad names or labels raise `InputError`."""

    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.labels) > MAX_STRATA:
            raise InputError(f"there are {len(self.labels)} strata; the limit is {MAX_STRATA}")
        for name, labels in self.labels.items():
            if not name.isidentifier():
                raise InputError(f"{name!r} cannot be a stratum's name; use letters, digits and _")
            if not 1 <= len(labels) <= MAX_LABELS:
                raise InputError(f"{name} has {len(labels):,} labels; give 1 to {MAX_LABELS:,}")
            commonest, count = Counter(labels).most_common(1)[0]
            if count > 1:
                raise InputError(f"{name} has the label {commonest!r} twice; keep one")

    @property
    def names(self) -> Axes:
        """The names of all the strata, in their declared order."""
        return tuple(self.labels)

    def shape(self, axes: Sequence[str]) -> tuple[int, ...]:
        """Return the number of labels along each of these axes."""
        return tuple(len(self.labels[name]) for name in axes)

    def size(self, axes: Sequence[str]) -> int:
        """Return the number of entries that a quantity with these axes has in one run."""
        return math.prod(self.shape(axes))

    def axes_for(self, by: Sequence[str], *, most: int = 2) -> Axes:
        """Return the axes of a quantity whose strata a user lists in `by`, in any order.

        Raises:
            InputError: A stratum is unknown, or is listed more than `most` times.
        """
        require_known("stratum", by, self.names)
        for name in by:
            if by.count(name) > most:
                allowed = "once here" if most == 1 else "once, or twice for a matrix"
                raise InputError(f"{name} is listed {by.count(name)} times; give it {allowed}")
        return self.union([tuple(by)])

    def union(self, several: Iterable[Axes]) -> Axes:
        """Return the axes to which quantities with each of these axes broadcast together.

        Raises:
            InputError: The result would have too many entries.
        """
        several = list(several)
        repeats = {name: max(axes.count(name) for axes in several) for name in self.labels}
        axes = tuple(name for name, count in repeats.items() for _ in range(count))
        if (size := self.size(axes)) > MAX_ENTRIES:
            raise InputError(
                f"a quantity {describe_axes(axes)} has {size:,} entries; the limit is "
                f"{MAX_ENTRIES:,}"
            )
        return axes

    def to_layout(self, values: np.ndarray, by: Sequence[str]) -> np.ndarray:
        """Transpose an array whose axes are the strata `by` into their declared order.

        The result gains a last axis of length 1, for the runs. An array without strata is
        unchanged.
        """
        order = sorted(range(len(by)), key=lambda i: self.names.index(by[i]))
        return np.ascontiguousarray(values.transpose(order))[..., None] if by else values

    def describe_entry(self, axes: Axes, index: Sequence[int]) -> str:
        """Return the labels of one entry for a message, as in "age 'old', town 'north'"."""
        pairs = zip(axes, index, strict=False)
        return ", ".join(f"{name} {self.labels[name][i]!r}" for name, i in pairs)
