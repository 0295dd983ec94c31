"""Text that tells one compiled program from another."""

import dataclasses
import hashlib
from collections.abc import Mapping

import jax
import numpy as np
from jax.tree_util import PyTreeDef


def structure(arguments: object) -> str:
    """A digest of a pytree's static parts, and of the shapes and types of its numbers."""
    leaves, tree = jax.tree.flatten(arguments)
    types = [(np.shape(leaf), np.result_type(leaf).name) for leaf in leaves]
    return hashlib.sha256(repr((_spelt(tree), types)).encode()).hexdigest()


def _spelt(part: object) -> object:
    """Plain data whose `repr` is whole and holds no address. What is not known here is an error."""
    match part:
        case None | bool() | int() | float() | str() | bytes():
            return part
        case tuple() | list():
            return [*map(_spelt, part)]
        case Mapping():
            return _spelt([*part.items()])
        case type():
            return part.__qualname__
        case PyTreeDef():
            return _spelt([part.node_data(), part.children()])
        case object(identity=str() as identity):
            return identity
    if dataclasses.is_dataclass(part):
        fields = [getattr(part, field.name) for field in dataclasses.fields(part) if field.compare]
        return _spelt([type(part), *fields])
    raise TypeError(f"a {type(part).__name__} cannot be part of a kernel's structure")
