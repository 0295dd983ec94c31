"""Warns of the rows of a fit that its model cannot produce."""

import numpy as np
import xarray as xr

from epijax.results.contents import dates_along, text
from epijax.spec.resolve.noise import Impossible

_MOST_NAMED = 8
_CONSEQUENCES = {
    Impossible.LEFT_OUT: "whatever the free values, so such rows are left out of the fit and of "
    "loss. To use them, seed the model earlier or in what is observed, or add a background rate.",
    Impossible.AT_THE_ESTIMATE: "at the estimate. Such a row has no likelihood, so it distorts the "
    "estimates, their intervals and loss. Add a background rate, or leave the row out.",
}


def warnings_of_impossible_rows(data: xr.Dataset) -> list[str]:
    """Return a warning that names them, for each series of a fit's results that has any."""
    found, runs = [], data["status"].dims
    for name in map(str, data):
        series = name.removesuffix("_impossible")
        if series == name or f"{series}_observed" not in data:
            continue
        for kind, consequence in _CONSEQUENCES.items():
            marked = data[name] == int(kind)
            if not (rows := marked.any(runs) if runs else marked).any():
                continue
            count = int(marked.any(rows.dims).sum())
            share = f" In {count:,} of {data['status'].size:,} fits, the" if runs else " The"
            found.append(
                f"{series} is above 0 at {_named(rows)}.{share} model is 0 there {consequence}"
            )
    return found


def _named(rows: xr.DataArray) -> str:
    """Return the times, and any dates and labels, of the rows that are marked."""
    places, names = np.argwhere(rows.values), []
    dates = dates_along(rows, "time")
    for place in places[:_MOST_NAMED]:
        index = dict(zip(rows.dims, place, strict=True))
        time = index.pop("time")
        details = [] if dates is None else [np.datetime_as_string(dates.values[time], "D")]
        details += [text(rows[dim].values[position]) for dim, position in index.items()]
        within = f" ({', '.join(details)})" if details else ""
        names.append(f"t = {rows['time'].values[time]:g}{within}")
    more = f" and {len(places) - _MOST_NAMED:,} more rows" if len(places) > _MOST_NAMED else ""
    return ", ".join(names) + more
