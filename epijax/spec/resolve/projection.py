"""Whether a spec that takes a posterior's draws agrees with the fit that made them."""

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
from epijax.model.system import in_order
from epijax.spec.resolve.record import resolved_spec
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.spec import Files, Spec

_MOST_LISTED = 8


def check_against_fit(
    spec: Spec, files: Files, model: Model, varied: Mapping[str, str], origin: dt.date | None
) -> None:
    """Refuse draws from a fit with another t = 0, and warn of fixed values that differ from its.

    `origin` is this spec's, be it stated or taken from its data. A spec without one counts its
    times from the fit's. A frozen spec was checked when it was submitted.
    """
    if not (spec.sample and (name := spec.sample.posterior)) or name in files.frozen:
        return
    from epijax.engine.store.draws import (
        read_fit_record,  # It loads xarray, as the draws already have.
    )

    fit = read_fit_record(files.path(name))
    own_origin = origin or (spec.data.origin if spec.data else None)
    if own_origin is not None and type(fit.origin) is type(own_origin) and fit.origin != own_origin:
        key = "time.origin" if isinstance(own_origin, dt.date) else "data.origin"
        raise InputError(
            f"sample.from: {name}: that fit's t = 0 is {fit.origin}, and this spec's is "
            f"{own_origin}, so its times and initial values would hold for other days. Set "
            f"{key} = {fit.origin}, or fit again with origin = {own_origin}."
        )
    digests = {f"file {n}": hashlib.sha256(data).hexdigest() for n, data in files.contents.items()}
    ours = _fixed_values(resolved_spec(spec, model, varied), digests)
    if isinstance(spec.model, ModelTable):  # The others are only placeholders.
        stated = {*spec.parameters, *spec.constants, *map(initial_key, spec.initial), "order"}
        ours = {key: value for key, value in ours.items() if key in stated}
    if changes := list(_changes(_fixed_values(fit.spec, fit.fingerprints), ours, fit.spec)):
        more = f"; and {len(changes) - _MOST_LISTED} more" if changes[_MOST_LISTED:] else ""
        files.warnings.append(
            f"{name}: the draws were fitted with other fixed values, and may not fit the data with "
            f"these: {'; '.join(changes[:_MOST_LISTED])}{more}. If a change is meant, make it "
            "under [scenarios] or [grid]."
        )


def _fixed_values(tables: Mapping[str, Any], digests: Mapping[str, str]) -> dict[str, Any]:
    """What a resolved spec gives for each key that is not free. A file stands as its digest."""
    given = {**tables.get("parameters", {}), **tables.get("constants", {})}
    given |= {initial_key(name): value for name, value in tables.get("initial", {}).items()}
    for key, value in given.items():
        if isinstance(value, dict) and "file" in value:
            given[key] = value | {"file": digests.get(f"file {value['file']}", value["file"])}
    return {key: value for key, value in given.items() if key not in tables.get("free", ())}


def _changes(
    fitted: Mapping[str, Any], ours: Mapping[str, Any], fit_spec: Mapping[str, Any]
) -> Iterator[str]:
    """In words, each value that both specs give, and that is not the same in the two."""
    # A fit with draws to give has just one run, so its grid and its scenarios fix values too.
    grid = {
        key: axis[0] if isinstance(axis, list) else axis["start"]
        for key, axis in fit_spec.get("grid", {}).items()
    }
    fitted = {**fitted, **grid, **next(iter(fit_spec.get("scenarios", {}).values()), {})}
    old_numbers, new_numbers = _numbers(fitted), _numbers(ours)
    for key, new in ours.items():
        if key not in fitted or key in fit_spec.get("schedule", ()) or fitted[key] == new:
            continue
        if key in old_numbers and key in new_numbers:
            if not math.isclose(old_numbers[key], new_numbers[key], rel_tol=1e-9):
                yield f"{key} was {old_numbers[key]:.10g} and is {new_numbers[key]:.10g} here"
        elif isinstance(new, dict | list) or isinstance(fitted[key], dict | list):
            yield f"{key} is given otherwise here"
        elif Expression.parse(fitted[key]).program != Expression.parse(new).program:
            yield f"{key} was {fitted[key]!r} and is {new!r} here"


def _numbers(given: Mapping[str, Any]) -> dict[str, float]:
    """The values that are single numbers, or are computed from such alone."""
    expressions = {
        key: Expression.parse(value)
        for key, value in given.items()
        if isinstance(value, str | int | float)
    }
    numbers: dict[str, float] = {}
    with suppress(InputError):  # A scenario's entry may read its own name.
        for key in in_order({key: own.names for key, own in expressions.items()}):
            if all(name in numbers for name in expressions[key].names):
                with np.errstate(all="ignore"), suppress(InputError):
                    formula = Formula.of(expressions[key], Strata({}), {})
                    numbers[key] = float(formula.evaluate(numbers, np))
    return numbers
