"""Deciding what may be done at an output path, before anything is written there.

A job's results go to a *store*, which is a zarr folder. The job's *plan* says how large the store
will be, which *spec* (the user's description of the job) it comes from, and which files the job
reads. Nothing here writes; `--dry-run` uses it too.
"""

import os
import shlex
import shutil
from pathlib import Path
from typing import Literal

from epijax.engine.plan import Plan
from epijax.engine.store.identity import (
    damaged_metadata_error,
    has_lost_attributes,
    obstacles_to_resuming,
    read_array_metadata,
    read_attributes,
    require_store,
)
from epijax.engine.store.mark import is_mark
from epijax.errors import InputError
from epijax.text import format_bytes

StoreAction = Literal["create", "resume", "replace"]

# What file browsers leave in any folder. These may be deleted with a store.
_BROWSER_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}


def decide_action(path: Path, plan: Plan, *, overwrite: bool) -> StoreAction:
    """Return whether running the plan at `path` would create, resume or replace a store.

    Raises:
        InputError: If that would lose the user's files, mix the results of two specs, or fail for
            lack of permission or of space.
    """
    try:
        _require_apart_from_sources(path, plan)
        action = _action_for_contents(path, plan, overwrite)
        if action != "resume":
            folder = next(parent for parent in path.parents if parent.exists())
            if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
                raise InputError(f"cannot create {path}: {folder} is not a folder you can write to")
            _require_unprotected(path)
            freed = sum(f.stat().st_size for f in path.rglob("*")) if action == "replace" else 0
            _require_space(plan, folder, shutil.disk_usage(folder).free + freed)
    except OSError as error:
        raise InputError(f"cannot use {path}: {error.strerror}") from None
    return action


def _require_apart_from_sources(path: Path, plan: Plan) -> None:
    """Refuse an output path that equals, contains or lies inside one of the job's input files."""

    def contains(outer: Path, inner: Path) -> bool:
        """Return whether `inner` is `outer` or lies within it, by whatever links."""
        places = [inner.resolve(), *inner.resolve().parents]
        return outer.exists() and any(place.exists() and outer.samefile(place) for place in places)

    for source in plan.sources:
        if contains(path, source) or contains(source, path):
            raise InputError(
                f"the spec reads {source}, so its results cannot go to {path}, even with "
                "--overwrite; choose another --out"
            )


def _action_for_contents(path: Path, plan: Plan, overwrite: bool) -> StoreAction:
    """Return the action that suits what is at `path` now, or refuse to touch it."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return "create"
    if read_attributes(path) is None:
        if has_lost_attributes(path):
            raise damaged_metadata_error(path)
        raise InputError(
            f"{path} exists and is not an epijax store, so it is left alone, even with "
            "--overwrite; choose another --out"
        )
    if overwrite:
        foreign = _foreign_files(path)
        if foreign:
            raise InputError(
                f"{path} holds {foreign[0]}, which is no part of a store; move it out before "
                "using --overwrite"
            )
        return "replace"
    obstacles = obstacles_to_resuming(require_store(path), plan.attrs)
    if obstacles:
        raise InputError(
            f"{path} was made from a different spec: {'; '.join(obstacles[:8])}. Choose another "
            "--out, or pass --overwrite to delete it and start again."
        )
    return "resume"


def _foreign_files(path: Path) -> list[str]:
    """Return the paths within a store's folder that are no part of the store."""
    arrays = read_array_metadata(path)

    def belongs(entry: Path) -> bool:
        """Return whether `entry` is a file or folder that may be deleted with the store.

        That is metadata, an array's folder or chunk, a half-written file, a file browser's litter,
        or the store's identifying file (see `mark.py`).
        """
        folder, *rest = entry.relative_to(path).parts
        if entry.name in {"zarr.json", *_BROWSER_FILES} and len(rest) <= 1:
            return True
        is_chunk = not rest or rest[0].split(".")[0] == "c" or is_mark(path, entry)
        is_draft = len(rest) == 1 and entry.match("zarr.json.*.partial")
        return (is_chunk or is_draft) and (
            folder in arrays or (path / folder / "zarr.json").exists()
        )

    return sorted(str(entry.relative_to(path)) for entry in path.rglob("*") if not belongs(entry))


def _require_unprotected(path: Path) -> None:
    """Refuse `path` if it, or any folder in it, lacks read, write or search permission."""
    for folder in [path, *path.rglob("*")]:
        if folder.is_dir() and not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            raise InputError(
                f"{folder} is write-protected, so it is left alone, even with --overwrite; choose "
                f"another --out, or allow it with: chmod -R u+rwX {shlex.quote(str(path))}"
            )


def _require_space(plan: Plan, folder: Path, free: int) -> None:
    """Refuse a plan whose uncompressed results exceed the `free` bytes on the disk of `folder`."""
    if plan.nbytes > free:
        raise InputError(
            f"the results of {plan.design.count:,} runs take up to {format_bytes(plan.nbytes)}, "
            f"and the disk of {folder} has {format_bytes(free)} free. Ask for fewer trajectories "
            "or time points, or only summaries, under [output]; or choose another --out."
        )
