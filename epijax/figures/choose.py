"""Which kind of picture suits a variable, and which labels get panels of their own.

A *panel* is the part of the results that one axis is to show, and a *label* names a scenario or one
member of a stratum, such as an age group. The *grid* and the *sample* are the dimensions of swept
parameter values. The dimension `level` belongs to fuzzy results, `branch` numbers the endemic
equilibria, and `parameter` belongs to sensitivities. `plot.py` calls this. docs/pictures.md lists
the kinds.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from epijax.errors import InputError
from epijax.figures import style
from epijax.figures.fits import series_of_variable
from epijax.figures.panel import FEW, Panel
from epijax.results.contents import spec_of

MOST_VARIABLES = 9  # Panels of variables in a figure for which the user names none.
MOST_PANELS = 16  # A figure's labels get panels of their own only up to this many in all.


def choose_kind(panel: Panel) -> str:
    """Return the kind of picture, such as "lines" or "map", that suits the panel's dimensions."""
    data, name = panel.data, panel.name
    dims, sample = data[name].dims, spec_of(data).get("sample", {})
    if len(panel.names) > 1:
        return "lines"
    along_time = "time" in data.dims and not {"time", "curve_time"}.isdisjoint(dims)
    if data.attrs.get("job") == "fit" and along_time and series_of_variable(data, name):
        return "fit"
    if "level" in dims:
        return "bands"
    if "branch" in dims and (panel.grid_dims or not panel.label_dims(name)):
        return "bifurcation"
    if "parameter" in dims:
        return "sensitivity"
    if "sample" in dims and not panel.x and "time" not in dims:
        if sample.get("method") == "saltelli":
            return "sensitivity"
        if not panel.grid_dims and panel.label_dims(name) in ([], [panel.y]):
            return "scatter"
    if "sample" in dims and panel.x and (panel.x == "sample" or panel.x not in data.dims):
        return "scatter"
    x, y = panel.choose_axes(name)
    if x is None:
        raise InputError(f"{name} is a single number here, so there is nothing to draw")
    y_size = data.sizes[y] if y else 1
    if panel.has_labels(y) and y_size > style.MOST_LINES:
        return "map"
    if "sample" in dims:
        return "lines" if y == "sample" else "bands"
    if panel.has_labels(x):
        return "bars" if y_size <= FEW or y == "branch" else "map"
    if not panel.has_labels(y) and x != "time" and min(data.sizes[x], y_size) > FEW:
        return "map"
    return "control" if f"{name}_uncontrolled" in data else "lines"


def split_by_labels(panels: Sequence[Panel], kinds: Sequence[str]) -> list[list[Panel]]:
    """Split each panel along the dimensions that its picture cannot show. Return a list for each.

    For example, a heat map over beta and gamma has no axis for age, so it becomes one panel for
    each age group. If there would be more than `MOST_PANELS` in all, the longest dimensions are not
    split.

    Args:
        panels: One panel for each variable, or group of variables.
        kinds: The kind of picture that each is to be drawn as.
    """
    spare_panels, groups = MOST_PANELS - len(panels), []
    for panel, kind in zip(panels, kinds, strict=True):
        hidden, sizes = _dims_not_shown(panel, kind), panel.data.sizes
        while math.prod(sizes[dim] for dim in hidden) - 1 > spare_panels:
            hidden.remove(max(hidden, key=sizes.__getitem__))
        places = list(itertools.product(*(range(sizes[dim]) for dim in hidden)))
        spare_panels -= len(places) - 1
        parts = [panel.data.isel(dict(zip(hidden, place, strict=True))) for place in places]
        groups.append(
            [replace(panel, data=part, notes=[*panel.notes], sliced_sizes={}) for part in parts]
        )
    return groups


def _dims_not_shown(panel: Panel, kind: str) -> list[str]:
    """Return the dimensions to split into panels, as this kind of picture cannot show them.

    They are dimensions of labels, and for some kinds also the grid's dimensions with few values.
    """
    labels = list(dict.fromkeys(dim for name in panel.names for dim in panel.label_dims(name)))
    shown: Sequence[str | None]
    if kind in ("sensitivity", "bifurcation"):
        shown = []
    elif kind == "fit":  # Each label of a stratum has data of its own, so only scenarios share.
        shown = [panel.y or next((dim for dim in labels if dim in panel.data["status"].dims), None)]
    elif kind in ("phase", "scatter"):
        shown = [panel.y or next(iter(labels), None)]
    else:
        shown = panel.choose_axes(panel.name)[: 1 if len(panel.names) > 1 else 2]
    if labels and kind in ("lines", "bars", "map", "control"):
        # The labels have taken the place of a short grid, so that is split over panels too.
        labels += [dim for dim in panel.grid_dims if panel.data.sizes[dim] <= FEW]
    return [dim for dim in labels if dim not in shown]
