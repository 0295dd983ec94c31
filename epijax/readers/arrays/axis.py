"""Matching the labels along one axis of an array file with the model's labels.

A *stratum* is a dimension of the model, such as age, with *labels* such as "0-9" and "10+". A
*band* is a range of ages. The user's *spec* (the TOML input) arrives here as `options`. Its
`combine = "sum"` allows finer bands to be added up, and its `fill` is a value for absent entries.

The array is first read with one position, called a *part*, for each usable label of the file. That
is a label of the stratum, or with `combine` a finer band inside one, such as "0-4". Other labels
are skipped. Each part is then added to its *target*, the stratum's label that contains it:

>>> found = [FoundLabel(label, row=1) for label in ("5-9", "Total", "0-4", "10+")]
>>> axis = Axis.match(found, Stratum("age", ["0-9", "10+"]), "under age", ArrayFile(combine="sum"))
>>> axis.parts.tolist(), axis.names, axis.targets.tolist()
([1, -1, 0, 2], ['0-4', '5-9', '10+'], [0, 0, 1])
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from epijax.errors import InputError, about
from epijax.readers.labels.age_bands import Band, bands_mistaken_for_date, parse_band
from epijax.readers.labels.matching import Labels, date_hint, quoted_list
from epijax.readers.sheets.cells import cell_text, is_footer, require_no_spreadsheet_error
from epijax.readers.sheets.options import ArrayFile


class Stratum(Labels):
    """A stratum's `name`, its `size` and its labels, which `find` looks up in any spelling."""

    def __init__(self, name: str, labels: Sequence[str]) -> None:
        super().__init__(labels)
        self.name, self.size = name, len(labels)


class FoundLabel(NamedTuple):
    """A label of the file, and the number of the row where it first stands."""

    label: object
    row: int


class _Part(NamedTuple):
    """One position along an axis of the array as it is read.

    Attributes:
        target: The index of the stratum's label that it is added to.
        finer: Its band, if it covers only some ages of that label; None if it is the whole label.
    """

    target: int
    finer: Band | None = None


