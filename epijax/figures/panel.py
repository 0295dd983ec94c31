"""What one axis of a figure is to show, cut down to what a picture can hold before it is read.

The results are a lazy xarray dataset. Its *runs*, each with a `status`, lie along the dimensions of
the *grid* (numbers), the scenarios and the *sample*. A variable may also vary along time, along
*strata* such as age, along the `level` of fuzzy inputs, or along the `branch` of equilibria.
Scenarios and strata have *labels*, which are text. `plot.py` makes a `Panel` for each axis, and the
function that draws it narrows it down.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr

from epijax.errors import InputError
from epijax.figures import style
from epijax.results.contents import (
    format_label,
    holds_labels,
    is_firing_time,
    label_dimensions,
    status_of,
)
from epijax.results.slicing import iso_dates
from epijax.status import Status

FEW = 5
"""A dimension with at most this many values is *short*: it suits a line or a bar for each value."""

ALL = 2**62
"""As a limit for `Panel.cut_down`: every value of the dimension."""

_CAPTION_LETTERS = 64  # In one line of a caption.


@dataclass
class Panel:
    """The data and the choices for one axis. Methods that narrow or sort the data replace `data`.

    Attributes:
        data: The results, or the slice of them that is still in question.
        names: The variables to draw, less any suffix that the kind of picture adds.
        x: The dimension that the user chose for the horizontal axis, if any.
        y: The dimension that the user chose for a heat map's vertical axis, or else to get a line
            for each of its values.
        log: Whether to put the values on a log scale.
        notes: What the caption is to say about what is left out.
        legend_title: The meaning of the dimension that has a line for each value.
        sliced_sizes: The original length of each dimension that `cut_down` fixed at one value, for
            captions such as "age = 0-4 (1 of 85)".
    """

    data: xr.Dataset
    names: Sequence[str]
    x: str | None = None
    y: str | None = None
    log: bool = False
    notes: list[str] = field(default_factory=list)
    legend_title: str | None = None
    sliced_sizes: dict[str, int] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The first variable to draw, which is usually the only one."""
        return self.names[0]

    @property
    def grid_dims(self) -> list[str]:
        """The grid's dimensions that have more than one value."""
        return [
            str(dim)
            for dim, size in self.data["status"].sizes.items()
            if size > 1 and dim != "sample" and not self.has_labels(str(dim))
        ]

    def has_labels(self, dim: str | None) -> bool:
        """Return whether `dim` is a dimension of text, such as a stratum or the scenarios."""
        return dim is not None and holds_labels(self.data[dim])

    def label_dims(self, variable: str) -> list[str]:
        """Return the variable's scenarios and strata that have more than one label."""
        return [dim for dim in label_dimensions(self.data[variable]) if self.data.sizes[dim] > 1]

    def line_dimension(self, variable: str) -> str | None:
        """Return the dimension that gets a line for each value, in a picture with fixed axes.

        A phase portrait is such a picture. The dimension is the user's `y`, or else the first
        dimension with labels, or else the first dimension of the grid.
        """
        if self.y == "time":
            raise InputError("this picture follows time, so it cannot have a line for each time")
        if self.y and self.y not in self.data[variable].dims:
            raise InputError(f"{variable} does not vary along {self.y}")
        return self.y or next(iter(self.label_dims(variable) + self.grid_dims), None)

    def choose_axes(self, variable: str) -> tuple[str | None, str | None]:
        """Return the dimensions (x, y) to lay the variable out along; None where it has too few.

        The user's `x` and `y` are kept. An axis that is still free takes the next dimension in this
        order: time; the dimensions with labels; the grid; `branch`. For a variable with labels but
        no time, the order starts instead with the grid's dimensions of more than `FEW` values, or
        else with the longest stratum.
        """
        dims, sizes, labels = self.data[variable].dims, self.data.sizes, self.label_dims(variable)
        has_bands = "sample" in dims or "level" in dims
        first = ["time"] if "time" in dims else []
        if labels and not first:
            long_grids = [dim for dim in self.grid_dims if sizes[dim] > FEW]
            strata = [dim for dim in labels if dim not in self.data["status"].dims]
            longest_stratum = sorted(strata, key=lambda dim: -sizes[dim])[:1]
            first = long_grids[: 1 if has_bands else 2] or longest_stratum
        last = ["branch"] if "branch" in dims else []
        preferred = dict.fromkeys([*first, *labels, *self.grid_dims, *last])
        spare = iter([dim for dim in preferred if dim not in (self.x, self.y)])
        x = self.x or next(spare, None)
        y = self.y or next(spare, None)
        for dim in (x, y):
            if dim is not None and dim not in dims:
                raise InputError(f"{variable} does not vary along {dim}")
        if has_bands and y and not (self.y or self.has_labels(y)):
            # Bands at several values of a grid would overlap, unless they stand beside labels.
            y = y if self.has_labels(x) and sizes[y] <= FEW else None
        return x, y

    def cut_down(self, variable: str, most: dict[str | None, int]) -> xr.Dataset:
        """Cut `data` down to what will be drawn of a variable, and return it.

        For example, `cut_down("I", {"time": 1500, "beta": 7})` keeps up to 1,500 times and 7 values
        of beta, and fixes every other dimension of `I` at one value. `status` is narrowed to the
        variables shown: a run counts as ok if only its other outputs are undefined.

        Args:
            variable: The variable whose dimensions are cut, with those of any further `names`.
            most: The most values to keep of each dimension that is shown. The values kept are
                evenly spread, except that the sample keeps its first runs. A dimension that is not
                listed is fixed at its first label, its last time, or else its middle value. A key
                of None is ignored.
        """
        data = self.data
        shown = [variable, *(name for name in self.names[1:] if name in data)]
        indices: dict[str, int | np.ndarray | slice] = {}
        for dim in dict.fromkeys(str(dim) for name in shown for dim in data[name].dims):
            size, has_labels = data.sizes[dim], self.has_labels(dim)
            if dim not in most:
                indices[dim] = 0 if has_labels else size - 1 if dim == "time" else size // 2
                if size > 1:
                    self.sliced_sizes[dim] = size
            elif dim == "sample":  # The start of a sample is a sample, and lies in few chunks.
                indices["sample"] = slice(most["sample"])
            elif size > most[dim]:
                indices[dim] = np.linspace(0, size - 1, most[dim]).round().astype(int)
                if has_labels:
                    self.notes.append(f"{most[dim]:,} of {size:,} labels of {dim}")
        data = data.isel(indices)
        statuses = [status_of(data, name) for name in shown]
        self.data = data.assign(status=statuses[0].copy(data=np.max(statuses, axis=0)))
        return self.data

    def sort(self, *dims: str | None) -> xr.Dataset:
        """Sort `data` so that these dimensions rise, and return it. Labels keep their order."""
        numeric = [dim for dim in dims if dim and not self.has_labels(dim)]
        if numeric:
            self.data = self.data.sortby(numeric)
        return self.data

    def styled_slices(
        self, dim: str | None, alone: str | None = None
    ) -> Iterator[tuple[xr.Dataset, dict[str, Any]]]:
        """Yield the data at each value of `dim`, with the `color` and `label` to draw it in.

        If `dim` is None, the whole data is yielded once, with the legend label `alone`.
        """
        if dim is None:
            yield self.data, {"color": style.BLUE, "label": alone}
            return
        meaning = self.data[dim].attrs.get("long_name")
        self.legend_title = style.escape_dollars(fill(meaning, 20)) if meaning else None
        for index, colour in enumerate(style.colours_for(self.data[dim])):
            part = self.data.isel({dim: index})
            value, status = format_label(self.data[dim][index].item()), part["status"].values
            # A legend leaves out what starts with an underscore.
            named = dim == "scenario" and self.has_labels(dim) and not value.startswith("_")
            label = value if named else f"{dim} = {value}"
            label += " (failed)" if (status > Status.OK).all() else ""
            label += " (not run)" if (status == Status.NOT_RUN).all() else ""
            yield part, {"color": colour, "label": style.escape_dollars(fill(label, 28))}

    def caption(self) -> str:
        """Return the text above the axis: the slice shown, the notes, and runs without results."""
        sections = (self._describe_slice(), self.notes, self._describe_gaps())
        lines = [", ".join(phrases) for phrases in sections if phrases]
        return style.escape_dollars("\n".join(fill(line, _CAPTION_LETTERS) for line in lines))

    def _describe_slice(self) -> list[str]:
        """Return a phrase such as "age = 0-4 (1 of 85)" for each coordinate held at one value."""
        phrases = []
        for name, coordinate in self.data.coords.items():
            if coordinate.dims:
                continue
            is_date = coordinate.dtype.kind == "M"
            label = iso_dates(coordinate.values) if is_date else format_label(coordinate.item())
            phrase = f"{name} = {label}"
            if name in self.sliced_sizes:
                phrase += f" (1 of {self.sliced_sizes[str(name)]:,})"
            phrases.append(phrase)
        return phrases

    def _describe_gaps(self) -> list[str]:
        """Return phrases that count the runs that failed, were not run, or never had the event."""
        status = self.data["status"].values
        reasons = np.unique(status[status > Status.OK])
        names = {int(code): f" ({code.name.lower().replace('_', ' ')})" for code in Status}
        why = names.get(int(reasons[0]), "") if len(reasons) == 1 else ""
        gaps = {f"failed{why}": status > Status.OK, "not run": status == Status.NOT_RUN}
        if is_firing_time(self.data, self.name):
            gaps["never fired"] = self.data[self.name].isnull().values & (status == Status.OK)
        return [
            f"{where.sum():,} of {status.size:,} runs {word}"
            for word, where in gaps.items()
            if where.any()
        ]
