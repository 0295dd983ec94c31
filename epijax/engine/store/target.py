"""Deciding what may be done at an output path, before anything is written there."""

import os
import shlex
import shutil
from pathlib import Path
from typing import Literal

from epijax.engine.plan import Plan
from epijax.engine.store.identity import (
    damaged_metadata,
    differences,
    has_lost_attributes,
    read_attributes,
    read_metadata,
    require_store,
)
from epijax.engine.store.mark import is_mark
from epijax.errors import InputError
from epijax.text import in_bytes

Action = Literal["create", "resume", "replace"]

_BROWSER_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}


def decide(path: Path, plan: Plan, *, overwrite: bool) -> Action:
    """What running the plan at `path` takes. Refuses what would lose data or cannot finish."""
    try:
        _check_apart(path, plan)
        action = _action(path, plan, overwrite)
        if action != "resume":
            folder = next(parent for parent in path.parents if parent.exists())
            if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
                raise InputError(f"cannot create {path}: {folder} is not a folder you can write to")
            _check_unprotected(path)
            freed = sum(f.stat().st_size for f in path.rglob("*")) if action == "replace" else 0
            _check_space(plan, folder, shutil.disk_usage(folder).free + freed)
    except OSError as error:
        raise InputError(f"cannot use {path}: {error.strerror}") from None
    return action


def _check_apart(path: Path, plan: Plan) -> None:
    """Refuse a path that is, holds or lies within something that the spec reads."""

    def holds(outer: Path, inner: Path) -> bool:
        places = [inner.resolve(), *inner.resolve().parents]
        return outer.exists() and any(own.exists() and outer.samefile(own) for own in places)

    for source in plan.sources:
        if holds(path, source) or holds(source, path):
            raise InputError(
                f"the spec reads {source}, so its results cannot go to {path}, even with "
                "--overwrite; choose another --out"
            )


def _action(path: Path, plan: Plan, overwrite: bool) -> Action:
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return "create"
    if read_attributes(path) is None:
        if has_lost_attributes(path):
            raise damaged_metadata(path)
        raise InputError(
            f"{path} exists and is not an epijax store, so it is left alone, even with "
            "--overwrite; choose another --out"
        )
    if overwrite:
        if foreign := _foreign(path):
            raise InputError(
                f"{path} holds {foreign[0]}, which is no part of a store; move it out before "
                "using --overwrite"
            )
        return "replace"
    if found := differences(require_store(path), plan.attrs):
        raise InputError(
            f"{path} was made from a different spec: {'; '.join(found[:8])}. Choose another "
            "--out, or pass --overwrite to delete it and start again."
        )
    return "resume"


def _foreign(path: Path) -> list[str]:
    """What someone has put into the store's folder."""
    arrays = read_metadata(path)

    def belongs(entry: Path) -> bool:
        top, *rest = entry.relative_to(path).parts
        if entry.name in {"zarr.json", *_BROWSER_FILES} and len(rest) <= 1:
            return True
        chunk = not rest or rest[0].split(".")[0] == "c" or is_mark(path, entry)
        draft = len(rest) == 1 and entry.match("zarr.json.*.partial")
        return (chunk or draft) and (top in arrays or (path / top / "zarr.json").exists())

    return sorted(str(entry.relative_to(path)) for entry in path.rglob("*") if not belongs(entry))


def _check_unprotected(path: Path) -> None:
    """Refuse a folder, or a store with a folder in it, whose files may not be added or deleted."""
    for folder in [path, *path.rglob("*")]:
        if folder.is_dir() and not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            raise InputError(
                f"{folder} is write-protected, so it is left alone, even with --overwrite; choose "
                f"another --out, or allow it with: chmod -R u+rwX {shlex.quote(str(path))}"
            )


def _check_space(plan: Plan, folder: Path, free: int) -> None:
    if plan.nbytes > free:
        raise InputError(
            f"the results of {plan.design.count:,} runs take up to {in_bytes(plan.nbytes)}, and "
            f"the disk of {folder} has {in_bytes(free)} free. Ask for fewer trajectories or time "
            "points, or only summaries, under [output]; or choose another --out."
        )
