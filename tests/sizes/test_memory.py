"""A run that cannot fit in memory is refused, and large runs that can are not."""

import numpy as np
import pytest

from tests.sizes.capped import MARKS, results, start

pytestmark = MARKS
LARGE = {
    "strata": {"place": [f"n{i}" for i in range(10_000)]},
    "model": {"flows": ["X ->: k*X"]},
    "parameters": {"k": 1},
    "initial": {"X": "each(1)"},
}


@pytest.mark.parametrize("flags", [(), ("--dry-run",)])
def test_results_that_cannot_fit_are_refused_by_name(tmp_path, flags):
    done = start(tmp_path, LARGE | {"time": {"stop": 1, "points": 50_001}}, *flags, codes=(2,))
    assert "is X (time 50,001 x place 10,000), and this process may use 6 GB" in done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["spec.toml"]


def test_a_solver_that_cannot_fit_is_refused(tmp_path):
    tables = {"parameters": {"k": 1, "order": 0.5}, "solver": {"method": "pece", "steps": 10**5}}
    done = start(tmp_path, LARGE | tables | {"time": {"stop": 1}}, codes=(2,))
    assert "of memory to be solved" in done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["spec.toml"]


def test_runs_that_fit_only_one_at_a_time_are_done_in_turn(tmp_path):
    tables = {"grid": {"k": [1, 2]}, "time": {"stop": 1, "points": 10_001}}
    data = results(tmp_path, LARGE | tables).isel(k=1, place=-1)
    np.testing.assert_allclose(data.X, np.exp(-2 * data.time), 1e-5)
