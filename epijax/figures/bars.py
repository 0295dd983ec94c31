"""A result by label, as a bar chart."""

import numpy as np
from matplotlib.axes import Axes

from epijax.errors import InputError
from epijax.figures import axis, style
from epijax.figures.panel import Panel
from epijax.results.contents import is_firing_time
from epijax.status import Status

_MOST_BARS = 100
"""More become dots, as a bar thinner than a pixel may vanish."""


def bars(panel: Panel, ax: Axes) -> None:
    """A bar for each label, with any interval and any uncontrolled value that the store has."""
    name, (x, y) = panel.name, panel.axes(panel.name)
    if x is None or not panel.has_labels(x):
        raise InputError(f"bars need strata or scenarios of {name} along the horizontal axis")
    if "sample" in panel.data[name].dims and y != "sample":
        raise InputError(f"{name} has a value for each run of the sample; use --kind bands")
    data = panel.keep(name, {x: 10**6, y: style.MOST_LINES})
    if y == "branch":
        panel.data = data.dropna("branch", how="all", subset=[name])
    groups = list(panel.family(y))
    for index, (part, looks) in enumerate(groups):
        shift, width = axis.side_by_side(index, len(groups))
        at, values = axis.places(data[x]) + shift, part[name].values
        if y == "branch" and "endemic_stable" in part and not part["endemic_stable"].dims:
            looks["label"] += ", stable" if part["endemic_stable"] == 1 else ", unstable"
        if len(at) * len(groups) <= _MOST_BARS:
            ax.bar(at, values, width, **looks)
        else:
            ax.plot(at, values, "o", markersize=3, **looks)
        if f"{name}_lower" in part:
            ends = part[f"{name}_lower"], part[f"{name}_upper"]
            ax.vlines(at, *ends, color="black", linewidth=1.2, label="95% interval")
        if (idle := f"{name}_uncontrolled") in part:
            sides = at - width / 2, at + width / 2
            ax.hlines(part[idle], *sides, color="black", linestyle="--", label="uncontrolled")
        status = np.broadcast_to(part["status"].values, at.shape)
        never = np.isnan(values) & (status == Status.OK) & is_firing_time(data, name)
        axis.mark(ax, at[status > Status.OK], "failed")
        axis.mark(ax, at[status == Status.NOT_RUN], "not run")
        axis.mark(ax, at[never], "never")
    axis.lay(ax, data[x])
    ax.set_ylabel(style.label(data[name]))
