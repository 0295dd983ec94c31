"""Draws the pairs plot of a posterior, from a fit's store.

A pairs (corner) plot is a triangle of axes. The diagonal has a histogram of each quantity's draws,
with its prior. Below the diagonal, each pair of quantities has a scatter plot. A *free value* is a
quantity that the fit estimates, listed in the *spec*, the user's description of the job. A *store*
is the dataset of results, and a `Panel` is the slice of it that is to be shown.
"""

from collections.abc import Sequence
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from epijax.engine.design.design import variable_name
from epijax.errors import InputError
from epijax.figures import style
from epijax.figures.panel import Panel
from epijax.probability.distributions import Distribution, Uniform
from epijax.results.contents import label_dimensions, spec_of

_MOST_VALUES = 8  # Along each side of the triangle.
_MOST_DOTS = 4000  # In one scatter.
_CELL_INCHES = 1.9
_HISTOGRAM_BINS = 40
_MARGIN = 0.08  # Beyond the draws on each side of an axis, as a fraction of their range.


class _Marginal(NamedTuple):
    """The posterior of one scalar quantity.

    Attributes:
        title: The title of its axes.
        draws: The draws of all chains, with shape (chains * draws,).
        prior: Its prior, or None if it is not a free value.
        bounds: Its (low, high) bounds, which are infinite if it is not a free value.
    """

    title: str
    draws: np.ndarray
    prior: Distribution | None
    bounds: tuple[float, float]


def variables_with_draws(data: xr.Dataset, names: Sequence[str]) -> list[str]:
    """Return the variables that hold the draws of these names, or by default of the free values.

    Raises:
        InputError: The store has no draws at all, or none of one of the names.
    """
    stored = [
        str(name)
        for name, variable in data.data_vars.items()
        if {"chain", "draw"} <= set(variable.dims) and str(name).endswith("_draws")
    ]
    if not stored:
        raise InputError("pairs need the draws of a posterior; set draws under [fit]")
    free = [*map(variable_name, spec_of(data).get("free", ())), "dispersion"]
    variables = []
    for name in names or free:
        variable = name if name in stored else f"{name}_draws"
        if variable in stored:
            variables.append(variable)
        elif names:
            raise InputError(f"the store has no draws of {name}; it has {', '.join(stored)}")
    return variables


def draw_pairs(panel: Panel, ax: Axes | None, *, log: bool = False) -> Figure:
    """Draw the pairs plot of the panel's variables, for one posterior, and return its figure.

    Args:
        ax: An axis to draw on instead of a new figure. It can take only a single histogram.
        log: Whether values whose draws are all positive get a log scale.
    """
    dims = {str(dim) for name in panel.names for dim in panel.data[name].dims}
    within_a_run = dims - set(panel.data["status"].dims)
    data = panel.cut_down(panel.name, dict.fromkeys(within_a_run, 10**9))
    marginals = [marginal for name in panel.names for marginal in _marginals(data, name)]
    if not any(np.isfinite(marginal.draws).any() for marginal in marginals):
        raise InputError(f"this fit has no draws: {panel.caption() or 'they are NaN'}")
    if len(marginals) > _MOST_VALUES:
        panel.notes.append(f"{_MOST_VALUES} of {len(marginals)} values; choose with --var or --at")
    count = min(len(marginals), _MOST_VALUES)
    if ax is not None and count > 1:
        raise InputError("one axis cannot hold pairs; leave out ax, or name one value")

    side = max(_CELL_INCHES * count + 0.6, 4.2)
    figure: Any = (
        ax.get_figure(root=True) if ax else Figure((side, side), layout="constrained", dpi=150)
    )
    for row, column in zip(*np.tril_indices(count), strict=True):
        cell = ax or figure.add_subplot(count, count, row * count + column + 1)
        _draw_cell(cell, marginals[column], marginals[row], log=log)
        is_bottom, is_left = row == count - 1, column == 0
        cell.set_xlabel(marginals[column].title if is_bottom else "")
        if is_left:
            cell.set_ylabel(marginals[row].title if row else "density")
        cell.tick_params(labelbottom=is_bottom, labelleft=is_left, labelsize="small")
    if count == 1:
        style.finish_axis(cell, panel.caption())
        return figure
    handles = [handle for cell in figure.axes for handle in cell.get_legend_handles_labels()[0]]
    one_for_each_label = list({handle.get_label(): handle for handle in handles}.values())
    options = {"title": panel.caption(), "title_fontsize": "small", "frameon": False}
    figure.legend(handles=one_for_each_label, loc="upper right", **options)
    figure.align_labels()
    return figure


