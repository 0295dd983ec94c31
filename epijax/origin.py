"""Telling a user's own code from installed code."""

import os
from pathlib import Path

_HOMES = (Path(__file__).parent, Path(os.__file__).parent)


def is_users(filename: str | None) -> bool:
    if not filename or filename.startswith("<"):
        return False
    path = Path(filename)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return not installed and not any(map(path.is_relative_to, _HOMES))
