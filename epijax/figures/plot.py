"""`epijax.plot`: from a store of results to a matplotlib figure.

A *store* is the dataset of a job's results. `plot` takes the slice that the user asks for, and
groups the variables by the matplotlib axis that they will share. Each group becomes a `Panel`: the
data and choices for one axis. `plot` then picks a *kind* of picture for each panel, and calls that
kind's function in `KINDS`. A *label* names a scenario or one member of a stratum, such as age.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.engine.design.design import variable_name
from epijax.engine.store.reader import open_store
from epijax.errors import InputError, require_known
from epijax.figures import (
    bars,
    branches,
    choose,
    control,
    fits,
    grids,
    limits,
    pairs,
    sensitivity,
    spreads,
    style,
)
from epijax.figures.axis import can_show_dates
from epijax.figures.panel import Panel
from epijax.figures.variables import (
    default_groups,
    groups_of_one_run,
    is_compartment,
    needs_own_panel,
    stored_names,
)
from epijax.results.contents import dates_along, label_dimensions
from epijax.results.slicing import SliceValue, resolve_dimension, slice_at

# The function that draws each kind of picture on one axis. "pairs" takes a whole figure.
KINDS: dict[str, Callable[[Panel, Axes], None]] = {
    "lines": grids.draw_lines,
    "bars": bars.draw_bars,
    "map": grids.draw_map,
    "phase": grids.draw_phase_portrait,
    "bands": spreads.draw_bands,
    "scatter": spreads.draw_scatter,
    "sensitivity": sensitivity.draw_sensitivity,
    "bifurcation": branches.draw_bifurcation,
    "control": control.draw_control,
    "fit": fits.draw_fit,
}
PANEL_INCHES = (5.2, 3.3)  # The width and height of each panel, in a figure that has several.


def plot(
    store: str | os.PathLike[str] | xr.Dataset,
    variables: str | Sequence[str] = (),
    *,
    kind: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, SliceValue] | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Draw what a store holds, reading only what the picture shows.

    Args:
        store: A store's path, or a dataset from `run`.
        variables: Which to show, each in its own panel. By default, up to nine that suit the store.
        kind: lines, bars, map, phase, bands, scatter, sensitivity, bifurcation, control, fit or
            pairs. By default, it is chosen from each variable's dimensions.
        x: The dimension along the horizontal axis; or a sampled input; or `r0` in a bifurcation.
        y: The vertical dimension of a heat map, or the dimension whose values each get a line.
        at: Dimensions to fix, as in `{"beta": 0.3, "age": "0-4"}`. A number or a date selects the
            nearest stored one. Any other dimension that the picture cannot show is fixed too, at a
            value that the title gives.
        log: Put the values on a log scale.
        ax: Draw on this axis, which holds one panel, instead of a new figure.

    Returns:
        The figure. A new one is not known to `pyplot`; save it with `savefig`.
    """
    whole = open_store(store)
    data = slice_at(whole, at or {})
    require_known("kind of picture", [kind] if kind else [], [*KINDS, "pairs"], owner="plot")
    names = stored_names(data, [variables] if isinstance(variables, str) else variables)
    if kind == "pairs" or (not kind and names and all(_are_draws(data, n) for n in names)):
        if x or y:
            raise InputError("pairs have the values on both axes, so leave out -x and -y")
        names = pairs.variables_with_draws(data, names)
        panel = Panel(_without_unrelated_coordinates(whole, data, names), names)
        return pairs.draw_pairs(panel, ax, log=log)
    data = _without_unusable_dates(data, wants_numbers="time" in (x, y))
    x, y = x and _resolve_x(data, x), y and resolve_dimension(data, y)
    if x and x == y:
        raise InputError(f"-x and -y are both {x}")
    groups = _group_variables(data, names, kind, one_axis=ax is not None)
    if ax is None and kind != "phase":
        groups = [part for group in groups for part in _split_by_dimensions(whole, group)]
    if not names:
        # Of the default variables, prefer those that vary along the dimensions that were chosen.
        chosen = {x, y} & set(data.dims)
        groups = [group for group in groups if chosen <= set(data[group[0]].dims)] or groups
        groups = groups[: 1 if ax is not None else choose.MOST_VARIABLES]
    if not groups:
        raise InputError("the store holds single numbers only, so there is nothing to draw")
    if ax is not None and len(groups) > 1:
        raise InputError(f"one axis cannot hold {', '.join(names)}; draw each on its own")
    panels = []
    for group in groups:
        related = _without_unrelated_coordinates(whole, data, group)
        panels.append(Panel(related, group, x, y, log, _notes_on_totals(whole, group)))
    return _draw_figure(panels, [kind or choose.choose_kind(panel) for panel in panels], ax)


def _draw_figure(panels: list[Panel], kinds: list[str], ax: Axes | None) -> Figure:
    """Draw each panel as its kind of picture, on a new figure or on the one axis `ax`.

    On a new figure a panel may be split into one for each label, and these then share a scale.
    """
    splits = [panels] if ax is not None else choose.split_by_labels(panels, kinds)
    axes = [ax] if ax is not None else _new_axes(sum(map(len, splits)), len(splits[0]))
    unused_axes = iter(axes)
    for parts, kind in zip(splits, kinds, strict=True):
        their_axes = [next(unused_axes) for _ in parts]
        for panel, axis in zip(parts, their_axes, strict=True):
            _draw_panel(panel, kind, axis)
        if len(parts) > 1 and kind not in ("fit", "sensitivity"):
            style.share_scale(their_axes, maps=kind == "map")
    figure: Any = axes[0].get_figure(root=True)
    return figure


