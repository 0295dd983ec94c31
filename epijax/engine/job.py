"""What the engine asks of a job: to map runs to named arrays.

A *run* is one set of values, such as one point of a grid. The engine calls a job on one *chunk* of
runs at a time, and keeps what it returns in a *store*, which is an xarray dataset on disk. A *key*
names one value that differs between runs, such as `beta`. Each run also gets a *status* code that
says how it ended. Sweeps, controls and fits, under `jobs/`, each implement `Job`.
"""

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from epijax.errors import InputError
from epijax.status import Status

Arrays = dict[str, np.ndarray]
"""Results by name. A job returns them with the runs on the first axis."""

Named = TypeVar("Named")


@dataclass(frozen=True)
class Runs:
    """A batch of runs, given by the values that vary from run to run.

    Attributes:
        count: How many runs there are.
        values: For each key, such as `beta`, an array with the runs on its first axis.
    """

    count: int
    values: Mapping[str, np.ndarray]

    def take(self, index: np.ndarray) -> Self:
        """Return the runs at these integer indices, which may repeat."""
        return type(self)(len(index), {key: value[index] for key, value in self.values.items()})


@dataclass(frozen=True)
class Variable:
    """The description of one floating-point result of a job.

    Attributes:
        description: What it means, which becomes its `long_name` in the store.
        dims: The dimensions of one run's result, such as `time`. In the store they follow the
            dimensions of the runs, such as the grid's axes.
        dtype: The type that it is stored in.
        required: Whether a NaN in the result, other than at t = 0, gives the run the status
            `undefined`. False if NaN has a meaning, as for an event that never fired, or if no NaN
            can arise.
        warning: A warning to give if the result is 0 in any run. `{runs}` in the text is replaced
            by the count of such runs, as in "3 of 10 runs".
    """

    description: str
    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    required: bool = False
    warning: str = ""


@dataclass(frozen=True)
class Coordinate:
    """An array of the store that is known before any run, such as the saved times.

    Attributes:
        dim: The dimension that it lies along, or several.
        values: Its numbers, dates or labels.
        attrs: Its attributes in the store.
        is_data: Whether xarray should list it among the variables, as it does a fit's observations,
            and not among the coordinates.
    """

    dim: str | tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any] = field(default_factory=dict)
    is_data: bool = False


def dates_of(times: Coordinate, origin: datetime.date) -> Coordinate:
    """Return the dates, to the second, of times that count days from `origin`."""
    seconds = np.round(86_400 * times.values).astype("timedelta64[s]")
    return Coordinate(times.dim, np.datetime64(origin, "s") + seconds)


def dict_of_distinct_names(pairs: Iterable[tuple[str, Named]]) -> dict[str, Named]:
    """Return the (name, thing) pairs as a dict, or raise an `InputError` if a name repeats."""
    found: dict[str, Named] = {}
    for name, thing in pairs:
        if name in found:
            raise InputError(f"the store would hold two things called {name!r}; rename one")
        found[name] = thing
    return found


class Job(Protocol):
    """What to compute for each run. It must be picklable by cloudpickle, and thread-safe."""

    @property
    def variables(self) -> Mapping[str, Variable]:
        """The results that the job gives for each run besides `status`, by name."""

    @property
    def coordinates(self) -> Mapping[str, Coordinate]:
        """The labels along the variables' `dims`, and any other arrays known at the start."""

    @property
    def chunk_runs(self) -> tuple[int, int]:
        """The (fewest, most) runs that the job would like in one chunk.

        A smaller chunk is not worth its overhead. A larger one loses too much work if interrupted.
        """

    @property
    def hints(self) -> Mapping[Status, str]:
        """Explanations of failed runs, by status, to print in place of the general ones."""

    def __call__(self, runs: Runs) -> Arrays:
        """Return `status` and every variable: runs on the first axis, and NaN where one failed.

        The results must depend only on `runs` and the kind of CPU. A store is then the same, bit
        for bit, however its chunks are shared out or resumed.
        """
