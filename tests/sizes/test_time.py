"""The limits on time points, schedules and events."""

import numpy as np
import pytest

from tests.sizes.capped import MARKS, results

pytestmark = MARKS


def test_a_million_points_and_the_longest_schedules(tmp_path):
    rows, listed = np.arange(100_000), np.arange(10_000)
    with (tmp_path / "a.csv").open("w") as file:
        file.writelines(["day,a\n", *(f"{row},{row % 7}\n" for row in rows)])
    spec = {
        "model": {"flows": ["-> X: a", "-> Y: b"]},
        "initial": {"X": 1, "Y": 1},
        "schedule": {
            "a": {"file": "a.csv", "time": "day", "column": "a"},
            "b": {"times": (10 * listed).tolist(), "values": (listed % 3).tolist()},
        },
        "time": {"stop": 100_000, "points": 10**6},
    }
    data = results(tmp_path, spec)
    assert data.time.size == 10**6
    for name, levels in (("X", rows % 7), ("Y", np.repeat(listed % 3, 10))):
        exact = np.interp(data.time, np.arange(100_001), np.cumsum([1, *levels]))
        np.testing.assert_allclose(data[name], exact, 1e-6)


def test_10_000_listed_times_and_50_000_firings(tmp_path):
    spec = {
        "model": {"flows": ["X -> Y: 0*X"]},
        "initial": {"X": 1, "Y": 1},
        "event": {
            "listed": {"at": [*range(1, 10_001)], "move": ["-> X: 1"]},
            "regular": {"at": {"every": 1, "from": 1}, "move": ["-> Y: 1"]},
        },
        "time": {"stop": 40_000.5},
        "output": {"summaries": ["X_final", "Y_final", "regular_count"]},
    }
    data = results(tmp_path, spec)
    assert [data.X_final, data.Y_final, data.regular_count] == [10_001, 40_001, 40_000]


def test_100_events(tmp_path):
    events = {f"at{i}": {"at": i + 0.75, "move": ["-> Y: X"]} for i in range(50)}
    events |= {f"when{i}": {"when": f"X > {i + 1.25}", "move": ["-> Y: X"]} for i in range(50)}
    spec = {
        "model": {"flows": ["-> X: 1"]},
        "initial": {"X": 1, "Y": 1},
        "event": events,
        "time": {"stop": 50},
        "output": {"summaries": ["Y_final", "when49_time"]},
    }
    data = results(tmp_path, spec)
    assert data.Y_final == pytest.approx(1 + sum(2 * i + 3 for i in range(50)), 1e-6)
    assert data.when49_time == pytest.approx(49.25, 1e-6)
