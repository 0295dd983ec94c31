"""Checks a projection against the fit whose draws it uses.

A *spec* is the user's TOML file. A *projection* is a spec with `[sample] from = "fit.zarr"`, which
runs the model at draws of that fit's posterior. The draws match the data only with the fit's date
of t = 0 and the fit's *fixed values*: the parameters, constants and initial values that were not
fitted. If beta was fitted with gamma = 0.1, a projection with gamma = 0.2 gets a warning.
"""

import datetime as dt
import hashlib
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from epijax.errors import InputError
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Strata
from epijax.model.instance import initial_key
from epijax.model.model import Model
from epijax.model.system import dependency_order
from epijax.spec.resolve.record import resolved_spec
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.spec import Spec, SpecFiles

_MOST_LISTED = 8  # The warning lists at most this many changed values.


def check_against_fit(
    spec: Spec, files: SpecFiles, model: Model, varied: Mapping[str, str], origin: dt.date | None
) -> None:
    """Refuse draws from a fit with another t = 0, and warn of fixed values unlike the fit's.

    Nothing is checked for a spec that is no projection, nor for the copy of a spec that a cluster's
    task runs (`files.frozen`), which was checked on submission. The warning is added to
    `files.warnings`.

    Args:
        varied: For each key that differs between runs, the table that varies it.
        origin: This spec's date of t = 0, be it stated or taken from its data. A spec without one
            counts its times from the fit's.
    """
    name = spec.sample.posterior if spec.sample else None
    if not name or name in files.frozen:
        return
    # Imported late since it loads xarray, as reading the draws has already done.
    from epijax.engine.store.draws import read_fit_record

    fit = read_fit_record(files.path(name))
    our_origin = origin or (spec.data.origin if spec.data else None)
    if our_origin is not None and type(fit.origin) is type(our_origin) and fit.origin != our_origin:
        key = "time.origin" if isinstance(our_origin, dt.date) else "data.origin"
        raise InputError(
            f"sample.from: {name}: that fit's t = 0 is {fit.origin}, and this spec's is "
            f"{our_origin}, so its times and initial values would hold for other days. Set "
            f"{key} = {fit.origin}, or fit again with origin = {our_origin}."
        )
    digests = {
        f"file {file}": hashlib.sha256(content).hexdigest()
        for file, content in files.contents.items()
    }
    ours = _fixed_values(resolved_spec(spec, model, varied), digests)
    if isinstance(spec.model, ModelTable):  # Its defaults are only placeholders.
        stated = {*spec.parameters, *spec.constants, *map(initial_key, spec.initial), "order"}
        ours = {key: value for key, value in ours.items() if key in stated}
    changes = list(_describe_changes(_fixed_values(fit.spec, fit.fingerprints), ours, fit.spec))
    if changes:
        more = f"; and {len(changes) - _MOST_LISTED} more" if changes[_MOST_LISTED:] else ""
        files.warnings.append(
            f"{name}: the draws were fitted with other fixed values, and may not fit the data with "
            f"these: {'; '.join(changes[:_MOST_LISTED])}{more}. If a change is meant, make it "
            "under [scenarios] or [grid]."
        )


def _fixed_values(tables: Mapping[str, Any], digests: Mapping[str, str]) -> dict[str, Any]:
    """Return the parameters, constants and initial values in a spec's tables, except fitted ones.

    The name of a file is replaced by its digest, so that files are compared by their contents.
    """
    given = {**tables.get("parameters", {}), **tables.get("constants", {})}
    given |= {initial_key(name): value for name, value in tables.get("initial", {}).items()}
    for key, value in given.items():
        if isinstance(value, dict) and "file" in value:
            given[key] = value | {"file": digests.get(f"file {value['file']}", value["file"])}
    return {key: value for key, value in given.items() if key not in tables.get("free", ())}


def _describe_changes(
    fitted: Mapping[str, Any], ours: Mapping[str, Any], fit_spec: Mapping[str, Any]
) -> Iterator[str]:
    """Yield, in words, each fixed value that both specs give and that differs between them.

    Args:
        fitted: The fit's fixed values, by key.
        ours: The projection's fixed values, by key.
        fit_spec: All the tables of the fit's spec.
    """
    # Draws are taken only from a fit of one run, so a grid axis or a scenario there is one value.
    grid = {
        key: axis[0] if isinstance(axis, list) else axis["start"]
        for key, axis in fit_spec.get("grid", {}).items()
    }
    fitted = {**fitted, **grid, **next(iter(fit_spec.get("scenarios", {}).values()), {})}
    old_numbers, new_numbers = _evaluate_scalars(fitted), _evaluate_scalars(ours)
    for key, new in ours.items():
        if key not in fitted or key in fit_spec.get("schedule", ()) or fitted[key] == new:
            continue
        if key in old_numbers and key in new_numbers:
            if not math.isclose(old_numbers[key], new_numbers[key], rel_tol=1e-9):
                yield f"{key} was {old_numbers[key]:.10g} and is {new_numbers[key]:.10g} here"
        elif isinstance(new, dict | list) or isinstance(fitted[key], dict | list):
            yield f"{key} is given otherwise here"
        elif Expression.parse(fitted[key]) != Expression.parse(new):
            yield f"{key} was {fitted[key]!r} and is {new!r} here"


def _evaluate_scalars(given: Mapping[str, Any]) -> dict[str, float]:
    """Return the number for each value that is a scalar, or an expression of scalars alone.

    This lets "1/10" compare equal to 0.1. Arrays, and expressions that read them, are left out.
    """
    expressions = {
        key: Expression.parse(value)
        for key, value in given.items()
        if isinstance(value, str | int | float)
    }
    numbers: dict[str, float] = {}
    with suppress(InputError):  # A scenario's `beta = "beta/2"` looks like a cycle.
        for key in dependency_order({key: parsed.names for key, parsed in expressions.items()}):
            if all(name in numbers for name in expressions[key].names):
                with np.errstate(all="ignore"), suppress(InputError):
                    formula = Formula.from_expression(expressions[key], Strata({}), {})
                    numbers[key] = float(formula.evaluate(numbers, np))
    return numbers
