"""Bar charts of a result by label, such as by age group or by scenario.

`plot.py` calls this with a `Panel`: the part of the results that one axis is to show.
"""

import numpy as np
from matplotlib.axes import Axes

from epijax.errors import InputError
from epijax.figures import axis, style
from epijax.figures.panel import ALL, Panel
from epijax.results.contents import is_firing_time
from epijax.status import Status

_MOST_BARS = 100
"""With more bars than this, dots are drawn: a bar thinner than a pixel may vanish."""


def draw_bars(panel: Panel, ax: Axes) -> None:
    """Draw a bar for each label, grouped by a second dimension if there is one.

    If the results have them, a fit's 95% interval is drawn on each bar, and so is the value that an
    optimal control problem has without its control. A bar with no value gets a mark at the bottom:
    its solve failed or was not run, or its event never fired.
    """
    name = panel.name
    x, y = panel.choose_axes(name)
    if x is None or not panel.has_labels(x):
        raise InputError(f"bars need strata or scenarios of {name} along the horizontal axis")
    if "sample" in panel.data[name].dims and y != "sample":
        raise InputError(f"{name} has a value for each run of the sample; use --kind bands")
    data = panel.cut_down(name, {x: ALL, y: style.MOST_LINES})
    if y == "branch":  # This dimension numbers the endemic equilibria, and is padded with NaN.
        panel.data = data.dropna("branch", how="all", subset=[name])
    groups = list(panel.styled_slices(y))
    for index, (part, bar_style) in enumerate(groups):
        shift, width = axis.side_by_side(index, len(groups))
        at, values = axis.places_on_axis(data[x]) + shift, part[name].values
        if y == "branch" and "endemic_stable" in part and not part["endemic_stable"].dims:
            bar_style["label"] += ", stable" if part["endemic_stable"] == 1 else ", unstable"
        if len(at) * len(groups) <= _MOST_BARS:
            ax.bar(at, values, width, **bar_style)
        else:
            ax.plot(at, values, "o", markersize=3, **bar_style)
        if f"{name}_lower" in part:
            ends = part[f"{name}_lower"], part[f"{name}_upper"]
            ax.vlines(at, *ends, color="black", linewidth=1.2, label="95% interval")
        uncontrolled = f"{name}_uncontrolled"
        if uncontrolled in part:
            sides = at - width / 2, at + width / 2
            ax.hlines(
                part[uncontrolled], *sides, color="black", linestyle="--", label="uncontrolled"
            )
        status = np.broadcast_to(part["status"].values, at.shape)
        never = np.isnan(values) & (status == Status.OK) & is_firing_time(data, name)
        axis.mark_at_foot(ax, at[status > Status.OK], "failed")
        axis.mark_at_foot(ax, at[status == Status.NOT_RUN], "not run")
        axis.mark_at_foot(ax, at[never], "never")
    axis.lay_along_axis(ax, data[x])
    ax.set_ylabel(style.axis_title(data[name]))
