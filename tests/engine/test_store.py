"""Writing a store: the order of syncs, and a store that is replaced under a job."""

import os
import pickle
import shutil
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
import xarray as xr
from distributed import Client, LocalCluster, Worker

from epijax.engine.executors.dask import DaskExecutor
from epijax.engine.launch import launch, open_or_create_store
from epijax.engine.store import disk
from epijax.engine.store.inventory import Inventory
from epijax.engine.store.reader import open_store
from epijax.engine.store.writer import StoreSink
from epijax.errors import BrokenRunError, DamagedStoreError, InputError
from tests.support.long_sweep import files, finished, wait_until
from tests.support.stores import Ramp, as_first_released, ramp


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run.zarr"


def write(store, index):
    """Compute a chunk and write its drafts, and return the function that commits them."""
    region = store.chunks.region(index)
    return store.write(region, store.plan.compute(region))


def loopback(workers):
    """Return a dask cluster in this process, with so many workers of one thread each."""
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        worker_class=Worker,
    )


@pytest.mark.versions
@pytest.mark.parametrize("released", [False, True])
def test_labels_of_every_type_and_a_short_last_chunk_are_written_again_alike(out, released):
    launch(ramp(), out)
    if released:
        as_first_released(out)
    assert not Inventory(out).absent_keys()
    before = files(out)
    for key in ("a/c/0", "date/c/0", "parameter/c/0", "x/c.3.0"):
        (out / key).unlink()
    launch(ramp(), out)
    assert files(out) == before
    xr.testing.assert_equal(xr.open_zarr(out), launch(ramp(), None)[0].dataset())
    xr.testing.assert_identical(open_store(out), xr.open_zarr(out))


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux")
def test_data_and_its_names_are_on_the_disk_before_status_is(out, monkeypatch):
    synced, fsync = {}, os.fsync

    def spy(descriptor):
        path = Path(f"/proc/self/fd/{descriptor}").readlink()
        name = "/".join(path.parts[len(out.parts) :]).partition(".")[0]
        synced[name] = {str(f.relative_to(out)) for f in out.glob("*/c.*") if "p" not in f.suffix}
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", spy)
    store = open_or_create_store(out, ramp(), overwrite=False)
    assert {"zarr", "x/zarr", "time/c/0", "time/c", "time", ""} <= set(synced)
    synced.clear()
    write(store, 0)()
    data = {"x/c.0.0", "y/c.0"}
    assert synced["x/c"] == synced["y/c"] == synced["status/c"] == set()
    assert synced["x"] == synced["y"] == data
    assert synced["status"] == data | {"status/c.0"}


def test_one_worker_goes_on_computing_while_the_disk_is_busy(out, monkeypatch):
    open_or_create_store(out, ramp(), overwrite=False)
    sync = disk.sync

    def slow(path):
        wait_until(lambda: len(list(out.glob("status/c.*"))) == 4, seconds=60)
        sync(path)

    monkeypatch.setattr(disk, "sync", slow)
    assert launch(ramp(), out, workers=1)[1].computed == 7


@pytest.mark.parametrize("released", [False, True])
def test_a_store_made_again_in_the_same_folder_is_not_written_to(out, tmp_path, released):
    other = tmp_path / "other.zarr"
    for path in (out, other):
        open_or_create_store(path, ramp(), overwrite=False)
        if released:
            as_first_released(path)
    store = open_or_create_store(out, ramp(), overwrite=False)
    commit = write(store, 0)
    for entry in list(out.iterdir()):  # The folder itself, and so its inode, stays.
        shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
    shutil.copytree(other, out, dirs_exist_ok=True)
    copy = pickle.loads(pickle.dumps(store))
    for attempt in (commit, lambda: write(store, 1), lambda: write(copy, 1), store.dataset):
        with pytest.raises(BrokenRunError, match="replaced"):
            attempt()
    assert files(out) == files(other)


def test_a_store_replaced_just_before_it_is_opened_is_noticed(out):
    open_or_create_store(out, ramp(spec={"other": 1}), overwrite=False)
    with pytest.raises(BrokenRunError, match="replaced"):
        StoreSink(out, ramp())


def test_a_lazy_dataset_does_not_read_the_store_that_replaced_its_own(out):
    data = launch(ramp(), out)[0].dataset()
    launch(ramp(Ramp((0.0, 5.0, 6.0))), out, overwrite=True)
    with pytest.raises(DamagedStoreError, match="replaced"):
        data.x.load()


@pytest.mark.parametrize(("times", "name"), [((1.0, 2.0, 3.0), "time"), ((0.0, 1.0), "x")])
def test_a_store_that_another_version_laid_out_differently_is_not_resumed(out, times, name):
    launch(ramp(), out, shard=(0, 2))
    as_first_released(out)
    with pytest.raises(InputError, match=f"holds another `{name}`"):
        launch(ramp(Ramp(times)), out)
    assert finished(out) == 2


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # Dask leaves sockets to the collector.
def test_a_dask_worker_that_starts_late_does_not_write_to_a_replacement(out):
    store = open_or_create_store(out, ramp(), overwrite=False)
    open_or_create_store(out, ramp(), overwrite=True)
    with (
        loopback(1) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.raises(BrokenRunError, match="replaced"),
    ):
        list(DaskExecutor(client, store.plan, None).fill(store, range(4)))
    assert not list(out.glob("*/c.*"))


@pytest.mark.versions
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_scheduler_without_workers_is_mentioned_once_and_waited_on(out, capsys):
    said = []

    def mentioned():
        said.append(capsys.readouterr().err)
        return "has no workers" in "".join(said)

    with loopback(0) as cluster:
        options = {"cluster": cluster.scheduler_address, "progress": False}
        job = threading.Thread(target=launch, args=(ramp(), out), kwargs=options, daemon=True)
        job.start()
        wait_until(mentioned, seconds=60, pause=0.05)
        cluster.scale(1)
        job.join(120)
    assert finished(out) == 4
    assert ("".join(said) + capsys.readouterr().err).count("has no workers") == 1


def test_on_macos_the_drive_is_told_to_empty_its_own_cache(tmp_path, monkeypatch):
    fcntl, calls = pytest.importorskip("fcntl"), []
    monkeypatch.setattr(disk, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: calls.append(command))
    drafts = disk.Drafts()
    drafts.add(tmp_path / "chunk", b"content")
    drafts.publish(drafts.files)
    assert calls == [51, 51]  # For the file, and for its name.
