"""Drawing the constraints of an optimal control problem on the trajectories that they constrain.

A *limit* is an inequality in the list `subject_to` of the user's TOML file, such as `I <= 0.1`. The
results hold its two sides over time, as `limit_N_value` (here I) and `limit_N_bound` (here 0.1),
where N is the limit's index in that list. A `Panel` is the part of the results that one axis is to
show.
"""

import re
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from epijax.figures import axis, style
from epijax.figures.panel import Panel
from epijax.results.contents import spec_of


class LimitVariables(NamedTuple):
    """The names of the two trajectories that are stored for one inequality."""

    value: str
    bound: str


def limit_variables(data: xr.Dataset) -> list[LimitVariables]:
    """Return the stored value and bound of each limit. `a <= X <= b` has two such pairs."""
    values = [str(name) for name in data if re.fullmatch(r"limit_\d+_value(_\d+)?", str(name))]
    pairs = [(value, value.replace("value", "bound")) for value in sorted(values)]
    return [LimitVariables(value, bound) for value, bound in pairs if bound in data]


def limited_trajectories(data: xr.Dataset) -> list[str]:
    """Return, for each limit, the variable on which to draw its bound."""
    return [_trajectory_named_by(data, value) for value, _ in limit_variables(data)]


def bounds_on(data: xr.Dataset, name: str) -> list[str]:
    """Return the variables that hold the bounds on the trajectory `name`."""
    return [
        bound
        for value, bound in limit_variables(data)
        if name in (value, _trajectory_named_by(data, value))
    ]


def draw_limits(panel: Panel, ax: Axes, x: str, y: str | None) -> None:
    """Draw the bounds on the panel's variables along the dimension `x`.

    The panel has a line for each value of the dimension `y`, if any. A bound that is the same for
    all those lines is drawn once, in black. Otherwise each line gets its own bound, in its colour.
    """
    data, at = panel.data, axis.places_on_axis(panel.data[x])
    bounds = [bound for name in panel.names for bound in bounds_on(data, name)]
    for index, bound in enumerate(bounds):
        dashes: dict[str, Any] = {"ls": ("-.", ":")[index % 2], "linewidth": 1.2, "zorder": 1.9}
        written = spec_of(data)["objective"]["subject_to"][int(bound.split("_")[1])]
        label = style.escape_dollars(fill(f"limit: {written}", 22))
        shared = shared_curve(data[bound], y, 1e-9)
        if shared is not None:
            ax.plot(at, shared, color="black", label=label, **dashes)
            continue
        for part, line_style in panel.styled_slices(y):
            ax.plot(at, part[bound], color=line_style["color"], **dashes)
        ax.plot([], [], color="black", label=label, **dashes)


def shared_curve(values: xr.DataArray, dim: str | None, rtol: float) -> xr.DataArray | None:
    """Return the common curve if all slices of `values` along `dim` agree to `rtol`; else None.

    `values` has one dimension besides `dim`. Slices that are NaN, from failed solves, are ignored.
    """
    if dim not in values.dims:
        return values
    least, most = values.min(dim), values.max(dim)
    tiny = 1e-3 * rtol * np.fmax.reduce(abs(most.values), initial=0)
    return most if np.allclose(least, most, rtol=rtol, atol=tiny, equal_nan=True) else None


def _trajectory_named_by(data: xr.Dataset, value: str) -> str:
    """Return the variable on which to draw the limit whose constrained side is stored as `value`.

    For `I <= 0.1` that is `I`, if `I` is stored. For an expression, as in `I + H <= 0.1`, it is
    `value` itself, such as `limit_0_value`.
    """
    name: str = data[value].attrs["long_name"].strip()
    return name if name in data.data_vars and data[name].dims == data[value].dims else value
