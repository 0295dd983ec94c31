"""The package works away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

from tests.support.commands import SIR

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_a_sweep(tmp_path, source):
    def run(*command, **options):
        return subprocess.check_output(command, cwd=tmp_path, text=True, **options)

    pip, target = (sys.executable, "-m", "pip", "--quiet"), tmp_path / "site-packages"
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", ROOT)
        (requirement,) = tmp_path.glob("epijax-*.whl")
    run(*pip, "install", "--no-deps", "--target", target, requirement)
    (tmp_path / "sir.toml").write_text(SIR)
    env = os.environ | {"PYTHONPATH": str(target)}
    assert str(target) in run(
        sys.executable, "-c", "import epijax; print(epijax.__file__)", env=env
    )
    run(target / "bin" / "epijax", "sweep", "sir.toml", env=env)
    assert xr.open_zarr(tmp_path / "sir.zarr").status == 1
