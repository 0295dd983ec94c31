"""Settings of JAX and XLA, which a process takes only once, and what they do to the cache."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from epijax.engine import runtime
from epijax.errors import InputError
from tests.support.commands import SIR, epijax

SMALL_KERNEL = Path(__file__).with_name("small_kernel.py")


def python(*arguments, **variables):
    """Return what a fresh Python prints, with these variables and without our XLA_FLAGS."""
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    env |= {name: str(value) for name, value in variables.items()}
    return subprocess.check_output([sys.executable, *arguments], env=env, text=True).strip()


@pytest.mark.slow
@pytest.mark.versions
def test_a_program_compiled_under_other_options_is_filed_apart(tmp_path):
    def programs_after(*flags, **variables):
        assert python(SMALL_KERNEL, *flags, EPIJAX_CACHE=tmp_path, **variables) == "5.0"
        return len(list(tmp_path.iterdir()))

    assert programs_after("--late") == 1
    assert programs_after() == 2
    assert programs_after(JAX_DISABLE_MOST_OPTIMIZATIONS=1) == 3
    assert programs_after() == 3


@pytest.mark.slow
@pytest.mark.versions
def test_a_program_from_the_cache_of_jax_is_not_saved_again(tmp_path):
    def programs_after(ours):
        done = python(
            SMALL_KERNEL,
            EPIJAX_CACHE=tmp_path / ours,
            JAX_COMPILATION_CACHE_DIR=tmp_path / "jax",
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0,
        )
        assert done == "5.0"
        return len(list(tmp_path.glob(f"{ours}/*")))

    assert [programs_after(ours) for ours in ("first", "second", "second")] == [1, 0, 0]


@pytest.mark.versions
def test_flags_from_a_file_are_kept_beside_ours(tmp_path):
    (file := tmp_path / "my flags").write_text(
        "--xla_force_host_platform_device_count=3\n--xla_backend_extra_options='mine=1,also=2'\n"
    )
    code = """
import jax
from jax.extend.backend import get_compile_options
from epijax.engine import runtime
runtime.prepare()
runtime.prepare()
count, options = jax.device_count("cpu"), get_compile_options(1, 1).SerializeAsString()
print(count, b"mine" in options, b"'" + b"mine" in options, b"small_while_loop" in options)
"""
    assert python("-c", code, XLA_FLAGS=file) == "3 True False True"


def test_flags_that_name_no_file_are_refused(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "xla_dump_to=here")
    with pytest.raises(InputError, match="XLA_FLAGS=xla_dump_to=here: it does not start with --"):
        runtime.prepare()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("platform", "summary"), [("cuda", "I_peak"), ("cuda", "r0"), ("nonsense", "r0")]
)
def test_an_absent_platform_is_named(tmp_path, platform, summary):
    (tmp_path / "sir.toml").write_text(f"{SIR}\n[output]\nsummaries = ['{summary}']")
    env = os.environ | {"JAX_PLATFORMS": platform, "CUDA_VISIBLE_DEVICES": ""}
    done = epijax("sweep", "sir.toml", cwd=tmp_path, env=env, code=2)
    assert f"JAX_PLATFORMS={platform}: " in done.stderr
    assert not (tmp_path / "sir.zarr").exists()
