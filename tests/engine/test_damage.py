"""A store that loses or garbles a file says so, and can be mended to the same bits."""

import shutil
import subprocess
from argparse import Namespace
from pathlib import Path

import pytest
import xarray as xr
import zarr
from zarr.core import codec_pipeline

import epijax
from epijax.cli import status
from epijax.engine.launch import launch
from epijax.engine.store.reader import open_store
from epijax.errors import DamagedStoreError
from tests.support.commands import epijax as command
from tests.support.long_sweep import assert_same_bits, files
from tests.support.stores import as_first_released, ramp, zero_a_page

SPEC = """
model.flows = ["X ->: (a + b)*X"]
initial.X = 1
grid.a = [0.1, 0.2]
sample = { method = "lhs", n = 2500, ranges = { b = [0, 1] } }
time = { stop = 1, points = 3 }
output = { trajectories = ["X"], summaries = ["X_final"] }
"""
FILES = ["X/c.1.2.0", "X_final/c.0.1", "status/c.1.0", "b/c.1", "a/c/0", "time/c/0", "X/zarr.json"]


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    (file := tmp_path_factory.mktemp("damage") / "decay.toml").write_text(SPEC)
    return file


@pytest.fixture(scope="module")
def expected(spec):
    """An undamaged store of the spec."""
    epijax.run(spec, spec.with_suffix(".zarr"))
    return spec.with_suffix(".zarr")


@pytest.fixture
def store(expected, tmp_path):
    """A copy of that store to damage, at a path that a shell would misread without quotes."""
    return shutil.copytree(expected, tmp_path / "it's $(touch pwned).zarr")


@pytest.fixture
def check(store, capsys):
    """A function that runs `epijax status` on the copy, and returns its exit code and output."""

    def run(*, verify=False):
        return status.run(Namespace(store=store, verify=verify)), capsys.readouterr().out

    return run


def follow(advice, folder):
    """Run the `rm` lines that `epijax status --verify` printed."""
    lines = [line for line in advice.splitlines() if line.startswith("  rm ")]
    subprocess.run(["sh", "-e", "-c", "\n".join(lines)], cwd=folder, check=True)


@pytest.mark.versions
@pytest.mark.parametrize("consolidated", [True, False])
def test_two_stores_and_the_results_in_memory_are_identical(spec, expected, tmp_path, consolidated):
    epijax.run(spec, tmp_path / "other.zarr", workers=1)
    in_memory = epijax.run(spec)
    for path in (expected, tmp_path / "other.zarr"):
        xr.testing.assert_identical(xr.open_zarr(path, consolidated=consolidated), in_memory)


@pytest.mark.versions
@pytest.mark.parametrize("key", [key for key in FILES if not key.endswith(".json")])
def test_plain_xarray_and_epijax_refuse_a_zeroed_page(store, key):
    zero_a_page(store / key)
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store).load()
    with pytest.raises(DamagedStoreError, match=f"{key} is not what was written"):
        open_store(store).load()


@pytest.mark.parametrize("key", [*FILES, "X_final", "time", "status"])
def test_what_is_absent_is_reported_and_made_again(spec, expected, store, check, key):
    shutil.rmtree(store / key) if (store / key).is_dir() else (store / key).unlink()
    code, said = check()
    assert (code, "incomplete" in said) == (4, True)
    if not key.startswith("status") and not key.endswith(".json"):
        assert key in said
        with pytest.raises(DamagedStoreError, match="is absent"):
            open_store(store).load()
    epijax.run(spec, store)
    assert_same_bits(store, expected)
    assert check(verify=True)[0] == 0


def test_only_the_chunk_with_a_hole_is_done_again(spec, store):
    for key in ("X/c.1.2.0", "b/c.0"):
        (store / key).unlink()
    before = {file: file.stat().st_mtime_ns for file in store.glob("status/c.*")}
    epijax.run(spec, store)
    assert [f.name for f, time in before.items() if f.stat().st_mtime_ns != time] == ["c.1.2"]


@pytest.mark.parametrize("harm", [zero_a_page, lambda file: file.write_bytes(b"")])
def test_the_advice_of_verify_mends_the_store(spec, expected, store, check, harm):
    for key in FILES:
        harm(store / key)
    code, said = check(verify=True)
    assert (code, f"damaged  {len(FILES)} files" in said) == (4, True)
    follow(said, store.parent)
    epijax.run(spec, store)
    assert_same_bits(store, expected)
    assert list(store.parent.iterdir()) == [store]


