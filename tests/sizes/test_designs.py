"""The limits on the number of runs, and on the keys in which runs differ."""

import numpy as np
import pytest

from tests.sizes.capped import MARKS, results, start

pytestmark = MARKS


def decay(rate, **tables):
    """X_final is exp(-rate)."""
    return {
        "model": {"flows": [f"X ->: ({rate})*X"]},
        "initial": {"X": 1},
        "time": {"stop": 1},
        "output": {"summaries": ["X_final"]},
        **tables,
    }


def span(num):
    return {"start": 0, "stop": 1, "num": num}


@pytest.mark.parametrize(
    ("tables", "runs"),
    [
        ({"grid": {"a": span(10**7), "b": span(10**4)}}, 10**11),
        ({"sample": {"n": 2**30, "ranges": {"a": [0, 1], "b": [0, 1]}}}, 2**30),
    ],
    ids=["grid", "sample"],
)
def test_the_most_runs_are_planned_and_only_the_disk_may_refuse_them(tmp_path, tables, runs):
    done = start(tmp_path, decay("a + b", **tables), "--dry-run", codes=(0, 2))
    assert f"runs       {runs:,} " in done.stdout
    assert "would create" in done.stdout or "and the disk of" in done.stderr


def test_2_000_000_listed_runs(tmp_path):
    (tmp_path / "runs.csv").write_text("a\n" + "1\n2\n" * 10**6)
    done = start(tmp_path, decay("a", sample={"file": "runs.csv", "decimal": "."}), "--dry-run")
    assert "runs       2,000,000 " in done.stdout


def test_24_grid_keys_and_1_000_ranges(tmp_path):
    grid = {f"g{i}": [0.01, 0.02] if i % 8 == 0 else [0.001 * i] for i in range(24)}
    ranges = {f"r{i}": [0, 0.002] for i in range(1000)}
    rate = f"{' + '.join(grid)} + ({' + '.join([*ranges][:500])}) + ({' + '.join([*ranges][500:])})"
    data = results(tmp_path, decay(rate, grid=grid, sample={"n": 4, "ranges": ranges}))
    exact = np.exp(-sum(data[key].variable for key in [*grid, *ranges]))
    assert data.X_final.size == 32
    assert abs(data.X_final.variable / exact - 1).max() < 1e-5


def test_1_000_scenarios(tmp_path):
    scenarios = {f"s{i}": {"k": f"k*{i / 500}", "initial.X": 1 + i} for i in range(1000)}
    data = results(tmp_path, decay("k", parameters={"k": 1}, scenarios=scenarios))
    index = np.arange(1000)
    np.testing.assert_allclose(data.X_final, (1 + index) * np.exp(-index / 500), 1e-5)


def test_12_fuzzy_inputs(tmp_path):
    fuzzy = {f"k{i}": [0.05, 0.1, 0.2] for i in range(12)}
    data = results(tmp_path, decay(" + ".join(fuzzy), fuzzy=fuzzy))
    np.testing.assert_allclose(data.X_final_lower, np.exp(-12 * (0.2 - 0.1 * data.level)), 1e-5)
    np.testing.assert_allclose(data.X_final_upper, np.exp(-12 * (0.05 + 0.05 * data.level)), 1e-5)
