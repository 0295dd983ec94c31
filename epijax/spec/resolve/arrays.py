"""A spec's strata and its array values, read from its text or from its files.

A *spec* is the user's TOML file. A *stratum* is a way of dividing the population, such as age, and
its *labels* are the groups. An array has an axis for each of its strata, in the order in which the
strata are declared, and a last axis of length 1 that broadcasts over the *runs*, the parameter sets
that are solved together. So `{ by = "age", values = [0.1, "2*x"] }` has the shape (2, 1).
"""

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
from epijax.spec.schema.spec import Spec, SpecFiles
from epijax.spec.schema.strata import ArrayTable, LabelFile


def strata_of(spec: Spec, files: SpecFiles, model: Model) -> Strata:
    """Return the spec's strata, followed by a Python model's own.

    The spec may rename the labels of a model's stratum, but not change their number.
    """
    labels: dict[str, tuple[str, ...]] = {}
    for name, entry in spec.strata.items():
        if isinstance(entry, LabelFile):
            with about(f"strata.{name}: {entry.file}"):
                options = entry.model_dump(exclude={"file"})
                labels[name] = read_labels(files.read(entry.file), **options)
        else:
            labels[name] = entry
    for name, of_model in model.own_strata.labels.items():
        labels[name] = labels.pop(name, of_model)
        if len(labels[name]) != len(of_model):
            raise InputError(
                f"strata.{name}: the model has {len(of_model)} labels, not {len(labels[name])}"
            )
    with about("strata"):
        return Strata(labels)


@dataclass(frozen=True)
class ArrayEntries:
    """An array as the spec gives it, whose entries may be numbers or expressions.

    Attributes:
        axes: The names of its strata.
        numbers: The numeric entries, of shape (*strata, 1), with a placeholder for each expression.
        expressions: The entries that are expressions, by their index in the flattened `numbers`.
    """

    axes: Axes
    numbers: np.ndarray
    expressions: Mapping[int, Expression]

    @classmethod
    def of(cls, table: ArrayTable, strata: Strata, files: SpecFiles) -> Self:
        """Return the entries of a table like `{ by = "age", ... }`, reading any file it names."""
        axes, by = strata.axes_for(table.by), [(name, strata.labels[name]) for name in table.by]
        if table.file is not None:
            settings = {field.name: getattr(table, field.name) for field in fields(ArrayFile)}
            given = {name: value for name, value in settings.items() if value is not None}
            with about(table.file):
                values, notes = read_array(files.read(table.file), by, ArrayFile(**given))
            files.notes += [f"{table.file}: {note}" for note in notes]
            return cls(axes, strata.to_layout(values, table.by), {})

        written = by[::-1] if table.transpose else by
        values = np.full([len(labels) for _, labels in written], table.fill or 0.0)
        parsed = []
        marks = np.zeros(values.shape, int)  # 1 + the index in `parsed`, or 0 for a number.
        for index, entry in _indexed_entries(table.values, written, table.fill is not None):
            if isinstance(entry, str):
                parsed.append(Expression.parse(entry))
                marks[index] = len(parsed)
            else:
                values[index] = entry
        if table.transpose:
            values, marks = values.T, marks.T
        values, marks = strata.to_layout(values, table.by), strata.to_layout(marks, table.by)
        return cls(axes, values, {int(i): parsed[marks.flat[i] - 1] for i in np.flatnonzero(marks)})

    @property
    def names(self) -> tuple[str, ...]:
        """The names that the entries read."""
        return tuple(name for entry in self.expressions.values() for name in entry.names)


def _indexed_entries(
    values: Any, by: Sequence[tuple[str, Sequence[str]]], filled: bool
) -> Iterator[tuple[tuple[int, ...], float | str]]:
    """Yield the index and the value of each entry of nested lists, or of tables by label.

    Args:
        by: The name and the labels of the stratum at each level of nesting.
        filled: Whether a table may leave labels out, since the spec's `fill` gives their value.
    """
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
        absent = [label for index, label in enumerate(labels) if index not in parts]
        if absent and not filled:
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
        for rest, entry in _indexed_entries(part, by[1:], filled):
            yield (index, *rest), entry
