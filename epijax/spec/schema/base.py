"""The base class of every table of a spec, and validators for the kinds of value in them.

A spec is a TOML file, and each of its tables is a pydantic model. A validator here takes what the
user wrote, and returns it in a normal form. On bad input it raises `InputError`, worded in TOML's
terms ("a table") and not in Python's ("a dict").
"""

import datetime
import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, TypeVar, cast

import numpy as np
import pydantic
from pydantic import BeforeValidator

from epijax.errors import InputError, suggest

_EXPECTED = {
    "tuple_type": "a list in [brackets]",
    "dict_type": "a table",
    "string_type": "text in quotes",
    "bool_type": "true or false",
}
"""What pydantic expected, in the words of TOML, by pydantic's name for the kind of error."""


class Table(pydantic.BaseModel):
    """A table of a spec. It is immutable, and refuses an unknown key with a suggestion."""

    model_config = pydantic.ConfigDict(frozen=True, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        """Return the data, or raise `InputError` if it is no table or has an unknown key."""
        known = [field.alias or name for name, field in cls.model_fields.items()]
        if not isinstance(data, Mapping):
            raise InputError(
                f"expected a table with the keys {', '.join(known)}, not {show_value(data)}"
            )
        for key in data:
            if key not in known:
                raise InputError(f"unknown key {key!r}. {suggest(str(key), known)}")
        return data


def first_fault(error: pydantic.ValidationError) -> InputError:
    """Return an `InputError` for the first fault that pydantic found, led by the key's path.

    An example of its message is "time.stop: must be above 0, not -5".
    """
    first = error.errors()[0]
    parts = [part for part in first["loc"] if part != "[key]"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts)
    given, context = first["input"], first.get("ctx", {})
    match first["type"]:
        case "value_error":
            problem = str(context["error"])
        case "missing":
            problem = "this key is required"
        case "too_long":
            problem = f"it has {len(given):,} entries; the limit is {context['max_length']:,}"
        case "too_short":
            problem = "it is empty; fill it in, or leave it out"
        case "greater_than":
            problem = f"must be above {context['gt']:g}, not {show_value(given)}"
        case "less_than":
            problem = f"must be below {context['lt']:g}, not {show_value(given)}"
        case "literal_error":
            problem = f"expected {context['expected']}, not {show_value(given)}"
        case kind if kind in _EXPECTED:
            problem = f"expected {_EXPECTED[kind]}, not {show_value(given)}"
        case _:
            problem = f"{first['msg'].removeprefix('Input ')}, not {show_value(given)}"
    return InputError(f"{key.lstrip('.')}: {problem}" if key else problem)


SomeTable = TypeVar("SomeTable", bound=Table)


def validate_table(table: type[SomeTable], value: Any) -> SomeTable:
    """Return the value validated as `table`, or raise `InputError`.

    This is for a key that takes either a table or something else, and so needs a validator of its
    own.
    """
    try:
        return table.model_validate(value)
    except pydantic.ValidationError as error:
        raise first_fault(error) from None


def show_value(value: object) -> str:
    """Return a value for a message: cut short, with dates and booleans as TOML writes them."""
    if isinstance(value, bool):
        return str(value).lower()
    text = str(value) if isinstance(value, datetime.date | datetime.time) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def as_number(value: Any) -> float:
    """Return a finite number or a 0-d array as a float. Anything else, even a bool, is refused."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"expected a number, not {show_value(value)}")
    if not abs(cast(float, value)) <= 1e308:
        raise InputError(f"expected a finite number, not {show_value(value)}")
    return float(value)


def whole_number(low: int, high: float = math.inf) -> BeforeValidator:
    """Return a validator for a whole number from `low` to `high`, which may be written like 1e6."""

    def check(value: Any) -> int:
        """Return the value as an int, or raise `InputError`."""
        if not as_number(value).is_integer():
            raise InputError(f"expected a whole number, not {value}")
        if not low <= value <= high:
            limit = f"at least {low:,}" if value < low else f"at most {high:,}"
            raise InputError(f"must be {limit}, not {int(value):,}")
        return int(value)

    return BeforeValidator(check)


def as_numbers(value: Any) -> tuple[float, ...]:
    """Return a list of finite numbers as a tuple of floats."""
    if isinstance(value, str | Mapping) or not np.iterable(value):
        raise InputError(f"expected a list of numbers in [brackets], not {show_value(value)}")
    return tuple(map(as_number, value))


def as_bounds(value: Any) -> tuple[float, ...]:
    """Return `[low, high]` as two floats, or raise `InputError` unless low is below high."""
    ends = as_numbers(value)
    if len(ends) != 2:
        raise InputError(f"expected the bounds [low, high], not {show_value(value)}")
    if not ends[0] < ends[1]:
        fault = "equal" if ends[0] == ends[1] else "reversed"
        raise InputError(f"the bounds {list(ends)} are {fault}; the lower one comes first")
    return ends


def _flatten_initial(table: Any) -> Any:
    """Return the table with `{"initial": {"I": 1}}` flattened to `{"initial.I": 1}`.

    A spec names the initial value of a compartment I as `initial.I`, but TOML reads that dotted key
    as a nested table.
    """
    if not isinstance(table, Mapping):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if key == "initial" and isinstance(value, Mapping):
            flat |= {f"initial.{name}": entry for name, entry in value.items()}
        else:
            flat[key] = value
    return flat


def number_or_expression(value: Any) -> float | str:
    """Return text as it is, to be parsed later, and anything else as a finite number."""
    return value if isinstance(value, str) else as_number(value)


def _as_names(value: Any) -> Any:
    """Return a single name as a list of one, and anything else unchanged."""
    return (value,) if isinstance(value, str) else value


def _as_file_name(value: Any) -> str:
    """Return a file's name or path as text. A list, a table or a boolean is refused."""
    if isinstance(value, Mapping | list | tuple | bool):
        raise InputError(f"expected the name of one file, in quotes, not {show_value(value)}")
    return str(value)


def _as_cells(value: Any) -> tuple[str | float, ...]:
    """Return one value or a list, to be matched against a data file's cells, as a tuple.

    Dates and booleans become text.
    """
    values = value if isinstance(value, list | tuple) else [value]
    texts = [str(v) if isinstance(v, bool | datetime.date) else v for v in values]
    return tuple(map(number_or_expression, texts))


NameList = Annotated[tuple[str, ...], BeforeValidator(_as_names)]
"""One name, or a list of names."""
Cells = Annotated[tuple[str | float, ...], BeforeValidator(_as_cells)]
"""Values to match in a data file, as in the spec's `where = { country = ["UK", "France"] }`."""
FileName = Annotated[str, BeforeValidator(_as_file_name)]
"""The path of one file, as text."""
Number = Annotated[float, BeforeValidator(as_number)]
"""A finite number."""
NumberOrExpression = Annotated[float | str, BeforeValidator(number_or_expression)]
"""A number, or the text of an expression."""
Bounds = Annotated[tuple[float, float], BeforeValidator(as_bounds)]
"""`[low, high]`, with low below high."""
DOTTED = BeforeValidator(_flatten_initial)
"""The validator for a table, such as [grid], whose keys may be dotted like `initial.I`."""
