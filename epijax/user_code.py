"""Telling a user's own code from installed code."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from epijax.errors import InputError

_HOMES = (Path(__file__).parent, Path(os.__file__).parent)
_HINTS = {
    "TracerBoolConversionError": "JAX cannot trace `if`, `min` or `max` on a compartment, "
    "a parameter or t; use jnp.where, jnp.minimum or jnp.maximum",
    "TracerArrayConversionError": "JAX cannot trace NumPy; use jax.numpy",
    "ConcretizationTypeError": "JAX cannot trace `math`, `float` or `int`; use jax.numpy",
}


def is_users(filename: str | None) -> bool:
    if not filename or filename.startswith("<"):
        return False
    path = Path(filename)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return not installed and not any(map(path.is_relative_to, _HOMES))


@contextmanager
def blame_user_code() -> Iterator[None]:
    """Turn what a model's own code raises into an `InputError` with the line at fault."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if is_users(frame.filename)]
        place = f"{Path(own[-1].filename).name}, line {own[-1].lineno}: " if own else ""
        problem = str(error) if isinstance(error, InputError) else _first_line(error)
        problem = _HINTS.get(type(error).__name__, problem)
        raise InputError(place + problem) from error


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
