"""A few lines on what a store holds."""

import numpy as np
import xarray as xr

from epijax.text import columns

_MOST_READ = 2_000_000


def overview(data: xr.Dataset) -> str:
    """Each variable's dimensions, and its range if it is small enough to read at once."""
    rows = []
    for name, variable in data.data_vars.items():
        dims = ", ".join(f"{dim}: {size:,}" for dim, size in variable.sizes.items())
        span = ""
        if variable.size <= _MOST_READ:
            values = np.ravel(variable.values)
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            span = f"{low:.6g} to {high:.6g}" if low < high else f"{low:.6g}"
        rows.append((f"  {name}", f"({dims})" if dims else "", span, variable.attrs["long_name"]))
    return columns(rows)
