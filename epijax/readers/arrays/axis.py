"""How the labels along one side of an array file fall into a stratum's."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from epijax.errors import InputError, about
from epijax.readers.labels.age_bands import Band, parse_band, undated
from epijax.readers.labels.matching import Labels, date_hint, quoted_list
from epijax.readers.sheets.cells import cell_text, is_footer, require_no_spreadsheet_error
from epijax.readers.sheets.options import ArrayFile


class Stratum(Labels):
    def __init__(self, name: str, labels: Sequence[str]) -> None:
        super().__init__(labels)
        self.name, self.size = name, len(labels)


class FoundLabel(NamedTuple):
    """A label of the file, and the row where it first stands."""

    label: object
    row: int


class _Part(NamedTuple):
    """One of the stratum's labels, or a finer band within it."""

    target: int
    finer: Band | None = None


@dataclass(frozen=True)
class Axis:
    """The file's labels name parts, and the parts add up to the stratum's labels.

    Attributes:
        parts: For each of the file's labels, its part, or -1 if it is skipped.
        targets: For each part, the index of the stratum's label; in order, and none is left out.
        names: For each part, its label.
    """

    parts: np.ndarray
    targets: np.ndarray
    names: Sequence[str]
    notes: Sequence[str] = ()

    @classmethod
    def in_order(cls, stratum: Stratum) -> Self:
        return cls(np.arange(stratum.size), np.arange(stratum.size), stratum.labels)

    @classmethod
    def match(
        cls, found: Sequence[FoundLabel], stratum: Stratum, place: str, options: ArrayFile
    ) -> Self:
        """`place` says where the labels stand, as in "under age"."""
        # With a sum and a fill, single ages with gaps add up to the same, and need no guess.
        sparse = options.combine and options.fill is not None
        respelt = stratum.respell([entry.label for entry in found], place, lower_limits=not sparse)
        found = [FoundLabel(respelt.get(label, label), row) for label, row in found]
        parts = [_part(entry, stratum, options) for entry in found]
        named = {part: entry for part, entry in zip(parts, found, strict=True) if part}
        skipped = [entry for part, entry in zip(parts, found, strict=True) if not part]
        absent, partial = _lacking(named, stratum)
        if absent or options.combine or options.fill is not None:  # Then a lost row would not show.
            for label, row in skipped:
                require_no_spreadsheet_error(label, f"row {row}: the label {place}")
        if absent or partial:
            _explain(absent, partial, skipped, stratum, place, options)
        order = sorted([*named, *map(_Part, absent)], key=lambda p: (p.target, p.finer or ()))
        index = {part: i for i, part in enumerate(order)}
        notes = [
            f"the date {cell_text(entry.label)!r} in row {entry.row} is taken as a band of "
            f"{stratum.labels[part.target]!r} that a spreadsheet changed"
            for part, entry in named.items()
            if cell_text(entry.label) != stratum.labels[part.target] and undated(entry.label)
        ]
        if respelt:
            notes.append(
                f"{quoted_list(respelt)} {place}: taken as {quoted_list(respelt.values())}"
            )
        if skipped and options.combine:
            _require_bands(skipped, stratum)
        if skipped:
            labels = quoted_list(entry.label for entry in skipped)
            notes.append(f"skipped {place}, as {stratum.name} has no such label: {labels}")
        if any(part.finer for part in named):
            notes.append(f"{len(named):,} bands {place} are summed into those of {stratum.name}")
            notes += _open_ends(order, skipped, stratum)
        return cls(
            np.array([index[part] if part else -1 for part in parts], int),
            np.array([part.target for part in order]),
            [cell_text(named[p].label) if p.finer else stratum.labels[p.target] for p in order],
            notes,
        )

    def sum_parts(self, values: np.ndarray, axis: int) -> np.ndarray:
        starts = np.flatnonzero(np.diff(self.targets, prepend=-1))
        return values if len(starts) == len(self.targets) else np.add.reduceat(values, starts, axis)


def _part(entry: FoundLabel, stratum: Stratum, options: ArrayFile) -> _Part | None:
    with about(f"row {entry.row}"):
        if (index := stratum.find(entry.label)) is not None:
            return _Part(index)
    if not options.combine:
        return None
    dated = undated(entry.label)
    span = parse_band(entry.label) or (dated.pop() if len(dated) == 1 else None)
    if span and len(near := stratum.overlapping(span)) == 1:
        return _Part(near[0], span) if span.within(stratum.bands[near[0]] or span) else None
    return None


