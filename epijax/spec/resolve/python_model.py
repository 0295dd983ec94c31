"""Loading a user's `Model` from a Python file, for a spec with `model = "file.py:name"`.

A *spec* is the user's TOML file. `SpecFiles` finds and caches the files that it names.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from epijax.errors import InputError, suggest
from epijax.model.model import Model
from epijax.spec.schema.spec import SpecFiles
from epijax.text import decode_text
from epijax.user_code import blame_user_code, is_user_file


def load_model_file(reference: str, files: SpecFiles) -> Model:
    """Return the model that `file.py:name` refers to, by running that file as a module."""
    file, name = file_and_name(reference)
    path, source = files.path(file), decode_text(files.read(file))
    module = ModuleType("epijax_user_model")
    module.__file__ = str(path)
    with blame_user_code(), _importing_beside(path, module):
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    models = {key: value for key, value in vars(module).items() if isinstance(value, Model)}
    if name not in models:
        raise InputError(f"{file} defines no epijax.Model called {name!r}. {suggest(name, models)}")
    return models[name]


def is_file(model: object) -> bool:
    """Return whether a spec's `model` entry refers to a Python file."""
    return isinstance(model, str) and (model.endswith(".py") or ":" in model)


def file_and_name(reference: str) -> tuple[str, str]:
    """Return the two parts of `file.py:name`. A bare `file.py` means the name `model`."""
    if reference.endswith(".py"):
        return reference, "model"
    file, _, name = reference.rpartition(":")
    return file, name


@contextmanager
def _importing_beside(path: Path, module: ModuleType) -> Iterator[None]:
    """Let the model file import modules from its own folder, and unload them all on exit.

    The model's `module` and the user's modules beside it are removed from `sys.modules`. They are
    then read afresh next time, and are pickled by value for dask workers, which could not import
    them.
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
            if file and Path(file).is_relative_to(folder) and is_user_file(file):
                del sys.modules[name]
        sys.modules.pop(module.__name__, None)
