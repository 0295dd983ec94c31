"""Reading a spec's text, and `--set`."""

import tomllib
from typing import Any

from epijax.errors import InputError


def parse(text: str) -> dict[str, Any]:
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


def override(tables: dict[str, Any], assignment: str) -> None:
    """Apply `key.path=value`. A value that is not TOML is taken as text."""
    key, equals, text = assignment.partition("=")
    try:
        nested: Any = parse(f"{key} = 0") if equals and "\n" not in key else None
    except InputError:
        nested = None
    if not nested:
        raise InputError(f"--set {assignment}: write it like --set parameters.beta=0.4")
    try:
        value = parse(f"value = {text}")["value"]
    except InputError:
        value = _number_or_text(text.strip())
    table = tables
    while True:
        ((name, nested),) = nested.items()
        if not isinstance(nested, dict):
            table[name] = value
            return
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {assignment}: {name} is not a table")


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)  # TOML refuses .5 and 5.
    except ValueError:
        return text
