"""The readers' messages name the keys of [data]. Other tables have the same keys of their own."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from epijax.errors import InputError

_KEYS = "by|date_format|decimal|duplicates|from|missing|negative|origin|sheet|to|where"
_PREFIX = re.compile(rf"(?<![\w/'])data\.(?=({_KEYS})\b)")


def with_bare_keys(message: str) -> str:
    """The message with `decimal` for `data.decimal`, and so on."""
    return _PREFIX.sub("", message)


@contextmanager
def bare_keys() -> Iterator[None]:
    """Apply `with_bare_keys` to any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(with_bare_keys(str(error))) from None
