"""`epijax.plot`."""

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
    spreads,
    style,
)
from epijax.figures.axis import can_show_dates
from epijax.figures.panel import Panel
from epijax.figures.variables import (
    default_groups,
    is_compartment,
    needs_own_panel,
    resolve,
    sharing,
)
from epijax.results.contents import dates_along, labelled
from epijax.results.slicing import Place, dimension, take

KINDS: dict[str, Callable[[Panel, Axes], None]] = {
    "lines": grids.lines,
    "bars": bars.bars,
    "map": grids.heat_map,
    "phase": grids.phase,
    "bands": spreads.bands,
    "scatter": spreads.scatter,
    "sensitivity": spreads.indices,
    "bifurcation": branches.bifurcation,
    "control": control.control,
    "fit": fits.fit,
}
PANEL_INCHES = (5.2, 3.3)


def plot(
    store: str | os.PathLike[str] | xr.Dataset,
    variables: str | Sequence[str] = (),
    *,
    kind: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, Place] | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Draw what a store holds, reading only what the picture shows.

    Args:
        store: A store's path, or a dataset from `run`.
        variables: Which to show, each in its own panel. By default, up to nine that suit the store.
        kind: lines, bars, map, phase, bands, scatter, sensitivity, bifurcation, control, fit or
            pairs. By default, what suits each variable.
        x: The dimension along the horizontal axis; or a sampled input; or `r0` in a bifurcation.
        y: The dimension up a map, or the one that gets a line for each of its values.
        at: The slice at these labels, or nearest these values or dates. The title says where other
            dimensions that are not shown were taken.
        log: Put the values on a log scale.
        ax: Draw on this axis, which holds one panel, instead of a new figure.

    Returns:
        The figure. A new one is not known to `pyplot`; save it with `savefig`.
    """
    whole = open_store(store)
    data = take(whole, at or {})
    require_known("kind of picture", [kind] if kind else [], [*KINDS, "pairs"], owner="plot")
    names = resolve(data, [variables] if isinstance(variables, str) else variables)
    if kind == "pairs" or (not kind and names and all(_are_draws(data, n) for n in names)):
        if x or y:
            raise InputError("pairs have the values on both axes, so leave out -x and -y")
        names = pairs.drawn(data, names)
        return pairs.pairs(Panel(_about(whole, data, names), names), ax, log=log)
    dates = [along for dim in data.dims if (along := dates_along(data, dim)) is not None]
    if "time" in (x, y) or not all(map(can_show_dates, dates)):  # Then times are shown as numbers.
        data = data.drop_vars([str(own.name) for own in dates])
    x, y = x and _horizontal(data, x), y and dimension(data, y)
    if x and x == y:
        raise InputError(f"-x and -y are both {x}")
    groups = _groups(data, names, kind, one_axis=ax is not None)
    if ax is None and kind != "phase":  # What has strata and what has none are not alike.
        groups = [
            [name for name in group if whole[name].dims == dims]
            for group in groups
            for dims in dict.fromkeys(whole[name].dims for name in group)
        ]
    if not names and (chosen := {x, y} & set(data.dims)):
        groups = [g for g in groups if chosen <= set(data[g[0]].dims)] or groups
    groups = groups if names else groups[: 1 if ax is not None else choose.MOST_VARIABLES]
    if not groups:
        raise InputError("the store holds single numbers only, so there is nothing to draw")
    if ax is not None and len(groups) > 1:
        raise InputError(f"one axis cannot hold {', '.join(names)}; draw each on its own")
    panels = [Panel(_about(whole, data, g), g, x, y, log, _totals(whole, g)) for g in groups]
    kinds = [kind or choose.kind_of(panel) for panel in panels]
    rows = [panels] if ax is not None else choose.split(panels, kinds)
    axes = iter([ax] if ax is not None else new_axes(sum(map(len, rows)), len(rows[0])))
    for row, suited in zip(rows, kinds, strict=True):
        own = [next(axes) for _ in row]
        for panel, axis in zip(row, own, strict=True):
            _draw(panel, suited, axis)
        if len(row) > 1 and suited not in ("fit", "sensitivity"):
            style.one_scale(own, maps=suited == "map")
    figure: Any = axis.get_figure(root=True)
    return figure


def new_axes(count: int, alike: int = 1) -> list[Axes]:
    """A new figure's axes. The first `alike` show one variable, and get a row if they fill it."""
    columns = 4 if count > 12 else 2 if count == 4 or (alike == 2 and count <= 8) else min(count, 3)
    rows = math.ceil(count / columns)
    size = (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
    figure = Figure(figsize=(6.5, 4.2) if count == 1 else size, layout="constrained", dpi=150)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _are_draws(data: xr.Dataset, name: str) -> bool:
    return name.endswith("_draws") and "draw" in data[name].dims


def _horizontal(data: xr.Dataset, x: str) -> str:
    name = variable_name(x)
    sampled = name in data.coords and data[name].dims == ("sample",)
    return name if sampled or (x == "r0" and x in data) else dimension(data, x)


def _groups(
    data: xr.Dataset, names: list[str], kind: str | None, *, one_axis: bool
) -> list[list[str]]:
    """The variables of each panel."""
    if not names:
        return default_groups(data)
    if kind == "phase" or (kind == "lines" and one_axis):
        return [names]
    if one_axis:
        alike = len({(data[name].dims, is_compartment(data, name)) for name in names}) == 1
        if alike and not any(needs_own_panel(data, n) or labelled(data[n]) for n in names):
            return [names]
    elif data["status"].size == 1 and kind in (None, "lines"):
        return sharing(data, names)
    return [[name] for name in names]


def _about(whole: xr.Dataset, data: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """The slice, without the places that do not bear on these: a total is not that of one age."""
    dims = {dim for name in (*names, "status") for dim in whole[name].dims}
    fixed = [name for name, coordinate in data.coords.items() if not coordinate.dims]
    return data.drop_vars([name for name in fixed if not set(whole[name].dims) <= dims])


def _totals(whole: xr.Dataset, names: Sequence[str]) -> list[str]:
    """Caption notes on the variables that lack a stratum that another on their axis has."""
    strata = dict.fromkeys(dim for name in names for dim in labelled(whole[name]))
    return [f"{n} is not by {dim}" for n in names for dim in strata if dim not in whole[n].dims]


def _draw(panel: Panel, kind: str, ax: Axes) -> None:
    if kind == "bands" and "level" in panel.data[panel.name].dims:
        panel.names = [panel.name.removesuffix("_lower").removesuffix("_upper")]
    KINDS[kind](panel, ax)
    if kind in ("lines", "bars", "bands", "control"):
        low, high = ax.dataLim.intervaly
        if "rt" in panel.names or (panel.name == "r0" and low < 1 < high):
            ax.axhline(1, label="R0 = 1" if panel.name == "r0" else "Rt = 1", **style.THRESHOLD)
    if kind not in ("lines", "control") and limits.on(panel.data, panel.name):
        panel.notes.append("its limit is drawn only with lines")
    if panel.log and kind not in ("map", "sensitivity"):
        ax.set_yscale("log", nonpositive="clip" if kind == "bars" else "mask")
    style.finish(ax, panel.caption(), panel.key)
