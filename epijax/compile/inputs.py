"""The values in which runs differ, as the arguments of a compiled call."""

from typing import Any, Self

import numpy as np

from epijax.engine.job import Runs
from epijax.pytree import pytree, static

_MANY_KEYS = 32


@pytree
class Inputs:
    """Arrays with the runs on their first axes.

    Each argument costs time in compiling and in every call. So where there are many keys, those
    that have one number for each run are the columns of a single `table`.

    Attributes:
        columns: The keys of the table, in order.
    """

    arrays: dict[str, Any]
    table: Any = None
    columns: tuple[str, ...] = static(default=())

    @classmethod
    def of(cls, runs: Runs) -> Self:
        plain = sorted(k for k, v in runs.values.items() if v.ndim == 1 and v.dtype == np.float64)
        if len(plain) <= _MANY_KEYS:
            return cls(dict(runs.values))
        others = {key: runs.values[key] for key in runs.values.keys() - set(plain)}
        return cls(others, np.stack([runs.values[key] for key in plain], axis=1), tuple(plain))

    def by_key(self) -> dict[str, Any]:
        """Each key's values, once the runs have been moved to the last axis."""
        return self.arrays | dict(
            zip(self.columns, self.table if self.columns else (), strict=True)
        )
