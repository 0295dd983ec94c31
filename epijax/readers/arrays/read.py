"""The entry points for reading arrays by strata, and the labels of a stratum, from files.

A *stratum* is a dimension of the model, such as age, with *labels* such as "0-4". An array file is
*long*, with a row for each element (`long.py`), or a *grid* that looks like the array itself
(`grid.py`).

`ArrayFile` has the keys that the user's *spec* (the TOML input) gives for the file. Among them,
`labels` and `value` name the columns of a long file, `where` filters the rows, and `combine =
"sum"` allows adding up.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epijax.errors import InputError, about
from epijax.readers.arrays.axis import Stratum
from epijax.readers.arrays.grid import read_grid
from epijax.readers.arrays.label_column import labels_in_column
from epijax.readers.arrays.long import open_by_headings, open_long, read_long
from epijax.readers.arrays.number_block import open_grid
from epijax.readers.arrays.subsets import split_into_subsets, summed_columns
from epijax.readers.labels.matching import quoted_list
from epijax.readers.sheets.cells import folded_text
from epijax.readers.sheets.options import ArrayFile, Where
from epijax.readers.sheets.sheet import Sheet
from epijax.readers.sheets.spec_keys import bare_keys, with_bare_keys

__all__ = ["ArrayFile", "read_array", "read_labels"]


def read_array(
    content: bytes, by: Sequence[tuple[str, Sequence[str]]], options: ArrayFile
) -> tuple[np.ndarray, list[str]]:
    """Return the array in a file's `content`, and notes for the user on how it was read.

    The array has an axis for each (stratum's name, labels) of `by`, in the order of those labels.

    >>> read_array(b"5 to 9,20\\n0 to 4,10\\n", [("age", ["0-4", "5-9"])], ArrayFile())
    (array([10., 20.]), [])
    """
    if options.transpose and len(by) != 2:
        raise InputError(f"transpose swaps two strata, but by has {len(by)}")
    is_long = options.labels or options.value is not None or len(by) not in (1, 2)
    if is_long and (len(options.labels) != len(by) or options.value is None):
        raise InputError(
            f"for a row for each entry, give labels = [...] with a column for each of "
            f'{", ".join(name for name, _ in by)}, and value = "COLUMN"'
        )
    strata = [Stratum(name, tuple(labels)) for name, labels in by]
    if options.transpose:
        strata.reverse()
    with bare_keys():
        values, notes = _sum_over_columns(content, strata, options)
    values = np.ascontiguousarray(values.T if options.transpose else values)
    return values, list(map(with_bare_keys, notes))


def _sum_over_columns(
    content: bytes, strata: Sequence[Stratum], options: ArrayFile
) -> tuple[np.ndarray, list[str]]:
    """Return the array and its notes, summed over the columns that the spec's `value` lists.

    With `value = ["women", "men"]`, an array is read from each column, and the two are added.
    """
    if not isinstance(options.value, tuple):
        return _sum_over_subsets(content, strata, options)
    if len(options.value) > 1 and not options.combine:
        raise InputError('value lists several columns; set combine = "sum" to add them up')
    if not options.value or len(set(map(folded_text, options.value))) < len(options.value):
        raise InputError("value: name each column to be added once")
    arrays = [
        _sum_over_subsets(content, strata, replace(options, value=name)) for name in options.value
    ]
    return _add_arrays(arrays, f"the columns {quoted_list(options.value)} are added up")


def _sum_over_subsets(
    content: bytes, strata: Sequence[Stratum], options: ArrayFile
) -> tuple[np.ndarray, list[str]]:
    """Return the array and its notes, from the rows that the spec's `where` keeps.

    With `where = { sex = ["F", "M"] }` and `combine`, each sex may have a whole array. An array is
    then read from each of these *subsets* of the rows, and the arrays are added.
    """
    is_long = options.value is not None
    sheet = (open_long if is_long else open_grid)(content, strata, options)

    def read(sheet: Sheet, options: ArrayFile) -> tuple[np.ndarray, list[str]]:
        """Return the checked array in one table, and its notes."""
        return (read_long if is_long else read_grid)(sheet, strata, options).to_array(options.fill)

    # Try all the rows together first: the subsets may be pieces of one array, such as the young and
    # the old. If each is a whole array, this fails because the labels repeat.
    try:
        return read(sheet, options)
    except InputError:
        if not (columns := summed_columns(options)):
            raise
    arrays = []
    for subset in split_into_subsets(sheet, options):
        with about(f"where {subset.description}"):
            arrays.append(read(subset.sheet, subset.options))
    return _add_arrays(
        arrays, f"{len(arrays):,} sets of rows are added up, by {' and '.join(columns)}"
    )


def _add_arrays(
    arrays: Sequence[tuple[np.ndarray, list[str]]], note: str
) -> tuple[np.ndarray, list[str]]:
    """Return the sum of (array, notes) pairs: the total, and the distinct notes plus `note`."""
    notes = dict.fromkeys(line for _, array_notes in arrays for line in array_notes)
    return np.sum([values for values, _ in arrays], axis=0), [*notes, note]


def read_labels(
    content: bytes,
    column: str,
    *,
    where: Where | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> tuple[str, ...]:
    """Return the distinct labels in a file's `column`, as text and in the file's order."""
    options = ArrayFile(where=where or {}, sheet=sheet, encoding=encoding)
    with bare_keys():
        return labels_in_column(open_by_headings(content, [column], options), column, options)
