"""Against a real SLURM: `make test-slurm`."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests import long_sweep
from tests.commands import epijax
from tests.long_sweep import assert_same_bits, assert_sound_so_far, finished, wait_until

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif("EPIJAX_LOCAL_CLUSTER" not in os.environ, reason="no slurm/local-cluster"),
]
SCRIPTS = Path(__file__).parents[1] / "slurm"


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    spec = long_sweep.write(tmp_path_factory.mktemp("expected"))
    epijax("sweep", spec, "--out", spec.with_suffix(".zarr"))
    return spec.with_suffix(".zarr")


def wait_for_the_queue():
    wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"]), pause=0.3)


def test_an_array_loses_a_task_and_is_submitted_again(tmp_path, expected):
    spec = long_sweep.write(tmp_path / 'it\'s a "folder" $(touch pwned); 100%j')
    out, logs = spec.parent / "my run.zarr", spec.parent / "my run.zarr.slurm"
    submit = ("submit", spec, "--out", out, "--shards", 3, "--partition", "main", "--time", 10)
    assert "sbatch refused" in epijax(*submit, "--partition", "none", code=2).stderr
    assert "#SBATCH --array=0-2%1\n" in epijax(*submit, "--throttle", 1, "--dry-run").stdout
    assert not out.exists()

    array = re.search(r"array (\d+)", epijax(*submit, "--throttle", 1, "--mem", "1G").stdout)[1]
    spec.write_text("changed while queued")
    spec.with_suffix(".py").write_text("raise SystemExit")
    wait_until(lambda: (out / "status" / "c.0.1").exists())
    subprocess.run(["scancel", f"{array}_1"], check=True)
    wait_for_the_queue()
    assert 8 < finished(out) < long_sweep.CHUNKS
    assert_sound_so_far(out, expected)
    (check,) = logs.glob("check-*.log")
    assert "incomplete" in check.read_text()

    long_sweep.write(spec.parent)
    assert "1 of 3 shards" in epijax(*submit).stdout
    wait_for_the_queue()
    assert_same_bits(out, expected)
    assert any(": complete" in log.read_text() for log in logs.glob("check-*.log"))
    assert "nothing to submit" in epijax(*submit).stdout
    assert not list(tmp_path.rglob("pwned"))


def test_the_script_to_adapt(tmp_path, expected):
    spec, out = long_sweep.write(tmp_path), tmp_path / "run.zarr"
    options = ["--array=0,5", "--cpus-per-task=1", "--mem=1G", SCRIPTS / "cpu.sbatch", spec, out]
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    subprocess.run(["sbatch", *options], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    wait_for_the_queue()
    assert finished(out) == 2
    assert_sound_so_far(out, expected)


def test_the_dask_jobqueue_example(tmp_path, expected):
    spec, out = long_sweep.write(tmp_path / "model"), tmp_path / "run.zarr"
    options = ["--jobs", "2", "--cores", "1", "--memory", "2GB", "--interface", "lo"]
    command = [sys.executable, SCRIPTS / "dask_jobqueue_sweep.py", spec, out, *options]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)
    assert_same_bits(out, expected)
