"""A stratum's labels, and arrays by strata, from the files that their publishers ship."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epijax.errors import InputError, about
from epijax.readers.arrays.axis import Stratum
from epijax.readers.arrays.grid import read_grid
from epijax.readers.arrays.label_column import labels_in
from epijax.readers.arrays.long import open_columns, open_long, read_long
from epijax.readers.arrays.number_block import open_grid
from epijax.readers.arrays.subsets import subsets, summed_columns
from epijax.readers.labels.matching import quoted_list
from epijax.readers.sheets.cells import folded_text
from epijax.readers.sheets.options import ArrayFile, Where
from epijax.readers.sheets.sheet import Sheet
from epijax.readers.sheets.spec_keys import bare_keys, with_bare_keys

__all__ = ["ArrayFile", "read_array", "read_labels"]


def read_array(
    content: bytes, by: Sequence[tuple[str, Sequence[str]]], options: ArrayFile
) -> tuple[np.ndarray, list[str]]:
    """The values, with an axis for each (stratum, labels) of `by`, and notes on how they were read.

    >>> read_array(b"5 to 9,20\\n0 to 4,10\\n", [("age", ["0-4", "5-9"])], ArrayFile())
    (array([10., 20.]), [])
    """
    if options.transpose and len(by) != 2:
        raise InputError(f"transpose swaps two strata, but by has {len(by)}")
    long = options.labels or options.value is not None or len(by) not in (1, 2)
    if long and (len(options.labels) != len(by) or options.value is None):
        raise InputError(
            f"for a row for each entry, give labels = [...] with a column for each of "
            f'{", ".join(name for name, _ in by)}, and value = "COLUMN"'
        )
    strata = [Stratum(name, tuple(labels)) for name, labels in by][
        :: -1 if options.transpose else 1
    ]
    with bare_keys():
        values, notes = _read_columns(content, strata, options)
    values = np.ascontiguousarray(values.T if options.transpose else values)
    return values, list(map(with_bare_keys, notes))


def _read_columns(
    content: bytes, strata: Sequence[Stratum], options: ArrayFile
) -> tuple[np.ndarray, list[str]]:
    """The array in the file, or the sum of those in the columns that `value` lists."""
    if not isinstance(options.value, tuple):
        return _read_rows(content, strata, options)
    if len(options.value) > 1 and not options.combine:
        raise InputError('value lists several columns; set combine = "sum" to add them up')
    if not options.value or len(set(map(folded_text, options.value))) < len(options.value):
        raise InputError("value: name each column to be added once")
    parts = [_read_rows(content, strata, replace(options, value=name)) for name in options.value]
    return _sum(parts, f"the columns {quoted_list(options.value)} are added up")


def _read_rows(
    content: bytes, strata: Sequence[Stratum], options: ArrayFile
) -> tuple[np.ndarray, list[str]]:
    """The array in the rows that `where` keeps, or the sum of those in the sets that it lists."""
    long = options.value is not None
    sheet = (open_long if long else open_grid)(content, strata, options)

    def read(sheet: Sheet, options: ArrayFile) -> tuple[np.ndarray, list[str]]:
        return (read_long if long else read_grid)(sheet, strata, options).to_array(options.fill)

    try:  # The sets may be the parts of one array, such as the young and the old.
        return read(sheet, options)
    except InputError:
        if not (columns := summed_columns(options)):
            raise
    parts = []
    for subset in subsets(sheet, options):
        with about(f"where {subset.description}"):
            parts.append(read(subset.sheet, subset.options))
    return _sum(parts, f"{len(parts):,} sets of rows are added up, by {' and '.join(columns)}")


def _sum(parts: Sequence[tuple[np.ndarray, list[str]]], note: str) -> tuple[np.ndarray, list[str]]:
    """The sum of the arrays, and their notes without repeats, followed by `note`."""
    notes = dict.fromkeys(own for _, some in parts for own in some)
    return np.sum([values for values, _ in parts], axis=0), [*notes, note]


def read_labels(
    content: bytes,
    column: str,
    *,
    where: Where | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> tuple[str, ...]:
    """The labels in a column, as text and in the file's order."""
    options = ArrayFile(where=where or {}, sheet=sheet, encoding=encoding)
    with bare_keys():
        return labels_in(open_columns(content, [column], options), column, options)
