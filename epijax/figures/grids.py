"""Lines, heat maps and phase portraits of results along time, a grid of values, or labels.

`plot.py` calls these with a `Panel`: the part of the results that one axis is to show. A *label*
names a scenario or one member of a stratum, such as an age group. A *run* is one set of parameter
values, and the dimension `sample` numbers the runs at sampled values.
"""

import warnings

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patheffects import withStroke

from epijax.errors import InputError
from epijax.figures import axis, limits, style
from epijax.figures.panel import Panel
from epijax.figures.spreads import keep_with_sample
from epijax.figures.variables import is_compartment
from epijax.results.contents import is_firing_time
from epijax.status import Status

_MOST_CELLS = 400  # Along each side of a map.
_MOST_LABELLED_LINES = 20  # Lines for scenarios or strata, where each label matters.
_MOST_PHASE_POINTS = 20_000  # Along one trajectory of a phase portrait.


def draw_lines(panel: Panel, ax: Axes) -> None:
    """Draw a line for each of several variables, or for each value of a second dimension.

    For a single variable, any stored interval `NAME_lower` to `NAME_upper` is shaded. The bounds of
    an optimal control's constraints, such as `I <= 0.1`, are drawn too.
    """
    x, y = panel.choose_axes(panel.name)
    if x is None:
        raise InputError(f"{panel.name} is a single number here, so there is nothing to draw")
    several = len(panel.names) > 1
    most = _MOST_LABELLED_LINES if panel.has_labels(y) else style.MOST_LINES
    panel.cut_down(panel.name, {x: style.MOST_POINTS} | ({} if several else {y: most}))
    data = panel.sort(x)
    at, marker = axis.places_on_axis(data[x]), style.marker_for(data[x])
    if several:
        for index, name in enumerate(panel.names):
            words = style.axis_title(data[name], 20)
            ax.plot(at, data[name], label=words, marker=marker, **style.line_style(index))
    else:
        for part, line_style in panel.styled_slices(y):
            ax.plot(at, part[panel.name], marker=marker, **line_style)
            if f"{panel.name}_lower" in part:
                ends = part[f"{panel.name}_lower"], part[f"{panel.name}_upper"]
                ax.fill_between(at, *ends, color=line_style["color"], alpha=0.2, linewidth=0)
    limits.draw_limits(panel, ax, x, None if several else y)
    axis.mark_failures(ax, data, x)
    if is_firing_time(data, panel.name):
        never = data[panel.name].isnull() & (data["status"] == Status.OK)
        axis.mark_at_foot(
            ax, at[never.any([dim for dim in never.dims if dim != x]).values], "never"
        )
    axis.lay_along_axis(ax, data[x])
    if not several:
        ax.set_ylabel(style.axis_title(data[panel.name]))
    elif all(is_compartment(data, name) for name in panel.names):
        ax.set_ylabel("population")
    else:
        ax.set_ylabel(", ".join(panel.names))


def draw_map(panel: Panel, ax: Axes) -> None:
    """Draw a heat map of a variable along two dimensions; over a sample, of its median.

    Cells without a value are coloured by the reason: failed, not run, or an event that never fired.
    """
    name = panel.name
    x, y = panel.choose_axes(name)
    if y is None and "sample" in panel.data[name].dims:
        y = next((dim for dim in panel.grid_dims if dim != x), None)
    if x is None or y is None:
        raise InputError(f"a map needs {name} to vary along two dimensions")
    keep_with_sample(panel, name, {x: _MOST_CELLS, y: _MOST_CELLS})
    data = panel.sort(x, y)
    values, status = data[name], data["status"]
    if "sample" in values.dims and "sample" not in (x, y):
        panel.notes.append(f"median of {data.sizes['sample']:,} runs")
        with warnings.catch_warnings(action="ignore"):  # Where every run failed, there is none.
            values, status = values.median("sample", keep_attrs=True), status.min("sample")
    values = values.transpose(y, x)
    edges = axis.cell_edges(data[x]), axis.cell_edges(data[y])
    norm = "log" if panel.log and (values > 0).any() else None
    mesh = ax.pcolormesh(*edges, values.values, cmap=style.COLOUR_MAP, norm=norm, rasterized=True)
    colour_bar = ax.inset_axes((1.03, 0, 0.045, 1))
    ax.figure.colorbar(mesh, cax=colour_bar, label=style.axis_title(values))
    style.turn_short_title_upright(colour_bar)
    codes = status.broadcast_like(values).transpose(y, x).values
    never = np.isnan(values.values) & (codes == Status.OK) & is_firing_time(data, name)
    for word, where, colour in (
        ("failed", codes > Status.OK, style.VERMILION),
        ("not run", codes == Status.NOT_RUN, "#DDDDDD"),
        ("never", never, "#999999"),
    ):
        if where.any():
            ax.pcolormesh(
                *edges, np.where(where, 1, np.nan), cmap=ListedColormap([colour]), rasterized=True
            )
            ax.plot([], [], "s", color=colour, label=word)
    if not (panel.has_labels(x) or panel.has_labels(y)):
        _draw_r0_contour(ax, data, x, y)
    axis.lay_along_axis(ax, data[x])
    axis.lay_along_axis(ax, data[y], "y")
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])


def _draw_r0_contour(ax: Axes, data: xr.Dataset, x: str, y: str) -> None:
    """Draw the contour R0 = 1, if `r0` is stored along exactly `x` and `y` and crosses 1."""
    if "r0" in data and set(data["r0"].dims) == {x, y} and data["r0"].min() < 1 < data["r0"].max():
        outline = [withStroke(linewidth=3, foreground="black")]
        contour = ax.contour(data[x], data[y], data["r0"].transpose(y, x), [1], colors="white")
        contour.set(path_effects=outline)
        ax.plot([], [], color="white", path_effects=outline, label="R0 = 1")


def draw_phase_portrait(panel: Panel, ax: Axes) -> None:
    """Draw one trajectory against another, from a hollow dot at the start to a black one."""
    if len(panel.names) != 2 or any("time" not in panel.data[name].dims for name in panel.names):
        raise InputError("a phase portrait needs two trajectories, as in --var S,I")
    y = panel.line_dimension(max(panel.names, key=lambda name: panel.data[name].ndim))
    data = panel.cut_down(panel.name, {"time": _MOST_PHASE_POINTS, y: style.MOST_LINES})
    for part, line_style in panel.styled_slices(y):
        across, up = (part[name].values for name in panel.names)
        ax.plot(across, up, **line_style)
        ax.plot(across[0], up[0], "o", color=line_style["color"], markerfacecolor="white")
        ax.plot(across[-1], up[-1], "o", color="black", markersize=5)
    ax.plot([], [], "o", color=style.GREY, markerfacecolor="white", label="start")
    ax.plot([], [], "o", color="black", markersize=5, label="end")
    ax.set(
        xlabel=style.axis_title(data[panel.names[0]]), ylabel=style.axis_title(data[panel.names[1]])
    )
