"""Laying a dimension of the results along an axis, whether it has numbers, dates or labels.

A *label* is text, such as an age group or a scenario. Every kind of picture uses these functions.
"""

from textwrap import fill
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from epijax.figures import style
from epijax.results.contents import dates_along, holds_labels
from epijax.status import Status

_MOST_TICKS = {"x": 30, "y": 18}  # With more labels than this, only every nth gets a tick.
_LETTERS_ACROSS = 36  # Letters of tick labels that fit side by side along a horizontal axis.
# Each list has a format for ticks that are years, months, days, hours, minutes and seconds.
_DATE_FORMATS: dict[str, Any] = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%b\n%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


def places_on_axis(coordinate: xr.DataArray) -> np.ndarray:
    """Return where to plot each value of a coordinate.

    Labels go at 0, 1, 2, ... Times go at their dates, if the results have dates. Any other number
    goes at its own value.
    """
    if holds_labels(coordinate):
        return np.arange(coordinate.size)
    dates = dates_along(coordinate, coordinate.name)
    return (coordinate if dates is None else dates).values


def can_show_dates(dates: xr.DataArray) -> bool:
    """Return whether these dates, with a margin, lie within matplotlib's years 1 to 9999."""
    years = dates.values.astype("datetime64[Y]").astype(int) + 1970
    margin = 2 + np.ptp(years) / 2
    return bool(years.min() - margin / 10 > 1 and years.max() + margin < 9999)


def cell_edges(coordinate: xr.DataArray) -> np.ndarray:
    """Return the edges of a heat map's cells along this dimension, one more than it has values.

    They lie half-way between the values, on a log scale if the axis gets one.
    """
    centres, geometric = places_on_axis(coordinate), _is_geometric(coordinate)
    middles = date2num(centres) if centres.dtype.kind == "M" else centres.astype(float)
    if len(middles) == 1:
        return middles + np.array([-0.5, 0.5])
    padded = np.pad(np.log(middles) if geometric else middles, 1, "reflect", reflect_type="odd")
    between = (padded[1:] + padded[:-1]) / 2
    return np.exp(between) if geometric else between


def lay_along_axis(ax: Axes, coordinate: xr.DataArray, side: Literal["x", "y"] = "x") -> None:
    """Set the title, scale and ticks of one side of `ax` to suit the coordinate."""
    axis = ax.xaxis if side == "x" else ax.yaxis
    dated = places_on_axis(coordinate).dtype.kind == "M"
    axis.set_label_text("date" if dated else style.axis_title(coordinate))
    if side == "x":
        ax.margins(x=0.01)
    if holds_labels(coordinate):
        _put_labels_on_ticks(ax, coordinate.values, side)
    elif dated:
        locator = AutoDateLocator(minticks=3, maxticks=6)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator, **_DATE_FORMATS))
    elif _is_geometric(coordinate):
        ax.set(**{f"{side}scale": "log"})


def side_by_side(index: int, count: int) -> tuple[float, float]:
    """Return the offset from its tick, and the width, of bar `index` in a group of `count` bars."""
    return 0.8 * ((index + 0.5) / count - 0.5), 0.8 / count


def mark_failures(ax: Axes, data: xr.Dataset, x: str) -> None:
    """Draw crosses along the bottom of `ax`, at the values of `x` where any run failed.

    A *run* is one set of parameter values, and `data["status"]` says how each run ended.
    """
    status, (dim,) = data["status"], data[x].dims
    if dim in status.dims:
        failed = (status > Status.OK).any([other for other in status.dims if other != dim]).values
        mark_at_foot(ax, places_on_axis(data[x])[failed], "failed")


def mark_at_foot(ax: Axes, at: np.ndarray, word: str) -> None:
    """Mark the x positions `at` along the bottom of `ax`, with `word` as their legend entry."""
    if len(at):
        marker, colour = ("x", style.VERMILION) if word == "failed" else ("o", style.GREY)
        foot, frame = np.full(len(at), 0.02), ax.get_xaxis_transform()
        ax.plot(at, foot, marker, color=colour, fillstyle="none", transform=frame, label=word)


def _is_geometric(coordinate: xr.DataArray) -> bool:
    """Return whether the coordinate should get a log scale.

    It should if its values span a factor of ten, and are more evenly spaced in log than as they
    are.
    """
    values = coordinate.values
    if coordinate.name == "time" or holds_labels(coordinate):
        return False
    if len(values) < 3 or not values.min() > 0 or values.max() < 10 * values.min():
        return False
    log_gaps, gaps = np.diff(np.sort(np.log(values))), np.diff(np.sort(values))
    return bool(log_gaps.std() / log_gaps.mean() < gaps.std() / gaps.mean())


def _put_labels_on_ticks(ax: Axes, labels: np.ndarray, side: Literal["x", "y"]) -> None:
    """Name the ticks after the labels, wrapping, turning or skipping them so that they fit."""
    at = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS[side]))
    letters_per_tick = _LETTERS_ACROSS // len(at)
    upright = all(len(word) <= letters_per_tick for label in labels[at] for word in label.split())
    width = letters_per_tick if upright and side == "x" else 18
    texts = [
        style.escape_dollars(fill(label, width, break_on_hyphens=False)) for label in labels[at]
    ]
    size = "small" if len(at) > 8 else "medium"
    if side == "y":
        ax.set_yticks(at, texts, fontsize=size)
        return
    ax.set_xticks(at, texts, fontsize=size, rotation=0 if upright else 90)
    ax.set_xlim(-0.6, len(labels) - 0.4)
