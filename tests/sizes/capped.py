"""Running the command line in a process that has 6 GB of memory."""

import json
import os
import subprocess
import sys

import pytest
import xarray as xr

CAP = 6 * 10**9
MARKS = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap")]

# The cap is on address space, of which every thread reserves some: so at most two cores are used.
_CAPPED = f"""
import os, resource, sys
resource.setrlimit(resource.RLIMIT_AS, ({CAP}, {CAP}))
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
os.execv(sys.executable, [sys.executable, "-m", "epijax", *sys.argv[1:]])
"""


def capped(folder, *arguments, codes=(0,)):
    done = subprocess.run(
        [sys.executable, "-c", _CAPPED, *arguments],
        cwd=folder,
        env=os.environ | {"MALLOC_ARENA_MAX": "4", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=1200,
    )
    assert "Traceback" not in done.stderr, done.stderr[-2000:]
    assert done.returncode in codes, done.stderr[-2000:]
    return done


def as_toml(spec):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(pairs(item)) + "}"
        if isinstance(item, list):
            return "[" + ", ".join(map(value, item)) + "]"
        return json.dumps(item)

    def pairs(table):
        return [f"{json.dumps(key)} = {value(item)}" for key, item in table.items()]

    return "\n".join([*pairs(spec), ""])


def start(folder, spec, *flags, verb="sweep", codes=(0,)):
    """Run a spec that is given as its tables or its text."""
    (folder / "spec.toml").write_text(spec if isinstance(spec, str) else as_toml(spec))
    return capped(folder, verb, "spec.toml", *flags, codes=codes)


def results(folder, spec, verb="sweep"):
    start(folder, spec, "--quiet", verb=verb)
    return xr.open_zarr(folder / "spec.zarr", chunks=None)
