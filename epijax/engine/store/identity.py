"""A store's attributes, which say what it was made from and so whether it may be resumed.

A *store* is the zarr folder that holds a job's results. Its attributes lie in the zarr.json at its
top. They hold the *spec*, which is the user's description of the job, and *fingerprints*: digests
of the files that the spec reads and of the model's equations. See docs/store.md.
"""

import json
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from epijax.engine.version import installed_version
from epijax.errors import DamagedStoreError, InputError

FORMAT = 1  # The version of a store's layout. A store with a higher one is refused.
# The libraries whose versions a store records beside that of epijax.
_LIBRARIES = ("jax", "jaxlib", "diffrax", "optax", "numpy", "xarray", "zarr")
# The spec's tables in which the order of the keys matters: that of `grid`, for example, is the
# order of the store's dimensions.
_ORDERED_TABLES = ("grid", "sample.ranges", "free", "strata", "event", "scenarios")


def store_attributes(
    job: str, spec: Mapping[str, Any], fingerprints: Mapping[str, str]
) -> dict[str, Any]:
    """Return the attributes of a new store, for a `job` that is "sweep", "control" or "fit".

    The spec, fingerprints and versions are held as JSON text, so that the dataset can also be saved
    as netCDF.
    """
    return {
        "epijax_format": FORMAT,
        "job": job,
        "spec": json.dumps(spec),
        "fingerprints": json.dumps(fingerprints),
        "versions": _installed_versions(),
    }


@cache
def _installed_versions() -> str:
    """Return the versions of epijax and its libraries, as JSON text."""
    libraries = {name: version(name) for name in _LIBRARIES}
    return json.dumps({"epijax": installed_version(), **libraries})


def read_attributes(path: Path) -> dict[str, Any] | None:
    """Return the attributes of the epijax store at `path`, or None if that is something else."""
    try:
        attrs = json.loads((path / "zarr.json").read_bytes())["attributes"]
        return attrs if isinstance(attrs["epijax_format"], int) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def require_store(path: Path) -> dict[str, Any]:
    """Return the attributes of the store at `path`, or raise an error that says why it has none."""
    attrs = read_attributes(path)
    if attrs is None:
        if has_lost_attributes(path):
            raise damaged_metadata_error(path)
        raise InputError(
            f"{path} {'is not an epijax store' if path.exists() else 'does not exist'}"
        )
    if attrs["epijax_format"] > FORMAT:
        raise InputError(f"{path} has format {attrs['epijax_format']}; upgrade epijax to read it")
    return attrs


def read_array_metadata(path: Path) -> dict[str, Any]:
    """Return each array's metadata from the copy at the top of the store, or {} without one.

    That consolidated copy still lists an array whose own folder is lost.
    """
    top = json.loads((path / "zarr.json").read_bytes())
    return (top.get("consolidated_metadata") or {}).get("metadata", {})


def has_lost_attributes(path: Path) -> bool:
    """Return whether `path` has a store's `status` array, but no readable zarr.json at its top.

    That tells a damaged epijax store from a folder that never was one.
    """
    try:
        status = json.loads((path / "status" / "zarr.json").read_bytes())
        is_ours = status["attributes"]["flag_meanings"].startswith("not_run ok")
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return False
    try:
        json.loads((path / "zarr.json").read_bytes())
    except (FileNotFoundError, ValueError):
        return is_ours
    return False


def damaged_metadata_error(path: Path) -> DamagedStoreError:
    """Return the error to raise for a store whose zarr.json cannot be read."""
    return DamagedStoreError(
        f"{path} is damaged: its zarr.json, which says what it holds, cannot be read. Restore that "
        "file from a copy, or delete the store and run the spec again."
    )


def obstacles_to_resuming(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """Return, in words, how a job differs from the one that made a store. Empty if it does not.

    Args:
        stored: The store's attributes.
        wanted: The attributes that the job would give a new store.
    """
    old_digests, new_digests = (json.loads(attrs["fingerprints"]) for attrs in (stored, wanted))
    old_versions, new_versions = (json.loads(attrs["versions"]) for attrs in (stored, wanted))
    found = list(_changes_in_spec("", json.loads(stored["spec"]), json.loads(wanted["spec"])))
    # The digest of the traced equations is comparable only within one version of the tracer.
    comparable = all(old_versions[name] == new_versions[name] for name in ("jax", "epijax"))
    for name, digest in new_digests.items():
        if old_digests.get(name, digest) == digest:
            continue
        if name != "equations":
            found.append(f"the {name} has changed")
        elif comparable and not found:
            found.append("the model's equations have changed")
    return found


def _changes_in_spec(key: str, old: Any, new: Any) -> Iterator[str]:
    """Yield a phrase for each difference between two specs, at or under the dotted `key`.

    An example is "time.stop was 100 and is now 200".
    """
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _changes_in_spec(f"{key}.{name}".lstrip("."), old.get(name), new.get(name))
        if key in _ORDERED_TABLES and set(old) == set(new) and list(old) != list(new):
            yield f"the keys of {key} are in another order"
    elif old != new:
        yield f"{key} was {_shortened(old)} and is now {_shortened(new)}"


def _shortened(value: Any) -> str:
    """Return a value of a spec as JSON, cut to 80 characters for a message."""
    text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 80 else text[:77] + "..."
