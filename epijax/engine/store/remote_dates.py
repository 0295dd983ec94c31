"""Storing dates that nanoseconds cannot hold, such as those of a plague in 1665.

xarray stores dates as numbers since an epoch, and by default reads those back as nanoseconds, which
reach from 1678 to 2262. Dates outside that range are called *remote* here. They are stored in
zarr's own date type, which xarray reads without conversion.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import zarr
from zarr.abc.codec import BytesBytesCodec
from zarr.storage import LocalStore, MemoryStore

from epijax.engine.job import Coordinate

# The dates, and the longest time between two of them, that surely fit in 64 bits of nanoseconds.
_FIRST, _LAST = np.datetime64("1678-01-01", "s"), np.datetime64("2262-01-01", "s")
_LONGEST = np.timedelta64(290 * 365, "D")


def are_remote_dates(values: np.ndarray) -> bool:
    """Return whether `values` are dates whose range or span is too large for `datetime64[ns]`."""
    if values.dtype.kind != "M":
        return False
    first, last = values.min(), values.max()
    return bool(first < _FIRST or last > _LAST or last - first > _LONGEST)


def write_native_dates(
    files: LocalStore | MemoryStore, name: str, dates: Coordinate, codecs: Sequence[BytesBytesCodec]
) -> None:
    """Write the coordinate `name` in zarr's own type for dates, in place of any that is there."""
    with warnings.catch_warnings(action="ignore"):  # Zarr warns that this type extends the format.
        zarr.open_group(files, mode="r+").create_array(
            name,
            data=dates.values,
            chunks=dates.values.shape,
            compressors=codecs,
            dimension_names=(dates.dim,) if isinstance(dates.dim, str) else dates.dim,
            attributes=dict(dates.attrs),
            overwrite=True,
        )
