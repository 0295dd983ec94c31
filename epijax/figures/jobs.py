"""The results of control and of fitting."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from scipy import stats

from epijax.errors import InputError
from epijax.figures import style
from epijax.figures.grids import family
from epijax.figures.panel import Panel


def control(panel: Panel, ax: Axes) -> None:
    """A variable with the optimal control, and dashed without it."""
    name, idle = panel.name, f"{panel.name}_uncontrolled"
    x, y = panel.axes(name)
    if idle not in panel.data or x is None:
        raise InputError(f"the store has no {idle} along time or a grid to compare {name} with")
    data = panel.keep(name, {x: style.MOST_POINTS, y: 4}).sortby(x)
    shared = y is None or np.allclose(
        data[idle].min(y), data[idle].max(y), rtol=1e-3, equal_nan=True
    )
    for part, looks in family(data, y, alone="controlled"):
        ax.plot(part[x], part[name], **looks)
        if not shared:
            ax.plot(part[x], part[idle], "--", color=looks["color"], linewidth=1)
    without: Any = (data[x], data[idle].max(y) if y else data[idle]) if shared else ([], [])
    ax.plot(*without, "--", color=style.GREY, linewidth=1, label="uncontrolled")
    if x in data["status"].dims:
        style.mark_failures(
            ax,
            data[x].values,
            (data["status"].max(y) if y in data["status"].dims else data["status"]).values,
        )
    style.x_axis(ax, data[x])
    ax.set_ylabel(style.label(data[name]))


def fit(panel: Panel, ax: Axes) -> None:
    name = panel.name.removesuffix("_fitted").removesuffix("_observed")
    if f"{name}_fitted" not in panel.data:
        raise InputError(f"the store holds no fit to {name}")
    y = panel.y or next(iter(panel.grid), None)
    data = panel.keep(f"{name}_fitted", {"time": 10**6, y: style.MOST_LINES})
    when = data["date" if "date" in data.coords else "time"]
    ax.plot(
        when, data[f"{name}_observed"], "o", color="black", markersize=3, label="observed", zorder=3
    )
    for part, looks in family(data, y, alone="fitted"):
        ax.plot(when, part[f"{name}_fitted"], **looks)
    if y is None and (spread := _spread(data, data[f"{name}_fitted"].values)) is not None:
        ax.fill_between(
            when, *spread, color=style.BLUE, alpha=0.15, linewidth=0, label="95% of counts"
        )
    if when.name == "date":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set(xlabel=str(when.name), ylabel=name.replace("$", r"\$"))


def _spread(data: xr.Dataset, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Where the likelihood puts counts, given the estimates."""
    loss, mean = json.loads(data.attrs["spec"]).get("fit", {}).get("loss"), np.maximum(mean, 1e-12)
    if loss == "negative_binomial":
        size = float(data["dispersion"])
        return stats.nbinom.interval(0.95, size, size / (size + mean))
    return stats.poisson.interval(0.95, mean) if loss == "poisson" else None
