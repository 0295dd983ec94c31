"""Results over time, a grid or labels: lines, heat maps and phase portraits."""

import warnings

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patheffects import withStroke

from epijax.errors import InputError
from epijax.figures import axis, limits, style
from epijax.figures.panel import Panel
from epijax.figures.spreads import keep_runs
from epijax.figures.variables import is_compartment
from epijax.results.contents import is_firing_time
from epijax.status import Status

_MOST_CELLS = 400
_MOST_LABELLED_LINES = 20


def lines(panel: Panel, ax: Axes) -> None:
    x, y = panel.axes(panel.name)
    if x is None:
        raise InputError(f"{panel.name} is a single number here, so there is nothing to draw")
    several = len(panel.names) > 1
    most = _MOST_LABELLED_LINES if panel.has_labels(y) else style.MOST_LINES
    panel.keep(panel.name, {x: style.MOST_POINTS} | ({} if several else {y: most}))
    data = panel.order(x)
    at, marker = axis.places(data[x]), style.marker(data[x])
    for index, name in enumerate(panel.names if several else ()):
        words = style.label(data[name], 20)
        ax.plot(at, data[name], label=words, marker=marker, **style.category(index))
    for part, looks in () if several else panel.family(y):
        ax.plot(at, part[panel.name], marker=marker, **looks)
        if f"{panel.name}_lower" in part:
            ends = part[f"{panel.name}_lower"], part[f"{panel.name}_upper"]
            ax.fill_between(at, *ends, color=looks["color"], alpha=0.2, linewidth=0)
    limits.draw(panel, ax, x, None if several else y)
    axis.mark_failures(ax, data, x)
    if is_firing_time(data, panel.name):
        never = data[panel.name].isnull() & (data["status"] == Status.OK)
        axis.mark(ax, at[never.any([dim for dim in never.dims if dim != x]).values], "never")
    axis.lay(ax, data[x])
    together = "population" if all(is_compartment(data, n) for n in panel.names) else None
    ax.set_ylabel(together or ", ".join(panel.names) if several else style.label(data[panel.name]))


def heat_map(panel: Panel, ax: Axes) -> None:
    """A variable along two dimensions; over a sample, its median."""
    name, (x, y) = panel.name, panel.axes(panel.name)
    if y is None and "sample" in panel.data[name].dims:
        y = next((dim for dim in panel.grid if dim != x), None)
    if x is None or y is None:
        raise InputError(f"a map needs {name} to vary along two dimensions")
    keep_runs(panel, name, {x: _MOST_CELLS, y: _MOST_CELLS})
    data = panel.order(x, y)
    values, status = data[name], data["status"]
    if "sample" in values.dims and "sample" not in (x, y):
        panel.notes.append(f"median of {data.sizes['sample']:,} runs")
        with warnings.catch_warnings(action="ignore"):  # Where every run failed, there is none.
            values, status = values.median("sample", keep_attrs=True), status.min("sample")
    values = values.transpose(y, x)
    edges = axis.edges(data[x]), axis.edges(data[y])
    norm = "log" if panel.log and (values > 0).any() else None
    mesh = ax.pcolormesh(*edges, values.values, cmap=style.ORDERED, norm=norm, rasterized=True)
    ax.figure.colorbar(
        mesh, cax=(bar := ax.inset_axes((1.03, 0, 0.045, 1))), label=style.label(values)
    )
    style.stand_up(bar)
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
        _threshold(ax, data, x, y)
    axis.lay(ax, data[x])
    axis.lay(ax, data[y], "y")
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])


def _threshold(ax: Axes, data: xr.Dataset, x: str, y: str) -> None:
    if "r0" in data and set(data["r0"].dims) == {x, y} and data["r0"].min() < 1 < data["r0"].max():
        outline = [withStroke(linewidth=3, foreground="black")]
        contour = ax.contour(data[x], data[y], data["r0"].transpose(y, x), [1], colors="white")
        contour.set(path_effects=outline)
        ax.plot([], [], color="white", path_effects=outline, label="R0 = 1")


def phase(panel: Panel, ax: Axes) -> None:
    if len(panel.names) != 2 or any("time" not in panel.data[name].dims for name in panel.names):
        raise InputError("a phase portrait needs two trajectories, as in --var S,I")
    y = panel.compared(max(panel.names, key=lambda name: panel.data[name].ndim))
    data = panel.keep(panel.name, {"time": 20_000, y: style.MOST_LINES})
    for part, looks in panel.family(y):
        across, up = (part[name].values for name in panel.names)
        ax.plot(across, up, **looks)
        ax.plot(across[0], up[0], "o", color=looks["color"], markerfacecolor="white")
        ax.plot(across[-1], up[-1], "o", color="black", markersize=5)
    ax.plot([], [], "o", color=style.GREY, markerfacecolor="white", label="start")
    ax.plot([], [], "o", color="black", markersize=5, label="end")
    ax.set(xlabel=style.label(data[panel.names[0]]), ylabel=style.label(data[panel.names[1]]))
