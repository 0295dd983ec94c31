"""Sorting the rows of a case file by their labels, for a quantity that has strata."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from epijax.errors import InputError, about
from epijax.readers.labels.age_bands import band
from epijax.readers.labels.matching import Labels, date_hint, listed
from epijax.readers.sheets.cells import NOT_AVAILABLE, folded, plain, require_no_error
from epijax.readers.sheets.numbers import as_number
from epijax.readers.sheets.sheet import Sheet

By = Mapping[str, tuple[str, Sequence[str]]]
"""For each column of labels, its stratum's name and labels."""


class Groups:
    """A group is one label of each stratum. They are numbered as in a flattened array.

    With `cases`, a row is one person, whose age counts towards the band that holds it.
    """

    def __init__(
        self, sheet: Sheet, by: By, rows: Sequence[Sequence[object]], *, cases: bool
    ) -> None:
        self._by, self._cases = by, cases
        self._labels = {name: Labels(labels) for name, (_, labels) in by.items()}
        self._seen: dict[str, dict[object, int | None]] = {name: {} for name in by}
        self.columns = {name: sheet.column(name) for name in by}
        self._respelt = {
            name: self._labels[name].respell(
                list(dict.fromkeys(cells[column] for cells in rows)), name, lower_limits=not cases
            )
            for name, column in self.columns.items()
        }
        self.shape = tuple(len(labels) for _, labels in by.values())

    def of(self, row: int, cells: Sequence[object]) -> int | None:
        """A row's group, or None if it has some other label."""
        group: int | None = 0
        for (name, column), size in zip(self.columns.items(), self.shape, strict=True):
            seen, cell = self._seen[name], cells[column]
            if cell not in seen:
                with about(f"row {row}"):
                    seen[cell] = self._find(name, self._respelt[name].get(cell, cell))
            index = seen[cell]
            group = None if group is None or index is None else group * size + index
        return group

    def _find(self, name: str, cell: object) -> int | None:
        labels = self._labels[name]
        if (index := labels.find(cell)) is None and folded(cell) not in NOT_AVAILABLE:
            require_no_error(cell, f"its {name}")
        if index is not None or not self._cases:
            return index
        age = as_number(cell, ".") or as_number(cell, ",")
        if not (span := band(cell) or (age and band(age // 1))):
            return None
        found = labels.overlapping(span)
        if len(found) > 1 or not all(span.within(labels.bands[i] or span) for i in found):
            raise InputError(
                f"{plain(cell)!r} under {name} straddles the edge of "
                f"{listed(labels.labels[i] for i in found)}; give {self._by[name][0]} bands that "
                "the file's fit into"
            )
        return found[0] if found else None

    def _others(self, name: str) -> list[object]:
        return [cell for cell, index in self._seen[name].items() if index is None]

    def require_all(self, groups: Iterable[int]) -> None:
        """Refuse a label that none of these groups has."""
        if not self._by:
            return
        indices = np.unravel_index(np.fromiter(set(groups), int), self.shape)
        for (name, (stratum, labels)), used in zip(self._by.items(), indices, strict=True):
            if len(absent := np.setdiff1d(np.arange(len(labels)), used)):
                others = self._others(name)
                raise InputError(
                    f"data.by: no row that is kept has {listed(labels[i] for i in absent)} under "
                    f"{name}{f', which also has {listed(others)}' if others else ''}; give "
                    f"{stratum} the file's labels, or keep more rows.{date_hint(others)}"
                )

    def notes(self) -> list[str]:
        respelt = [
            f"{listed(spellings)} under {name}: taken as {listed(spellings.values())}"
            for name, spellings in self._respelt.items()
            if spellings
        ]
        return respelt + [
            f"rows with {listed(others)} under {name} are skipped, as {stratum} has no such label"
            for name, (stratum, _) in self._by.items()
            if (others := self._others(name))
        ]
