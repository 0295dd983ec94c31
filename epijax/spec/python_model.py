"""Loading a user's model from a Python file, and reporting its faults as input errors."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from epijax.deferred import jax
from epijax.errors import InputError, suggest
from epijax.model.model import Model
from epijax.origin import is_users
from epijax.spec.spec import Files
from epijax.text import decode

_HINTS = {
    "TracerBoolConversionError": "JAX cannot trace `if`, `min` or `max` on a compartment, "
    "a parameter or t; use jnp.where, jnp.minimum or jnp.maximum",
    "TracerArrayConversionError": "JAX cannot trace NumPy; use jax.numpy",
    "ConcretizationTypeError": "JAX cannot trace `math`, `float` or `int`; use jax.numpy",
}


def load(reference: str, files: Files) -> Model:
    """The model that `file.py:name` refers to."""
    file, name = split(reference)
    path, source = files.path(file), decode(files.read(file))
    module = ModuleType("epijax_user_model")
    module.__file__ = str(path)
    with blame_user_code(), _importing_beside(path, module):
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    models = {key: value for key, value in vars(module).items() if isinstance(value, Model)}
    if name not in models:
        raise InputError(f"{file} defines no epijax.Model called {name!r}. {suggest(name, models)}")
    return models[name]


def split(reference: str) -> tuple[str, str]:
    if reference.endswith(".py"):
        return reference, "model"
    file, _, name = reference.rpartition(":")
    return file, name


@contextmanager
def blame_user_code() -> Iterator[None]:
    """Turn what a model's own code raises into an `InputError` with the line at fault."""
    try:
        with jax.enable_x64(True):  # Or the arrays that a model file makes would be float32.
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


@contextmanager
def _importing_beside(path: Path, module: ModuleType) -> Iterator[None]:
    """Let the file import its neighbours, and forget them and it afterwards.

    Code that is not in `sys.modules` is read afresh next time, and goes to dask workers by value.
    """
    folder, before = str(path.parent), set(sys.modules)
    sys.modules[module.__name__] = module
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        sys.path.remove(folder)
        for name in set(sys.modules) - before:
            file = getattr(sys.modules[name], "__file__", None)
            if file and Path(file).is_relative_to(folder) and is_users(file):
                del sys.modules[name]
        sys.modules.pop(module.__name__, None)
