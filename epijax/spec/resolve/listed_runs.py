"""Samples whose runs are listed one by one: the rows of a file, or the draws of a posterior.

In a *spec*, the user's TOML file, these are `[sample] file = "runs.csv"` and
`[sample] from = "fit.zarr"`. The second names the *store*, or folder of results, of an earlier fit.
A *stratum* is an axis such as age, and its *labels* are the groups. A *run* is one combination of
values, and a *key* names a value: a parameter or a constant, or an initial value as `initial.I`.
`design.py` calls this module.
"""

import json
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from epijax.engine.design.design import variable_name
from epijax.engine.design.sampling import ListedSample
from epijax.errors import InputError, about, suggest
from epijax.expressions.expression import names_in_text
from epijax.expressions.strata import Strata
from epijax.model.instance import initial_key
from epijax.readers.samples import read_runs
from epijax.readers.sheets.spec_keys import bare_keys, with_bare_keys
from epijax.spec.schema.common import SampleTable
from epijax.spec.schema.spec import Spec, SpecFiles, tables_of

DrawLabels = Mapping[str, Mapping[str, list[str]]]
"""For each drawn key that has strata, the labels of each stratum, in the order of its axes."""

_TABLES_WITH_EXPRESSIONS = (
    *("model", "parameters", "initial", "constants", "define", "schedule", "event"),
    *("scenarios", "objective", "observe", "control"),
)


def usable_keys(spec: Spec, declared: Collection[str], compartments: Collection[str]) -> list[str]:
    """Return the keys that listed runs may give values to.

    They are the model's parameters and initial values, and any name in the spec's text that is not
    a compartment or under [define]. The names are not resolved yet, so some may turn out to be
    unread.

    Args:
        declared: The model's parameters.
    """
    tables = tables_of(spec)
    parts = [tables.get(name) for name in _TABLES_WITH_EXPRESSIONS]
    words = dict.fromkeys(word for text in _texts_within(parts) for word in names_in_text(text))
    names = [name for name in (*declared, *words) if name not in (*compartments, *spec.define)]
    return [*dict.fromkeys(names), *map(initial_key, compartments)]


def from_file(sample: SampleTable, files: SpecFiles, usable: Collection[str]) -> ListedSample:
    """Return a run for each row of the sample's file, whose columns must name `usable` keys.

    A column may be called `initial.I`, or `initial_I` as in a store.

    This file gives two runs:

        beta,initial.I
        0.3,10
        0.4,20
    """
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
    return ListedSample({keys[name]: values for name, values in columns.items()})


def from_posterior(
    sample: SampleTable, files: SpecFiles, usable: Collection[str]
) -> tuple[ListedSample, DrawLabels]:
    """Return a run for each draw of a fit's posterior, and the labels of draws with strata.

    The draws are shuffled by the sample's seed, and `n` of them are kept. Fitted keys that are not
    `usable` are left out, with a note.
    """
    assert sample.posterior is not None
    with about(f"sample.from: {sample.posterior}"):
        # The draws are cached as if they were the contents of a file with the store's name.
        if sample.posterior not in files.contents:
            files.contents[sample.posterior] = _draws_as_json(files.path(sample.posterior))
        draws = json.loads(files.contents[sample.posterior])
        kept = {key: drawn for key, drawn in draws.items() if key in usable}
        if not kept:
            raise InputError(
                f"this model has none of the names that were fitted: {', '.join(draws)}"
            )
        count = len(next(iter(kept.values()))["values"])
        if (wanted := sample.n or count) > count:
            raise InputError(f"it has {count:,} draws, so n cannot be {wanted:,}")
    if unread := [key for key in draws if key not in kept]:
        files.notes.append(
            f"{sample.posterior}: left out, as nothing reads them: {', '.join(unread)}"
        )
    chosen = np.random.default_rng(sample.seed).permutation(count)[:wanted]
    columns = {key: np.array(drawn["values"])[chosen] for key, drawn in kept.items()}
    return ListedSample(columns), {
        key: drawn["labels"] for key, drawn in kept.items() if drawn["labels"]
    }


def in_model_order(listed: ListedSample, labels: DrawLabels, strata: Strata) -> ListedSample:
    """Return the draws with their strata and labels in this spec's order, not in the fit's.

    Each key's array has the shape (draws, *strata).
    """
    columns = dict(listed.columns)
    for key, by_stratum in labels.items():
        for axis, (name, fitted) in enumerate(by_stratum.items(), 1):
            if sorted(fitted) != sorted(strata.labels.get(name, ())):
                raise InputError(
                    f"sample.from: {key} was fitted by {name} ({', '.join(fitted[:8])}), and this "
                    "spec has no such stratum with just those labels"
                )
            columns[key] = columns[key].take([fitted.index(x) for x in strata.labels[name]], axis)
        order = np.argsort([strata.names.index(name) for name in by_stratum])
        columns[key] = columns[key].transpose(0, *(order + 1))
    return ListedSample(columns)


def _draws_as_json(path: Path) -> bytes:
    """Return the draws in a fit's store as JSON, to be hashed and sent to a cluster like a file."""
    from epijax.engine.store.draws import read_draws  # Late, since it loads xarray.

    return json.dumps(read_draws(path)).encode()


def _texts_within(part: object) -> list[str]:
    """Return all the strings in nested lists, and among the values of nested dicts."""
    if isinstance(part, dict):
        part = list(part.values())
    if isinstance(part, list):
        return [text for entry in part for text in _texts_within(entry)]
    return [part] if isinstance(part, str) else []
