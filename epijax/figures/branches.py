"""The bifurcation diagram: a compartment at each equilibrium, as a parameter or R0 varies.

`plot.py` calls this with a `Panel`: the part of the results that one axis is to show. A *run* is
one point of the grid of parameter values. The results hold each run's endemic equilibria along the
dimension `branch`, padded with NaN. A *place* is a run's position on the horizontal axis, and a
*level* is the size of the compartment at an equilibrium.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.optimize import linear_sum_assignment

from epijax.errors import InputError
from epijax.figures import axis, style
from epijax.figures.panel import ALL, Panel


class _Equilibrium(NamedTuple):
    """One point of the diagram. `stable` is 1 if the equilibrium is stable."""

    x: float
    level: float
    stable: float


_Curve = list[_Equilibrium]


def draw_bifurcation(panel: Panel, ax: Axes) -> None:
    """Draw the endemic and disease-free equilibria, dashed where unstable, and mark R0 = 1."""
    compartment = panel.name.removesuffix("_endemic")
    name, x = f"{compartment}_endemic", panel.x or next(iter(panel.grid_dims), None)
    if name not in panel.data or x is None:
        raise InputError('a bifurcation diagram needs a [grid] and "endemic" among the summaries')
    if "branch" not in panel.data.dims:
        raise InputError("a bifurcation diagram needs every branch")
    along = next(iter(panel.grid_dims), None) if x == "r0" else x
    if along not in panel.grid_dims:
        raise InputError(f"a bifurcation diagram lies along the [grid] or r0, not along {x}")
    panel.cut_down(name, {along: style.MOST_POINTS, "branch": ALL})
    data = panel.sort(along)
    places = data[x].values
    levels, stable = (
        data[key].transpose(along, "branch").values for key in (name, "endemic_stable")
    )
    for curve in _join_into_curves(places, levels, stable):
        _draw_curve(ax, curve, style.VERMILION)
    handles = [Line2D([], [], color=style.VERMILION, label="endemic")]
    if "dfe_stable" in data:
        free_levels, free_stable = data[f"{compartment}_dfe"].values, data["dfe_stable"].values
        points = zip(places, free_levels, free_stable, strict=True)
        _draw_curve(ax, [_Equilibrium(*point) for point in points], style.BLUE)
        handles.append(Line2D([], [], color=style.BLUE, label="disease-free"))
    handles += [
        Line2D([], [], color="black", linestyle="-" if word == "stable" else "--", label=word)
        for word in ("stable", "unstable")
    ]
    if "r0" in data:
        for crossing in _sign_changes(places, data["r0"].values - 1):
            ax.axvline(crossing, label="R0 = 1", **style.THRESHOLD)
    axis.mark_failures(ax, data, x)
    style.add_legend(ax, *handles)
    axis.lay_along_axis(ax, data[x])
    # The axis shows the disease-free equilibrium too.
    meaning = style.meaning(data[name]).replace("the endemic equilibrium", "equilibrium")
    ax.set_ylabel(style.axis_title(data[name].assign_attrs(long_name=meaning)))


def _sign_changes(places: np.ndarray, values: np.ndarray) -> list[float]:
    """Return the places at which the values cross zero, by linear interpolation."""
    left, right = values[:-1], values[1:]
    return [
        places[i] + (places[i + 1] - places[i]) * left[i] / (left[i] - right[i])
        for i in np.flatnonzero((left <= 0) & (right > 0) | (left > 0) & (right <= 0))
    ]


def _join_into_curves(places: np.ndarray, levels: np.ndarray, stable: np.ndarray) -> list[_Curve]:
    """Return the curves that join each equilibrium to the nearest one at the next place.

    Where a stable and an unstable equilibrium appear or vanish together, at a fold, a short curve
    joins the two.

    Args:
        places: The horizontal position of each run.
        levels: The compartment at each equilibrium, by (places, branches); NaN where there is none.
        stable: By (places, branches), 1 where the equilibrium is stable.
    """
    curves: list[_Curve] = []
    growing: list[_Curve] = []  # The curves that reach the previous place.
    for index, (place, row, flags) in enumerate(zip(places, levels, stable, strict=True)):
        points = [
            _Equilibrium(place, level, flag)
            for level, flag in zip(row, flags, strict=True)
            if not np.isnan(level)
        ]
        last_levels = [curve[-1].level for curve in growing]
        distances = np.subtract.outer(last_levels, [point.level for point in points]) ** 2
        curve_of_point = dict(zip(*linear_sum_assignment(distances.T), strict=True))
        appeared = [point for i, point in enumerate(points) if i not in curve_of_point]
        vanished = [
            curve[-1] for i, curve in enumerate(growing) if i not in curve_of_point.values()
        ]
        for pair in (appeared, vanished):
            if index > 0 and len(pair) == 2 and pair[0].stable != pair[1].stable:
                curves.append(pair)
        growing = [
            growing[curve_of_point[i]] if i in curve_of_point else [] for i in range(len(points))
        ]
        for curve, point in zip(growing, points, strict=True):
            if not curve:
                curves.append(curve)
            curve.append(point)
    return curves


def _draw_curve(ax: Axes, curve: _Curve, colour: str) -> None:
    """Draw a curve solid where it is stable and else dashed, or a lone point filled or hollow."""
    x, y, stable = np.array(curve).T
    if len(x) == 1:
        ax.plot(
            x, y, "o", color=colour, markersize=4, markerfacecolor=colour if stable[0] else "white"
        )
    # A segment is solid only if both its ends are stable.
    solid = (stable[1:] == 1) & (stable[:-1] == 1)
    for segments in np.split(np.arange(len(solid)), np.flatnonzero(np.diff(solid)) + 1):
        if len(segments):
            span = slice(segments[0], segments[-1] + 2)
            ax.plot(x[span], y[span], color=colour, linestyle="-" if solid[segments[0]] else "--")
