"""A dimension laid along an axis, be it of numbers, dates or labels."""

from textwrap import fill
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from epijax.figures import style
from epijax.results.contents import dates_along, is_text
from epijax.status import Status

_MOST_TICKS = {"x": 30, "y": 18}
_LETTERS_ACROSS = 36
_DATES: dict[str, Any] = {  # For ticks that are years, months, days, hours, minutes or seconds.
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%b\n%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


def places(coordinate: xr.DataArray) -> np.ndarray:
    """Where each value lies on an axis: at itself, at its date, or for a label at its index."""
    if is_text(coordinate):
        return np.arange(coordinate.size)
    dates = dates_along(coordinate, coordinate.name)
    return (coordinate if dates is None else dates).values


def can_show_dates(dates: xr.DataArray) -> bool:
    """Whether an axis of these dates, with room around it, lies in matplotlib's years 1 to 9999."""
    years = dates.values.astype("datetime64[Y]").astype(int) + 1970
    margin = 2 + np.ptp(years) / 2
    return bool(years.min() - margin / 10 > 1 and years.max() + margin < 9999)


def edges(coordinate: xr.DataArray) -> np.ndarray:
    """The edges of a map's cells along this dimension."""
    centres, geometric = places(coordinate), _is_geometric(coordinate)
    middles = date2num(centres) if centres.dtype.kind == "M" else centres.astype(float)
    if len(middles) == 1:
        return middles + np.array([-0.5, 0.5])
    padded = np.pad(np.log(middles) if geometric else middles, 1, "reflect", reflect_type="odd")
    between = (padded[1:] + padded[:-1]) / 2
    return np.exp(between) if geometric else between


def lay(ax: Axes, coordinate: xr.DataArray, side: Literal["x", "y"] = "x") -> None:
    """Set the axis's title, scale and ticks."""
    axis, dated = ax.xaxis if side == "x" else ax.yaxis, places(coordinate).dtype.kind == "M"
    axis.set_label_text("date" if dated else style.label(coordinate))
    if side == "x":
        ax.margins(x=0.01)
    if is_text(coordinate):
        _name_ticks(ax, coordinate.values, side)
    elif dated:
        axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=6))
        axis.set_major_formatter(ConciseDateFormatter(locator, **_DATES))
    elif _is_geometric(coordinate):
        ax.set(**{f"{side}scale": "log"})


def side_by_side(index: int, count: int) -> tuple[float, float]:
    """The shift from its label, and the width, of one of so many bars."""
    return 0.8 * ((index + 0.5) / count - 0.5), 0.8 / count


def mark_failures(ax: Axes, data: xr.Dataset, x: str) -> None:
    """Crosses along the foot of the axis, at the places of `x` where any run failed."""
    status, (dim,) = data["status"], data[x].dims
    if dim in status.dims:
        bad = (status > Status.OK).any([other for other in status.dims if other != dim]).values
        mark(ax, places(data[x])[bad], "failed")


def mark(ax: Axes, at: np.ndarray, word: str) -> None:
    if len(at):
        marker, colour = ("x", style.VERMILION) if word == "failed" else ("o", style.GREY)
        foot, frame = np.full(len(at), 0.02), ax.get_xaxis_transform()
        ax.plot(at, foot, marker, color=colour, fillstyle="none", transform=frame, label=word)


def _is_geometric(coordinate: xr.DataArray) -> bool:
    """Whether its values are better spread on a log scale."""
    values = coordinate.values
    if coordinate.name == "time" or is_text(coordinate):
        return False
    if len(values) < 3 or not values.min() > 0 or values.max() < 10 * values.min():
        return False
    gaps = [np.diff(np.sort(v)) for v in (np.log(values), values)]
    return bool(gaps[0].std() / gaps[0].mean() < gaps[1].std() / gaps[1].mean())


def _name_ticks(ax: Axes, labels: np.ndarray, side: Literal["x", "y"]) -> None:
    at = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS[side]))
    room = _LETTERS_ACROSS // len(at)
    upright = all(len(word) <= room for label in labels[at] for word in label.split())
    width = room if upright and side == "x" else 18
    texts = [style.plain(fill(label, width, break_on_hyphens=False)) for label in labels[at]]
    size = "small" if len(at) > 8 else "medium"
    if side == "y":
        ax.set_yticks(at, texts, fontsize=size)
        return
    ax.set_xticks(at, texts, fontsize=size, rotation=0 if upright else 90)
    ax.set_xlim(-0.6, len(labels) - 0.4)
