"""Results over time and over a grid: lines, heat maps and phase portraits."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patheffects import withStroke

from epijax.errors import InputError
from epijax.figures import style
from epijax.figures.panel import Panel, text
from epijax.status import Status

_MOST_CELLS = 400


def family(
    data: xr.Dataset, dim: str | None, alone: str | None = None
) -> Iterator[tuple[xr.Dataset, dict[str, Any]]]:
    """The data at each value of `dim`, with a colour and a label for it; without one, `alone`."""
    if dim is None:
        yield data, {"color": style.BLUE, "label": alone}
        return
    for index, colour in enumerate(style.ordered(data.sizes[dim])):
        part = data.isel({dim: index})
        failed = " (failed)" if (part["status"] > Status.OK).all() else ""
        yield part, {"color": colour, "label": f"{dim} = {text(part[dim].item())}{failed}"}


def lines(panel: Panel, ax: Axes) -> None:
    x, y = panel.axes(panel.name)
    if x is None:
        raise InputError(f"{panel.name} is a single number here, so there is nothing to draw")
    several = len(panel.names) > 1
    data = panel.keep(
        panel.name, {x: style.MOST_POINTS} | ({} if several else {y: style.MOST_LINES})
    )
    data = data.sortby(x)
    marker = "o" if data.sizes[x] <= 12 and x != "time" else None
    if several:
        for index, name in enumerate(panel.names):
            ax.plot(data[x], data[name], label=name, marker=marker, **style.category(index))
    for part, looks in () if several else family(data, y):
        ax.plot(part[x], part[panel.name], marker=marker, **looks)
        if f"{panel.name}_lower" in part:
            ends = part[f"{panel.name}_lower"], part[f"{panel.name}_upper"]
            ax.fill_between(part[x], *ends, color=looks["color"], alpha=0.2, linewidth=0)
    if x in data["status"].dims:
        others = [dim for dim in data["status"].dims if dim != x]
        style.mark_failures(ax, data[x].values, data["status"].max(others).values)
    if panel.name == "r0" and data["r0"].min() < 1 < data["r0"].max():
        ax.axhline(1, color=style.GREY, linewidth=0.8, linestyle=":", label="R0 = 1")
    style.x_axis(ax, data[x])
    labels = [style.label(data[name]) for name in panel.names]
    people = all(label.startswith("compartment") for label in labels)
    ax.set_ylabel(labels[0] if not several else "population" if people else ", ".join(panel.names))


def heat_map(panel: Panel, ax: Axes) -> None:
    x, y = panel.axes(panel.name)
    if x is None or y is None:
        raise InputError(f"a map needs {panel.name} to vary along two dimensions")
    data = panel.keep(panel.name, {x: _MOST_CELLS, y: _MOST_CELLS}).sortby([x, y])
    values = data[panel.name].transpose(y, x)
    edges = _edges(data[x].values), _edges(data[y].values)
    norm = "log" if panel.log and (values > 0).any() else None
    mesh = ax.pcolormesh(*edges, values.values, cmap=style.ORDERED, norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=style.label(values))
    status = data["status"].broadcast_like(values).transpose(y, x).values
    for word, where, colour in (
        ("failed", status > Status.OK, style.VERMILION),
        ("not run", status == Status.NOT_RUN, "#DDDDDD"),
    ):
        if where.any():
            ax.pcolormesh(
                *edges, np.where(where, 1, np.nan), cmap=ListedColormap([colour]), rasterized=True
            )
            ax.plot([], [], "s", color=colour, label=word)
    if "r0" in data and set(data["r0"].dims) == {x, y} and data["r0"].min() < 1 < data["r0"].max():
        outline = [withStroke(linewidth=3, foreground="black")]
        contour = ax.contour(data[x], data[y], data["r0"].transpose(y, x), [1], colors="white")
        contour.set(path_effects=outline)
        ax.plot([], [], color="white", path_effects=outline, label="R0 = 1")
    style.x_axis(ax, data[x])
    ax.set(
        ylabel=style.label(data[y]),
        yscale="log" if style.is_geometric(data[y].values) else "linear",
    )
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])


def phase(panel: Panel, ax: Axes) -> None:
    if len(panel.names) != 2 or any("time" not in panel.data[name].dims for name in panel.names):
        raise InputError("a phase portrait needs two trajectories, as in --var S,I")
    y = panel.y or next(iter(panel.grid), None)
    data = panel.keep(panel.name, {"time": 20_000, y: style.MOST_LINES})
    for part, looks in family(data, y):
        across, up = (part[name].values for name in panel.names)
        ax.plot(across, up, **looks)
        ax.plot(across[0], up[0], "o", color=looks["color"], markerfacecolor="white")
        ax.plot(across[-1], up[-1], "o", color="black", markersize=5)
    ax.plot([], [], "o", color=style.GREY, markerfacecolor="white", label="start")
    ax.plot([], [], "o", color="black", markersize=5, label="end")
    ax.set(xlabel=style.label(data[panel.names[0]]), ylabel=style.label(data[panel.names[1]]))


def _edges(centres: np.ndarray) -> np.ndarray:
    geometric = style.is_geometric(centres)
    middles = np.log(centres) if geometric else centres
    padded = np.pad(middles, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if geometric else edges
