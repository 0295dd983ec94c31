"""A digest that tells apart the arguments that need different compiled programs.

`compile/compiler.py` looks a program up by this digest, in memory and on disk. So the digest must
be equal in every process, which rules out Python's `hash` and any `repr` that holds an address or
abbreviates its content.
"""

import dataclasses
import hashlib
from collections.abc import Mapping

import jax
import numpy as np
from jax.tree_util import PyTreeDef


def structure_digest(arguments: object) -> str:
    """Return a digest of a pytree's static parts, and of the shapes and dtypes of its leaves."""
    leaves, tree = jax.tree.flatten(arguments)
    types = [(np.shape(leaf), np.result_type(leaf).name) for leaf in leaves]
    return hashlib.sha256(repr((_as_plain_data(tree), types)).encode()).hexdigest()


def _as_plain_data(part: object) -> object:
    """Convert a static part of a pytree to nested lists of numbers and text, with a stable `repr`.

    An object that has a string attribute `identity` is represented by that string. A dataclass is
    represented by its class and its fields, except those with `compare=False`.

    Raises:
        TypeError: For any other kind of object, since a guess could serve a stale program.
    """
    match part:
        case None | bool() | int() | float() | str() | bytes():
            return part
        case tuple() | list():
            return [_as_plain_data(item) for item in part]
        case Mapping():
            return _as_plain_data([*part.items()])
        case type():
            return part.__qualname__
        case PyTreeDef():
            return _as_plain_data([part.node_data(), part.children()])
        case object(identity=str() as identity):
            return identity
    if dataclasses.is_dataclass(part):
        fields = [getattr(part, field.name) for field in dataclasses.fields(part) if field.compare]
        return _as_plain_data([type(part), *fields])
    raise TypeError(f"a {type(part).__name__} cannot be part of a kernel's structure")
