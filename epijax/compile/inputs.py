"""The values in which runs differ, packed as the arguments of a compiled call.

A *run* is one set of parameter values, and a *key* names one of them, as `beta` or `initial.I`
does. `compile/batcher.py` packs the values on the host, and unpacks them inside the program.
"""

from typing import Any, Self

import numpy as np

from epijax.engine.job import Runs
from epijax.pytree import pytree, static

_MOST_SEPARATE_KEYS = 32  # With more scalar keys than this, they are passed as one table.


@pytree
class KernelInputs:
    """Each key's values, with the runs on the leading axes.

    Each argument costs time in compiling and in every call. So where there are many keys, those
    that have one number for each run are passed together, as the columns of a single table.

    Attributes:
        arrays: The values of the keys that are passed separately.
        table: The values of the other keys, by (runs, columns); None if there are none.
        columns: The keys of the table, in order.
    """

    arrays: dict[str, Any]
    table: Any = None
    columns: tuple[str, ...] = static(default=())

    @classmethod
    def from_runs(cls, runs: Runs) -> Self:
        """Pack the runs' values, with a table only if they have many scalar keys."""
        scalar_keys = sorted(
            key for key, v in runs.values.items() if v.ndim == 1 and v.dtype == np.float64
        )
        if len(scalar_keys) <= _MOST_SEPARATE_KEYS:
            return cls(dict(runs.values))
        others = {key: runs.values[key] for key in runs.values.keys() - set(scalar_keys)}
        table = np.stack([runs.values[key] for key in scalar_keys], axis=1)
        return cls(others, table, tuple(scalar_keys))

    def by_key(self) -> dict[str, Any]:
        """Return each key's values. The caller must first transpose `table` to (columns, runs)."""
        if not self.columns:
            return dict(self.arrays)
        return self.arrays | dict(zip(self.columns, self.table, strict=True))
