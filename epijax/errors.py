"""The errors that users are meant to read, and help with wording them.

The command line prints these without a traceback. A *spec* is the user's description of a job, and
a *store* is the zarr folder that holds its results.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_MOST_LISTED = 40  # Names that a message offers to choose from.


class InputError(ValueError):
    """Something the user gave is wrong. The message says what, where, and how to mend it."""


class BrokenRunError(RuntimeError):
    """Something outside the spec stopped a job part of the way. Its store can be resumed."""


class DamagedStoreError(RuntimeError):
    """A store has lost a file, or holds one that is not what was written."""


@contextmanager
def about(place: str) -> Iterator[None]:
    """Prefix any `InputError` raised inside with the file or key it concerns.

    Within `with about("sir.toml"):`, the message "time.stop is missing" becomes "sir.toml:
    time.stop is missing".
    """
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a hint for a misspelt `name`: the nearest of the `known` names, or else a list.

    >>> suggest("bta", ["beta", "gamma"])
    "Did you mean 'beta'?"
    """
    names = list(dict.fromkeys(known))
    same_but_for_case = [other for other in names if other.lower() == name.lower()]
    nearest = same_but_for_case or get_close_matches(name, names, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    if not names:
        return "There are none."
    more = ", ..." if len(names) > _MOST_LISTED else ""
    return f"Choose from: {', '.join(names[:_MOST_LISTED])}{more}."


def require_known(
    kind: str, names: Iterable[str], known: Collection[str], *, owner: str = "model"
) -> None:
    """Raise an `InputError`, with a suggestion, for the first of `names` that is not `known`.

    The message reads "the {owner} has no {kind} 'name'", as in "the model has no parameter 'bta'".
    """
    for name in names:
        if name not in known:
            raise InputError(f"the {owner} has no {kind} {name!r}. {suggest(name, known)}")
