"""A store's attributes, and whether a plan may go on with a store. See docs/store.md."""

import json
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from epijax.engine.version import installed_version
from epijax.errors import DamagedStoreError, InputError

FORMAT = 1
_LIBRARIES = ("jax", "jaxlib", "diffrax", "optax", "numpy", "xarray", "zarr")


def attributes(
    job: str, spec: Mapping[str, Any], fingerprints: Mapping[str, str]
) -> dict[str, Any]:
    """Tables are held as JSON text, so that the dataset can also be saved as netCDF."""
    return {
        "epijax_format": FORMAT,
        "job": job,
        "spec": json.dumps(spec),
        "fingerprints": json.dumps(fingerprints),
        "versions": _versions(),
    }


@cache
def _versions() -> str:
    libraries = {name: version(name) for name in _LIBRARIES}
    return json.dumps({"epijax": installed_version(), **libraries})


def read_attributes(path: Path) -> dict[str, Any] | None:
    """The attributes of the epijax store at `path`, or None if that is something else."""
    try:
        attrs = json.loads((path / "zarr.json").read_bytes())["attributes"]
        return attrs if isinstance(attrs["epijax_format"], int) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def require_store(path: Path) -> dict[str, Any]:
    attrs = read_attributes(path)
    if attrs is None:
        if has_lost_attributes(path):
            raise damaged_metadata(path)
        raise InputError(
            f"{path} {'is not an epijax store' if path.exists() else 'does not exist'}"
        )
    if attrs["epijax_format"] > FORMAT:
        raise InputError(f"{path} has format {attrs['epijax_format']}; upgrade epijax to read it")
    return attrs


def read_metadata(path: Path) -> dict[str, Any]:
    """Each array's metadata, from the consolidated copy, which still lists a lost array."""
    top = json.loads((path / "zarr.json").read_bytes())
    return (top.get("consolidated_metadata") or {}).get("metadata", {})


def has_lost_attributes(path: Path) -> bool:
    """Whether `path` has the `status` of an epijax store, but no readable metadata at its top."""
    try:
        status = json.loads((path / "status" / "zarr.json").read_bytes())
        ours = status["attributes"]["flag_meanings"].startswith("not_run ok")
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return False
    try:
        json.loads((path / "zarr.json").read_bytes())
    except (FileNotFoundError, ValueError):
        return ours
    return False


def damaged_metadata(path: Path) -> DamagedStoreError:
    return DamagedStoreError(
        f"{path} is damaged: its zarr.json, which says what it holds, cannot be read. Restore that "
        "file from a copy, or delete the store and run the spec again."
    )


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """What stands in the way of resuming, in words."""
    (old, old_digests, old_versions), (new, new_digests, new_versions) = (
        [json.loads(attrs[key]) for key in ("spec", "fingerprints", "versions")]
        for attrs in (stored, wanted)
    )
    found = list(_changes("", old, new))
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


def _changes(key: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _changes(f"{key}.{name}".lstrip("."), old.get(name), new.get(name))
        # These keys become dimensions, or coordinates of a sequence, in the order written.
        if (
            key in ("grid", "sample.ranges", "free", "strata", "event", "scenarios")
            and set(old) == set(new)
            and [*old] != [*new]
        ):
            yield f"the keys of {key} are in another order"
    elif old != new:
        yield f"{key} was {_brief(old)} and is now {_brief(new)}"


def _brief(value: Any) -> str:
    text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 80 else text[:77] + "..."
