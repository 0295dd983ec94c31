"""What a store remembers of its spec, so that it is resumed only by the same one."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from epijax.expressions.expression import Expression
from epijax.model.instance import initial_key
from epijax.model.model import Model
from epijax.spec.resolve import python_model
from epijax.spec.schema.spec import Spec, SpecFiles, tables_of

# The tables whose keys still make use of their fixed value: a control as its value without
# control, and a free value as one of the starts of the search.
_USE_FIXED = ("control", "free")


def resolved_spec(spec: Spec, model: Model, varied: Mapping[str, str]) -> dict[str, Any]:
    """Return the spec's tables as JSON data, with the model's defaults filled in.

    A fixed value that a grid or a sample overrides is left out, since it has no effect.

    Args:
        varied: For each key that differs between runs or that the job chooses, its table's name.
    """
    tables: dict[str, Any] = {"model": model.name} | tables_of(spec)

    def filled(table: str, defaults: Mapping[str, Any], keys: list[str]) -> dict[str, Any]:
        """Return [parameters] or [initial] over its defaults, whose keys in `varied` are `keys`."""
        values = {name: np.asarray(value, float).tolist() for name, value in defaults.items()}
        values |= tables[table]
        return {
            name: Expression.parse(value).text if isinstance(value, str) else value
            for (name, value), key in zip(values.items(), keys, strict=True)
            if varied.get(key) in (None, *_USE_FIXED) and name not in spec.constants
        }

    tables["parameters"] = filled("parameters", model.defaults, list(model.defaults))
    tables["initial"] = filled("initial", model.initial, [*map(initial_key, model.initial)])
    if model.strata:
        tables["strata"] = {**model.own_strata.labels, **tables["strata"]}
    return {name: table for name, table in tables.items() if table != {}}


def fingerprints(spec: Spec, files: SpecFiles) -> dict[str, str]:
    """Return the SHA-256 digest of each file that has been read, by what a message calls it."""
    titles = {spec.data.file: "data file"} if spec.data else {}
    if python_model.is_file(spec.model):
        titles[python_model.file_and_name(spec.model)[0]] = "model file"
    return {
        titles.get(name, f"file {name}"): hashlib.sha256(content).hexdigest()
        for name, content in files.contents.items()
    }