def _marginals(data: xr.Dataset, name: str) -> list[_Marginal]:
    """Return the marginals in the variable of draws `name`: one, or one for each age group, say."""
    prior, bounds = _prior_and_bounds(spec_of(data), name.removesuffix("_draws"))
    words = style.meaning(data[name]).removeprefix("draws of ").removeprefix("derived quantity ")
    draws = data[name].transpose(..., "chain", "draw")
    marginals = []
    for index in np.ndindex(draws.shape[:-2]):
        at_label = draws[index]
        labels = [
            str(at_label[dim].item())
            if dim in label_dimensions(draws)
            else f"{dim} {at_label[dim].item()}"
            for dim in draws.dims[:-2]
        ]
        title = style.escape_dollars(fill(", ".join([words, *labels]), 22))
        marginals.append(_Marginal(title, at_label.values.ravel(), prior, bounds))
    return marginals


def _prior_and_bounds(
    spec: dict[str, Any], name: str
) -> tuple[Distribution | None, tuple[float, float]]:
    """Return the prior of the stored variable `name`, and its bounds within the prior's support.

    A free value without a prior is uniform. A value that is not free has no prior and no bounds.
    """
    key = next((key for key in spec.get("free", ()) if variable_name(key) == name), None)
    if key is None:
        return None, (-np.inf, np.inf)
    entry = spec["free"][key]
    low, high = entry["bounds"] if isinstance(entry, dict) else entry
    text = spec.get("prior", {}).get(key)
    prior = Distribution.parse(text) if text else Uniform(low, high)
    return prior, (max(low, prior.support[0]), min(high, prior.support[1]))


def _draw_cell(ax: Axes, x: _Marginal, y: _Marginal, *, log: bool) -> None:
    """Draw one cell of the triangle: a histogram if `x` is `y`, and otherwise a scatter."""
    ax.spines[["top", "right"]].set_visible(False)
    if x is y:
        _draw_histogram(ax, x, log=log)
    else:
        shown = np.linspace(0, len(y.draws) - 1, min(len(y.draws), _MOST_DOTS)).astype(int)
        dots = x.draws[shown], y.draws[shown]
        ax.plot(*dots, "o", color=style.BLUE, ms=2, mew=0, alpha=0.35, rasterized=True)
    for side, marginal in ({"x": x} if x is y else {"x": x, "y": y}).items():
        scale = "log" if _has_log_scale(marginal, log) else "linear"
        ax.set(**{f"{side}scale": scale, f"{side}lim": _axis_limits(marginal, log=log)})
        if scale == "linear":
            getattr(ax, f"{side}axis").set_major_locator(MaxNLocator(3))


def _draw_histogram(ax: Axes, marginal: _Marginal, *, log: bool) -> None:
    """Draw the posterior as a histogram, and any prior, cut to its bounds, as a line.

    Both are densities of the value itself, even on a log scale, so their heights can be compared.
    """
    spaced = np.geomspace if _has_log_scale(marginal, log) else np.linspace
    draws, limits = marginal.draws[np.isfinite(marginal.draws)], _axis_limits(marginal, log=log)
    if len(draws):
        heights, edges = np.histogram(draws, spaced(*limits, _HISTOGRAM_BINS + 1), density=True)
        ax.stairs(heights, edges, fill=True, color=style.BLUE, alpha=0.6, label="posterior")
    if prior := marginal.prior:
        values = spaced(*limits, 202)[1:-1]
        density = prior.scipy.pdf(values) / prior.mass_between(*marginal.bounds)
        histogram_top = ax.get_ylim()[1]
        ax.plot(values, density, color=style.VERMILION, label="prior")
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.5 * histogram_top))  # A prior may be unbounded.
    ax.set_yticks([])


def _has_log_scale(marginal: _Marginal, log: bool) -> bool:
    """Return whether a log scale was asked for, and all the draws can be shown on one."""
    return log and not (marginal.draws <= 0).any()


def _axis_limits(marginal: _Marginal, *, log: bool) -> tuple[float, float]:
    """Return limits a little wider than the draws, but within the value's bounds."""
    draws = marginal.draws[np.isfinite(marginal.draws)]
    low, high = (draws.min(), draws.max()) if len(draws) else (1.0, 2.0)
    if _has_log_scale(marginal, log):
        factor = max((high / low) ** _MARGIN, 1.01)
        low, high = low / factor, high * factor
    else:
        margin = _MARGIN * (high - low) or 0.01 * abs(high) or 1
        low, high = low - margin, high + margin
    return max(low, marginal.bounds[0]), min(high, marginal.bounds[1])
