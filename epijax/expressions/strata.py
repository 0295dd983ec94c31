"""Age groups, regions and the like: the axes of a model's quantities.

A quantity with strata is an array with an axis for each, in the order in which the strata are
declared, and a last axis of runs, whose length is 1 if the runs share it. A matrix has one stratum
twice: rows, then columns. A quantity without strata may be a plain number.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epijax.errors import InputError, require_known
from epijax.readers import MAX_ENTRIES

MAX_STRATA = 8
MAX_LABELS = 100_000
MAX_STATE = 2_000_000

Axes = tuple[str, ...]
Value = Any
"""A number, or an array of NumPy or of JAX laid out as above."""


def in_words(axes: Axes) -> str:
    return f"by {' and '.join(axes)}" if axes else "a single number"


@dataclass(frozen=True)
class Strata:
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.labels) > MAX_STRATA:
            raise InputError(f"there are {len(self.labels)} strata; the limit is {MAX_STRATA}")
        for name, labels in self.labels.items():
            if not name.isidentifier():
                raise InputError(f"{name!r} cannot be a stratum's name; use letters, digits and _")
            if not 1 <= len(labels) <= MAX_LABELS:
                raise InputError(f"{name} has {len(labels):,} labels; give 1 to {MAX_LABELS:,}")
            if (repeated := Counter(labels).most_common(1)[0])[1] > 1:
                raise InputError(f"{name} has the label {repeated[0]!r} twice; keep one")

    @property
    def all(self) -> Axes:
        return tuple(self.labels)

    def shape(self, axes: Sequence[str]) -> tuple[int, ...]:
        return tuple(len(self.labels[name]) for name in axes)

    def size(self, axes: Sequence[str]) -> int:
        return math.prod(self.shape(axes))

    def ordered(self, by: Sequence[str], *, most: int = 2) -> Axes:
        """The axes of a quantity that a user says is `by` these, each at `most` so many times."""
        require_known("stratum", by, self.all)
        for name in by:
            if by.count(name) > most:
                allowed = "once here" if most == 1 else "once, or twice for a matrix"
                raise InputError(f"{name} is listed {by.count(name)} times; give it {allowed}")
        return self.union([tuple(by)])

    def union(self, several: Iterable[Axes]) -> Axes:
        several = list(several)
        axes = tuple(
            name for name in self.labels for _ in range(max(own.count(name) for own in several))
        )
        if (size := self.size(axes)) > MAX_ENTRIES:
            raise InputError(
                f"a quantity {in_words(axes)} has {size:,} entries; the limit is {MAX_ENTRIES:,}"
            )
        return axes

    def arrange(self, values: np.ndarray, by: Sequence[str]) -> np.ndarray:
        """From an array whose axes are in the order `by` to one in the usual layout."""
        order = sorted(range(len(by)), key=lambda i: self.all.index(by[i]))
        return np.ascontiguousarray(values.transpose(order))[..., None] if by else values

    def place(self, axes: Axes, index: Sequence[int]) -> str:
        """The labels of one entry."""
        pairs = zip(axes, index, strict=False)
        return ", ".join(f"{name} {self.labels[name][i]!r}" for name, i in pairs)
