"""Telling a user's own Python code, such as a model's, from installed code.

This lets an error point at the user's line, and lets a dask worker be sent the user's modules.
"""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from epijax.errors import InputError

_LIBRARY_FOLDERS = (Path(__file__).parent, Path(os.__file__).parent)  # Ours, and Python's.
# What to say in place of JAX's errors about tracers, by the name of the error's class.
_HINTS = {
    "TracerBoolConversionError": "JAX cannot trace `if`, `min` or `max` on a compartment, "
    "a parameter or t; use jnp.where, jnp.minimum or jnp.maximum",
    "TracerArrayConversionError": "JAX cannot trace NumPy; use jax.numpy",
    "ConcretizationTypeError": "JAX cannot trace `math`, `float` or `int`; use jax.numpy",
}


def is_user_file(filename: str | None) -> bool:
    """Return whether a source file lies outside epijax, Python and the installed packages."""
    if not filename or filename.startswith("<"):
        return False
    path = Path(filename)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return not installed and not any(map(path.is_relative_to, _LIBRARY_FOLDERS))


@contextmanager
def blame_user_code() -> Iterator[None]:
    """Re-raise any error from the `with` body as an `InputError` with the user's file and line.

    The line is that of the innermost frame in a user's file, as in "model.py, line 12: ...".
    """
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        last = next((frame for frame in reversed(frames) if is_user_file(frame.filename)), None)
        place = "" if last is None else f"{Path(last.filename).name}, line {last.lineno}: "
        problem = str(error) if isinstance(error, InputError) else _first_line(error)
        problem = _HINTS.get(type(error).__name__, problem)
        raise InputError(place + problem) from error


def _first_line(error: BaseException) -> str:
    """Return the name of the error's class, with the first line of its message."""
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"
