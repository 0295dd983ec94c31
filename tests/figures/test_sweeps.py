"""What the pictures show, and the exported table. The results are closed forms."""

import io
import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from matplotlib.figure import Figure

import epijax
from epijax import InputError, Model
from tests.support.commands import epijax as command

pytestmark = pytest.mark.filterwarnings("ignore:.*runs failed")

MODEL = Model(
    name="forms",
    field=lambda t, y, p: {"X": 0.0},
    initial={"X": 1},
    parameters={"a": 1, "b": 1},
    derived={"product": lambda p: p.a * p.b, "root": lambda p: jnp.sqrt(p.a)},
)
AXIS = {"start": -0.25, "stop": 2, "num": 10}


def sweep(*names, out=None, **tables):
    """Run `MODEL` for these summaries, with further tables of a spec."""
    return epijax.run({"model": MODEL, "output": {"summaries": names}} | tables, out)


def store(variables, coords, job="sweep", spec=None):
    """Return a made-up store of these variables, in which every run is ok."""
    data = xr.Dataset(
        variables, coords, {"job": job, "spec": json.dumps(spec or {}), "infected": '["I"]'}
    )
    runs = {dim: size for dim, size in data.sizes.items() if dim not in ("time", "branch")}
    return data.assign(status=(tuple(runs), np.ones(tuple(runs.values()), "uint8")))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_map_shows_the_r0_contour_and_the_failed_runs():
    ax = epijax.plot(
        sweep("product", "root", grid={"a": AXIS, "b": AXIS}).rename(product="r0"), "root"
    ).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), legend(ax)) == ("a", "b", ["failed", "R0 = 1"])
    assert "10 of 100 runs failed" in ax.get_title("right")
    contour = ax.collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(contour.prod(axis=1), 1)


def test_a_slice_on_a_given_axis():
    ax = Figure().add_subplot()
    assert (
        epijax.plot(sweep("product", grid={"a": AXIS, "b": AXIS}), at={"b": 1.45}, ax=ax)
        is ax.figure
    )
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1.5 * ax.lines[0].get_xdata())
    assert ax.get_title("right") == "b = 1.5"


def test_quantile_bands_and_a_scatter():
    data = sweep("product", grid={"a": [1, 2]}, sample={"n": 1024, "ranges": {"b": [0, 1]}})
    ax = epijax.plot(data).axes[0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.5, 1], atol=0.01)
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1.95, abs=0.01)
    assert epijax.plot(data, at={"a": 1}).axes[0].get_xlabel() == "b"


def test_a_sample_without_scalar_inputs_is_scattered_against_its_index():
    ax = epijax.plot(store({"size": ("sample", [5.0, 7.0, 6.0])}, {})).axes[0]
    assert ax.get_xlabel() == "sample"
    assert ax.lines[0].get_xydata().tolist() == [[0, 5], [1, 7], [2, 6]]


def test_a_membership_function_and_sensitivity_bars():
    outline = epijax.plot(sweep("root", fuzzy={"a": [1, 4, 9]})).axes[0].patches[0].get_xy()
    np.testing.assert_allclose(outline[[0, 10, 21]], [[1, 0], [2, 1], [3, 0]])
    sample = {"method": "saltelli", "n": 1024, "ranges": {"a": [0, 1], "b": [0, 1]}}
    with pytest.warns(UserWarning, match="b.* no effect"):  # The root reads only `a`.
        data = sweep("root", sample=sample)
    ax = epijax.plot(data).axes[0]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [0, 1, 0, 1], atol=0.01)


def test_unstable_branches_are_dashed():
    p = np.linspace(-0.95, 1, 40)
    levels = 2 + np.outer(np.sqrt(np.where(p > 0, p, np.nan)), [-1, 1])
    variables = {"I_endemic": (("p", "branch"), levels), "endemic_count": ("p", 2.0 * (p > 1e-9))}
    variables["endemic_stable"] = (("p", "branch"), 1.0 * (levels > 2))
    lines = epijax.plot(store(variables, {"p": p})).axes[0].lines
    assert {
        (line.get_linestyle(), line.get_ydata().mean() > 2)
        for line in lines
        if len(line.get_xdata()) > 2
    } == {("--", False), ("-", True)}


def test_controls_come_first_and_a_fit_is_drawn_on_dates():
    time = np.arange(5.0)
    paths = {name: ("time", time + i) for i, name in enumerate(["I", "I_uncontrolled", "u"])}
    control, infected = epijax.plot(
        store(paths, {"time": time}, "control", {"control": {"u": {}}})
    ).axes
    assert (control.get_ylabel(), legend(infected)) == ("u", ["controlled", "uncontrolled"])
    dates = pd.date_range("2020-03-01", periods=5)
    series = {"n_observed": ("time", time), "n_fitted": ("time", time + 1)}
    fit = store(
        series, {"time": time, "date": ("time", dates)}, "fit", {"fit": {"loss": "poisson"}}
    )
    ax = epijax.plot(fit).axes[0]
    assert (ax.lines[0].get_xdata() == dates).all()
    assert legend(ax) == ["observed", "fitted", "95% of counts"]


def test_a_million_runs_are_not_loaded_whole(tmp_path, monkeypatch):
    sweep("product", out=tmp_path / "run.zarr", grid=dict.fromkeys("ab", AXIS | {"num": 1000}))
    sizes = []
    for method in ("get_basic_selection", "get_orthogonal_selection"):

        def spy(*arguments, read=getattr(zarr.Array, method), **options):  # noqa: B008
            sizes.append((found := read(*arguments, **options)).size)
            return found

        monkeypatch.setattr(zarr.Array, method, spy)
    epijax.plot(tmp_path / "run.zarr")
    assert 1000 < max(sizes) <= 400**2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"variables": "prodcut"}, "Did you mean"),
        ({"at": {"a": 9}}, "outside"),
        ({"kind": "map"}, "two dimensions"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(InputError, match=words):
        epijax.plot(sweep("product", grid={"a": AXIS}), **arguments)


def test_the_commands_write_a_picture_and_a_tidy_table(tmp_path):
    run = tmp_path / "run.zarr"
    data = sweep(
        "product", "root", out=run, grid={"a": [-1, 4]}, sample={"n": 3, "ranges": {"b": [0, 1]}}
    )
    command("plot", run, "--out", tmp_path / "figure.pdf")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
    table = pd.read_csv(io.StringIO(command("export", run, "--var", "product").stdout))
    assert list(table) == ["a", "sample", "b", "product", "status"]
    assert table.status.tolist() == ["undefined"] * 3 + ["ok"] * 3
    np.testing.assert_allclose(table["product"], data["product"].values.ravel(), rtol=1e-12)
