"""What a store records of its spec, so that an interrupted job is resumed only by the same spec.

A *spec* is the user's TOML file, and a *store* is the zarr folder of its results. A *key* names a
value: a parameter by its own name, and an initial value as `initial.I`. A key's *fixed value* is
the one under [parameters] or [initial], or else the model's default.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from epijax.expressions.expression import Expression
from epijax.model.instance import initial_key
from epijax.model.model import Model
from epijax.spec.resolve import python_model
from epijax.spec.schema.spec import Spec, SpecFiles, tables_of

# A key in these tables still uses its fixed value: a control for the uncontrolled baseline, and a
# fitted ("free") value as one of the optimiser's starting points.
_USE_FIXED = ("control", "free")


def resolved_spec(spec: Spec, model: Model, varied: Mapping[str, str]) -> dict[str, Any]:
    """Return the spec's tables as JSON data, with the model's defaults filled in.

    A fixed value that a grid or a sample overrides is left out, since it has no effect.

    Args:
        varied: For each key that differs between runs or is optimised, the name of the spec's table
            that lists it, such as "grid".
    """
    tables: dict[str, Any] = {"model": model.name} | tables_of(spec)

    def with_defaults(table: str, defaults: Mapping[str, Any], keys: list[str]) -> dict[str, Any]:
        """Return the `table` "parameters" or "initial" with the model's `defaults` filled in.

        `keys` has the key of each default, in order, by which to look it up in `varied`.
        """
        values = {name: np.asarray(value, float).tolist() for name, value in defaults.items()}
        values |= tables[table]
        return {
            name: Expression.parse(value).text if isinstance(value, str) else value
            for (name, value), key in zip(values.items(), keys, strict=True)
            if varied.get(key) in (None, *_USE_FIXED) and name not in spec.constants
        }

    tables["parameters"] = with_defaults("parameters", model.defaults, list(model.defaults))
    tables["initial"] = with_defaults("initial", model.initial, [*map(initial_key, model.initial)])
    if model.strata:
        tables["strata"] = {**model.own_strata.labels, **tables["strata"]}
    return {name: table for name, table in tables.items() if table != {}}


def fingerprints(spec: Spec, files: SpecFiles) -> dict[str, str]:
    """Return the SHA-256 digest of each file that has been read.

    The digests are keyed by a title for messages: "data file", "model file" or "file NAME".
    """
    titles = {spec.data.file: "data file"} if spec.data else {}
    if python_model.is_file(spec.model):
        titles[python_model.file_and_name(spec.model)[0]] = "model file"
    return {
        titles.get(name, f"file {name}"): hashlib.sha256(content).hexdigest()
        for name, content in files.contents.items()
    }
