"""A store respects the permissions of what it replaces."""

import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from epijax.engine.launch import launch
from tests.support.long_sweep import files
from tests.support.stores import ramp

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
NOBODY = 65534

# Root may write anywhere. The first store loads every module, while they can still be read.
AS_A_USER = f"""
import os, pathlib, subprocess, sys
from epijax.engine.launch import launch
from epijax.errors import InputError
from tests.support.long_sweep import files
from tests.support.stores import ramp

folder = pathlib.Path(sys.argv[1])
launch(ramp(), folder.parent / "first.zarr")
if os.getuid() == 0:
    os.chown(folder, {NOBODY}, {NOBODY})
    os.setgid({NOBODY})
    os.setuid({NOBODY})
launch(ramp(), out := folder / "out.zarr")
before = files(out), os.listdir(out / "status")
for protected in (out, out / "x"):
    subprocess.run(["chmod", "-R", "a-w", protected], check=True)
    try:
        launch(ramp(spec={{"other": 1}}), out, overwrite=True)
    except InputError as error:
        print(str(error).partition(",")[0].removeprefix(str(folder)))
    assert os.listdir(folder) == ["out.zarr"]
    assert (files(out), os.listdir(out / "status")) == before
    subprocess.run(["chmod", "-R", "u+rwX", out], check=True)
launch(ramp(spec={{"other": 1}}), out, overwrite=True)
assert os.listdir(folder) == ["out.zarr"]
"""


def test_a_write_protected_store_is_left_whole():
    with tempfile.TemporaryDirectory() as scratch:  # Only its owner may enter pytest's own.
        Path(scratch).chmod(0o755)
        (folder := Path(scratch).resolve() / "results").mkdir()
        command = [sys.executable, "-c", AS_A_USER, folder]
        said = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert said.splitlines() == ["/out.zarr is write-protected", "/out.zarr/x is write-protected"]


def test_a_store_keeps_the_mode_and_group_of_the_folder_that_it_replaces(tmp_path):
    (out := tmp_path / "out.zarr").mkdir()
    group = NOBODY if os.getuid() == 0 else os.getgid()
    os.chown(out, -1, group)
    out.chmod(0o2750)
    for overwrite in (False, True):
        launch(ramp(), out, overwrite=overwrite)
        assert stat.S_IMODE(out.stat().st_mode) == 0o2750
        assert {entry.stat().st_gid for entry in [out, *out.rglob("*")]} == {group}


def test_the_old_store_is_put_back_if_the_new_one_cannot_take_its_place(tmp_path, monkeypatch):
    launch(ramp(), out := tmp_path / "out.zarr")
    before, rename, failures = files(out), Path.rename, [OSError("no room")]

    def failing_once(source, target):
        if target == out and failures:
            raise failures.pop()
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", failing_once)
    with pytest.raises(OSError, match="no room"):
        launch(ramp(spec={"other": 1}), out, overwrite=True)
    assert list(tmp_path.iterdir()) == [out]
    assert files(out) == before
