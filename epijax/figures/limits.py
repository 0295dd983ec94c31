"""The limits of a control problem, drawn on the trajectories that they hold back."""

import re
from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from epijax.figures import axis, style
from epijax.figures.panel import Panel
from epijax.results.contents import spec_of


def sides(data: xr.Dataset) -> list[tuple[str, str]]:
    """The variables that hold each limit's value and its bound; `a <= X <= b` has two pairs."""
    values = [str(name) for name in data if re.fullmatch(r"limit_\d+_value(_\d+)?", str(name))]
    pairs = [(value, value.replace("value", "bound")) for value in sorted(values)]
    return [(value, bound) for value, bound in pairs if bound in data]


def trajectories(data: xr.Dataset) -> list[str]:
    """For each limit, the stored trajectory that is its value, or else the value itself."""
    return [_stored(data, value) for value, _ in sides(data)]


def on(data: xr.Dataset, name: str) -> list[str]:
    """The bounds of this trajectory."""
    return [bound for value, bound in sides(data) if name in (value, _stored(data, value))]


def draw(panel: Panel, ax: Axes, x: str, y: str | None) -> None:
    """Draw the bounds in black, or in each line's colour where the lines have different ones."""
    data, at = panel.data, axis.places(panel.data[x])
    bounds = [bound for name in panel.names for bound in on(data, name)]
    for index, bound in enumerate(bounds):
        looks: dict[str, Any] = {"ls": ("-.", ":")[index % 2], "linewidth": 1.2, "zorder": 1.9}
        written = spec_of(data)["objective"]["subject_to"][int(bound.split("_")[1])]
        label = style.plain(fill(f"limit: {written}", 22))
        if (shared := common(data[bound], y, 1e-9)) is not None:
            ax.plot(at, shared, color="black", label=label, **looks)
            continue
        for part, own in panel.family(y):
            ax.plot(at, part[bound], color=own["color"], **looks)
        ax.plot([], [], color="black", label=label, **looks)


def common(values: xr.DataArray, dim: str | None, rtol: float) -> xr.DataArray | None:
    """The one curve that all values of `dim` have, if they do."""
    if dim not in values.dims:
        return values
    least, most = values.min(dim), values.max(dim)
    tiny = 1e-3 * rtol * np.fmax.reduce(abs(most.values), initial=0)
    return most if np.allclose(least, most, rtol=rtol, atol=tiny, equal_nan=True) else None


def _stored(data: xr.Dataset, side: str) -> str:
    name: str = data[side].attrs["long_name"].strip()
    return name if name in data.data_vars and data[name].dims == data[side].dims else side
