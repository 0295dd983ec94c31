"""Helpers that let one compiled program serve many problems.

JAX compiles again if a static value or an array's shape changes. `pytree` declares a dataclass
whose fields are traced, so that new values need no new program, and `pad_to_shared_length` gives
arrays of similar lengths the same shape.
"""

from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

Class = TypeVar("Class", bound=type)


def static(**options: Any) -> Any:
    """Return a dataclass field that is compiled in, and not traced. `options` go to `field`."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: Class) -> Class:
    """Make a class a frozen dataclass and a JAX pytree, whose leaves are its non-`static` fields.

    Unlike `equinox.Module`, this needs no import beyond JAX, so a job whose programs are cached
    starts sooner.
    """
    jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))
    return cls


def padded_length(length: int) -> int:
    """Return the length to pad an array to, so that arrays of similar lengths share a program.

    The result is the first of 11, 21, 31, 51, 71, 101, 201, ... that is at least `length`. Each is
    one more than a round number, so that a usual grid of times, such as 0, 1, ..., 100, needs no
    padding.
    """
    intervals = (step * 10**power for power in range(9) for step in (10, 20, 30, 50, 70))
    return next(count + 1 for count in intervals if count + 1 >= length)


def pad_to_shared_length(values: np.ndarray, fill: float | None = None) -> np.ndarray:
    """Pad axis 0 to its `padded_length` with `fill`, or by default by repeating the last entry."""
    filler = values[-1:] if fill is None else np.full_like(values[-1:], fill)
    return np.concatenate(
        [values, np.repeat(filler, padded_length(len(values)) - len(values), axis=0)]
    )
