"""Bounds over the level cuts of fuzzy inputs, against closed forms."""

import numpy as np
import pytest

import epijax
from epijax import Model, Status


def test_fuzzy_bounds_find_extremes_inside_the_cuts():
    model = Model(
        name="hill",
        field=lambda t, y, p: {"X": -y.X},
        initial={"X": 1},
        parameters=dict.fromkeys("abc", 1),
        derived={"hill": lambda p: p.c - (p.a - 0.37) ** 2 - (p.b - 1.234) ** 2},
    )
    inputs = {"fuzzy": {"a": [-1, 0.5, 1], "b": [0, 2, 3]}, "grid": {"c": [0, 1]}}
    data = epijax.run({"model": model, "output": {"summaries": ["hill"]}} | inputs)
    level = data.level.values
    cuts = [(-1 + 1.5 * level, 1 - 0.5 * level, 0.37), (2 * level, 3 - level, 1.234)]
    upper = -sum((np.clip(top, low, high) - top) ** 2 for low, high, top in cuts)
    lower = -sum(np.maximum(top - low, high - top) ** 2 for low, high, top in cuts)
    np.testing.assert_allclose(data.hill_upper, [upper, upper + 1], atol=1e-7)
    np.testing.assert_allclose(data.hill_lower, [lower, lower + 1], atol=1e-12)


def test_fuzzy_trajectories_are_nested_and_a_failure_in_a_cut_is_marked():
    with pytest.warns(RuntimeWarning, match="1 of 2 runs failed"):
        data = epijax.run(
            {
                "model": {"flows": ["A -> B: k*A", "B ->: k*B", "A ->: drain"]},
                "initial": {"A": 1, "B": 0},
                "grid": {"drain": [0, 0.01]},
                "fuzzy": {"k": [0.2, 1.6, 3]},
                "time": {"stop": 4, "points": 41},
            }
        )
    assert data.status.values.tolist() == [Status.OK, Status.NEGATIVE]
    assert (data.B_lower[0].diff("level") >= 0).all()
    assert (data.B_upper[0].diff("level") <= 0).all()
    best = np.clip(1, 0.2 * data.time, 3 * data.time)
    np.testing.assert_allclose(data.B_upper[0, 0], best * np.exp(-best), rtol=1e-4)
