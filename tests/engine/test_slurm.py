"""Against a real SLURM: `make test-slurm`."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

from tests.support import long_sweep, study
from tests.support.commands import SIR, epijax
from tests.support.long_sweep import assert_same_bits, assert_sound_so_far, finished, wait_until

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif("EPIJAX_LOCAL_CLUSTER" not in os.environ, reason="no slurm/local-cluster"),
]
SCRIPTS = Path(__file__).parents[2] / "slurm"


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    """The store that a plain sweep makes of the long spec."""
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
    # If the task was cancelled while it wrote, its drafts remain: no shard sees the whole store.
    for draft in out.rglob("*.partial"):
        draft.unlink()
    assert_same_bits(out, expected)
    assert any(": complete" in log.read_text() for log in logs.glob("check-*.log"))
    assert "nothing to submit" in epijax(*submit).stdout
    assert not list(tmp_path.rglob("pwned"))


def test_every_file_is_frozen_with_the_spec(tmp_path):
    spec = study.write(tmp_path)
    epijax("sweep", spec, "--out", here := tmp_path / "here.zarr")
    epijax("submit", spec, "--out", there := tmp_path / "there.zarr", "--sbatch=--begin=now+3")
    for name in study.FILES:
        (tmp_path / name).unlink()
    wait_for_the_queue()
    xr.testing.assert_identical(xr.open_zarr(there), xr.open_zarr(here))


@pytest.fixture
def held(tmp_path):
    """A function that submits a small sweep on hold, and returns its output and SLURM's jobs."""
    (tmp_path / "sir.toml").write_text(SIR)

    def submit(*flags, **variables):
        env = os.environ | variables
        done = epijax("submit", "sir.toml", "--sbatch=--hold", *flags, cwd=tmp_path, env=env)
        lines = subprocess.check_output(["scontrol", "--oneliner", "show", "jobs"], text=True)
        jobs = [dict(re.findall(r"(\S+?)=(\S*)", line)) for line in lines.splitlines()]
        return done, {job["JobName"]: job for job in jobs if job["JobState"] == "PENDING"}

    yield submit
    subprocess.run(["scancel", "--user=root"], check=True)
    wait_for_the_queue()


def test_flags_beat_variables_and_a_log_goes_where_it_is_told(tmp_path, held):
    flags = ["--partition", "main", "--time", 7, "--mem", "500M", "--gpus", 0]
    _, jobs = held(
        *flags,
        "--sbatch=--output=mine-%a.log",
        SBATCH_PARTITION="gpu",
        SBATCH_TIMELIMIT="99",
        SBATCH_MEM_PER_CPU="300M",
        SBATCH_GRES="gpu:1",
        SBATCH_ARRAY_INX="5-9",
        SBATCH_ACCOUNT="inherited",
    )
    for job in (jobs["epijax"], jobs["epijax-check"]):
        asked = [job[key] for key in ("Partition", "TimeLimit", "MinMemoryNode", "Account")]
        assert asked == ["main", "00:07:00", "500M", "inherited"]
        assert "TresPerNode" not in job
    assert (jobs["epijax"]["ArrayTaskId"], jobs["epijax-check"].get("ArrayTaskId")) == ("0", None)
    subprocess.run(["scontrol", "release", jobs["epijax"]["JobId"]], check=True)
    wait_for_the_queue()
    assert "1 of 1 runs ok" in (tmp_path / "mine-0.log").read_text()
    (check,) = tmp_path.glob("sir.zarr.slurm/check-*.log")
    assert ": complete" in check.read_text()


@pytest.mark.parametrize(
    ("flags", "variables"),
    [
        (["--partition", "gpu", "--gpus", 1], {}),
        (["--sbatch=--partition=gpu", "--sbatch=--gpus-per-node=1"], {}),
        ([], {"SBATCH_PARTITION": "gpu", "SBATCH_GPUS": "1"}),
    ],
    ids=["flags", "sbatch", "variables"],
)
def test_the_check_of_a_gpu_array_needs_no_gpu(tmp_path, held, flags, variables):
    _, jobs = held(*flags, **variables)
    assert "--device gpu" in (tmp_path / "sir.zarr.slurm" / "array.sbatch").read_text()
    assert (jobs["epijax"]["Partition"], jobs["epijax-check"]["Partition"]) == ("gpu", "main")
    assert "gpu" not in "".join(
        jobs["epijax-check"].get(f"TresPer{n}", "") for n in ("Job", "Node")
    )
    assert jobs["epijax-check"]["Dependency"].startswith(f"afterany:{jobs['epijax']['JobId']}")


def test_the_check_takes_a_gpu_where_nothing_else_is_accepted(held):
    _, jobs = held("--account", "gpu-only", "--gpus", 1)
    assert "gpu" in jobs["epijax-check"]["TresPerNode"]


def test_a_refused_check_leaves_the_array_queued_and_says_so(held):
    done, jobs = held("--account", "arrays-only")
    assert list(jobs) == ["epijax"]
    assert f"job array {jobs['epijax']['JobId']} is queued" in done.stderr
    assert "only for arrays" in done.stderr


def test_a_gpu_task_does_not_inherit_the_login_nodes_platform(tmp_path):
    (tmp_path / "spy.py").write_text(
        "import os\nfrom epijax import Model\n"
        "print('platforms:', os.environ.get('JAX_PLATFORMS'), flush=True)\n"
        "field = lambda t, y, p: {'X': -y.X}\n"
        "model = Model(name='m', field=field, initial={'X': 1}, parameters={})"
    )
    (tmp_path / "spy.toml").write_text('model = "spy.py:model"\ntime.stop = 1')
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"JAX_PLATFORMS": "cpu", "PATH": path}}
    epijax("submit", "spy.toml", "--gpus", 1, **options)
    by_hand = ["--array=0", "--mem=1G", "--output=hand.log", SCRIPTS / "gpu.sbatch", "spy.toml"]
    subprocess.run(["sbatch", *by_hand, "hand.zarr"], check=True, **options)
    wait_for_the_queue()
    (log,) = tmp_path.glob("spy.zarr.slurm/task-*.log")
    assert "platforms: None" in log.read_text()
    assert "platforms: None" in (tmp_path / "hand.log").read_text()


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
