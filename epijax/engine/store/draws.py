"""Reading a fit's posterior from its store, for a spec that runs a model at those draws.

A *spec* is the user's description of a job, and a *store* is the zarr folder of its results. For
example, a sweep may project an epidemic forward once for each posterior draw. `spec/resolve` calls
this. A fit's *free keys* are the values that it estimated, such as `beta`.
"""

import datetime as dt
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epijax.engine.design.design import variable_name
from epijax.engine.store.reader import open_store
from epijax.errors import InputError
from epijax.status import KEEP_RESULTS, Status


@dataclass(frozen=True)
class FitRecord:
    """How a fit was set up, so that a spec that uses its draws can be checked against it.

    Attributes:
        origin: The date, or the time in the data file, that is the fit's t = 0. None if the fit has
            no dates and states no origin.
        spec: Its spec's tables, with the model's defaults filled in.
        fingerprints: The digests of the files that it read.
    """

    origin: dt.date | float | None
    spec: Mapping[str, Any]
    fingerprints: Mapping[str, str]


def read_fit_record(path: Path) -> FitRecord:
    """Return the record of the fit whose store is at `path`.

    Where the store has dates, they give the origin, which the spec need not state.
    """
    data = open_store(path)
    spec = json.loads(data.attrs["spec"])
    origin = spec.get("data", {}).get("origin")
    if "date" in data.coords:
        first_date = data["date"].values[0].astype("datetime64[s]").item()
        origin = (first_date - dt.timedelta(seconds=round(86_400 * data["time"].item(0)))).date()
    elif isinstance(origin, str):
        origin = dt.date.fromisoformat(origin)
    return FitRecord(origin, spec, json.loads(data.attrs["fingerprints"]))


def read_draws(path: Path) -> dict[str, dict[str, Any]]:
    """Return the draws of each free key of the fit at `path`, with the chains joined.

    Returns:
        For each key, a dict with "values", nested lists of shape (draws, *strata), and "labels",
        such as {"age": ["young", "old"]}. It is plain JSON data, so that it can be saved with the
        copy of a spec that a SLURM job reads.

    Raises:
        InputError: Unless the store holds just one posterior, finished and converged.
    """
    data = open_store(path)
    free = json.loads(data.attrs["spec"]).get("free", ())
    if "draw" not in data.dims or not free:
        remedy = "give that fit [fit] draws = 4000" if free else "it is not a fit"
        raise InputError(f"it holds no draws; {remedy}")
    count = data["status"].size
    if count > 1:
        raise InputError(
            f"it holds {count:,} posteriors, one for each run of its grid; fit just one"
        )
    data = data.squeeze(data["status"].dims)
    status = Status(int(data["status"]))
    if status not in KEEP_RESULTS:
        causes = {Status.NOT_RUN: "is not finished", Status.NOT_CONVERGED: "has not converged"}
        cause = causes.get(status, f"failed as {status.name.lower()}")
        raise InputError(f"that fit {cause}, so its draws cannot be used")
    draws = {}
    for key in free:
        stored = data[f"{variable_name(key)}_draws"].transpose("chain", "draw", ...)
        draws[key] = {
            "values": stored.values.reshape(-1, *stored.shape[2:]).tolist(),
            "labels": {str(dim): [*map(str, stored[dim].values)] for dim in stored.dims[2:]},
        }
    return draws
