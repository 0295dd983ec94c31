"""Pictures of how results spread over a sample or over fuzzy inputs: bands and scatter plots.

`plot.py` calls these with a `Panel`: the part of the results that one axis is to show. A *sample*
is a dimension of *runs*, each of which is a solve at one sampled set of parameter values. A *label*
is the text that names a scenario or a member of a stratum, such as an age group. A fuzzy result is
stored as its *cuts*: the interval from `NAME_lower` to `NAME_upper` at each `level` of membership,
from 0 to 1.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from epijax.errors import InputError
from epijax.figures import axis, style
from epijax.figures.panel import Panel

_MOST_RUNS = 4096  # The most runs of a sample that are read for one picture.
_FEWEST_RUNS = 20  # This many runs are read even if that exceeds `_MOST_VALUES`.
_MOST_ALONG = 500  # Points along a band.
_MOST_VALUES = 20_000_000  # Numbers that are read for one picture.


class _Fan(NamedTuple):
    """A middle line within two bands. Each field has a value for each place along the axis."""

    middle: np.ndarray
    inner_low: np.ndarray
    inner_high: np.ndarray
    outer_low: np.ndarray
    outer_high: np.ndarray


def keep_with_sample(panel: Panel, name: str, most: dict[str | None, int]) -> xr.Dataset:
    """Cut the panel's data down for the variable `name`, keeping the first runs of the sample.

    `most` gives the most values to keep along each dimension that is shown. As many runs are kept
    as are quick to read. The data that remain are returned.
    """
    cells = math.prod(min(panel.data.sizes[dim], size) for dim, size in most.items() if dim)
    runs = min(_MOST_RUNS, max(_MOST_VALUES // cells, _FEWEST_RUNS))
    return panel.cut_down(name, {"sample": runs, **most})


def draw_bands(panel: Panel, ax: Axes) -> None:
    """Draw the cuts of a fuzzy result, or else the quantiles of a result over the sample."""
    if f"{panel.name}_lower" in panel.data and "level" in panel.data.dims:
        _draw_fuzzy_cuts(panel, ax)
    elif "sample" in panel.data[panel.name].dims:
        _draw_quantiles(panel, ax)
    else:
        raise InputError("bands need a sweep with a [sample] or with [fuzzy] inputs")


def _draw_quantiles(panel: Panel, ax: Axes) -> None:
    """Draw the median over the sample, within bands for the middle 50% and the middle 95%."""
    name = panel.name
    x, y = panel.choose_axes(name)
    if x is None:
        raise InputError(f"bands need {name} to vary along time, a grid or labels")
    if y == "sample":
        raise InputError("bands show the whole sample; for a line for each run, use --kind lines")
    data = keep_with_sample(panel, name, {x: _MOST_ALONG, y: style.MOST_LINES})

    def fan_of(part: xr.Dataset) -> _Fan:
        """Return the median and the bands over the sample, for the data at one value of `y`."""
        values = part[name].transpose("sample", x).values
        with warnings.catch_warnings(action="ignore"):  # Where every run failed, there is a gap.
            return _Fan(*np.nanquantile(values, [0.5, 0.25, 0.75, 0.025, 0.975], axis=0))

    words = f"median of {data.sizes['sample']:,} runs", "middle 50%", "middle 95%"
    _draw_fans(panel, ax, x, y, fan_of, words)
    ax.set_ylabel(style.axis_title(data[name]))


def _draw_fuzzy_cuts(panel: Panel, ax: Axes) -> None:
    """Draw a fuzzy result's likeliest value within its cuts at 0.5 and at 0.

    A scalar result, such as a peak, is drawn as its membership function.
    """
    names = f"{panel.name}_lower", f"{panel.name}_upper"
    x, y = panel.choose_axes(names[0])
    if "level" in (x, y):
        raise InputError("bands show the levels themselves; for a line at each, use --kind lines")
    data = panel.cut_down(names[0], {x: _MOST_ALONG, y: style.MOST_LINES, "level": 11})
    lower = data[names[0]]
    meaning = lower.attrs["long_name"].removesuffix(", lower bound")
    title = style.axis_title(lower.rename(panel.name).assign_attrs(long_name=meaning))
    if x is None:
        heights = np.concatenate([data["level"].values, data["level"].values[::-1]])
        for part, line_style in panel.styled_slices(y):
            outline = np.concatenate([part[names[0]], part[names[1]][::-1]])
            colour = line_style.pop("color")
            ax.fill(outline, heights, fc=(colour, 0.2), ec=colour, linewidth=1.5, **line_style)
        ax.set(xlabel=title, ylabel="membership", ylim=(0, 1.03))
        return

    def fan_of(part: xr.Dataset) -> _Fan:
        """Return the likeliest value and the two cuts, for the data at one value of `y`."""
        cuts = [part[name].sel(level=level).values for level in (1, 0.5, 0) for name in names]
        return _Fan(*cuts[1:])  # The upper end of the cut at 1 is the middle line.

    _draw_fans(panel, ax, x, y, fan_of, ("likeliest", "cut at 0.5", "cut at 0"))
    axis.mark_failures(ax, panel.data, x)
    ax.set_ylabel(title)


def _draw_fans(
    panel: Panel,
    ax: Axes,
    x: str,
    y: str | None,
    fan_of: Callable[[xr.Dataset], _Fan],
    words: Sequence[str],
) -> None:
    """Draw a fan along `x` for each value of `y`, or just one if `y` is None.

    `fan_of` gives the fan from the data at one value of `y`. The three `words` name its middle
    line, its inner band and its outer band in the legend.
    """
    data, groups = panel.sort(x), list(panel.styled_slices(y))
    at, by_label = axis.places_on_axis(data[x]), panel.has_labels(x)
    fading = 1 if len(groups) == 1 else 0.75

    def draw_fan(at: np.ndarray, fan: _Fan, colour: Any, labels: Sequence[Any]) -> None:
        """Draw a line within two shaded bands; or, if `x` has labels, dots with two error bars."""
        ax.plot(at, fan.middle, "o" if by_label else "-", color=colour, label=labels[0])
        inner = fan.inner_low, fan.inner_high, labels[1], 0.35, 4.5
        outer = fan.outer_low, fan.outer_high, labels[2], 0.15, 1.2
        for low, high, label, alpha, width in (inner, outer):
            if by_label:
                ax.vlines(at, low, high, color=colour, alpha=0.7, linewidth=width, label=label)
            else:
                ax.fill_between(
                    at, low, high, color=colour, alpha=alpha * fading, lw=0, label=label
                )

    for index, (part, line_style) in enumerate(groups):
        shift, _ = axis.side_by_side(index, len(groups))
        labels = (line_style["label"], None, None) if y else words
        draw_fan(at + shift if by_label else at, fan_of(part), line_style["color"], labels)
    if y:  # An empty grey fan explains the bands in the legend.
        draw_fan(at[:0], _Fan(*np.empty((5, 0))), style.GREY, words)
    axis.lay_along_axis(ax, data[x])


def draw_scatter(panel: Panel, ax: Axes) -> None:
    """Draw a dot for each run of the sample: its result against one sampled input.

    The input is the user's `x`, or else the input with the strongest rank correlation to the
    result. If no input is a scalar, as with posterior draws by age, the run's index in the sample
    is used.
    """
    name = panel.name
    if "sample" not in panel.data[name].dims:
        raise InputError("a scatter plot needs a sweep with a [sample]")
    y = panel.line_dimension(name) if panel.y or panel.label_dims(name) else None
    data = panel.cut_down(name, {y: style.MOST_LINES, "sample": _MOST_RUNS})
    inputs = pd.DataFrame(
        {key: c.values for key, c in data.coords.items() if c.dims == ("sample",)}
    )
    if panel.x and panel.x not in (*inputs, "sample"):
        raise InputError(f"a scatter plot is against a sampled input: {', '.join(inputs)}")
    groups = list(panel.styled_slices(y))
    with warnings.catch_warnings(action="ignore"):  # A constant has no correlation, and warns.
        ranks = [pd.Series(part[name].values).rank() for part, _ in groups]
        correlations = pd.DataFrame([inputs.rank().corrwith(rank).abs() for rank in ranks])
        strengths = correlations.fillna(0).sum()
    x = panel.x or (str(strengths.idxmax()) if len(strengths) else "sample")
    size, alpha = (3, 0.5) if data.sizes["sample"] > 300 else (6, 0.8)
    for part, line_style in groups:
        ax.plot(
            data[x], part[name], ".", markersize=size, alpha=alpha, rasterized=True, **line_style
        )
    axis.mark_failures(ax, data, x)
    ax.set(xlabel=style.axis_title(data[x]), ylabel=style.axis_title(data[name]))
