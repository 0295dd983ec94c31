"""A fit over its data."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from epijax.errors import InputError
from epijax.figures import axis, style
from epijax.figures.panel import Panel
from epijax.results import noise

Band = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Its places and its two ends."""

_SUFFIXES = (
    "_fitted",
    "_observed",
    *(f"_{kind}{side}" for kind in ("curve", "predicted") for side in ("", "_lower", "_upper")),
)


def series_of(data: xr.Dataset, name: str) -> str | None:
    """The column of data that this variable belongs to."""
    stems = [name.removesuffix(end) for end in _SUFFIXES if name.endswith(end)]
    return next((stem for stem in stems if f"{stem}_fitted" in data), None)


def fit(panel: Panel, ax: Axes) -> None:
    name = series_of(panel.data, panel.name) or panel.name
    if (fitted := f"{name}_fitted") not in panel.data or "time" not in panel.data.dims:
        raise InputError(f"the store holds no fit to {name} along time")
    y = panel.compared(fitted)
    data = panel.keep(fitted, {"time": 10**6, y: style.MOST_LINES})
    at, observed = axis.places(data["time"]), data[f"{name}_observed"]
    dots: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 3, "zorder": 3}
    shared = slice(0 if y in observed.dims else None)  # Else each label has its own, in colour.
    ax.plot(at[shared], observed.values.ravel()[shared], "k", label="observed", **dots)
    shades = {}
    for part, looks in panel.family(y, alone="fitted"):
        if y in observed.dims:
            ax.plot(at, part[observed.name], color=looks["color"], **dots)
        curve = part.get(f"{name}_curve")
        curve = curve if curve is not None and _is_path(curve) else part[fitted]
        ax.plot(axis.places(part[curve.dims[0]]), curve, **looks)
        for label, band in _bands(part, name, alone=not y).items():
            shades[label] = alpha = 0.35 if "credible" in label else 0.15
            _shade(ax, band, color=looks["color"], alpha=alpha, label=None if y else label)
    for label, alpha in shades.items() if y else ():
        ax.fill_between(at[:0], [], [], color=style.GREY, alpha=alpha, linewidth=0, label=label)
    axis.lay(ax, data["time"])
    ax.set_ylabel(style.plain(name))


def _is_path(values: xr.DataArray) -> bool:
    return values.ndim == 1 and bool(values.notnull().any())


def _shade(ax: Axes, band: Band, **looks: Any) -> None:
    along, lower, upper = band
    known = np.isfinite(lower) & np.isfinite(upper)
    ax.fill_between(along[known], lower[known], upper[known], linewidth=0, **looks)


def _bands(run: xr.Dataset, name: str, *, alone: bool) -> dict[str, Band]:
    """The bands by legend label. Only a fit drawn `alone` gets that of the noise, which is wide."""
    bands = {}
    for kind, label in {"curve": "95% credible", "predicted": "95% predictive"}.items():
        lower, upper = (run.get(f"{name}_{kind}_{side}") for side in ("lower", "upper"))
        wanted = alone or kind == "curve"
        if wanted and lower is not None and upper is not None and _is_path(lower):
            bands[label] = axis.places(run[lower.dims[0]]), lower.values, upper.values
    if alone and f"{name}_predicted_lower" not in run and (ends := noise.interval(run, name)):
        counted = noise.noise_of(run, name) in noise.OF_COUNTS
        bands[f"95% of {'counts' if counted else 'data'}"] = axis.places(run["time"]), *ends
    return bands
