"""From the flags of `epijax submit` to a batch script, which needs no SLURM."""

import os

import pytest

from epijax.engine.executors import slurm
from epijax.engine.executors.slurm_options import Resources
from epijax.errors import InputError


@pytest.fixture(autouse=True)
def _no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SBATCH_")]:
        monkeypatch.delenv(name)


def script(**resources):
    """Return the batch script of an array of one task that asks for these resources."""
    return slurm.shard_array(["work"], [0], 1, Resources(**resources)).script


@pytest.mark.parametrize(
    ("options", "device"),
    [
        ("--gpus=2", "gpu"),
        ("--gpus-per-node=a100:1", "gpu"),
        ("--gpus-per-t=1", "gpu"),
        ("--gpus-per-socket=1", "gpu"),
        ("--gres=gpu", "gpu"),
        ("--gres=scratch:10G,gpu:a100:10", "gpu"),
        ("--gres=shard:1", "gpu"),
        ("--tres-per-task=cpu=2,gres/gpu=1", "gpu"),
        ("--gres=gpu:0", "cpu"),
        ("--gres=gpu:1 --gres=none", "cpu"),
        ("--gpus-per-node=0", "cpu"),
        ("--gres=gpumem:10G", "cpu"),
        ("--gres-flags=enforce-binding", "cpu"),
    ],
)
def test_the_device_follows_every_way_to_ask_for_gpus(options, device):
    text = script(extra=options.split())
    assert f"--device {device} " in text
    assert ("unset JAX_PLATFORMS" in text) == (device == "gpu")


def test_a_variable_asks_for_gpus_unless_a_flag_says_otherwise(monkeypatch):
    monkeypatch.setenv("SBATCH_GPUS_PER_NODE", "4")
    assert "--device gpu" in script()
    assert "--device cpu" in script(gpus="0")
    assert "SBATCH_GPUS_PER_NODE" in Resources(gpus="1").for_tasks().unset


def test_another_generic_resource_does_not_take_the_gpus_away():
    options = Resources(gpus="a100:2", extra=["--gres=scratch:1G"]).for_tasks().options
    assert options[-1] == "--gres=gpu:a100:2,scratch:1G"


def test_cores_may_be_given_for_each_gpu_instead():
    assert "cpus-per-task" not in script(gpus="1", extra=["--cpus-per-gpu=4"])


@pytest.mark.parametrize("option", ["--wrap=ls", "--test", "--quiet", "-p gpu"])
def test_options_that_would_lose_the_array_are_refused(option):
    with pytest.raises(InputError, match="--sbatch"):
        Resources(extra=[option])


def test_a_log_in_a_folder_that_is_not_there_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    batch = slurm.shard_array(["work"], [0], 1, Resources(extra=["--output=logs/%j.log"]))
    with pytest.raises(InputError, match="there is no folder"):
        batch.submit(tmp_path)


@pytest.mark.parametrize(
    ("cpus", "option", "sent"),
    [
        (None, "--qos=long", 1),
        (None, "--exclusive", None),
        (None, "--exclus", None),
        (None, "--mincpus=8", None),
        (None, "--tres-per-task=cpu=8", None),
        (None, "--tres-per-task=gres/gpu=1", None),
        (1, "--exclusive", 1),
        (4, "--tres-per-task=gres/gpu=1", 4),
        (4, "--tres-per-task=gres/gpu=1,cpu=8", None),
        (4, "--cpus-per-gpu=8", None),
    ],
)
def test_one_core_is_the_default_only_where_nothing_else_decides(cpus, option, sent):
    request = Resources(cpus=cpus, extra=[option]).for_tasks()
    assert [given for given in request.options if "cpus-per-task" in given] == (
        [f"--cpus-per-task={sent}"] if sent else []
    )
    assert ("SLURM_CPUS_PER_TASK" in request.unset) == (sent is None)


def test_a_variable_may_ask_for_a_whole_node_which_the_check_does_without(monkeypatch):
    monkeypatch.setenv("SBATCH_EXCLUSIVE", "")
    assert "cpus-per-task" not in script()
    assert "--cpus-per-task=2" in script(cpus=2)
    cheapest = Resources(extra=["--exclusive"]).for_check()[0]
    assert "--exclusive" not in cheapest.options
    assert "SBATCH_EXCLUSIVE" in cheapest.unset


def test_the_check_goes_to_the_cluster_that_took_the_array(tmp_path, monkeypatch):
    (mock := tmp_path / "sbatch").write_text('#!/bin/sh\necho "$@" >"$0.last"\necho "41;west"\n')
    mock.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    resources = Resources(extra=["--clusters=east,west"])
    array = slurm.shard_array(["work"], [0], 1, resources).submit(tmp_path)
    slurm.submit_check(["check"], array, resources, tmp_path)
    words = (tmp_path / "sbatch.last").read_text().split()
    assert "--dependency=afterany:41" in words
    assert [word for word in words if word.startswith("--clusters")][-1] == "--clusters=west"
    assert str(array) == "41 on cluster west"
