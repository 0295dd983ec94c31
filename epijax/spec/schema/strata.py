"""What a spec may write under [strata], and as the value of a name.

A *spec* is the user's TOML file. A *stratum* is a way of dividing the population, such as age, and
its *labels* are the groups. A value is a number, an expression, or an array over strata.
docs/strata.md says what each key means.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, StrictBool, model_validator

from epijax.errors import InputError
from epijax.spec.schema.base import (
    Cells,
    FileName,
    NameList,
    Number,
    NumberOrExpression,
    Table,
    number_or_expression,
    show_value,
    validate_table,
)

_MAX_NESTING = 16  # Levels of lists: a matrix over each of the 8 strata that a spec may have.
_KEYS_FOR_FILES = ("labels", "value", "where", "sheet", "encoding", "decimal", "combine")


class LabelFile(Table):
    """A stratum whose labels are read from a `column` of a file.

    Attributes:
        where: Which rows to keep, such as `{ country = "UK" }`.
        sheet: The worksheet of a workbook.
        encoding: The encoding of a text file.
    """

    file: FileName
    column: str
    where: dict[str, Cells] = {}
    sheet: str | None = None
    encoding: str | None = None


def _as_labels(value: Any) -> LabelFile | tuple[str, ...]:
    """Return a stratum's labels as text, or the table that says which file has them."""
    if isinstance(value, Mapping):
        return validate_table(LabelFile, value)
    if isinstance(value, str) or not np.iterable(value):
        raise InputError(
            f"expected a list of labels, or a file and a column, not {show_value(value)}"
        )
    for label in (labels := list(value)):
        if isinstance(label, bool) or not isinstance(label, str | int | np.integer) or label == "":
            raise InputError(
                f"a label is text in quotes, or a whole number, not {show_value(label)}"
            )
    return tuple(map(str, labels))


def _as_entries(value: Any, depth: int = 0) -> Any:
    """Return an array's numbers and expressions, nested in lists or in dicts by label."""
    if depth > _MAX_NESTING:
        raise InputError(f"the values are nested more than {_MAX_NESTING} deep")
    if isinstance(value, Mapping):
        return {str(label): _as_entries(entry, depth + 1) for label, entry in value.items()}
    if isinstance(value, list | tuple) or np.ndim(value):
        return [_as_entries(entry, depth + 1) for entry in value]
    return number_or_expression(value)


def _as_columns(value: Any) -> str | tuple[str, ...]:
    """Return a column's name, or a list of names as a tuple."""
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        return tuple(value)
    if not isinstance(value, str):
        raise InputError(
            f"expected a column's name in quotes, or a list of them, not {show_value(value)}"
        )
    return value


class ArrayTable(Table):
    """A value with strata, such as `{ by = "age", values = [1, 2] }`, written out or in a file.

    Attributes:
        by: Its strata, in the order of its nesting. A matrix has one stratum twice.
        values: Numbers and expressions, in nested lists or in tables by label.
        file: A file that has the numbers. Its options are `labels` to `combine`, of which `sheet`,
            `encoding` and `decimal` describe the file's format.
        labels: For a file with a row per entry, the column of labels for each stratum of `by`.
        value: For such a file, the column of values, or several columns to add up.
        where: Which rows of the file to keep, such as `{ country = "UK" }`.
        combine: "sum" adds up the file's finer age bands, or its several matching rows or columns.
        fill: The value of labels that are not given.
        transpose: Whether a table of two strata is written with its rows and columns swapped.
    """

    by: NameList
    values: Annotated[Any, BeforeValidator(_as_entries)] = None
    file: FileName | None = None
    labels: NameList | None = None
    value: Annotated[str | tuple[str, ...], BeforeValidator(_as_columns)] | None = None
    where: dict[str, Cells] | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    combine: Literal["sum"] | None = None
    fill: Number | None = None
    transpose: StrictBool = False

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        """Refuse keys that conflict, and require exactly one of `values` and `file`."""
        if not self.by:
            raise InputError("by: name a stratum; a value without any is written as a plain number")
        if (self.values is None) == (self.file is None):
            raise InputError("give either values or a file")
        if self.file is None and (
            given := [k for k in _KEYS_FOR_FILES if getattr(self, k) is not None]
        ):
            raise InputError(f"{given[0]} is for reading a file, and there is none")
        if self.transpose and len(self.by) != 2:
            raise InputError("transpose is for a table of rows and columns, which is by two strata")
        return self


class R0Table(Table):
    """`beta = { r0 = "R0" }`: the parameter takes the value at which the model has this R0.

    Attributes:
        r0: The R0 to reach, as a number or an expression.
        at: Where R0 is evaluated: in the initial population ("start"), or at the disease-free
            equilibrium ("rest", the default).
        scenario: The name of one of the spec's [scenarios]. The parameter is calibrated there, and
            keeps that value in the other scenarios. By default it is calibrated in each.
    """

    r0: NumberOrExpression
    at: Literal["start", "rest"] | None = None
    scenario: str | None = None


def _as_value(value: Any) -> ArrayTable | float | str:
    """Return a number, an expression or an array. A bare list is refused: it names no stratum."""
    if isinstance(value, list | tuple) or np.ndim(value):
        raise InputError('say which stratum a list is by, as in { by = "age", values = [...] }')
    return (
        validate_table(ArrayTable, value)
        if isinstance(value, Mapping)
        else number_or_expression(value)
    )


def _as_parameter(value: Any) -> R0Table | ArrayTable | float | str:
    """Return a parameter's entry: a table with `r0`, or else any other value."""
    return (
        validate_table(R0Table, value)
        if isinstance(value, Mapping) and "r0" in value
        else _as_value(value)
    )


StratumLabels = Annotated[LabelFile | tuple[str, ...], BeforeValidator(_as_labels)]
"""The labels of one stratum, or the file that has them."""
ValueEntry = Annotated[ArrayTable | float | str, BeforeValidator(_as_value)]
"""A value as a spec writes it: a number, an expression or an array."""
ParameterEntry = Annotated[R0Table | ArrayTable | float | str, BeforeValidator(_as_parameter)]
"""A value under [parameters] or [constants], which may also be given by R0."""
