"""The commands, their exit codes, and the store that they leave."""

import json
import os
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.support import reference
from tests.support.commands import SIR, epijax

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
GRID = SIR + "[grid]\nbeta = [0.2, 0.4]\n[sample]\nn = 3\nranges = { initial.I = [0.01, 0.02] }\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sir.toml").write_text(GRID)
    return tmp_path


def test_a_sweep_leaves_a_labelled_store_that_xarray_opens(folder):
    plan = epijax("sweep", "sir.toml", "--dry-run").stdout.split()
    assert list(folder.iterdir()) == [folder / "sir.toml"]
    done = epijax("sweep", "sir.toml")
    assert "6 of 6 runs ok" in done.stdout
    assert "runs/s" in done.stderr
    data = xr.open_zarr("sir.zarr")
    assert data.I.dims == ("beta", "sample", "time")
    assert data.status.flag_meanings.split()[:3] == ["not_run", "ok", "diverged"]
    assert (data.epijax_format, json.loads(data.spec)["parameters"]["gamma"]) == (1, 0.1)
    assert json.loads(data.versions)["epijax"] == PROJECT["version"]
    run = data.isel(beta=1, sample=2)
    expected = reference.solve(
        reference.sir, [0.99, float(run.initial_I), 0], run.time.values, 0.4, 0.1
    )
    np.testing.assert_allclose(run.I, expected[1], rtol=1e-5)
    assert int(plan[plan.index("files") + 1]) == len(list(folder.glob("sir.zarr/**/*"))) + 1
    assert "6 already there" in epijax("sweep", "sir.toml").stdout
    assert "complete" in epijax("status", "sir.zarr").stdout

    refused = epijax("sweep", "sir.toml", "--set", "parameters.gamma=0.2", code=2)
    assert "parameters.gamma was 0.1 and is now 0.2" in refused.stderr
    (folder / "sir.zarr" / "notes.txt").write_text("mine")
    assert "notes.txt" in epijax("sweep", "sir.toml", "--overwrite", code=2).stderr
    (folder / "sir.zarr" / "notes.txt").unlink()
    epijax("sweep", "sir.toml", "--set", "grid.beta=[0.2, 0.5]", "--overwrite")
    assert xr.open_zarr("sir.zarr").beta.values.tolist() == [0.2, 0.5]
    assert sorted(path.name for path in folder.iterdir()) == ["sir.toml", "sir.zarr"]


def test_failed_runs_give_exit_code_3_and_their_reason(folder):
    done = epijax(
        "sweep",
        "sir.toml",
        "--set",
        "grid.beta=[0.2, -50]",
        "--set",
        'model.flows=["R ->: -beta*gamma"]',
        "--quiet",
        code=3,
    )
    assert done.stdout == ""
    assert "3 of 6 runs failed" in done.stderr
    assert "3 negative" in epijax("status", "sir.zarr", code=3).stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["sweep", "none.toml"], "cannot read none.toml"),
        (["sweep", "."], "cannot read ."),
        (["sweep", "sir.toml", "--set", "time.stp=1"], "sir.toml: time: unknown key 'stp'"),
        (["sweep", "sir.toml", "--device", "gpu"], "no GPU"),
        (["sweep", "sir.toml", "--out", ".", "--overwrite"], "not an epijax store"),
        (["sweep", "sir.toml", "--out", "sir.toml/run.zarr"], "not a folder"),
        (["sweep", "sir.toml", "--shard", "2/2"], "K/N"),
        (["sweep", "sir.toml", "--shard", "0/2", "--overwrite", "--dry-run"], "does not go with"),
        (["sweep", "sir.toml", "--set", "sample.n=1e9", "--set", "time.points=1e6"], "PB"),
        (["fit", "sir.toml"], "epijax sweep"),
        (["status", "."], "not an epijax store"),
        (["submit", "sir.toml", "--partition", "a\nrm x"], "--partition"),
        (["models", "seir"], "Did you mean"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gives_exit_code_2_and_writes_nothing(folder, arguments, words):
    env = os.environ | {"JAX_PLATFORMS": "cpu"}
    assert words in epijax(*arguments, code=2, env=env).stderr
    assert list(folder.iterdir()) == [folder / "sir.toml"]


def test_version_is_printed_without_loading_numpy_or_jax():
    done = epijax("--version", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert done.stdout == f"epijax {PROJECT['version']}\n"
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not {"jax", "numpy"} & imported


def test_models_lists_defaults_ranges_and_meanings():
    assert "sihqr_fractional" in epijax("models").stdout
    rows = [line.split() for line in epijax("models", "seiqr_fuzzy").stdout.splitlines()]
    assert ["psi", "50", "[0,", "psi_max]", "virus", "load"] in rows


def test_a_changed_model_is_refused_and_never_served_from_the_cache(folder):
    (folder / "rates.py").write_text("import numpy\nTABLE = numpy.arange(1.0, 5000)")
    source = """import epijax, jax.numpy as jnp, rates
def field(t, y, p):
    return {"X": -jnp.asarray(rates.TABLE)[p.k.astype(int)] * y.X}
model = epijax.Model(name="m", field=field, initial={"X": 1}, parameters={"k": 1})
"""
    (folder / "m.py").write_text(source)
    (folder / "m.toml").write_text('model = "m.py:model"\ntime.stop = 1')
    epijax("sweep", "m.toml")
    (folder / "rates.py").write_text("import numpy\nTABLE = numpy.arange(1.0, 5000)\nTABLE[1] = 3")
    assert "equations have changed" in epijax("sweep", "m.toml", code=2).stderr
    epijax("sweep", "m.toml", "--overwrite")
    assert float(xr.open_zarr("m.zarr").X[-1]) == pytest.approx(np.exp(-3), rel=1e-5)
    (folder / "m.py").write_text(source + "# edited")
    assert "model file has changed" in epijax("sweep", "m.toml", code=2).stderr


@pytest.mark.parametrize("name", ["plot", "export"])
def test_two_values_of_one_dimension_are_refused(name):
    done = epijax(name, "any.zarr", "--at", "beta=0.1", "--at", "beta=0.3", code=2)
    assert "beta is given twice" in done.stderr
