"""Results over a sample or over fuzzy inputs: bands, scatter plots and sensitivity bars."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epijax.errors import InputError
from epijax.figures import style
from epijax.figures.panel import Panel
from epijax.study.sensitivity import MEANINGS, sensitivity

_MOST_RUNS = 4096
_MOST_ALONG = 500


def bands(panel: Panel, ax: Axes) -> None:
    if f"{panel.name}_lower" in panel.data and "level" in panel.data.dims:
        _cuts(panel, ax)
    elif "sample" in panel.data[panel.name].dims:
        _quantiles(panel, ax)
    else:
        raise InputError("bands need a sweep with a [sample] or with [fuzzy] inputs")


def _quantiles(panel: Panel, ax: Axes) -> None:
    x, _ = panel.axes(panel.name)
    if x is None:
        raise InputError(f"bands need {panel.name} to vary along time or a grid")
    data = panel.keep(panel.name, {x: _MOST_ALONG, "sample": _MOST_RUNS}).sortby(x)
    values = data[panel.name].transpose("sample", x).values
    with warnings.catch_warnings(action="ignore"):  # Where every run failed, the band has a gap.
        levels = np.nanquantile(values, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    ax.plot(data[x], levels[2], color=style.BLUE, label=f"median of {len(values):,} runs")
    for low, high, alpha, share in ((1, 3, 0.35, "50%"), (0, 4, 0.15, "95%")):
        ax.fill_between(
            data[x],
            levels[low],
            levels[high],
            color=style.BLUE,
            alpha=alpha,
            linewidth=0,
            label=f"middle {share}",
        )
    style.x_axis(ax, data[x])
    ax.set_ylabel(style.label(data[panel.name]))


def _cuts(panel: Panel, ax: Axes) -> None:
    name = f"{panel.name}_lower"
    x, _ = panel.axes(name)
    data = panel.keep(name, {x: _MOST_ALONG, "level": 11})
    data = data.sortby(x) if x else data
    lower, upper = data[name], data[f"{panel.name}_upper"]
    meaning = lower.attrs["long_name"].removesuffix(", lower bound")
    title = style.label(lower.rename(panel.name).assign_attrs(long_name=meaning))
    if x is None:
        levels = data["level"].values
        outline = np.concatenate([lower, upper[::-1]]), np.concatenate([levels, levels[::-1]])
        ax.fill(*outline, facecolor=(style.BLUE, 0.2), edgecolor=style.BLUE, linewidth=1.5)
        ax.set(xlabel=title, ylabel="membership", ylim=(0, 1.03))
        return
    ax.plot(data[x], lower.sel(level=1), color=style.BLUE, label="likeliest")
    for level, alpha in ((0.5, 0.35), (0, 0.15)):
        ends = lower.sel(level=level), upper.sel(level=level)
        ax.fill_between(
            data[x], *ends, color=style.BLUE, alpha=alpha, linewidth=0, label=f"cut at {level:g}"
        )
    if x in data["status"].dims:
        style.mark_failures(ax, data[x].values, data["status"].values)
    style.x_axis(ax, data[x])
    ax.set_ylabel(title)


def scatter(panel: Panel, ax: Axes) -> None:
    """Against the input chosen, or else the one that it follows most closely."""
    if "sample" not in panel.data[panel.name].dims:
        raise InputError("a scatter plot needs a sweep with a [sample]")
    data = panel.keep(panel.name, {"sample": _MOST_RUNS})
    inputs = pd.DataFrame(
        {name: c.values for name, c in data.coords.items() if c.dims == ("sample",)}
    )
    values = data[panel.name].values
    with warnings.catch_warnings(action="ignore"):  # A constant follows nothing.
        ties = inputs.rank().corrwith(pd.Series(values).rank()).abs().fillna(0)
    x = panel.x or str(ties.idxmax())
    ax.plot(data[x], values, ".", color=style.BLUE, markersize=3, alpha=0.5, rasterized=True)
    style.mark_failures(ax, data[x].values, data["status"].values)
    ax.set(xlabel=style.label(data[x]), ylabel=style.label(data[panel.name]))


def bars(panel: Panel, ax: Axes) -> None:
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
                series[meaning] = (found[key].values, abs(ends - found[key].values))
        labels, title = found["parameter"].values, f"sensitivity of {name}, with 95% intervals"
    order = np.argsort(np.nan_to_num(abs([*series.values()][-1][0])))
    thickness = 0.8 / len(series)
    for index, (label, (sizes, errors)) in enumerate(series.items()):
        places = np.arange(len(order)) + 0.4 - (index + 0.5) * thickness
        whiskers = None if errors is None else errors[:, order]
        ax.barh(
            places,
            sizes[order],
            thickness,
            xerr=whiskers,
            color=style.CATEGORIES[index],
            label=label,
        )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(range(len(order)), labels[order])
    ax.set(xlabel=title, ylabel="parameter")
