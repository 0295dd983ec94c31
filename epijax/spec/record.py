"""What a store remembers of its spec, so that it is resumed only by the same one."""

import hashlib
from collections.abc import Mapping
from typing import Any

from epijax.deferred import jax
from epijax.engine.runtime import program_text
from epijax.model.model import Model
from epijax.model.scenario import Scenario, initial_key
from epijax.spec import python_model
from epijax.spec.spec import Files, Spec, tables_of

_USE_FIXED = ("control", "free")  # As the uncontrolled value, and as one of the starts.


def resolved_spec(spec: Spec, scenario: Scenario, varied: Mapping[str, str]) -> dict[str, Any]:
    """The spec's tables with the model's defaults filled in, less overridden values."""
    model = scenario.model
    given = {**scenario.fixed, **{k: f.text for k, f in scenario.formulas.items()}}
    given = {key: value for key, value in given.items() if varied.get(key) in (None, *_USE_FIXED)}
    tables = {"model": model.name} | tables_of(spec)
    tables["parameters"] = {
        k: given[k] for k in model.declared if k in given and k not in spec.constants
    }
    tables["initial"] = {c: given[initial_key(c)] for c in model.initial if initial_key(c) in given}
    return {name: table for name, table in tables.items() if table != {}}


def fingerprints(spec: Spec, files: Files, model: Model) -> dict[str, str]:
    """Digests of what the spec only refers to.

    That of the equations catches a changed `Model` object, and changes in whatever a model file
    imports or reads.
    """
    model_file = python_model.split(spec.model)[0] if isinstance(spec.model, str) else None
    digests = {
        "model file" if name == model_file else "data file": _digest(content)
        for name, content in files.contents.items()
    }
    ranges = [(name, parameter.valid) for name, parameter in model.declared.items()]
    names = f"{model.compartments} {tuple(model.infected)} {tuple(model.derived)} {ranges}"
    with jax.enable_x64(True):
        program = program_text(model.trace().lower(lowering_platforms=("cpu",)))
    return digests | {"equations": _digest(f"{names} {program}".encode())}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
