"""Adapting the readers' messages to the table of the spec that named the file.

The readers suggest remedies by the keys of `[data]`, as in "set data.decimal". A schedule, an array
or `[sample]` has the same keys in a table of its own, so there the prefix is dropped.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from epijax.errors import InputError

_KEYS = "by|date_format|decimal|duplicates|from|missing|negative|origin|sheet|to|where"
_PREFIX = re.compile(rf"(?<![\w/'])data\.(?=({_KEYS})\b)")


def with_bare_keys(message: str) -> str:
    """Return the message with `decimal` in place of `data.decimal`, and so on for other keys."""
    return _PREFIX.sub("", message)


@contextmanager
def bare_keys() -> Iterator[None]:
    """Apply `with_bare_keys` to the message of any `InputError` raised inside this context."""
    try:
        yield
    except InputError as error:
        raise InputError(with_bare_keys(str(error))) from None
