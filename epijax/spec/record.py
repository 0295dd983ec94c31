"""What a store remembers of its spec, so that it is resumed only by the same one."""

import hashlib
import re
from typing import Any

import numpy as np

from epijax.model.model import Model
from epijax.spec import python_model
from epijax.spec.setup import Setup
from epijax.spec.spec import tables_of

_USE_FIXED = ("control", "free")  # As the uncontrolled value, and as one of the starts.


def resolved_spec(setup: Setup) -> dict[str, Any]:
    """The spec's tables with the model's defaults filled in, less the values that are overridden."""
    spec, model = setup.spec, setup.model
    given = {**setup.scenario.fixed, **{k: f.text for k, f in setup.scenario.formulas.items()}}
    given = {
        key: value for key, value in given.items() if setup.varied.get(key) in (None, *_USE_FIXED)
    }
    tables = {"model": model.name} | tables_of(spec)
    tables["parameters"] = {
        k: given[k] for k in model.declared if k in given and k not in spec.constants
    }
    tables["initial"] = {k.removeprefix("initial."): v for k, v in given.items() if "." in k}
    return {name: table for name, table in tables.items() if table != {}}


def fingerprints(setup: Setup) -> dict[str, str]:
    """Digests of what the spec only refers to."""
    model = setup.spec.model
    model_file = python_model.split(model)[0] if isinstance(model, str) else None
    digests = {
        "model file" if name == model_file else "data file": _digest(content)
        for name, content in setup.files.contents.items()
    }
    return digests | {"equations": _equations(setup.model)}


def _equations(model: Model) -> str:
    """Catches a changed `Model` object, and changes in whatever a model file imports or reads."""
    traced = model.trace()
    text = re.sub(r"0x[0-9a-f]+", "", f"{model.compartments} {tuple(model.infected)} {traced}")
    return _digest(text.encode() + b"".join(np.asarray(c).tobytes() for c in traced.consts))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
