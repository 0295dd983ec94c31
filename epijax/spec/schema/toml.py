"""Reading a spec's text as TOML, and changing its tables by the command line's `--set`.

A *spec* is the user's input file. `--set parameters.beta=0.4` overrides one of its values.
"""

import tomllib
from typing import Any

from epijax.errors import InputError


def parse_toml(text: str) -> dict[str, Any]:
    """Return the tables of a TOML text, or raise `InputError` with a hint at the likely cause."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply") from None
    except ValueError as error:
        hint = ""
        if "\\" in text and ("escape" in str(error).lower() or "hex" in str(error)):
            hint = ". Write a Windows path with / or in 'single quotes'"
        elif any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
            hint = '. It holds typographic quotes; use plain ones (")'
        raise InputError(f"this is not valid TOML: {error}{hint}") from None


def apply_override(tables: dict[str, Any], assignment: str) -> None:
    """Apply `key.path=value` to the tables, in place. A value that is not TOML is taken as text."""
    key, equals, text = assignment.partition("=")
    path = _key_path(key) if equals else []
    if not path:
        raise InputError(f"--set {assignment}: write it like --set parameters.beta=0.4")
    try:
        value = parse_toml(f"value = {text}")["value"]
    except InputError:
        value = _number_or_text(text.strip())
    table = tables
    for name in path[:-1]:
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {assignment}: {name} is not a table")
    table[path[-1]] = value


def _key_path(key: str) -> list[str]:
    """Return the parts of a dotted TOML key, or an empty list if the key is invalid.

    Example:
        >>> _key_path('grid."initial.I"')
        ['grid', 'initial.I']
    """
    try:
        nested: Any = {} if "\n" in key else parse_toml(f"{key} = 0")
    except InputError:
        return []
    path = []
    while nested and isinstance(nested, dict):
        ((name, nested),) = nested.items()
        path.append(name)
    return path


def _number_or_text(text: str) -> float | str:
    """Return the text as a float if Python can read it as one, and otherwise unchanged."""
    try:
        return float(text)  # TOML refuses .5 and 5.
    except ValueError:
        return text