@dataclass(frozen=True)
class Axis:
    """How the labels along one axis of a file map to the labels of a stratum.

    Attributes:
        parts: For each of the file's labels, the index of its part, or -1 if it is skipped.
        targets: For each part, the index of the stratum's label; in increasing order. Every label
            of the stratum has at least one part, even if the file lacks that label.
        names: For each part, its label, for messages.
        notes: For the user, on what was skipped, respelt or summed.
    """

    parts: np.ndarray
    targets: np.ndarray
    names: Sequence[str]
    notes: Sequence[str] = ()

    @classmethod
    def in_order(cls, stratum: Stratum) -> Self:
        """Return the axis for a file without labels, whose values are in the stratum's order."""
        return cls(np.arange(stratum.size), np.arange(stratum.size), stratum.labels)

    @classmethod
    def match(
        cls, found: Sequence[FoundLabel], stratum: Stratum, place: str, options: ArrayFile
    ) -> Self:
        """Return the axis for the labels `found` in a file.

        Raises `InputError` if the labels do not cover the stratum, unless the spec's `fill`
        applies. `place` tells messages where the labels stand, as in "under age".
        """
        # Ages like 0, 5, 10 may be the lower limits of bands, or single years with others left out.
        # With both `combine` and `fill` they are taken as single years, so nothing is guessed.
        sparse = options.combine and options.fill is not None
        respelt = stratum.respell([entry.label for entry in found], place, lower_limits=not sparse)
        found = [FoundLabel(respelt.get(label, label), row) for label, row in found]
        parts = [_find_part(entry, stratum, options) for entry in found]
        matched = {part: entry for part, entry in zip(parts, found, strict=True) if part}
        skipped = [entry for part, entry in zip(parts, found, strict=True) if not part]
        absent, gaps = _uncovered(matched, stratum)
        # A skipped label like `#REF!` may be a needed one, whose loss a sum or a fill would hide.
        if absent or options.combine or options.fill is not None:
            for label, row in skipped:
                require_no_spreadsheet_error(label, f"row {row}: the label {place}")
        if absent or gaps:
            _require_no_finer_or_straddling_band([*absent, *gaps], skipped, stratum)
            _require_fill_applies(absent, gaps, skipped, stratum, place, options)
        if skipped and options.combine:
            _require_no_ages_between_labels(skipped, stratum)

        order = sorted([*matched, *map(_Part, absent)], key=lambda p: (p.target, p.finer or ()))
        notes = _notes_on_dates(matched, stratum)
        if respelt:
            spellings = quoted_list(respelt.values())
            notes.append(f"{quoted_list(respelt)} {place}: taken as {spellings}")
        if skipped:
            labels = quoted_list(entry.label for entry in skipped)
            notes.append(f"skipped {place}, as {stratum.name} has no such label: {labels}")
        if any(part.finer for part in matched):
            notes.append(f"{len(matched):,} bands {place} are summed into those of {stratum.name}")
            notes += _notes_on_oldest_band(order, skipped, stratum)
        index_of = {part: index for index, part in enumerate(order)}
        return cls(
            parts=np.array([index_of[part] if part else -1 for part in parts], int),
            targets=np.array([part.target for part in order]),
            names=[
                cell_text(matched[part].label) if part.finer else stratum.labels[part.target]
                for part in order
            ],
            notes=notes,
        )

    def sum_parts(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Return `values` with the parts along `axis` added up into the stratum's labels."""
        starts = np.flatnonzero(np.diff(self.targets, prepend=-1))
        return values if len(starts) == len(self.targets) else np.add.reduceat(values, starts, axis)


def _find_part(entry: FoundLabel, stratum: Stratum, options: ArrayFile) -> _Part | None:
    """Return the part that a label of the file stands for, or None if it is to be skipped."""
    with about(f"row {entry.row}"):
        if (index := stratum.find(entry.label)) is not None:
            return _Part(index)
    if not options.combine:
        return None
    from_date = bands_mistaken_for_date(entry.label)
    band = parse_band(entry.label) or (from_date.pop() if len(from_date) == 1 else None)
    if band and len(targets := stratum.overlapping(band)) == 1:
        return _Part(targets[0], band) if band.within(stratum.bands[targets[0]] or band) else None
    return None


def _uncovered(
    matched: Mapping[_Part, FoundLabel], stratum: Stratum
) -> tuple[list[int], dict[int, float]]:
    """Return what the file leaves out of the stratum: whole targets, and gaps within targets.

    The first result lists the targets that have no part. The second maps each partly covered target
    to its first missing age: 5, if "0-14" has only the parts "0-4" and "10-14". Raises `InputError`
    if two parts of a target overlap.
    """
    by_target = defaultdict(list)
    for part, entry in matched.items():
        by_target[part.target].append((part.finer or stratum.bands[part.target], entry))
    gaps = {}
    for target in {part.target for part in matched if part.finer}:
        whole = stratum.bands[target]
        assert whole is not None
        pieces = [(band, entry) for band, entry in by_target[target] if band]
        pieces.sort(key=lambda piece: piece[0])
        for (younger, first), (older, second) in pairwise(pieces):
            if younger.overlaps(older):
                raise InputError(
                    f"rows {first.row} and {second.row}: {cell_text(first.label)!r} and "
                    f"{cell_text(second.label)!r} overlap, so a sum would count people twice; keep "
                    "one set of bands, with where or by removing the other"
                )
        covered_to = whole.low
        for band, _ in pieces:
            covered_to = band.high if band.low == covered_to else covered_to
        # The oldest band of a file may be closed though the stratum's is open.
        needed_to = whole.high if whole.high < np.inf else pieces[-1][0].high
        if covered_to < needed_to:
            gaps[target] = covered_to
    return [index for index in range(stratum.size) if index not in by_target], gaps


def _require_no_finer_or_straddling_band(
    targets: Sequence[int], skipped: Sequence[FoundLabel], stratum: Stratum
) -> None:
    """Raise `InputError` if a skipped band has ages that one of the incomplete `targets` needs.

    For the label "0-9", the band "5-14" straddles its edge and cannot be split. The band "0-4" is
    finer, and needs the spec's `combine`. A band of all ages is a total, and is ignored.
    """
    lacking = list(filter(None, (stratum.bands[target] for target in targets)))
    lacking_wide = [whole for whole in lacking if whole.high - whole.low > 1]
    finer = None
    for entry in skipped:
        if not (band := parse_band(entry.label)):
            continue
        is_all_ages = band.low == 0 and band.high == np.inf
        for whole in lacking if band.high - band.low > 1 else lacking_wide:
            if band.within(whole) and len(stratum.overlapping(band)) == 1:
                finer = finer or entry
            elif band.overlaps(whole) and not is_all_ages:
                labels = quoted_list(stratum.labels[i] for i in stratum.overlapping(band))
                raise InputError(
                    f"row {entry.row}: the band {cell_text(entry.label)!r} straddles the edge of "
                    f"{labels} in {stratum.name}, and cannot be split; give {stratum.name} bands "
                    "that the file's fit into"
                )
    if finer:
        raise InputError(
            f"row {finer.row}: {cell_text(finer.label)!r} is finer than the bands of "
            f'{stratum.name}, which are {quoted_list(stratum.labels)}; set combine = "sum" to add '
            "such bands up"
        )


def _require_fill_applies(
    absent: Sequence[int],
    gaps: Mapping[int, float],
    skipped: Sequence[FoundLabel],
    stratum: Stratum,
    place: str,
    options: ArrayFile,
) -> None:
    """Raise `InputError` for the `absent` targets and the `gaps`, unless the spec's `fill` applies.

    `absent` and `gaps` are the results of `_uncovered`. A gap needs `fill = 0`. No `fill` applies
    if the file has an unknown label other than a total or note, since that could be a misspelling.
    """
    unknown = [entry.label for entry in skipped if not is_footer(entry.label)]
    hint = date_hint(unknown)
    if gaps and (options.fill != 0 or unknown):
        target, age = min(gaps.items())
        raise InputError(
            f"the bands {place} leave out {age:g}, which is part of {stratum.labels[target]!r} in "
            f"{stratum.name}; add it, or set fill = 0 if there are none.{hint}"
        )
    if absent and (options.fill is None or unknown):
        labels = quoted_list(stratum.labels[index] for index in absent)
        remedy = "Add what is absent, or give its value with fill"
        if unknown:
            remedy = (
                f"It has {quoted_list(unknown)}, which {stratum.name} lacks; spell the labels alike"
            )
            if options.fill is not None:
                remedy += ", or leave those out with where, so that fill applies"
        raise InputError(f"the file has no {labels} of {stratum.name} {place}. {remedy}.{hint}")


def _require_no_ages_between_labels(skipped: Sequence[FoundLabel], stratum: Stratum) -> None:
    """Raise `InputError` if a sum would skip the ages between a stratum's labels like 0, 5 and 10.

    The user probably means 0-4, 5-9 and 10+. But a stratum's bare numbers stand for single years,
    so the file's ages 1 to 4 would be left out.
    """
    ages = [band.low for band in stratum.bands if band and band.high - band.low == 1]
    if len(ages) < max(stratum.size, 2) or ages[0] != 0 or ages != sorted(ages):
        return
    for label, row in skipped:
        if (band := parse_band(label)) and band.high <= ages[-1]:
            raise InputError(
                f"row {row}: {cell_text(label)!r} would be left out of the sum, since the labels "
                f"of {stratum.name} are single numbers; write them as bands, like 0-4 and 75+, or "
                "keep only the rows you want with where"
            )


def _notes_on_dates(matched: Mapping[_Part, FoundLabel], stratum: Stratum) -> list[str]:
    """Return a note for each label that was a date, such as `9-May`, and is taken as a band."""
    return [
        f"the date {cell_text(label)!r} in row {row} is taken as a band of "
        f"{stratum.labels[part.target]!r} that a spreadsheet changed"
        for part, (label, row) in matched.items()
        if cell_text(label) != stratum.labels[part.target] and bands_mistaken_for_date(label)
    ]


def _notes_on_oldest_band(
    parts: Sequence[_Part], skipped: Sequence[FoundLabel], stratum: Stratum
) -> list[str]:
    """Return a note for an open label, like 75+, whose oldest part is closed, like 85-89.

    `parts` are sorted by age. In that case a skipped label that has a digit but cannot be read as a
    band raises `InputError`, since it may be the missing oldest band.
    """
    notes = []
    for target, oldest in {part.target: part.finer for part in parts}.items():
        whole = stratum.bands[target]
        if not (oldest and whole and oldest.high < whole.high == np.inf):
            continue
        for label, row in skipped:
            text = cell_text(label)
            if any(map(str.isdigit, text)) and not (parse_band(label) or is_footer(label)):
                raise InputError(
                    f"row {row}: cannot read {text[:60]!r} as a band, which "
                    f"{stratum.labels[target]!r} may need; write it like 90+, or remove the row"
                )
        notes.append(f"{stratum.labels[target]!r} has no ages above {oldest.high - 1:g}")
    return notes