def test_a_store_without_checksums_is_verified_and_mended(spec, store, check):
    as_first_released(store)
    before = files(store)
    epijax.run(spec, store)
    assert not list(store.glob("status/id-*"))
    code, said = check(verify=True)
    assert (code, "no checksums" in said) == (0, True)
    for key in ("X/c.1.2.0", "time/c/0", "b/c.1"):
        (store / key).write_bytes((store / key).read_bytes()[:-9])
    with pytest.raises(DamagedStoreError):
        open_store(store).load()
    code, said = check(verify=True)
    assert (code, "damaged  3 files" in said) == (4, True)
    follow(said, store.parent)
    epijax.run(spec, store)
    assert files(store) == before


def test_a_shard_stores_the_sampled_values_of_its_own_runs(spec, tmp_path):
    data = epijax.run(spec, tmp_path / "run.zarr", shard=(4, 6))
    done = data.status[1].values == 1
    assert done.any()
    assert (data.b.notnull() == done).all()


def test_a_chunk_that_is_finished_during_a_read_stays_not_run(spec, tmp_path):
    epijax.run(spec, tmp_path / "run.zarr", shard=(0, 2))
    data = open_store(tmp_path / "run.zarr")
    values = data.X_final.load()
    epijax.run(spec, tmp_path / "run.zarr")
    assert (values.isnull() == (data.status == 0)).all()


def test_a_slice_that_the_user_saved_still_opens(expected, tmp_path):
    part = xr.open_zarr(expected, chunks=None).isel(a=[0])
    part["X_final"] *= float("nan")
    part.to_zarr(tmp_path / "part.zarr", consolidated=False)
    xr.testing.assert_equal(open_store(tmp_path / "part.zarr"), part)


def test_the_commands_name_the_damage_and_leave_old_output_alone(store, tmp_path):
    zero_a_page(store / "X" / "c.1.0.0")
    (table := tmp_path / "table.csv").write_text("mine")
    assert "X/c.1.0.0" in command("status", store, "--verify", code=4).stdout
    assert "X/c.1.0.0" in command("export", store, "--out", table, code=4).stderr
    (store / "X_final" / "c.1.0").unlink()
    picture = ("plot", store, "--var", "X_final", "--out", tmp_path / "figure.png")
    for arguments in (picture, ("sensitivity", store)):
        said = command(*arguments, code=4).stderr
        assert "X_final/c.1.0 is absent" in said
        assert "epijax status --verify" in said
    assert table.read_text() == "mine"
    assert set(tmp_path.iterdir()) == {store, table}


def test_submitting_again_covers_a_hole_and_restores_coordinates(spec, expected, store):
    (store / "a" / "c" / "0").unlink()
    assert "nothing to submit" in command("submit", spec, "--out", store).stdout
    assert_same_bits(store, expected)
    (store / "X" / "c.1.1.0").unlink()
    assert "#SBATCH --array=4\n" in command("submit", spec, "--out", store, "--dry-run").stdout


def test_a_store_that_lost_a_description_can_be_overwritten(spec, expected, store):
    (store / "X" / "zarr.json").unlink()
    epijax.run(spec, store, overwrite=True)
    assert_same_bits(store, expected)


def test_damaged_metadata_at_the_top_is_named(spec, store, check):
    zero_a_page(store / "zarr.json")
    for attempt in (check, lambda: epijax.run(spec, store), lambda: open_store(store)):
        with pytest.raises(DamagedStoreError, match=r"zarr\.json.*cannot be read"):
            attempt()


@pytest.mark.versions
@pytest.mark.parametrize("harm", [Path.unlink, zero_a_page], ids=["absent", "changed"])
def test_damage_is_found_when_zarr_reads_without_its_event_loop(tmp_path, harm):
    if not hasattr(codec_pipeline, "FusedCodecPipeline"):
        pytest.skip("this version of zarr has only one way to read")
    launch(ramp(), out := tmp_path / "out.zarr")
    harm(out / "x" / "c.1.0")
    with zarr.config.set({"codec_pipeline.path": "zarr.core.codec_pipeline.FusedCodecPipeline"}):
        data = open_store(out)
        assert data.y.values.tolist() == [1, 2, 3, 4, 5, 6, 7]
        with pytest.raises(DamagedStoreError, match=r"x/c\.1\.0 is"):
            data.x.load()
