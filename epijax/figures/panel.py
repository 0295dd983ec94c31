"""What one axis is to show, cut down to what a picture can hold before anything is read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr

from epijax.errors import InputError
from epijax.figures import style
from epijax.results.contents import is_firing_time, is_text, labelled, status_of, text
from epijax.results.slicing import iso
from epijax.status import Status

FEW = 5
"""So many values of a dimension are compared one by one; more make an axis."""


@dataclass
class Panel:
    """`names` are variables, less any suffix that the kind of picture adds.

    Attributes:
        x: With `y`, the dimensions that the user chose.
        notes: What the caption is to say of what is left out.
        key: The legend's title.
        among: The size of each dimension that `keep` took one value of.
    """

    data: xr.Dataset
    names: Sequence[str]
    x: str | None = None
    y: str | None = None
    log: bool = False
    notes: list[str] = field(default_factory=list)
    key: str | None = None
    among: dict[str, int] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def grid(self) -> list[str]:
        """The grid's dimensions that have more than one value."""
        return [
            str(dim)
            for dim, size in self.data["status"].sizes.items()
            if size > 1 and dim != "sample" and not self.has_labels(str(dim))
        ]

    def has_labels(self, dim: str | None) -> bool:
        return dim is not None and is_text(self.data[dim])

    def labelled(self, variable: str) -> list[str]:
        """The variable's scenarios and strata that have more than one label."""
        return [dim for dim in labelled(self.data[variable]) if self.data.sizes[dim] > 1]

    def compared(self, variable: str) -> str | None:
        """The dimension with a line for each value, where the axes are not for choosing."""
        if self.y == "time":
            raise InputError("this picture follows time, so it cannot have a line for each time")
        if self.y and self.y not in self.data[variable].dims:
            raise InputError(f"{variable} does not vary along {self.y}")
        return self.y or next(iter(self.labelled(variable) + self.grid), None)

    def axes(self, variable: str) -> tuple[str | None, str | None]:
        """The dimensions to lay the variable out along: the user's, then the most telling."""
        dims, sizes, labels = self.data[variable].dims, self.data.sizes, self.labelled(variable)
        spread = "sample" in dims or "level" in dims
        first = ["time"] if "time" in dims else []
        if labels and not first:
            long = [dim for dim in self.grid if sizes[dim] > FEW][: 1 if spread else 2]
            strata = [dim for dim in labels if dim not in self.data["status"].dims]
            first = long or sorted(strata, key=lambda dim: -sizes[dim])[:1]
        order = dict.fromkeys([*first, *labels, *self.grid, *["branch"] * ("branch" in dims)])
        spare = iter([dim for dim in order if dim not in (self.x, self.y)])
        x = self.x or next(spare, None)
        y = self.y or next(spare, None)
        for dim in (x, y):
            if dim is not None and dim not in dims:
                raise InputError(f"{variable} does not vary along {dim}")
        if spread and y and not (self.y or self.has_labels(y)):
            y = y if self.has_labels(x) and sizes[y] <= FEW else None
        return x, y

    def keep(self, variable: str, most: dict[str | None, int]) -> xr.Dataset:
        """The data with at most so many evenly spread values of these dimensions, and one of each
        other: the first label, the last time, or else the middle. `status` becomes the variable's.
        """
        data = self.data
        shown = [variable, *(name for name in self.names[1:] if name in data)]
        places: dict[str, int | np.ndarray | slice] = {}
        for dim in dict.fromkeys(str(dim) for name in shown for dim in data[name].dims):
            size, has_labels = data.sizes[dim], self.has_labels(dim)
            if dim not in most:
                places[dim] = 0 if has_labels else size - 1 if dim == "time" else size // 2
                self.among |= {dim: size} if size > 1 else {}
            elif dim == "sample":  # The start of a sample is a sample, and lies in few chunks.
                places["sample"] = slice(most["sample"])
            elif size > most[dim]:
                places[dim] = np.linspace(0, size - 1, most[dim]).round().astype(int)
                self.notes += [f"{most[dim]:,} of {size:,} labels of {dim}"] * has_labels
        data = data.isel(places)
        statuses = [status_of(data, name) for name in shown]
        self.data = data.assign(status=statuses[0].copy(data=np.max(statuses, axis=0)))
        return self.data

    def order(self, *dims: str | None) -> xr.Dataset:
        """The data with these dimensions rising; labels stay in their own order."""
        if numeric := [dim for dim in dims if dim and not self.has_labels(dim)]:
            self.data = self.data.sortby(numeric)
        return self.data

    def family(
        self, dim: str | None, alone: str | None = None
    ) -> Iterator[tuple[xr.Dataset, dict[str, Any]]]:
        """The data at each value of `dim`, with a colour and a label; without one, `alone`."""
        if dim is None:
            yield self.data, {"color": style.BLUE, "label": alone}
            return
        meaning = self.data[dim].attrs.get("long_name")
        self.key = style.plain(fill(meaning, 20)) if meaning else None
        for index, colour in enumerate(style.colours(self.data[dim])):
            part = self.data.isel({dim: index})
            value, status = text(self.data[dim][index].item()), part["status"].values
            # A legend leaves out what starts with an underscore.
            named = dim == "scenario" and self.has_labels(dim) and not value.startswith("_")
            label = value if named else f"{dim} = {value}"
            label += " (failed)" if (status > Status.OK).all() else ""
            label += " (not run)" if (status == Status.NOT_RUN).all() else ""
            yield part, {"color": colour, "label": style.plain(fill(label, 28))}

    def caption(self) -> str:
        """Where the slice was taken, and how many of the runs shown have no result."""
        fixed = [
            f"{name} = {iso(c.values) if c.dtype.kind == 'M' else text(c.item())}"
            + (f" (1 of {self.among[str(name)]:,})" if name in self.among else "")
            for name, c in self.data.coords.items()
            if not c.dims
        ]
        status = self.data["status"].values
        reasons = np.unique(status[status > Status.OK])
        names = {int(code): f" ({code.name.lower().replace('_', ' ')})" for code in Status}
        why = names.get(int(reasons[0]), "") if len(reasons) == 1 else ""
        counts = {f"failed{why}": status > Status.OK, "not run": status == Status.NOT_RUN}
        if is_firing_time(self.data, self.name):
            counts["never fired"] = self.data[self.name].isnull().values & (status == Status.OK)
        gaps = [
            f"{where.sum():,} of {status.size:,} runs {word}"
            for word, where in counts.items()
            if where.any()
        ]
        lines = [", ".join(parts) for parts in (fixed, self.notes, gaps) if parts]
        return style.plain("\n".join(fill(line, 64) for line in lines))
