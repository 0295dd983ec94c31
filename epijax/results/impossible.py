"""Warnings about rows of data that a fit's model cannot produce.

For example, a row reports 3 cases where the model predicts 0, which has no probability under
Poisson noise. A *series* is a fitted column of data. The fit's results, an xarray dataset, flag
such rows of the series `cases` in the variable `cases_impossible`, with a code of `Impossible`. The
results may have many *runs*, such as one for each scenario, and each run is a separate fit.
"""

import numpy as np
import xarray as xr

from epijax.results.contents import dates_along, format_label
from epijax.spec.resolve.noise import Impossible

_MOST_NAMED = 8  # Rows, in one warning.
_CONSEQUENCES = {
    Impossible.LEFT_OUT: "whatever the free values, so such rows are left out of the fit and of "
    "loss. To use them, seed the model earlier or in what is observed, or add a background rate.",
    Impossible.AT_THE_ESTIMATE: "at the estimate. Such a row has no likelihood, so it distorts the "
    "estimates, their intervals and loss. Add a background rate, or leave the row out.",
}


def warnings_of_impossible_rows(data: xr.Dataset) -> list[str]:
    """Return a warning for each series and kind of impossible row in a fit's results.

    A warning names the rows that are flagged in any run, and counts the runs with a flagged row.
    """
    warnings, run_dims = [], data["status"].dims
    for name in map(str, data):
        series = name.removesuffix("_impossible")
        if series == name or f"{series}_observed" not in data:
            continue
        for kind, consequence in _CONSEQUENCES.items():
            flagged = data[name] == int(kind)
            rows = flagged.any(run_dims) if run_dims else flagged
            if not rows.any():
                continue
            fits = int(flagged.any(rows.dims).sum())
            opening = f"In {fits:,} of {data['status'].size:,} fits, the" if run_dims else "The"
            warnings.append(
                f"{series} is above 0 at {_list_rows(rows)}. {opening} model is 0 there "
                f"{consequence}"
            )
    return warnings


def _list_rows(rows: xr.DataArray) -> str:
    """Return the flagged rows in words, such as `t = 1 (2020-03-02, adults), t = 2 (...)`."""
    positions, dates = np.argwhere(rows.values), dates_along(rows, "time")
    named = []
    for position in positions[:_MOST_NAMED]:
        indices = dict(zip(rows.dims, position, strict=True))
        time = indices.pop("time")
        details = [] if dates is None else [np.datetime_as_string(dates.values[time], "D")]
        details += [format_label(rows[dim].values[index]) for dim, index in indices.items()]
        in_brackets = f" ({', '.join(details)})" if details else ""
        named.append(f"t = {rows['time'].values[time]:g}{in_brackets}")
    unnamed = len(positions) - len(named)
    return ", ".join(named) + (f" and {unnamed:,} more rows" if unnamed else "")
