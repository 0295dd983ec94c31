"""Bar charts of how much a result depends on each parameter.

`plot.py` calls this with a `Panel`: the part of the results that one axis is to show. The bars are
either stored, as R0's sensitivities are, or are computed here from a *sample* of runs: Sobol
indices, or partial rank correlation coefficients (PRCC).
"""

import warnings
from textwrap import fill
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from epijax.figures import axis, style
from epijax.figures.panel import ALL, Panel
from epijax.results.sensitivity import INDEX_DESCRIPTIONS, sensitivity

_MOST_IN_WORDS = 6  # With more parameters than this, their ticks give only their names.


class _Bars(NamedTuple):
    """One kind of index, with a bar for each parameter.

    Attributes:
        label: Its entry in the legend, if any.
        lengths: Its value for each parameter.
        errors: The distances to the two ends of its interval, by (2, parameters), if it has one.
    """

    label: str | None
    lengths: np.ndarray
    errors: np.ndarray | None


def draw_sensitivity(panel: Panel, ax: Axes) -> None:
    """Draw horizontal bars by parameter, the longest at the top.

    A variable that lies along `parameter` is drawn as it is. For any other, the bars are its
    global sensitivity indices over the sample, with their 95% intervals.
    """
    name = panel.name
    if "parameter" in panel.data[name].dims:
        values = panel.cut_down(name, {"parameter": ALL})[name]
        series = [_Bars(None, values.values, None)]
        parameters, title = values["parameter"].values, style.axis_title(values)
    else:
        with warnings.catch_warnings(action="ignore"):  # The caption counts the failed runs.
            indices = sensitivity(panel.cut_down(name, {"sample": ALL}), [name])
        series = _bars_of_indices(name, indices)
        panel.notes += _notes_on_what_is_left_out(name, indices, panel.data.sizes["sample"])
        words = f"sensitivity of {style.meaning(panel.data[name])}, with 95% intervals"
        parameters, title = indices["parameter"].values, style.escape_dollars(fill(words, 42))
    order = np.argsort(np.nan_to_num(abs(series[-1].lengths)))
    for index, bars in enumerate(series):
        shift, thickness = axis.side_by_side(index, len(series))
        ax.barh(
            np.arange(len(order)) - shift,
            bars.lengths[order],
            thickness,
            xerr=None if bars.errors is None else bars.errors[:, order],
            color=style.CATEGORIES[index],
            label=bars.label,
        )
    ax.axvline(0, color="black", linewidth=0.8)
    ticks, inputs = parameters[order], panel.data.coords
    in_words = [style.axis_title(inputs[key], 24) if key in inputs else key for key in ticks]
    ax.set_yticks(range(len(order)), in_words if len(order) <= _MOST_IN_WORDS else ticks)
    ax.set(xlabel=title, ylabel="parameter", ylim=(-0.6, len(order) - 0.4))


def _bars_of_indices(name: str, indices: xr.Dataset) -> list[_Bars]:
    """Return the bars of each kind of index that `sensitivity` gave for the variable `name`."""
    series = []
    for kind, meaning in INDEX_DESCRIPTIONS.items():
        key = f"{name}_{kind}"
        if key in indices:
            ends = indices[[f"{key}_lower", f"{key}_upper"]].to_dataarray().values
            lengths = indices[key].values
            series.append(_Bars(fill(meaning, 14), lengths, abs(ends - lengths)))
    return series


def _notes_on_what_is_left_out(name: str, indices: xr.Dataset, runs: int) -> list[str]:
    """Return caption notes on how many `runs` were used, and which parameters lack an index."""
    used = int(indices[f"{name}_used"])
    notes = [f"from {used:,} of {runs:,} runs"] if used < runs else []
    estimates = next(
        indices[f"{name}_{kind}"] for kind in INDEX_DESCRIPTIONS if f"{name}_{kind}" in indices
    )
    lacking = estimates["parameter"].values[estimates.isnull().values].tolist()
    if estimates.isnull().all():
        notes.append("no indices: constant within the solver's error, or undefined")
    elif lacking:
        notes.append(f"no PRCC for {', '.join(lacking)}: constant or dependent")
    return notes
