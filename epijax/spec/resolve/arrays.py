"""A spec's strata and array values, read from its text or from its files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from epijax.errors import InputError, about, suggest
from epijax.expressions.expression import Expression
from epijax.expressions.strata import Axes, Strata
from epijax.model.model import Model
from epijax.readers.arrays.read import ArrayFile, read_array, read_labels
from epijax.readers.labels.matching import Labels
from epijax.spec.schema.spec import Files, Spec
from epijax.spec.schema.strata import ArrayTable, LabelFile


def strata_of(spec: Spec, files: Files, model: Model) -> Strata:
    """The spec's strata, then the model's own, whose labels the spec may replace."""
    labels: dict[str, tuple[str, ...]] = {}
    for name, given in spec.strata.items():
        if isinstance(given, LabelFile):
            with about(f"strata.{name}: {given.file}"):
                options = given.model_dump(exclude={"file"})
                labels[name] = read_labels(files.read(given.file), **options)
        else:
            labels[name] = given
    for name, own in model.labelled.labels.items():
        labels[name] = labels.pop(name, own)
        if len(labels[name]) != len(own):
            raise InputError(
                f"strata.{name}: the model has {len(own)} labels, not {len(labels[name])}"
            )
    with about("strata"):
        return Strata(labels)


@dataclass(frozen=True)
class ArrayEntries:
    """An array: its numbers, and by flat position the entries that are expressions."""

    axes: Axes
    numbers: np.ndarray
    expressions: Mapping[int, Expression]

    @classmethod
    def of(cls, table: ArrayTable, strata: Strata, files: Files) -> Self:
        axes, by = strata.ordered(table.by), [(name, strata.labels[name]) for name in table.by]
        if table.file is not None:
            given = {
                f.name: v for f in fields(ArrayFile) if (v := getattr(table, f.name)) is not None
            }
            with about(table.file):
                values, notes = read_array(files.read(table.file), by, ArrayFile(**given))
            files.notes += [f"{table.file}: {note}" for note in notes]
            return cls(axes, strata.arrange(values, table.by), {})

        written = by[::-1] if table.transpose else by
        values = np.full([len(labels) for _, labels in written], table.fill or 0.0)
        texts, marks = [], np.zeros(values.shape, int)
        for index, entry in _written(table.values, written, table.fill is not None):
            if isinstance(entry, str):
                texts.append(Expression.parse(entry))
                marks[index] = len(texts)
            else:
                values[index] = entry
        values, marks = (
            strata.arrange(a.T if table.transpose else a, table.by) for a in (values, marks)
        )
        return cls(axes, values, {int(i): texts[marks.flat[i] - 1] for i in np.flatnonzero(marks)})

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for entry in self.expressions.values() for name in entry.names)


def _written(
    values: Any, by: Sequence[tuple[str, Sequence[str]]], filled: bool
) -> Iterator[tuple[tuple[int, ...], float | str]]:
    """Each entry of nested lists, or of tables by label, with its index."""
    if not by:
        if isinstance(values, list | dict):
            raise InputError("values: they are nested deeper than `by` has strata")
        yield (), values
        return
    name, labels = by[0]
    if isinstance(values, dict):
        parts, finder = {}, Labels(labels)
        for label, part in values.items():
            if (index := finder.find(label)) is None:
                raise InputError(f"values: {name} has no label {label!r}. {suggest(label, labels)}")
            if index in parts:
                raise InputError(f"values: {labels[index]!r} is given twice; keep one")
            parts[index] = part
        if not filled and (absent := [own for i, own in enumerate(labels) if i not in parts]):
            raise InputError(
                f"values: there is none for {name} {', '.join(map(repr, absent[:5]))}; give it, or "
                "set fill"
            )
    elif not isinstance(values, list) or len(values) != len(labels):
        found = f"{len(values):,} values" if isinstance(values, list) else "a single value"
        raise InputError(
            f"values: {name} has {len(labels):,} labels, from {labels[0]!r} to {labels[-1]!r}, "
            f"but a list has {found}; give one for each"
        )
    else:
        parts = dict(enumerate(values))
    for index, part in parts.items():
        yield from (((index, *rest), entry) for rest, entry in _written(part, by[1:], filled))
