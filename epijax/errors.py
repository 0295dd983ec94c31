"""The errors that users are meant to read, and help with wording them."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Something the user gave is wrong. The message says what, where, and how to mend it."""


class BrokenRunError(RuntimeError):
    """Something outside the spec stopped a job part of the way. Its store can be resumed."""


class DamagedStoreError(RuntimeError):
    """A store has lost a file, or holds one that is not what was written."""


@contextmanager
def about(place: str) -> Iterator[None]:
    """Prefix any `InputError` raised inside with the file or key it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence offering the known name nearest to `name`, or else listing them."""
    names = list(dict.fromkeys(known))
    nearest = [other for other in names if other.lower() == name.lower()]
    if nearest := nearest or get_close_matches(name, names, n=1):
        return f"Did you mean {nearest[0]!r}?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."


def require_known(
    kind: str, names: Iterable[str], known: Collection[str], *, owner: str = "model"
) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"the {owner} has no {kind} {name!r}. {suggest(name, known)}")
