"""The one thing the engine asks of a job: map runs to named arrays."""

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from epijax.errors import InputError
from epijax.status import Status

Arrays = dict[str, np.ndarray]
Named = TypeVar("Named")


@dataclass(frozen=True)
class Runs:
    """Some runs, by the values in which they differ: each an array of length `count`."""

    count: int
    values: Mapping[str, np.ndarray]

    def take(self, index: np.ndarray) -> Self:
        return type(self)(len(index), {key: value[index] for key, value in self.values.items()})


@dataclass(frozen=True)
class Variable:
    """A floating-point result.

    Attributes:
        dims: The dimensions that it has beyond those of the design.
        required: Whether a NaN in it, other than at t = 0, makes a run `undefined`. It is false
            where NaN has a meaning, as for an event that never fired, and where none can arise.
        warning: If any, it is given when the result is 0 in some runs, which `{runs}` counts.
    """

    description: str
    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    required: bool = False
    warning: str = ""


@dataclass(frozen=True)
class Coordinate:
    """Values known at the start: labels, or with `is_data` a variable that all runs share."""

    dim: str | tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any] = field(default_factory=dict)
    is_data: bool = False


def dates_of(times: Coordinate, origin: datetime.date) -> Coordinate:
    """For times in days."""
    seconds = np.round(86_400 * times.values).astype("timedelta64[s]")
    return Coordinate(times.dim, np.datetime64(origin, "s") + seconds)


def distinct(pairs: Iterable[tuple[str, Named]]) -> dict[str, Named]:
    """The pairs as a dict, unless a name of the user's collides with another."""
    found: dict[str, Named] = {}
    for name, thing in pairs:
        if name in found:
            raise InputError(f"the store would hold two things called {name!r}; rename one")
        found[name] = thing
    return found


class Job(Protocol):
    """What to compute for each run. It must be picklable by cloudpickle and safe across threads."""

    @property
    def variables(self) -> Mapping[str, Variable]: ...

    @property
    def coordinates(self) -> Mapping[str, Coordinate]:
        """Labels for the variables' own dimensions."""

    @property
    def chunk_runs(self) -> tuple[int, int]:
        """The fewest runs worth a chunk, and the most that should be at stake in one."""

    @property
    def hints(self) -> Mapping[Status, str]:
        """Explanations of a status that say more than the general one."""

    def __call__(self, runs: Runs) -> Arrays:
        """`status` and every variable, with the runs on the first axis and NaN where one failed.

        The bits may depend on `runs` and the kind of CPU, and on nothing else.
        """
