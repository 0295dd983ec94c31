"""Stored results as a tidy table in CSV, TSV or .xlsx, for `epijax export` and `--out`.

The results are an xarray dataset. The table has a column for each coordinate and variable, and a
row for each combination of the dimensions. It is written in pieces, so it need not fit in memory.
For example:

    beta,time,I,status
    0.1,0.0,1.0,ok
    0.1,1.0,1.2,ok
"""

import io
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
import xarray as xr

from epijax.engine.design.chunks import Chunks
from epijax.errors import InputError, require_known
from epijax.results.contents import holds_labels, is_fit_detail, label_dimensions
from epijax.results.saving import open_for_replacing
from epijax.results.slicing import iso_dates
from epijax.results.workbook import require_room_in_worksheet, write_workbook
from epijax.status import Status

MAX_TABLE_ROWS = 10**9  # In one table.
_ROWS_AT_ONCE = 200_000  # Rows of the table that are held in memory.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # As a spreadsheet reads them.
_OTHER_FORMATS = (
    *(".xls", ".xlsm", ".xlsb", ".ods", ".numbers", ".json", ".jsonl", ".xml", ".yaml", ".toml"),
    *(".parquet", ".pq", ".feather", ".arrow", ".nc", ".h5", ".hdf5", ".zarr", ".db", ".sqlite"),
    *(".rds", ".rda", ".rdata", ".dta", ".sav", ".mat", ".npy", ".npz", ".pkl", ".pickle"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip", ".tar", ".7z"),
    *(".html", ".htm", ".md", ".tex", ".doc", ".docx", ".pdf", ".png", ".svg", ".jpg", ".jpeg"),
)
"""Suffixes of formats that cannot be written, which are refused. An unknown suffix gets CSV."""


def select_variables(data: xr.Dataset, variables: Sequence[str]) -> xr.Dataset:
    """Return the named variables together with `status`, as the dataset to write as one table.

    With no names, all variables but a fit's posterior draws and smooth curves are chosen.

    Raises:
        InputError: A name is unknown, or the variables lie along unrelated dimensions, such as
            `time` and the `branch` of equilibria. The table would then have a row for every pair.
    """
    known = [str(name) for name in data.data_vars if name != "status"]
    require_known("variable", variables, [*known, "status"], owner="store")
    chosen = variables or [name for name in known if not is_fit_detail(data, name)]
    inner_dims = [
        set(data[name].dims) - {*data["status"].dims, *label_dimensions(data[name])}
        for name in chosen
    ]
    if not all(dims <= max(inner_dims, key=len) for dims in inner_dims):
        dims = ", ".join(sorted(map(str, set().union(*inner_dims))))
        raise InputError(
            f"the variables lie along different dimensions ({dims}); choose with --var"
        )
    return data[list(dict.fromkeys([*chosen, "status"]))]


def require_table_format(path: Path | None) -> None:
    """Raise InputError if the suffix of `path` names a format that is not written."""
    if path and path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"--out {path}: a table cannot be written as {path.suffix}; use .csv, .tsv or .xlsx"
        )


def write_table(data: xr.Dataset, path: Path | None) -> int:
    """Write a row for each combination of the dimensions, and return how many there are.

    The suffix of `path` chooses the format. Without a path, CSV goes to standard output.
    """
    require_table_format(path)
    widest_first = sorted(data.data_vars.values(), key=lambda variable: -variable.ndim)
    dims = list(dict.fromkeys(str(dim) for variable in widest_first for dim in variable.dims))
    if (rows := math.prod(data.sizes[dim] for dim in dims)) > MAX_TABLE_ROWS:
        raise InputError(
            f"the table would have {rows:,} rows; the limit is {MAX_TABLE_ROWS:,}. Use --at."
        )
    frames = _frames(data, dims)
    labels = [str(name) for name, coordinate in data.coords.items() if holds_labels(coordinate)]
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")  # As in a file, whatever the locale.
        _write_delimited(frames, sys.stdout, ",", labels)
    elif (suffix := path.suffix.lower()) == ".xlsx":
        require_room_in_worksheet(rows, len({*dims, *data.variables}))
        with open_for_replacing(path) as file:
            write_workbook(frames, file, [str(n) for n in data.coords if data[n].dtype.kind == "M"])
    else:
        with open_for_replacing(path) as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
            _write_delimited(frames, text, "\t" if suffix in (".tsv", ".tab") else ",", labels)
    return rows


def _frames(data: xr.Dataset, dims: list[str]) -> Iterator[pd.DataFrame]:
    """Yield the table in pieces, with dates as ISO text and `status` in words."""
    numbered = {dim: np.arange(data.sizes[dim]) for dim in dims if dim not in data.coords}
    dates = {
        name: (c.dims, iso_dates(c.values))
        for name, c in data.coords.items()
        if c.dtype.kind == "M"
    }
    pieces = Chunks.of_size(tuple(data.sizes[dim] for dim in dims), _ROWS_AT_ONCE)
    data = data.assign_coords(numbered | dates)
    for index in range(len(pieces)):
        piece = data.isel(dict(zip(dims, pieces.region(index), strict=True)))
        frame = (
            piece.to_dataframe(dims).reset_index()
            if dims
            else piece.expand_dims("_").to_dataframe()
        )
        frame = frame[list(dict.fromkeys([*dims, *piece.coords, *piece.data_vars]))]
        if "status" in frame:
            frame["status"] = frame["status"].map({int(s): s.name.lower() for s in Status})
        yield frame


def _write_delimited(
    frames: Iterable[pd.DataFrame], file: TextIO, delimiter: str, label_columns: Sequence[str]
) -> None:
    """Write the frames one under another as CSV or TSV.

    The headings and the text in `label_columns` are escaped, so that no spreadsheet evaluates them.
    """
    for index, frame in enumerate(frames):
        for name in label_columns:
            frame[name] = frame[name].map(
                {text: _escape_formula(text) for text in frame[name].unique()}
            )
        frame.rename(columns=_escape_formula).to_csv(
            file, sep=delimiter, header=index == 0, index=False, lineterminator="\n"
        )


def _escape_formula(name: str) -> str:
    """Return the text, after an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{name}" if name.lstrip(" \n").startswith(_FORMULA_STARTS) else name
