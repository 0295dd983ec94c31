"""The table of results that `epijax sweep` and `epijax control` print when they finish."""

import numpy as np
import xarray as xr

from epijax.results.contents import label_dimensions
from epijax.text import aligned_columns

_MOST_READ = 2_000_000  # Values. A larger variable's range is not shown.
_MOST_LISTED = 8  # The most labels, such as age groups, that get a row each.


def overview_table(data: xr.Dataset) -> str:
    """Return a table with each variable's dimensions, range and meaning.

    The range is left out if the variable is too large to read at once. A variable with just one
    value for each of a few labels, such as age groups, also gets a row for each.
    """
    rows = []
    for name, variable in data.data_vars.items():
        dims = ", ".join(f"{dim}: {size:,}" for dim, size in variable.sizes.items())
        span = _range_in_words(variable.values) if variable.size <= _MOST_READ else ""
        rows.append((f"  {name}", f"({dims})" if dims else "", span, variable.attrs["long_name"]))
        if variable.ndim == 1 and label_dimensions(variable) and variable.size <= _MOST_LISTED:
            pairs = zip(variable[variable.dims[0]].values, variable.values, strict=True)
            rows += [("", f"  {label}", _range_in_words(value), "") for label, value in pairs]
    return aligned_columns(rows)


def _range_in_words(values: np.ndarray) -> str:
    """Return "LOW to HIGH" for the values that are not NaN, or their one value, or "none"."""
    low, high = np.fmin.reduce(np.ravel(values)), np.fmax.reduce(np.ravel(values))
    if np.isnan(low):
        return "none"
    return f"{low:.6g} to {high:.6g}" if low < high else f"{low:.6g}"
