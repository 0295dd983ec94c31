"""Real processes, interrupted and racing, all leave the same bits."""

import os
import random
import resource
import signal
import subprocess
import time

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import epijax
from tests.support import long_sweep, study
from tests.support.commands import command
from tests.support.commands import epijax as run
from tests.support.long_sweep import assert_same_bits, assert_sound_so_far, finished, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("survival")]


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    return long_sweep.write(tmp_path_factory.mktemp("spec"))


@pytest.fixture(scope="module")
def expected(spec):
    """The store that one undisturbed worker makes of the spec."""
    run("sweep", spec, "--out", spec.parent / "expected.zarr", "--workers", 1)
    return spec.parent / "expected.zarr"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


def start(spec, out, *more):
    """Start a sweep in another process, without waiting for it."""
    return subprocess.Popen(
        command("sweep", spec, "--out", out, *more), stderr=subprocess.PIPE, text=True
    )


def test_killed_during_creation_and_at_random_moments(spec, expected, out):
    with start(spec, out) as process:
        wait_until(lambda: any(out.parent.iterdir()))
        process.kill()
    rng = random.Random(0)
    for chunks in (1, 3, 6):
        with start(spec, out) as process:
            wait_until(lambda chunks=chunks: finished(out) >= chunks)
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
        assert_sound_so_far(out, expected)
    assert "incomplete" in run("status", out, code=4).stdout
    before = {file: file.stat().st_mtime_ns for file in out.glob("status/c.?.?")}
    run("sweep", spec, "--out", out)
    assert_same_bits(out, expected)
    assert before == {file: file.stat().st_mtime_ns for file in before}
    assert list(out.parent.iterdir()) == [out]


def test_signals_stop_it_and_say_how_to_go_on(spec, expected, out):
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        with start(spec, out) as process:
            wait_until(lambda before=finished(out): finished(out) > before)  # noqa: B008
            process.send_signal(number)
            assert "run the same command again" in process.communicate()[1]
        assert process.returncode == 128 + number
    assert_sound_so_far(out, expected)


@pytest.mark.parametrize("limit", [200, 100_000], ids=["while creating", "while filling"])
def test_a_disk_that_refuses_writes(spec, expected, out, limit):
    prefix = (
        f"import resource, runpy; resource.setrlimit({resource.RLIMIT_FSIZE}, ({limit}, {limit}))"
    )
    python, _, _, *arguments = command("sweep", spec, "--out", out)
    code = f"{prefix}; runpy.run_module('epijax', run_name='__main__')"
    done = subprocess.run([python, "-B", "-c", code, *arguments], capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "run the same command again" in done.stderr
    run("sweep", spec, "--out", out)
    assert_same_bits(out, expected)


def test_three_shards_and_a_twin_race_on_a_new_store(spec, expected, out):
    for process in [start(spec, out, "--shard", f"{k}/3") for k in (0, 1, 2, 1)]:
        assert process.communicate()[1].count("error") == process.returncode == 0
    assert_same_bits(out, expected)
    assert list(out.parent.iterdir()) == [out]


def test_a_damaged_status_counts_as_missing(spec, expected, out):
    run("sweep", spec, "--out", out, "--shard", "0/16")
    (out / "status" / "c.0.0").write_bytes(b"")
    assert "done     0" in run("status", out, code=4).stdout


def test_all_devices_are_used_and_give_the_same_bits(spec, expected, out):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    code = f"""
import epijax
from epijax.compile.batcher import Batcher
used, program_of_stage = set(), Batcher._program
def spy(*arguments):
    program = program_of_stage(*arguments)
    def call(*values):
        results = program(*values)
        used.update(device.id for device in results["status"].devices())
        return results
    return call
Batcher._program = spy
epijax.run({str(spec)!r}, {str(out)!r}, shard=(0, 4))
print(sorted(used))
"""
    printed = subprocess.check_output(
        [command()[0], "-c", code], env=os.environ | {"XLA_FLAGS": flags}
    )
    assert printed.strip() == b"[0, 1]"
    assert_sound_so_far(out, expected)


@pytest.mark.filterwarnings("ignore")  # Dask warns about the worker that it lost.
def test_a_dask_cluster_that_loses_a_worker(spec, expected, out):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        epijax.run(spec, out, client=client, shard=(0, 8))
        with start(spec, out, "--scheduler", cluster.scheduler_address) as process:
            wait_until(lambda: finished(out) >= 4)
            os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
            assert finished(out) < long_sweep.CHUNKS
            stderr = process.communicate()[1]
    assert process.returncode == 0, stderr
    assert_same_bits(out, expected)


def test_dask_runs_a_study_with_strata_events_and_scenarios(tmp_path, out):
    here = epijax.run(spec := study.write(tmp_path))
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        xr.testing.assert_equal(epijax.run(spec, out, client=client).load(), here)
    assert (here.S.sel(scenario="half")[:, -1] < here.S.sel(scenario="none")[:, -1]).any()
