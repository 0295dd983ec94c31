"""The limits on controls and fits."""

import numpy as np

from tests.sizes.capped import MARKS, results

pytestmark = MARKS


def test_50_controls_and_50_limits(tmp_path):
    """Each control would be 1, but for a limit of its own. Constant ones compile far sooner."""
    caps = {f"u{i}": (i + 25) / 100 for i in range(50)}
    spec = {
        "model": {"flows": [f"-> X: {' + '.join(caps)}"]},
        "initial": {"X": 1},
        "control": {name: {"bounds": [0, 2], "constant": True} for name in caps},
        "objective": {
            "running": " + ".join(f"{name}**2/2" for name in caps),
            "terminal": "-X",
            "finally": [f"{name} <= {cap}" for name, cap in caps.items()],
        },
        "time": {"stop": 1, "points": 2},
    }
    data = results(tmp_path, spec, "control")
    np.testing.assert_allclose([data[name] for name in caps], [*caps.values()], 1e-2)


def test_a_control_at_10_001_points(tmp_path):
    """The costate of X is t - 1, so the best control is 1 - t."""
    spec = {
        "model": {"flows": ["-> X: u"]},
        "initial": {"X": 1},
        "control": {"u": {"bounds": [0, 2]}},
        "objective": {"running": "u**2/2 - X"},
        "time": {"stop": 1, "points": 10_001},
    }
    data = results(tmp_path, spec, "control")
    np.testing.assert_allclose(data.u, 1 - data.time, atol=1e-2)


def test_50_free_keys(tmp_path):
    """X rises by one of the free values each day."""
    rates = {f"k{i}": 1 + i % 5 for i in range(50)}
    rows = [f"{day},{total}\n" for day, total in enumerate(np.cumsum([1, *rates.values()]))]
    (tmp_path / "totals.csv").write_text("".join(["day,total\n", *rows]))
    spec = {
        "model": {"flows": ["-> X: k"]},
        "initial": {"X": 1},
        "schedule": {"k": {"times": [*range(50)], "values": [*rates]}},
        "data": {"file": "totals.csv", "time": "day"},
        "observe": {"total": "X"},
        "free": {name: [0, 10] for name in rates},
    }
    data = results(tmp_path, spec, "fit")
    np.testing.assert_allclose([data[name] for name in rates], [*rates.values()], 1e-4)
