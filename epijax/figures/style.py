"""Colours that colour-blind readers can tell apart, and labels."""

from textwrap import fill
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.ticker import AutoLocator

from epijax.status import Status

# Okabe and Ito's palette.
CATEGORIES = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
BLUE, VERMILION, GREY = CATEGORIES[0], CATEGORIES[2], "#777777"
ORDERED = "viridis"
MOST_POINTS = 1500
MOST_LINES = 7


def category(index: int) -> dict[str, Any]:
    turn, place = divmod(index, len(CATEGORIES))
    return {"color": CATEGORIES[place], "linestyle": ("-", "--", ":", "-.")[turn % 4]}


def ordered(count: int) -> list[Any]:
    return list(matplotlib.colormaps[ORDERED](np.linspace(0, 0.85, count))) if count > 1 else [BLUE]


def label(variable: xr.DataArray) -> str:
    name = str(variable.name)
    meaning = variable.attrs.get("long_name", "").removeprefix("derived quantity ")
    if variable.name in variable.coords or name == "r0":
        meaning = (
            f"{meaning}, {name.replace('r0', 'R0')}"
            if meaning and "initial" not in name
            else meaning
        )
    return fill(meaning or name, 38).replace("$", r"\$")


def is_geometric(values: np.ndarray) -> bool:
    """Whether these are better spread on a log scale."""
    if len(values) < 3 or values.min() <= 0 or values.max() < 10 * values.min():
        return False
    gaps = [np.diff(np.sort(v)) for v in (np.log(values), values)]
    return bool(gaps[0].std() / gaps[0].mean() < gaps[1].std() / gaps[1].mean())


def x_axis(ax: Axes, coordinate: xr.DataArray) -> None:
    ax.set_xlabel(label(coordinate))
    ax.margins(x=0.01)
    if coordinate.name != "time" and is_geometric(coordinate.values):
        ax.set_xscale("log")


def mark_failures(ax: Axes, x: np.ndarray, status: np.ndarray) -> None:
    """Crosses along the foot of the axis."""
    if (bad := status > Status.OK).any():
        foot = np.full(bad.sum(), 0.02)
        ax.plot(
            x[bad], foot, "x", color=VERMILION, transform=ax.get_xaxis_transform(), label="failed"
        )


def finish(ax: Axes, caption: str) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    if type(ticks := ax.xaxis.get_major_locator()) is AutoLocator:
        ticks.set_params(nbins=5, steps=[1, 2, 5, 10])  # Room for populations of six digits.
    ax.set_title(caption, loc="right", fontsize="small", color="#444444")
    if ax.get_legend() is None and ax.get_legend_handles_labels()[0]:
        legend(ax)


def legend(ax: Axes, **options: Any) -> None:
    """Beside the axis, where it hides nothing; a map has its colour bar there."""
    if any(isinstance(artist, QuadMesh) for artist in ax.collections):
        ax.legend(loc="upper right", fontsize="small", edgecolor="none", framealpha=0.85, **options)
    else:
        ax.legend(
            loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False, **options
        )