def _require_bands(skipped: Sequence[FoundLabel], stratum: Stratum) -> None:
    """Refuse to skip the ages between labels like 0, 5 and 10, which are meant as lower limits."""
    ages = [span.low for span in stratum.bands if span and span.high - span.low == 1]
    if len(ages) < max(stratum.size, 2) or ages[0] != 0 or ages != sorted(ages):
        return
    for label, row in skipped:
        if (span := parse_band(label)) and span.high <= ages[-1]:
            raise InputError(
                f"row {row}: {cell_text(label)!r} would be left out of the sum, since the labels of "
                f"{stratum.name} are single numbers; write them as bands, like 0-4 and 75+, or "
                "keep only the rows you want with where"
            )


def _lacking(
    named: dict[_Part, FoundLabel], stratum: Stratum
) -> tuple[list[int], dict[int, float]]:
    """The labels that have no part; and for those with a gap, the first age that is left out."""
    pieces = defaultdict(list)
    for part, entry in named.items():
        pieces[part.target].append((part.finer or stratum.bands[part.target], entry))
    partial = {}
    for target in {part.target for part in named if part.finer}:
        whole = stratum.bands[target]
        ordered = sorted(((span, e) for span, e in pieces[target] if span), key=lambda p: p[0])
        assert whole is not None
        for (a, first), (b, second) in pairwise(ordered):
            if a.overlaps(b):
                raise InputError(
                    f"rows {first.row} and {second.row}: {cell_text(first.label)!r} and "
                    f"{cell_text(second.label)!r} overlap, so a sum would count people twice; keep "
                    "one set of bands, with where or by removing the other"
                )
        reached = whole.low
        for span, _ in ordered:
            reached = span.high if span.low == reached else reached
        # The oldest band of a file may be closed though the stratum's is open.
        if reached < min(whole.high, max(ordered[-1][0].high, whole.low)) or (
            reached < whole.high < np.inf
        ):
            partial[target] = reached
    return [index for index in range(stratum.size) if index not in pieces], partial


def _open_ends(
    order: Sequence[_Part], skipped: Sequence[FoundLabel], stratum: Stratum
) -> list[str]:
    """A note if the file's oldest band is closed. Then no skipped label may look like an age."""
    notes = []
    for target, oldest in {part.target: part.finer for part in order}.items():
        whole = stratum.bands[target]
        if not (oldest and whole and oldest.high < whole.high == np.inf):
            continue
        for label, row in skipped:
            if any(map(str.isdigit, cell_text(label))) and not (
                parse_band(label) or is_footer(label)
            ):
                raise InputError(
                    f"row {row}: cannot read {cell_text(label)[:60]!r} as a band, which "
                    f"{stratum.labels[target]!r} may need; write it like 90+, or remove the row"
                )
        notes.append(f"{stratum.labels[target]!r} has no ages above {oldest.high - 1:g}")
    return notes


def _explain(
    absent: Sequence[int],
    partial: dict[int, float],
    skipped: Sequence[FoundLabel],
    stratum: Stratum,
    place: str,
    options: ArrayFile,
) -> None:
    """Refuse the labels that are lacking, unless `fill` is plainly meant for them."""
    lacking = [(i, own) for i in (*absent, *partial) if (own := stratum.bands[i])]
    wide = [(i, own) for i, own in lacking if own.high - own.low > 1]
    finer = None
    for entry in skipped:
        if not (span := parse_band(entry.label)):
            continue
        for _, own in lacking if span.high - span.low > 1 else wide:
            if span.within(own) and len(stratum.overlapping(span)) == 1:
                finer = finer or entry
            elif span.overlaps(own) and not (span.low == 0 and span.high == np.inf):
                near = quoted_list(stratum.labels[i] for i in stratum.overlapping(span))
                raise InputError(
                    f"row {entry.row}: the band {cell_text(entry.label)!r} straddles the edge of "
                    f"{near} in {stratum.name}, and cannot be split; give {stratum.name} bands "
                    "that the file's fit into"
                )
    if finer:
        raise InputError(
            f"row {finer.row}: {cell_text(finer.label)!r} is finer than the bands of {stratum.name}, "
            f'which are {quoted_list(stratum.labels)}; set combine = "sum" to add such bands up'
        )
    others = [entry.label for entry in skipped if not is_footer(entry.label)]
    hint = date_hint(others)
    if partial and (options.fill != 0 or others):
        target, age = min(partial.items())
        raise InputError(
            f"the bands {place} leave out {age:g}, which is part of {stratum.labels[target]!r} in "
            f"{stratum.name}; add it, or set fill = 0 if there are none.{hint}"
        )
    if absent and (options.fill is None or others):
        labels = quoted_list(stratum.labels[index] for index in absent)
        remedy = (
            f"It has {quoted_list(others)}, which {stratum.name} lacks; spell the labels alike"
            + (
                ""
                if options.fill is None
                else ", or leave those out with where, so that fill applies"
            )
            if others
            else "Add what is absent, or give its value with fill"
        )
        raise InputError(f"the file has no {labels} of {stratum.name} {place}. {remedy}.{hint}")
