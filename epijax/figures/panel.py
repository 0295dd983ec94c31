"""What one axis is to show, cut down to what a picture can hold before anything is read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from epijax.errors import InputError
from epijax.status import Status


@dataclass
class Panel:
    """`names` are variables, less any suffix that the kind of picture adds.

    Attributes:
        x: With `y`, the dimensions that the user chose.
    """

    data: xr.Dataset
    names: Sequence[str]
    x: str | None = None
    y: str | None = None
    log: bool = False

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def grid(self) -> list[str]:
        """The grid's dimensions that have more than one value."""
        return [
            str(dim)
            for dim, size in self.data["status"].sizes.items()
            if size > 1 and dim != "sample"
        ]

    def axes(self, variable: str) -> tuple[str | None, str | None]:
        """The dimensions to lay the variable out along: the user's, then time, then the grid's."""
        timed = ["time"] if "time" in self.data[variable].dims else []
        spare = iter([dim for dim in timed + self.grid if dim not in (self.x, self.y)])
        x = self.x or next(spare, None)
        y = self.y or next(spare, None)
        for dim in (x, y):
            if dim is not None and dim not in self.data[variable].dims:
                raise InputError(f"{variable} does not vary along {dim}")
        return x, y

    def keep(self, variable: str, most: dict[str | None, int]) -> xr.Dataset:
        """The data with at most so many evenly spread values of these dimensions, and the middle
        one of the variable's others.
        """
        data = self.data
        places: dict[str, int | np.ndarray | slice] = {}
        for dim, size in data[variable].sizes.items():
            if dim not in most:
                places[str(dim)] = size - 1 if dim == "time" else size // 2
            elif dim == "sample":  # The start of a sample is a sample, and lies in few chunks.
                places["sample"] = slice(most["sample"])
            elif size > most[str(dim)]:
                places[str(dim)] = np.linspace(0, size - 1, most[str(dim)]).round().astype(int)
        self.data = data.isel(places)
        return self.data

    def caption(self) -> str:
        """Where the slice was taken, and how many of the runs shown have no result."""
        fixed = [
            f"{name} = {text(c.item())}"
            for name, c in self.data.coords.items()
            if not c.dims and name != "date"
        ]
        status = self.data["status"].values
        counts = {"failed": (status > Status.OK).sum(), "not run": (status == Status.NOT_RUN).sum()}
        gaps = [
            f"{count:,} of {status.size:,} runs {word}" for word, count in counts.items() if count
        ]
        return "\n".join(filter(None, [", ".join(fixed), ", ".join(gaps)]))


def text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
