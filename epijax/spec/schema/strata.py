"""The tables of strata and of values that have them. docs/strata.md says what each key means."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, StrictBool, model_validator

from epijax.errors import InputError
from epijax.spec.schema.base import (
    Cells,
    FileName,
    Names,
    Number,
    Table,
    Text,
    formula,
    nested,
    show,
)

_DEEPEST = 16
_OF_FILES = ("labels", "value", "where", "sheet", "encoding", "decimal", "combine")


class LabelFile(Table):
    file: FileName
    column: str
    where: dict[str, Cells] = {}
    sheet: str | None = None
    encoding: str | None = None


def _labels(value: Any) -> LabelFile | tuple[str, ...]:
    if isinstance(value, Mapping):
        return nested(LabelFile, value)
    if isinstance(value, str) or not np.iterable(value):
        raise InputError(f"expected a list of labels, or a file and a column, not {show(value)}")
    for label in (labels := list(value)):
        if isinstance(label, bool) or not isinstance(label, str | int | np.integer) or label == "":
            raise InputError(f"a label is text in quotes, or a whole number, not {show(label)}")
    return tuple(map(str, labels))


def _entries(value: Any, depth: int = 0) -> Any:
    """Numbers and expressions, in lists or by label."""
    if depth > _DEEPEST:
        raise InputError(f"the values are nested more than {_DEEPEST} deep")
    if isinstance(value, Mapping):
        return {str(label): _entries(entry, depth + 1) for label, entry in value.items()}
    if isinstance(value, list | tuple) or np.ndim(value):
        return [_entries(entry, depth + 1) for entry in value]
    return formula(value)


def _columns(value: Any) -> str | tuple[str, ...]:
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        return tuple(value)
    if not isinstance(value, str):
        raise InputError(
            f"expected a column's name in quotes, or a list of them, not {show(value)}"
        )
    return value


class ArrayTable(Table):
    by: Names
    values: Annotated[Any, BeforeValidator(_entries)] = None
    file: FileName | None = None
    labels: Names | None = None
    value: Annotated[str | tuple[str, ...], BeforeValidator(_columns)] | None = None
    where: dict[str, Cells] | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    combine: Literal["sum"] | None = None
    fill: Number | None = None
    transpose: StrictBool = False

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if not self.by:
            raise InputError("by: name a stratum; a value without any is written as a plain number")
        if (self.values is None) == (self.file is None):
            raise InputError("give either values or a file")
        if self.file is None and (given := [k for k in _OF_FILES if getattr(self, k) is not None]):
            raise InputError(f"{given[0]} is for reading a file, and there is none")
        if self.transpose and len(self.by) != 2:
            raise InputError("transpose is for a table of rows and columns, which is by two strata")
        return self


class R0Table(Table):
    r0: Text
    at: Literal["start", "rest"] | None = None
    scenario: str | None = None


def _given(value: Any) -> ArrayTable | float | str:
    if isinstance(value, list | tuple) or np.ndim(value):
        raise InputError('say which stratum a list is by, as in { by = "age", values = [...] }')
    return nested(ArrayTable, value) if isinstance(value, Mapping) else formula(value)


def _parameter(value: Any) -> R0Table | ArrayTable | float | str:
    return nested(R0Table, value) if isinstance(value, Mapping) and "r0" in value else _given(value)


Labels = Annotated[LabelFile | tuple[str, ...], BeforeValidator(_labels)]
Given = Annotated[ArrayTable | float | str, BeforeValidator(_given)]
Parameter = Annotated[R0Table | ArrayTable | float | str, BeforeValidator(_parameter)]
