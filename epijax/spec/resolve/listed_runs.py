"""Samples whose runs are listed: the rows of a file, or a posterior's draws."""

import json
import re
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from epijax.engine.design.design import variable_name
from epijax.engine.design.sampling import Listed
from epijax.errors import InputError, about, suggest
from epijax.expressions.strata import Strata
from epijax.model.instance import initial_key
from epijax.readers.samples import read_runs
from epijax.readers.sheets.spec_keys import bare_keys, with_bare_keys
from epijax.spec.schema.common import SampleTable
from epijax.spec.schema.spec import Files, Spec, tables_of

DrawLabels = Mapping[str, Mapping[str, list[str]]]
"""For each drawn key that has strata, the labels of each stratum, in the order of its axes."""

_READ_NAMES = ("model", "parameters", "initial", "constants", "define", "schedule", "event")


def usable_keys(spec: Spec, declared: Collection[str], compartments: Collection[str]) -> list[str]:
    """The keys that this spec's model has a use for."""
    tables = tables_of(spec)
    parts = [
        tables.get(name) for name in (*_READ_NAMES, "scenarios", "objective", "observe", "control")
    ]
    words = dict.fromkeys(re.findall(r"[^\W\d]\w*", " ".join(_texts(parts))))
    names = [name for name in (*declared, *words) if name not in (*compartments, *spec.define)]
    return [*dict.fromkeys(names), *map(initial_key, compartments)]


def from_file(sample: SampleTable, files: Files, usable: Collection[str]) -> Listed:
    assert sample.file is not None
    keys = {variable_name(key): key for key in usable} | {key: key for key in usable}
    with about(f"sample.file: {sample.file}"), bare_keys():
        columns, notes = read_runs(
            files.read(sample.file), keys, sample.sheet, sample.encoding, sample.decimal
        )
        for name in columns:
            if name not in keys:
                raise InputError(f"nothing reads the column {name!r}. {suggest(name, usable)}")
        if len({keys[name] for name in columns}) < len(columns):
            raise InputError("two of its columns name the same thing; keep one")
    files.notes += [f"{sample.file}: {with_bare_keys(note)}" for note in notes]
    return Listed({keys[name]: values for name, values in columns.items()})


def from_posterior(
    sample: SampleTable, files: Files, usable: Collection[str]
) -> tuple[Listed, DrawLabels]:
    """The joint draws, and the labels of those that have strata."""
    assert sample.posterior is not None
    with about(f"sample.from: {sample.posterior}"):
        if sample.posterior not in files.contents:  # The draws stand for the store from here on.
            files.contents[sample.posterior] = _draws(files.path(sample.posterior))
        draws = json.loads(files.contents[sample.posterior])
        kept = {key: own for key, own in draws.items() if key in usable}
        if not kept:
            raise InputError(
                f"this model has none of the names that were fitted: {', '.join(draws)}"
            )
        count = len(next(iter(kept.values()))["values"])
        if (wanted := sample.n or count) > count:
            raise InputError(f"it has {count:,} draws, so n cannot be {wanted:,}")
    if left := [key for key in draws if key not in kept]:
        files.notes.append(
            f"{sample.posterior}: left out, as nothing reads them: {', '.join(left)}"
        )
    chosen = np.random.default_rng(sample.seed).permutation(count)[:wanted]
    columns = {key: np.array(own["values"])[chosen] for key, own in kept.items()}
    return Listed(columns), {key: own["labels"] for key, own in kept.items() if own["labels"]}


def in_model_order(listed: Listed, labels: DrawLabels, strata: Strata) -> Listed:
    """The draws, with their strata and labels in the order of this spec's."""
    columns = dict(listed.columns)
    for key, own in labels.items():
        for axis, (name, fitted) in enumerate(own.items(), 1):
            if sorted(fitted) != sorted(strata.labels.get(name, ())):
                raise InputError(
                    f"sample.from: {key} was fitted by {name} ({', '.join(fitted[:8])}), and this "
                    "spec has no such stratum with just those labels"
                )
            columns[key] = columns[key].take([fitted.index(x) for x in strata.labels[name]], axis)
        order = np.argsort([strata.all.index(name) for name in own])
        columns[key] = columns[key].transpose(0, *(order + 1))
    return Listed(columns)


def _draws(path: Path) -> bytes:
    from epijax.engine.store.draws import (
        read_draws,  # It loads xarray, which few specs need so early.
    )

    return json.dumps(read_draws(path)).encode()


def _texts(part: object) -> list[str]:
    if isinstance(part, dict):
        part = list(part.values())
    if isinstance(part, list):
        return [text for entry in part for text in _texts(entry)]
    return [part] if isinstance(part, str) else []
