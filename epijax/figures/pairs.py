"""A posterior's draws: each value with its prior, and each pair against each other."""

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
from epijax.probability.distributions import Distribution
from epijax.results.contents import labelled, spec_of

_MOST_VALUES = 8
_MOST_DOTS = 4000
_INCHES = 1.9


class Marginal(NamedTuple):
    """The draws of one number. Only what is under [free] has a prior and bounds."""

    title: str
    draws: np.ndarray
    prior: Distribution | None
    bounds: tuple[float, float]


def drawn(data: xr.Dataset, names: Sequence[str]) -> list[str]:
    """The variables that hold the draws of these, or by default of the free values."""
    stored = [str(n) for n, v in data.data_vars.items() if "draw" in v.dims and "chain" in v.dims]
    if not (stored := [name for name in stored if name.endswith("_draws")]):
        raise InputError("pairs need the draws of a posterior; set draws under [fit]")
    free = [*map(variable_name, spec_of(data).get("free", ())), "dispersion"]
    wanted = [name if name in stored else f"{name}_draws" for name in names or free]
    if names and (absent := [n for n, own in zip(names, wanted, strict=True) if own not in stored]):
        raise InputError(f"the store has no draws of {absent[0]}; it has {', '.join(stored)}")
    return [name for name in wanted if name in stored]


def pairs(panel: Panel, ax: Axes | None, *, log: bool = False) -> Figure:
    own = {dim for name in panel.names for dim in panel.data[name].dims}
    data = panel.keep(
        panel.name, dict.fromkeys(map(str, own - {*panel.data["status"].dims}), 10**9)
    )
    columns = [column for name in panel.names for column in _columns(data, name)]
    if not any(np.isfinite(column.draws).any() for column in columns):
        raise InputError(f"this fit has no draws: {panel.caption() or 'they are NaN'}")
    if len(columns) > _MOST_VALUES:
        panel.notes.append(f"{_MOST_VALUES} of {len(columns)} values; choose with --var or --at")
    count = len(columns := columns[:_MOST_VALUES])
    if ax is not None and count > 1:
        raise InputError("one axis cannot hold pairs; leave out ax, or name one value")
    side = max(_INCHES * count + 0.6, 4.2)
    figure: Any = (
        ax.get_figure(root=True) if ax else Figure((side, side), layout="constrained", dpi=150)
    )
    for row, column in zip(*np.tril_indices(count), strict=True):
        cell = ax or figure.add_subplot(count, count, row * count + column + 1)
        _cell(cell, columns[column], columns[row], log=log)
        cell.set_xlabel(columns[column].title * int(row == count - 1))
        cell.set_ylabel(columns[row].title if row and not column else "" if row else "density")
        cell.tick_params(labelbottom=row == count - 1, labelleft=column == 0, labelsize="small")
    if count == 1:
        style.finish(cell, panel.caption())
        return figure
    entries = {h.get_label(): h for own in figure.axes for h in own.get_legend_handles_labels()[0]}
    options = {"title": panel.caption(), "title_fontsize": "small", "frameon": False}
    figure.legend(handles=[*entries.values()], loc="upper right", **options)
    figure.align_labels()
    return figure


def _columns(data: xr.Dataset, name: str) -> list[Marginal]:
    spec, stem = spec_of(data), name.removesuffix("_draws")
    key = next((key for key in spec.get("free", ()) if variable_name(key) == stem), None)
    prior, bounds = None, (-np.inf, np.inf)
    if key is not None:
        entry = spec["free"][key]
        low, high = entry["bounds"] if isinstance(entry, dict) else entry
        given = spec.get("prior", {}).get(key)
        prior = Distribution.parse(given) if given else Distribution("uniform", (low, high))
        bounds = max(low, prior.support[0]), min(high, prior.support[1])
    words = style.meaning(data[name]).removeprefix("draws of ").removeprefix("derived quantity ")
    draws, columns = data[name].transpose(..., "chain", "draw"), []
    for index in np.ndindex(draws.shape[:-2]):
        one = draws[index]
        places = [
            str(one[dim].item()) if dim in labelled(draws) else f"{dim} {one[dim].item()}"
            for dim in draws.dims[:-2]
        ]
        title = style.plain(fill(", ".join([words, *places]), 22))
        columns.append(Marginal(title, one.values.ravel(), prior, bounds))
    return columns


def _cell(ax: Axes, across: Marginal, up: Marginal, *, log: bool) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    if across is up:
        _marginal(ax, across, log=log)
    else:
        dots = np.linspace(0, len(up.draws) - 1, min(len(up.draws), _MOST_DOTS)).astype(int)
        x, y = across.draws[dots], up.draws[dots]
        ax.plot(x, y, "o", color=style.BLUE, ms=2, mew=0, alpha=0.35, rasterized=True)
    for side, column in {"x": across, **({} if across is up else {"y": up})}.items():
        span = _span(column, log=log)
        ax.set(**{f"{side}scale": "log" if _is_log(column, log) else "linear", f"{side}lim": span})
        if not _is_log(column, log):
            getattr(ax, f"{side}axis").set_major_locator(MaxNLocator(3))


def _marginal(ax: Axes, column: Marginal, *, log: bool) -> None:
    """Both are densities of the value itself, so their heights can be compared."""
    spaced = np.geomspace if _is_log(column, log) else np.linspace
    draws, span = column.draws[np.isfinite(column.draws)], _span(column, log=log)
    if len(draws):
        heights, edges = np.histogram(draws, spaced(*span, 41), density=True)
        ax.stairs(heights, edges, fill=True, color=style.BLUE, alpha=0.6, label="posterior")
    if column.prior:
        law, (low, high) = column.prior.scipy, column.bounds
        mass = max(law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high))
        at = spaced(*span, 202)[1:-1]
        top = ax.get_ylim()[1]
        ax.plot(at, law.pdf(at) / mass, color=style.VERMILION, label="prior")
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.5 * top))  # A prior may be infinite at a bound.
    ax.set_yticks([])


def _is_log(column: Marginal, log: bool) -> bool:
    return log and not (column.draws <= 0).any()


def _span(column: Marginal, *, log: bool) -> tuple[float, float]:
    """A little more than the draws cover, within the bounds."""
    draws = column.draws[np.isfinite(column.draws)]
    low, high = (draws.min(), draws.max()) if len(draws) else (1.0, 2.0)
    if _is_log(column, log):
        low, high = low / (factor := max((high / low) ** 0.08, 1.01)), high * factor
    else:
        margin = 0.08 * (high - low) or 0.01 * abs(high) or 1
        low, high = low - margin, high + margin
    return max(low, column.bounds[0]), min(high, column.bounds[1])
