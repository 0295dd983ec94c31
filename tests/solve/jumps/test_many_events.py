"""Many events are arranged in another way than a few, and must act alike."""

import numpy as np
import pytest

import epijax


@pytest.mark.slow
def test_ten_events_with_conditions_of_several_forms():
    """X is t, so each condition turns true at a known time, which `start` shifts for some."""
    conditions = {
        "a": ("X > start", [1, 2.5]),
        "b": ("X > 2 and X > start", [2, 2.5]),
        "c": ("X > 3 or X > 2*start", [2, 3]),
        "d": ("X > 4", [4, 4]),
        "e": ("X > start + 1 and X > 3", [3, 3.5]),
        "f": ("(X > 9 or X > 4.5) and X > start", [4.5, 4.5]),
        "g": ("X > 100", [np.nan, np.nan]),
    }
    events = {"first": {"at": 0.5, "move": ["-> Y: 1"]}}
    events |= {name: {"when": text, "move": ["-> Y: X"]} for name, (text, _) in conditions.items()}
    events |= {"stop": {"at": 5, "set": {"k": 0}}, "late": {"at": [6, 7], "move": ["-> Y: X"]}}
    spec = {
        "model": {"flows": ["-> X: k"]},
        "parameters": {"k": 1},
        "initial": {"X": 0, "Y": 0},
        "grid": {"start": [1, 2.5]},
        "event": events,
        "time": {"stop": 8},
        "output": {"summaries": ["Y_final", *(f"{name}_time" for name in conditions)]},
    }
    data, times = epijax.run(spec), [times for _, times in conditions.values()]
    np.testing.assert_allclose([data[f"{name}_time"] for name in conditions], times, 1e-6)
    np.testing.assert_allclose(data.Y_final, 1 + np.nansum(times, axis=0) + 2 * 5, 1e-6)
