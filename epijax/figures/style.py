"""Colours that colour-blind readers can tell apart, and labels."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.ticker import AutoLocator

from epijax.results.contents import is_text

# Okabe and Ito's palette.
CATEGORIES = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
BLUE, VERMILION, GREY = CATEGORIES[0], CATEGORIES[2], "#777777"
ORDERED = "viridis"
MOST_POINTS = 1500
MOST_LINES = len(CATEGORIES)
THRESHOLD: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": ":"}

_IN_A_COLUMN = 12
_MOST_DOTTED = 12


def category(index: int) -> dict[str, Any]:
    turn, place = divmod(index, len(CATEGORIES))
    return {"color": CATEGORIES[place], "linestyle": ("-", "--", ":", "-.")[turn % 4]}


def marker(coordinate: xr.DataArray) -> str | None:
    """Dots on a line that has only a few points, unless it runs along time."""
    return "o" if coordinate.size <= _MOST_DOTTED and coordinate.name != "time" else None


def colours(coordinate: xr.DataArray) -> list[Any]:
    """A colour for each of the coordinate's values."""
    count = coordinate.size
    if count == 1 or (is_text(coordinate) and count <= len(CATEGORIES)):
        return list(CATEGORIES[:count])
    return list(matplotlib.colormaps[ORDERED](np.linspace(0, 0.85, count)))


def plain(words: str) -> str:
    """Escape dollar signs, since matplotlib takes what lies between them for mathematics."""
    return words.replace("$", r"\$")


def meaning(variable: xr.DataArray) -> str:
    """A result in words, or else its name."""
    words: str = variable.attrs.get("long_name", "")
    return words.removeprefix("derived quantity ").removeprefix("compartment ") or str(
        variable.name
    )


def label(variable: xr.DataArray, width: int = 34) -> str:
    """An input's words are followed by its name, which captions and legends use."""
    name, words = str(variable.name), meaning(variable)
    if (name in variable.coords or name == "r0") and words != name and "initial" not in name:
        words = f"{words}, {'R0' if name == 'r0' else name}"
    return plain(fill(words, width if len(words) <= width else min(width, len(words) * 2 // 3)))


def one_scale(axes: Sequence[Axes], *, maps: bool) -> None:
    """Gives the values on these axes the same range, so that they can be compared."""
    if maps:
        meshes: list[Any] = [ax.collections[0] for ax in axes]
        scales = [(m.get_clim(), m.set_clim) for m in meshes if m.get_array().count()]
    else:
        scales = [(ax.get_ylim(), ax.set_ylim) for ax in axes if ax.dataLim.y0 <= ax.dataLim.y1]
    ends = [end for span, _ in scales for end in span]
    for _, set_range in scales:
        set_range(min(ends), max(ends))


def stand_up(ax: Axes) -> None:
    """Turn a short vertical title upright: on its side, an I reads as a dash."""
    if 0 < len(ax.get_ylabel()) <= 2:
        ax.yaxis.label.set(rotation=0, verticalalignment="center")
        ax.yaxis.labelpad = 10


def finish(ax: Axes, caption: str, key: str | None = None) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    if type(ticks := ax.xaxis.get_major_locator()) is AutoLocator:
        ticks.set_params(nbins=5, steps=[1, 2, 5, 10])  # Room for populations of six digits.
    stand_up(ax)
    ax.set_title(caption, loc="right", fontsize="small", color="#444444")
    if ax.get_legend() is None:
        legend(ax, title=key)


def legend(ax: Axes, *first: Any, title: str | None = None) -> None:
    """Beside the axis, where it hides nothing; a map has its colour bar there."""
    entries = {own.get_label(): own for own in (*first, *ax.get_legend_handles_labels()[0])}
    if not entries:
        return
    options: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    if any(isinstance(artist, QuadMesh) for artist in ax.collections):
        options = {"loc": "upper right", "edgecolor": "none", "framealpha": 0.85}
    ax.legend(
        handles=list(entries.values()),
        fontsize="small" if len(entries) <= _IN_A_COLUMN else "x-small",
        labelspacing=0.5 if len(entries) <= _IN_A_COLUMN else 0.15,
        title=title,
        title_fontsize="small",
        alignment="left",
        **options,
    )
