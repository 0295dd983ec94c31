"""`epijax.plot`."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.engine.design import variable_name
from epijax.engine.reader import open_store
from epijax.errors import InputError, require_known
from epijax.figures import branches, choose, grids, jobs, spreads, style
from epijax.figures.panel import Panel
from epijax.study.slicing import dimension, take

KINDS: dict[str, Callable[[Panel, Axes], None]] = {
    "lines": grids.lines,
    "map": grids.heat_map,
    "phase": grids.phase,
    "bands": spreads.bands,
    "scatter": spreads.scatter,
    "sensitivity": spreads.bars,
    "bifurcation": branches.bifurcation,
    "control": jobs.control,
    "fit": jobs.fit,
}
PANEL_INCHES = (5.2, 3.3)


def plot(
    store: str | os.PathLike[str] | xr.Dataset,
    variables: str | Sequence[str] = (),
    *,
    kind: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, float | str] | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Draw what a store holds, reading only what the picture shows.

    Args:
        store: A store's path, or a dataset from `run`.
        variables: Which to show, each in its own panel. By default, up to nine that suit the store.
        kind: lines, map, phase, bands, scatter, sensitivity, bifurcation, control or fit. By
            default, what suits each variable.
        x: The dimension along the horizontal axis; or a sampled input; or `r0` in a bifurcation.
        y: The dimension up a map, or the one that gets a line for each of its values.
        at: The slice nearest these values. Other dimensions not shown are taken at their middle.
        log: Put the values on a log scale.
        ax: Draw on this axis, which holds one panel, instead of a new figure.

    Returns:
        The figure. A new one is not known to `pyplot`; save it with `savefig`.
    """
    data = take(open_store(store), at or {})
    require_known("kind of picture", [kind] if kind else [], KINDS, owner="plot")
    names = choose.resolve(data, [variables] if isinstance(variables, str) else variables)
    if x is not None and (variable_name(x) not in data.coords and (x != "r0" or x not in data)):
        x = dimension(data, x)
    x, y = x and variable_name(x), y and dimension(data, y)
    alike = len({data[name].dims for name in names}) == 1
    together = (
        kind == "phase"
        or (kind == "lines" and ax is not None)
        or (
            alike
            and (ax is not None or data["status"].size == 1)
            and not any(_needs_own_panel(data, name) for name in names)
        )
    )
    groups = [names] if names and together else [[name] for name in names]
    groups = groups or choose.default_groups(data)[: 1 if ax is not None else choose.MOST_PANELS]
    if not groups:
        raise InputError("the store holds single numbers only, so there is nothing to draw")
    if ax is not None and len(groups) > 1:
        raise InputError(f"one axis cannot hold {', '.join(names)}; draw each on its own")
    axes = [ax] if ax is not None else new_axes(len(groups))
    for group, axis in zip(groups, axes, strict=True):
        panel = Panel(data, group, x, y, log)
        chosen = kind or ("lines" if len(group) > 1 else choose.kind_of(panel))
        if chosen == "bands" and "level" in data[panel.name].dims:
            panel.names = [panel.name.removesuffix("_lower").removesuffix("_upper")]
        KINDS[chosen](panel, axis)
        if log and chosen not in ("map", "sensitivity"):
            axis.set_yscale("log", nonpositive="mask")
        style.finish(axis, panel.caption())
    figure: Any = axes[0].get_figure(root=True)
    return figure


def new_axes(count: int) -> list[Axes]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    size = (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
    figure = Figure(figsize=(6.5, 4.2) if count == 1 else size, layout="constrained", dpi=150)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _needs_own_panel(data: xr.Dataset, name: str) -> bool:
    plain = set(data[name].dims).isdisjoint(("level", "branch", "parameter", "sample"))
    return not plain or name.endswith(("_fitted", "_observed")) or f"{name}_uncontrolled" in data