def _new_axes(count: int, alike: int = 1) -> list[Axes]:
    """Return the `count` axes of a new figure, row by row.

    The first `alike` axes show the same variable, for different labels. If there are two such axes,
    a figure of up to eight gets two columns, so that the pair fills a row.
    """
    if count > 12:
        columns = 4
    elif count == 4 or (alike == 2 and count <= 8):
        columns = 2
    else:
        columns = min(count, 3)
    rows = math.ceil(count / columns)
    size = (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
    figure = Figure(figsize=(6.5, 4.2) if count == 1 else size, layout="constrained", dpi=150)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _are_draws(data: xr.Dataset, name: str) -> bool:
    """Return whether the variable holds a posterior's draws."""
    return name.endswith("_draws") and "draw" in data[name].dims


def _without_unusable_dates(data: xr.Dataset, *, wants_numbers: bool) -> xr.Dataset:
    """Drop the dates, so that time is shown as numbers, where dates are not wanted or not possible.

    They are dropped if `wants_numbers`, or if they come near the ends of matplotlib's calendar.
    """
    along_each_dim = (dates_along(data, dim) for dim in data.dims)
    dates = [coordinate for coordinate in along_each_dim if coordinate is not None]
    if wants_numbers or not all(map(can_show_dates, dates)):
        return data.drop_vars([str(coordinate.name) for coordinate in dates])
    return data


def _split_by_dimensions(whole: xr.Dataset, group: list[str]) -> list[list[str]]:
    """Split a group of variables into groups that have the same dimensions in the unsliced store.

    After slicing at one age, `I` for that age and a total over all ages have the same shape. This
    keeps the two off one axis.
    """
    parts: dict[object, list[str]] = {}
    for name in group:
        parts.setdefault(whole[name].dims, []).append(name)
    return list(parts.values())


def _resolve_x(data: xr.Dataset, x: str) -> str:
    """Return the stored name of the user's `x`: a sampled input, `r0`, or else a dimension."""
    name = variable_name(x)
    is_sampled = name in data.coords and data[name].dims == ("sample",)
    return name if is_sampled or (x == "r0" and x in data) else resolve_dimension(data, x)


def _group_variables(
    data: xr.Dataset, names: list[str], kind: str | None, *, one_axis: bool
) -> list[list[str]]:
    """Return the variables of each panel: those named, grouped if they may share, or the defaults.

    With `one_axis`, the user gave a single axis, so variables are grouped wherever they are alike.
    """
    if not names:
        return default_groups(data)
    if kind == "phase" or (kind == "lines" and one_axis):
        return [names]
    if one_axis:
        alike = len({(data[name].dims, is_compartment(data, name)) for name in names}) == 1
        if alike and not any(needs_own_panel(data, n) or label_dimensions(data[n]) for n in names):
            return [names]
    elif data["status"].size == 1 and kind in (None, "lines"):
        return groups_of_one_run(data, names)
    return [[name] for name in names]


def _without_unrelated_coordinates(
    whole: xr.Dataset, data: xr.Dataset, names: Sequence[str]
) -> xr.Dataset:
    """Return `data`, a slice of `whole`, without the scalar coordinates unrelated to `names`.

    The caption lists the scalar coordinates. It must not say "age = 0-4" above a total over all
    ages.
    """
    dims = {dim for name in (*names, "status") for dim in whole[name].dims}
    fixed = [name for name, coordinate in data.coords.items() if not coordinate.dims]
    return data.drop_vars([name for name in fixed if not set(whole[name].dims) <= dims])


def _notes_on_totals(whole: xr.Dataset, names: Sequence[str]) -> list[str]:
    """Return notes such as "N is not by age", if N shares an axis with a variable by age."""
    strata = dict.fromkeys(dim for name in names for dim in label_dimensions(whole[name]))
    return [f"{n} is not by {dim}" for n in names for dim in strata if dim not in whole[n].dims]


def _draw_panel(panel: Panel, kind: str, ax: Axes) -> None:
    """Draw one panel as this kind of picture, with any line at R = 1, its scale and its caption."""
    if kind == "bands" and "level" in panel.data[panel.name].dims:
        panel.names = [panel.name.removesuffix("_lower").removesuffix("_upper")]
    KINDS[kind](panel, ax)
    if kind in ("lines", "bars", "bands", "control"):
        low, high = ax.dataLim.intervaly
        if "rt" in panel.names or (panel.name == "r0" and low < 1 < high):
            ax.axhline(1, label="R0 = 1" if panel.name == "r0" else "Rt = 1", **style.THRESHOLD)
    if kind not in ("lines", "control") and limits.bounds_on(panel.data, panel.name):
        panel.notes.append("its limit is drawn only with lines")
    if panel.log and kind not in ("map", "sensitivity"):
        ax.set_yscale("log", nonpositive="clip" if kind == "bars" else "mask")
    style.finish_axis(ax, panel.caption(), panel.legend_title)
