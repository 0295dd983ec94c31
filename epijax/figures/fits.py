"""Draws a fitted series over its data, with any 95% bands, from a fit's store.

A *series* is one column of the data. The store has it as `COLUMN_observed` and `COLUMN_fitted`, and
perhaps as a smooth `COLUMN_curve` with bands. A *store* is the dataset of results, with one *run*
for each separate fit. A `Panel` is the part of a store that one matplotlib axis is to show.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from epijax.errors import InputError
from epijax.figures import axis, style
from epijax.figures.panel import Panel
from epijax.results.noise import noise_interval, stored_likelihood

_SUFFIXES = (
    "_fitted",
    "_observed",
    *(f"_{kind}{side}" for kind in ("curve", "predicted") for side in ("", "_lower", "_upper")),
)
_DOTS: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 3, "zorder": 3}
_CREDIBLE_OPACITY, _NOISE_OPACITY = 0.35, 0.15


class _Band(NamedTuple):
    """A shaded band: its label in the legend, its opacity, and its two ends at each `x`."""

    label: str
    opacity: float
    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def series_of_variable(data: xr.Dataset, name: str) -> str | None:
    """Return the series that a variable such as `cases_curve` belongs to, or None."""
    stems = [name.removesuffix(suffix) for suffix in _SUFFIXES if name.endswith(suffix)]
    return next((stem for stem in stems if f"{stem}_fitted" in data), None)


def draw_fit(panel: Panel, ax: Axes) -> None:
    """Draw the data as dots and the fit as a line, or one line for each label or run compared."""
    series = series_of_variable(panel.data, panel.name) or panel.name
    fitted = f"{series}_fitted"
    if fitted not in panel.data or "time" not in panel.data.dims:
        raise InputError(f"the store holds no fit to {series} along time")
    compared = panel.line_dimension(fitted)  # The dimension with a line for each value, if any.
    data = panel.cut_down(fitted, {"time": 10**6, compared: style.MOST_LINES})
    times, observed = axis.places_on_axis(data["time"]), data[f"{series}_observed"]
    # Shared data are drawn in black. If each line has its own data, the loop below draws them in
    # the line's colour, and this empty plot only makes the legend's entry.
    shared_rows = slice(0 if compared in observed.dims else None)
    ax.plot(
        times[shared_rows], observed.values.ravel()[shared_rows], "k", label="observed", **_DOTS
    )

    opacities = {}
    for run, line_style in panel.styled_slices(compared, alone="fitted"):
        if compared in observed.dims:
            ax.plot(times, run[observed.name], color=line_style["color"], **_DOTS)
        curve = run.get(f"{series}_curve")
        if curve is None or not _is_drawable_line(curve):
            curve = run[fitted]
        ax.plot(axis.places_on_axis(run[curve.dims[0]]), curve, **line_style)
        for band in _bands(run, series, with_noise=not compared):
            opacities[band.label] = band.opacity
            _shade(ax, band, line_style["color"], label=None if compared else band.label)
    if compared:  # Bands of many colours share one grey entry in the legend.
        for label, opacity in opacities.items():
            empty = _Band(label, opacity, times[:0], np.zeros(0), np.zeros(0))
            _shade(ax, empty, style.GREY, label)
    axis.lay_along_axis(ax, data["time"])
    ax.set_ylabel(style.escape_dollars(series))


def _is_drawable_line(values: xr.DataArray) -> bool:
    """Return whether the values have one dimension, and are not all NaN."""
    return values.ndim == 1 and bool(values.notnull().any())


def _shade(ax: Axes, band: _Band, colour: Any, label: str | None) -> None:
    """Fill the band, skipping the places where an end is not finite."""
    known = np.isfinite(band.lower) & np.isfinite(band.upper)
    x, lower, upper = band.x[known], band.lower[known], band.upper[known]
    ax.fill_between(x, lower, upper, color=colour, alpha=band.opacity, linewidth=0, label=label)


def _bands(run: xr.Dataset, series: str, *, with_noise: bool) -> list[_Band]:
    """Return one fit's 95% bands: any credible band, and if `with_noise` a band for the data.

    The band for the data is the posterior predictive band. For a fit without a posterior, it is the
    noise model's interval around the fitted values. It is wide, so it is only for a fit drawn
    alone.
    """

    def stored_band(kind: str, label: str, opacity: float) -> list[_Band]:
        """Return [the band from `COLUMN_KIND_lower` to `_upper`], or [] if none is stored."""
        lower, upper = run.get(f"{series}_{kind}_lower"), run.get(f"{series}_{kind}_upper")
        if lower is None or upper is None or not _is_drawable_line(lower):
            return []
        return [
            _Band(
                label, opacity, axis.places_on_axis(run[lower.dims[0]]), lower.values, upper.values
            )
        ]

    bands = stored_band("curve", "95% credible", _CREDIBLE_OPACITY)
    if not with_noise:
        return bands
    if f"{series}_predicted_lower" in run:
        return bands + stored_band("predicted", "95% predictive", _NOISE_OPACITY)
    noise, ends = stored_likelihood(run, series), noise_interval(run, series)
    if noise and ends:
        label = f"95% of {'counts' if noise.is_for_counts else 'data'}"
        bands.append(_Band(label, _NOISE_OPACITY, axis.places_on_axis(run["time"]), *ends))
    return bands
