"""Assigning the records of a case file to groups, for observations by age, region and the like.

A *stratum* is a dimension of the model, such as age, with *labels* such as "0-4". The `by` of the
user's *spec* (the TOML input) says which column of the file has the labels of each stratum. A
*group* is one label of each such stratum, such as ("0-4", "north"), and has a time series of its
own. A *record* is one time with its labels and observed cells. A *line list* is a file with a row
for each case. A *band* is a range of ages.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from epijax.errors import InputError, about
from epijax.readers.cases.records import Records
from epijax.readers.labels.age_bands import parse_band
from epijax.readers.labels.matching import Labels, date_hint, quoted_list
from epijax.readers.sheets.cells import (
    NOT_AVAILABLE,
    cell_text,
    folded_text,
    require_no_spreadsheet_error,
)
from epijax.readers.sheets.numbers import parse_number

By = Mapping[str, tuple[str, Sequence[str]]]
"""For the heading of each column of labels, its stratum's name and labels."""


class _LabelColumn:
    """One column of labels, matched with its stratum.

    Attributes:
        heading: The column's heading.
        stratum: The stratum's name.
        labels: The stratum's labels, indexed for looking up cells.
        respelt: Explicit spellings for cells whose meaning depends on the other cells, such as
            `5-9` for the `5` among 0, 5 and 10.
        indices: For each distinct cell, the index of the stratum's label, or None if it has none.
    """

    def __init__(
        self,
        heading: str,
        stratum: str,
        labels: Sequence[str],
        cells: Sequence[object],
        *,
        line_list: bool,
    ) -> None:
        self.heading, self.stratum, self.labels = heading, stratum, Labels(labels)
        self._line_list = line_list
        self.respelt = self.labels.respell(cells, heading, lower_limits=not line_list)
        self.indices: dict[object, int | None] = {}

    def match(self, cell: object) -> None:
        """Find a cell's label, and note it in `indices`."""
        self.indices[cell] = self._find(self.respelt.get(cell, cell))

    def unmatched(self) -> list[object]:
        """Return the cells that are none of the stratum's labels, such as a total."""
        return [cell for cell, index in self.indices.items() if index is None]

    def _find(self, cell: object) -> int | None:
        """Return the index of the stratum's label that a cell stands for, or None.

        In a line list, an age or a finer band also matches the band that contains it: 3.5 matches
        "0-4". A band that straddles the edge of a label raises `InputError`.
        """
        labels = self.labels
        index = labels.find(cell)
        if index is None and folded_text(cell) not in NOT_AVAILABLE:
            require_no_spreadsheet_error(cell, f"its {self.heading}")
        if index is not None or not self._line_list:
            return index
        age = parse_number(cell, ".") or parse_number(cell, ",")
        band = parse_band(cell) or (parse_band(age // 1) if age else None)
        if not band:
            return None
        found = labels.overlapping(band)
        if len(found) > 1 or not all(band.within(labels.bands[i] or band) for i in found):
            raise InputError(
                f"{cell_text(cell)!r} under {self.heading} straddles the edge of "
                f"{quoted_list(labels.labels[i] for i in found)}; give {self.stratum} bands that "
                "the file's fit into"
            )
        return found[0] if found else None


class Groups:
    """The groups of a file's records, indexed like a flattened array of this `shape`.

    Attributes:
        shape: The number of labels of each stratum; empty if there are no strata.
        size: The number of groups, which is 1 if there are no strata.
    """

    def __init__(self, by: By, records: Records, *, line_list: bool) -> None:
        """Match the records' labels with the strata of `by`.

        In a `line_list` a record is one person, whose age counts towards the band that holds it.
        """
        self.shape = tuple(len(labels) for _, labels in by.values())
        self.size = math.prod(self.shape)
        self._columns: list[_LabelColumn] = []
        first_appearances: list[tuple[int, _LabelColumn, object]] = []
        for (heading, (stratum, labels)), coded in zip(by.items(), records.labels, strict=True):
            column = _LabelColumn(heading, stratum, labels, coded.cells, line_list=line_list)
            self._columns.append(column)
            first_appearances += [(i, column, cell) for i, cell in coded.first_appearances()]
        # In the order of the file, so that the first faulty row is the one reported.
        for index, column, cell in sorted(first_appearances, key=lambda entry: entry[0]):
            with about(f"row {records.rows[index]}"):
                column.match(cell)

    def numbers(self, records: Records) -> np.ndarray:
        """Return each record's group index, or -1 if it has an unknown label. Shape (records,)."""
        group_indices, unmatched = np.zeros(len(records), int), np.zeros(len(records), bool)
        for column, coded, size in zip(self._columns, records.labels, self.shape, strict=True):
            by_cell = [column.indices[cell] for cell in coded.cells]
            indices = coded.spread(np.array([-1 if i is None else i for i in by_cell], np.int32))
            group_indices *= size
            group_indices += indices
            unmatched |= indices < 0
        group_indices[unmatched] = -1
        return group_indices

    def require_every_label(self, records: Records) -> None:
        """Raise `InputError` if some label of a stratum is in none of the `records`."""
        for column, coded in zip(self._columns, records.labels, strict=True):
            present = {column.indices[cell] for cell in coded.cells}
            absent = [label for i, label in enumerate(column.labels.labels) if i not in present]
            if absent:
                others = column.unmatched()
                also = f", which also has {quoted_list(others)}" if others else ""
                raise InputError(
                    f"data.by: no row that is kept has {quoted_list(absent)} under "
                    f"{column.heading}{also}; give {column.stratum} the file's labels, or keep "
                    f"more rows.{date_hint(others)}"
                )

    def notes(self) -> list[str]:
        """Return notes for the user on respelt labels, and on unknown labels that were skipped."""
        respelt = [
            f"{quoted_list(column.respelt)} under {column.heading}: taken as "
            f"{quoted_list(column.respelt.values())}"
            for column in self._columns
            if column.respelt
        ]
        skipped = [
            f"rows with {quoted_list(column.unmatched())} under {column.heading} are skipped, as "
            f"{column.stratum} has no such label"
            for column in self._columns
            if column.unmatched()
        ]
        return respelt + skipped
