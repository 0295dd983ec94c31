"""Adapting the file readers' messages to the part of the spec that named the file.

The *spec* is the user's TOML input. The readers suggest remedies by the keys of its `[data]` table,
as in "set data.decimal". Other tables that name a file, such as `[sample]`, have the same keys, so
there the message must say "set decimal".
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from epijax.errors import InputError

_KEYS = "by|date_format|decimal|duplicates|from|missing|negative|origin|sheet|to|where"
# The `data.` before a key, unless it follows a letter, a slash or a quote, as in `mydata.to`.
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
