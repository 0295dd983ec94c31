"""Pictures of an optimal control's effect: a variable with the control and without it.

`plot.py` calls this with a `Panel`: the part of the results that one axis is to show.
"""

from typing import Any

from matplotlib.axes import Axes

from epijax.errors import InputError
from epijax.figures import axis, limits, style
from epijax.figures.panel import Panel

_MOST_GRID_VALUES = 4  # Swept values that are compared. Each may get a solid and a dashed line.


def draw_control(panel: Panel, ax: Axes) -> None:
    """Draw a variable with the optimal control (solid) and without it (dashed).

    Any constraint on the variable, such as `I <= 0.1`, is drawn too. If several cases are compared
    and all have the same uncontrolled curve, that curve is drawn once, in grey.
    """
    name, uncontrolled = panel.name, f"{panel.name}_uncontrolled"
    x, y = panel.choose_axes(name)
    if uncontrolled not in panel.data or x is None:
        raise InputError(
            f"the store has no {uncontrolled} along time or a grid to compare {name} with"
        )
    most = style.MOST_LINES if panel.has_labels(y) else _MOST_GRID_VALUES
    panel.cut_down(name, {x: style.MOST_POINTS, y: most})
    data = panel.sort(x)
    at = axis.places_on_axis(data[x])
    shared = limits.shared_curve(data[uncontrolled], y, 1e-3)
    marker = style.marker_for(data[x])
    for part, line_style in panel.styled_slices(y, alone="controlled"):
        ax.plot(at, part[name], marker=marker, **line_style)
        if shared is None:
            ax.plot(at, part[uncontrolled], "--", color=line_style["color"], linewidth=1)
    # Without a shared curve, an empty line still gives the legend its entry.
    without: Any = ([], []) if shared is None else (at, shared)
    ax.plot(*without, "--", color=style.GREY, linewidth=1, label="uncontrolled")
    limits.draw_limits(panel, ax, x, y)
    axis.mark_failures(ax, data, x)
    axis.lay_along_axis(ax, data[x])
    ax.set_ylabel(style.axis_title(data[name]))
