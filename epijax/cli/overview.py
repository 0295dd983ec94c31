"""A few lines on what a store holds."""

import numpy as np
import xarray as xr

from epijax.results.contents import labelled
from epijax.text import columns

_MOST_READ = 2_000_000
_MOST_LISTED = 8


def overview(data: xr.Dataset) -> str:
    """Each variable's dimensions, and its range if it is small enough to read at once.

    One that has just a value for each of a few labels gets a row for each.
    """
    rows = []
    for name, variable in data.data_vars.items():
        dims = ", ".join(f"{dim}: {size:,}" for dim, size in variable.sizes.items())
        span = _span(variable.values) if variable.size <= _MOST_READ else ""
        rows.append((f"  {name}", f"({dims})" if dims else "", span, variable.attrs["long_name"]))
        if variable.ndim == 1 and labelled(variable) and variable.size <= _MOST_LISTED:
            pairs = zip(variable[variable.dims[0]].values, variable.values, strict=True)
            rows += [("", f"  {label}", _span(value), "") for label, value in pairs]
    return columns(rows)


def _span(values: np.ndarray) -> str:
    low, high = np.fmin.reduce(np.ravel(values)), np.fmax.reduce(np.ravel(values))
    return f"{low:.6g} to {high:.6g}" if low < high else "none" if np.isnan(low) else f"{low:.6g}"
