"""Which kind of picture suits a variable, and which labels get panels of their own."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from epijax.errors import InputError
from epijax.figures import style
from epijax.figures.fits import series_of
from epijax.figures.panel import FEW, Panel
from epijax.results.contents import spec_of

MOST_VARIABLES = 9
MOST_PANELS = 16


def kind_of(panel: Panel) -> str:
    data, name = panel.data, panel.name
    dims, sample = data[name].dims, spec_of(data).get("sample", {})
    if len(panel.names) > 1:
        return "lines"
    timed = "time" in data.dims and not {"time", "curve_time"}.isdisjoint(dims)
    if data.attrs.get("job") == "fit" and timed and series_of(data, name):
        return "fit"
    if "level" in dims:
        return "bands"
    if "branch" in dims and (panel.grid or not panel.labelled(name)):
        return "bifurcation"
    if "parameter" in dims:
        return "sensitivity"
    if "sample" in dims and not panel.x and "time" not in dims:
        if sample.get("method") == "saltelli":
            return "sensitivity"
        if not panel.grid and panel.labelled(name) in ([], [panel.y]):
            return "scatter"
    if "sample" in dims and panel.x and (panel.x == "sample" or panel.x not in data.dims):
        return "scatter"
    x, y = panel.axes(name)
    if x is None:
        raise InputError(f"{name} is a single number here, so there is nothing to draw")
    lines = data.sizes[y] if y else 1
    if panel.has_labels(y) and lines > style.MOST_LINES:
        return "map"
    if "sample" in dims:
        return "lines" if y == "sample" else "bands"
    if panel.has_labels(x):
        return "bars" if lines <= FEW or y == "branch" else "map"
    if not panel.has_labels(y) and x != "time" and min(data.sizes[x], lines) > FEW:
        return "map"
    return "control" if f"{name}_uncontrolled" in data else "lines"


def split(panels: Sequence[Panel], kinds: Sequence[str]) -> list[list[Panel]]:
    """A panel for each label of the dimensions that a picture cannot show, while there is room."""
    room, result = MOST_PANELS - len(panels), []
    for panel, kind in zip(panels, kinds, strict=True):
        hidden, sizes = _hidden(panel, kind), panel.data.sizes
        while math.prod(sizes[dim] for dim in hidden) - 1 > room:
            hidden.remove(max(hidden, key=sizes.__getitem__))
        places = list(itertools.product(*(range(sizes[dim]) for dim in hidden)))
        room -= len(places) - 1
        parts = [panel.data.isel(dict(zip(hidden, place, strict=True))) for place in places]
        result.append([replace(panel, data=part, notes=[*panel.notes], among={}) for part in parts])
    return result


def _hidden(panel: Panel, kind: str) -> list[str]:
    labels = list(dict.fromkeys(dim for name in panel.names for dim in panel.labelled(name)))
    shown: Sequence[str | None]
    if kind in ("sensitivity", "bifurcation"):
        shown = []
    elif kind == "fit":  # Each label of a stratum has data of its own.
        shown = [panel.y or next((dim for dim in labels if dim in panel.data["status"].dims), None)]
    elif kind in ("phase", "scatter"):
        shown = [panel.y or next(iter(labels), None)]
    else:
        shown = panel.axes(panel.name)[: 1 if len(panel.names) > 1 else 2]
    if labels and kind in ("lines", "bars", "map", "control"):  # Labels have taken a grid's place.
        labels += [dim for dim in panel.grid if panel.data.sizes[dim] <= FEW]
    return [dim for dim in labels if dim not in shown]
