"""What all pictures share: colours that colour-blind readers can tell apart, titles and legends."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.ticker import AutoLocator

from epijax.results.contents import holds_labels

# Okabe and Ito's palette.
CATEGORIES = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
BLUE, VERMILION, GREY = CATEGORIES[0], CATEGORIES[2], "#777777"
COLOUR_MAP = "viridis"  # For values that have an order.
MOST_POINTS = 1500  # Along one line.
MOST_LINES = len(CATEGORIES)  # On one axis, so that each can have a colour of its own.
# The style of a line at a threshold, such as R0 = 1.
THRESHOLD: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": ":"}

_MOST_ROOMY_ENTRIES = 12  # A legend with more entries gets smaller type and tighter lines.
_MOST_POINTS_WITH_DOTS = 12  # A line with more points is drawn without dots.


def line_style(index: int) -> dict[str, Any]:
    """Return the colour and dashes of line number `index`. Dashes change once colours run out."""
    cycle, index_in_cycle = divmod(index, len(CATEGORIES))
    return {"color": CATEGORIES[index_in_cycle], "linestyle": ("-", "--", ":", "-.")[cycle % 4]}


def marker_for(coordinate: xr.DataArray) -> str | None:
    """Return the marker for a line along this coordinate: dots if it is short and is not time."""
    return "o" if coordinate.size <= _MOST_POINTS_WITH_DOTS and coordinate.name != "time" else None


def colours_for(coordinate: xr.DataArray) -> list[Any]:
    """Return a colour for each value: distinct ones for a few labels, and else a gradient."""
    count = coordinate.size
    if count == 1 or (holds_labels(coordinate) and count <= len(CATEGORIES)):
        return list(CATEGORIES[:count])
    return list(matplotlib.colormaps[COLOUR_MAP](np.linspace(0, 0.85, count)))


def escape_dollars(words: str) -> str:
    """Escape dollar signs, since matplotlib takes what lies between them for mathematics."""
    return words.replace("$", r"\$")


def meaning(variable: xr.DataArray) -> str:
    """Return what a variable is, from its `long_name`, or else its name."""
    words: str = variable.attrs.get("long_name", "")
    words = words.removeprefix("derived quantity ").removeprefix("compartment ")
    return words or str(variable.name)


def axis_title(variable: xr.DataArray, width: int = 34) -> str:
    """Return a variable's meaning as a title, wrapped to at most `width` letters a line.

    For an input, or R0, the name follows the meaning, since captions and legends use the name.
    """
    name, words = str(variable.name), meaning(variable)
    if (name in variable.coords or name == "r0") and words != name and "initial" not in name:
        words = f"{words}, {'R0' if name == 'r0' else name}"
    if len(words) > width:  # Lines of similar lengths look better than one with a word left over.
        width = min(width, len(words) * 2 // 3)
    return escape_dollars(fill(words, width))


def share_scale(axes: Sequence[Axes], *, maps: bool) -> None:
    """Give these axes a common y range, or if they are heat `maps` a common colour range.

    Axes that have no data are left alone.
    """
    if maps:
        meshes: list[Any] = [ax.collections[0] for ax in axes]
        scales = [(m.get_clim(), m.set_clim) for m in meshes if m.get_array().count()]
    else:
        scales = [(ax.get_ylim(), ax.set_ylim) for ax in axes if ax.dataLim.y0 <= ax.dataLim.y1]
    ends = [end for span, _ in scales for end in span]
    for _, set_range in scales:
        set_range(min(ends), max(ends))


def turn_short_title_upright(ax: Axes) -> None:
    """Turn a short vertical title upright: on its side, an I reads as a dash."""
    if 0 < len(ax.get_ylabel()) <= 2:
        ax.yaxis.label.set(rotation=0, verticalalignment="center")
        ax.yaxis.labelpad = 10


def finish_axis(ax: Axes, caption: str, legend_title: str | None = None) -> None:
    """Give a drawn axis its frame, ticks and caption, and a legend unless it has one."""
    ax.spines[["top", "right"]].set_visible(False)
    ticks = ax.xaxis.get_major_locator()
    if type(ticks) is AutoLocator:
        ticks.set_params(nbins=5, steps=[1, 2, 5, 10])  # Room for populations of six digits.
    turn_short_title_upright(ax)
    ax.set_title(caption, loc="right", fontsize="small", color="#444444")
    if ax.get_legend() is None:
        add_legend(ax, title=legend_title)


def add_legend(ax: Axes, *first: Any, title: str | None = None) -> None:
    """Add a legend with the handles `first` and then the axis's own, each label once.

    The legend goes beside the axis, where it hides nothing. A heat map has its colour bar there, so
    its legend goes inside.
    """
    handles = (*first, *ax.get_legend_handles_labels()[0])
    entries = {handle.get_label(): handle for handle in handles}
    if not entries:
        return
    options: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    if any(isinstance(artist, QuadMesh) for artist in ax.collections):
        options = {"loc": "upper right", "edgecolor": "none", "framealpha": 0.85}
    ax.legend(
        handles=list(entries.values()),
        fontsize="small" if len(entries) <= _MOST_ROOMY_ENTRIES else "x-small",
        labelspacing=0.5 if len(entries) <= _MOST_ROOMY_ENTRIES else 0.15,
        title=title,
        title_fontsize="small",
        alignment="left",
        **options,
    )
