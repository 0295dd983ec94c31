"""Checks arrays against their jaxtyping annotations, in every call that a test makes.

conftest.py has jaxtyping's import hook apply `check_arrays` to each function of the numerical
packages. jaxtyping keeps the size of each named axis for the length of a call, so `runs` must
have one size in all the arguments and in the result. Other types are left to mypy.

A mismatch does not stop the call. It is added to `mismatches`, which conftest.py reports as an
error at the end of the test, so that one run lists them all.
"""

import functools
import inspect
import types
import typing

import jax
import numpy as np
from jaxtyping import AbstractArray

# The packages whose functions take and return JAX arrays.
PACKAGES = [
    f"epijax.{name}"
    for name in (
        "analysis",
        "dynamics",
        "jobs.control",
        "jobs.fit",
        "jobs.sweep",
        "numerics",
        "optimise",
        "solve",
    )
]

# What did not fit since the last report, by function and argument.
mismatches = {}


def check_arrays(function):
    """Return `function` with a check of the arrays among its arguments and in its result.

    Constructors are not checked, because JAX rebuilds a pytree with stacked leaves, or with
    placeholders for them.
    """
    signature = inspect.signature(function)
    annotations = {
        name: parameter.annotation
        for name, parameter in signature.parameters.items()
        if _mentions_array(parameter.annotation) and parameter.kind is not parameter.VAR_POSITIONAL
    }
    if _mentions_array(signature.return_annotation):
        annotations["the result"] = signature.return_annotation
    if not annotations or function.__name__ == "__init__":
        return function
    place = f"{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def checked(*arguments, **keywords):
        result = function(*arguments, **keywords)
        values = signature.bind(*arguments, **keywords).arguments | {"the result": result}
        for name, annotation in annotations.items():
            if name in values and not _fits(values[name], annotation):
                shapes = jax.tree.map(_in_short, values[name])
                mismatches[place, name] = f"{place}: {name} is {shapes}, not {annotation}"
        return result

    return checked


def _is_array_type(annotation):
    return inspect.isclass(annotation) and issubclass(annotation, AbstractArray)


def _mentions_array(annotation):
    return _is_array_type(annotation) or any(map(_mentions_array, typing.get_args(annotation)))


def _fits(value, annotation):
    """Return whether the arrays in `value` fit; unions, tuples, lists and dicts are looked into."""
    is_array = isinstance(value, jax.Array | np.ndarray)
    if _is_array_type(annotation):
        return not is_array or isinstance(value, _for_any_library(annotation))
    kind, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if kind in (types.UnionType, typing.Union):
        choices = [part for part in parts if _mentions_array(part)]
        return not choices or any(_fits(value, choice) for choice in choices)
    if kind is tuple and isinstance(value, tuple) and Ellipsis not in parts:
        return len(value) == len(parts) and all(map(_fits, value, parts))
    if parts and isinstance(value, dict):
        return all(_fits(entry, parts[-1]) for entry in value.values())
    if parts and isinstance(value, list | tuple):
        return all(_fits(entry, parts[0]) for entry in value)
    return True


@functools.cache
def _for_any_library(annotation):
    """Return the annotation with its shape and dtype, for NumPy's arrays as well as JAX's."""
    return annotation.dtype[typing.Any, annotation.dim_str]


def _in_short(leaf):
    return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "shape") else type(leaf).__name__
