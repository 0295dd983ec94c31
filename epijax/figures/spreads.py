"""Results over a sample or over fuzzy inputs: bands, scatter plots and sensitivity bars."""

import math
import warnings
from collections.abc import Callable, Sequence
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from epijax.errors import InputError
from epijax.figures import axis, style
from epijax.figures.panel import Panel
from epijax.results.sensitivity import MEANINGS, sensitivity

_MOST_RUNS = 4096
_MOST_ALONG = 500
_MOST_VALUES = 20_000_000


def keep_runs(panel: Panel, name: str, most: dict[str | None, int]) -> xr.Dataset:
    """`Panel.keep`, with as much of the sample as is quick to read."""
    cells = math.prod(min(panel.data.sizes[dim], size) for dim, size in most.items() if dim)
    return panel.keep(name, {"sample": min(_MOST_RUNS, max(_MOST_VALUES // cells, 20)), **most})


def bands(panel: Panel, ax: Axes) -> None:
    if f"{panel.name}_lower" in panel.data and "level" in panel.data.dims:
        _cuts(panel, ax)
    elif "sample" in panel.data[panel.name].dims:
        _quantiles(panel, ax)
    else:
        raise InputError("bands need a sweep with a [sample] or with [fuzzy] inputs")


def _quantiles(panel: Panel, ax: Axes) -> None:
    name, (x, y) = panel.name, panel.axes(panel.name)
    if x is None:
        raise InputError(f"bands need {name} to vary along time, a grid or labels")
    if y == "sample":
        raise InputError("bands show the whole sample; for a line for each run, use --kind lines")
    data = keep_runs(panel, name, {x: _MOST_ALONG, y: style.MOST_LINES})

    def levels(part: xr.Dataset) -> np.ndarray:
        values = part[name].transpose("sample", x).values
        with warnings.catch_warnings(action="ignore"):  # Where every run failed, there is a gap.
            return np.nanquantile(values, [0.5, 0.25, 0.75, 0.025, 0.975], axis=0)

    words = f"median of {data.sizes['sample']:,} runs", "middle 50%", "middle 95%"
    _fans(panel, ax, x, y, levels, words)
    ax.set_ylabel(style.label(data[name]))


def _cuts(panel: Panel, ax: Axes) -> None:
    names = f"{panel.name}_lower", f"{panel.name}_upper"
    x, y = panel.axes(names[0])
    if "level" in (x, y):
        raise InputError("bands show the levels themselves; for a line at each, use --kind lines")
    data = panel.keep(names[0], {x: _MOST_ALONG, y: style.MOST_LINES, "level": 11})
    lower = data[names[0]]
    meaning = lower.attrs["long_name"].removesuffix(", lower bound")
    title = style.label(lower.rename(panel.name).assign_attrs(long_name=meaning))
    if x is None:
        heights = np.concatenate([data["level"].values, data["level"].values[::-1]])
        for part, looks in panel.family(y):
            outline = np.concatenate([part[names[0]], part[names[1]][::-1]])
            colour = looks.pop("color")
            ax.fill(outline, heights, fc=(colour, 0.2), ec=colour, linewidth=1.5, **looks)
        ax.set(xlabel=title, ylabel="membership", ylim=(0, 1.03))
        return

    def levels(part: xr.Dataset) -> np.ndarray:
        cuts = [part[name].sel(level=level) for level in (1, 0.5, 0) for name in names]
        return np.array(cuts[1:])

    _fans(panel, ax, x, y, levels, ("likeliest", "cut at 0.5", "cut at 0"))
    axis.mark_failures(ax, panel.data, x)
    ax.set_ylabel(title)


def _fans(
    panel: Panel,
    ax: Axes,
    x: str,
    y: str | None,
    levels: Callable[[xr.Dataset], np.ndarray],
    words: Sequence[str],
) -> None:
    """`levels` gives the middle, and the ends of the inner and of the outer band."""
    data, groups = panel.order(x), list(panel.family(y))
    at, faint = axis.places(data[x]), 1 if len(groups) == 1 else 0.75

    def draw(at: Any, found: Any, colour: Any, labels: Sequence[Any]) -> None:
        marker = "o" if panel.has_labels(x) else "-"
        ax.plot(at, found[0], marker, color=colour, label=labels[0])
        for ends, label, alpha, width in zip(
            (found[1:3], found[3:]), labels[1:], (0.35, 0.15), (4.5, 1.2), strict=True
        ):
            if panel.has_labels(x):
                ax.vlines(at, *ends, color=colour, alpha=0.7, linewidth=width, label=label)
            else:
                ax.fill_between(at, *ends, color=colour, alpha=alpha * faint, lw=0, label=label)

    for index, (part, looks) in enumerate(groups):
        shift = axis.side_by_side(index, len(groups))[0]
        labels = (looks["label"], None, None) if y else words
        draw(at + shift if panel.has_labels(x) else at, levels(part), looks["color"], labels)
    if y:
        draw(at[:0], np.empty((5, 0)), style.GREY, words)
    axis.lay(ax, data[x])


def scatter(panel: Panel, ax: Axes) -> None:
    """A result against the input chosen, or else the input that it follows most closely."""
    name = panel.name
    if "sample" not in panel.data[name].dims:
        raise InputError("a scatter plot needs a sweep with a [sample]")
    y = panel.compared(name) if panel.y or panel.labelled(name) else None
    data = panel.keep(name, {y: style.MOST_LINES, "sample": _MOST_RUNS})
    inputs = pd.DataFrame(
        {key: c.values for key, c in data.coords.items() if c.dims == ("sample",)}
    )
    if panel.x and panel.x not in (*inputs, "sample"):
        raise InputError(f"a scatter plot is against a sampled input: {', '.join(inputs)}")
    groups = list(panel.family(y))
    with warnings.catch_warnings(action="ignore"):  # A constant follows nothing.
        ranks = [pd.Series(part[name].values).rank() for part, _ in groups]
        ties = pd.DataFrame([inputs.rank().corrwith(own).abs() for own in ranks]).fillna(0).sum()
    x = panel.x or str(ties.idxmax())
    size, alpha = (3, 0.5) if data.sizes["sample"] > 300 else (6, 0.8)
    for part, looks in groups:
        ax.plot(data[x], part[name], ".", markersize=size, alpha=alpha, rasterized=True, **looks)
    axis.mark_failures(ax, data, x)
    ax.set(xlabel=style.label(data[x]), ylabel=style.label(data[name]))


def _left_out(name: str, found: xr.Dataset, data: xr.Dataset) -> list[str]:
    """Caption notes on the runs and the inputs that the indices of a variable leave out."""
    used, runs = int(found[f"{name}_used"]), data.sizes["sample"]
    notes = [f"from {used:,} of {runs:,} runs"] if used < runs else []
    estimates = next(found[key] for kind in MEANINGS if (key := f"{name}_{kind}") in found)
    if estimates.isnull().all():
        notes.append("no indices: constant within the solver's error, or undefined")
    elif lacking := estimates["parameter"].values[estimates.isnull().values].tolist():
        notes.append(f"no PRCC for {', '.join(lacking)}: constant or dependent")
    return notes


def indices(panel: Panel, ax: Axes) -> None:
    """A variable along `parameter` as it is, or any other's global sensitivity."""
    name = panel.name
    if "parameter" in panel.data[name].dims:
        values = panel.keep(name, {"parameter": 10**6})[name]
        series: dict[Any, Any] = {None: (values.values, None)}
        labels, title = values["parameter"].values, style.label(values)
    else:
        with warnings.catch_warnings(action="ignore"):  # The caption counts the failed runs.
            found = sensitivity(panel.keep(name, {"sample": 2**62}), [name])
        series = {}
        for kind, meaning in MEANINGS.items():
            if (key := f"{name}_{kind}") in found:
                ends = found[[f"{key}_lower", f"{key}_upper"]].to_dataarray().values
                series[fill(meaning, 14)] = (found[key].values, abs(ends - found[key].values))
        panel.notes += _left_out(name, found, panel.data)
        words = f"sensitivity of {style.meaning(panel.data[name])}, with 95% intervals"
        labels, title = found["parameter"].values, style.plain(fill(words, 42))
    order = np.argsort(np.nan_to_num(abs([*series.values()][-1][0])))
    for index, (label, (sizes, errors)) in enumerate(series.items()):
        shift, thickness = axis.side_by_side(index, len(series))
        whiskers = None if errors is None else errors[:, order]
        looks = {"xerr": whiskers, "color": style.CATEGORIES[index], "label": label}
        ax.barh(np.arange(len(order)) - shift, sizes[order], thickness, **looks)
    ax.axvline(0, color="black", linewidth=0.8)
    known = panel.data.coords
    words_of = [style.label(known[key], 24) if key in known else key for key in labels[order]]
    ax.set_yticks(range(len(order)), words_of if len(order) <= 6 else labels[order])
    ax.set(xlabel=title, ylabel="parameter", ylim=(-0.6, len(order) - 0.4))
