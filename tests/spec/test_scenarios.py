"""What a scenario's entries mean, alone and beside a calibration, and keys that do nothing."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epijax
from epijax import InputError, Spec
from epijax.jobs.planning import plan_for
from tests.spec.test_changing_names import SIR, TANK


def warnings_of(spec):
    return plan_for(Spec(**spec))[0].warnings


def test_every_name_in_an_entry_has_its_value_without_the_scenario():
    runs = epijax.run(
        {
            "model": {"flows": ["-> A: a", "-> B: b", "-> C: c"]},
            "parameters": {"b": 10, "c": "a + b"},
            "initial": {"A": 100, "B": "A/2", "C": 0},
            "grid": {"a": [1, 2]},
            "time": {"stop": 1, "points": 2},
            "scenarios": {
                "none": {},
                "swap": {"a": "b", "b": "a"},
                "computed": {"b": 20, "c": "2*c"},
                "backwards": {"b": "c"},
                "initial": {"initial.A": "B", "initial.C": "A + B"},
            },
        }
    ).sel(a=2)
    values = np.stack([runs.A, runs.B, runs.C], axis=-1)
    rates = [[2, 10, 12], [10, 2, 12], [2, 20, 24], [2, 12, 14], [2, 10, 12]]
    assert_allclose(values[:, 1] - values[:, 0], rates)
    assert_allclose(values[-1, 0], [50, 25, 150])


def test_an_entry_that_reads_its_scheduled_name_acts_at_every_moment():
    schedule = {"times": ["onset", 10], "values": [0, 8], "between": "linear"}
    runs = epijax.run(
        TANK
        | {
            "constants": {"k": 1, "onset": 2},
            "schedule": {"k": schedule},
            "scenarios": {
                "none": {},
                "capped": {"k": "min(k, 4)"},
                "fixed value": {"k": 5},
                "half and later": {"k": "k/2", "onset": 6},
            },
            "output": {"summaries": ["V_final"]},
        }
    )
    assert_allclose(runs.V_final, [2 + 32, 2 + 8 + 16, 10 + 32, (6 + 16) / 2], rtol=1e-5)


def test_a_scaled_schedule_keeps_its_range_and_its_elasticity():
    spec = {
        "model": "seir_holling",
        "schedule": {"beta": {"times": [0, 5], "values": [0.03, 0.01]}},
    }
    with pytest.raises(InputError, match=r"schedule\.beta = -0.01 is outside .* scenario 'less'"):
        epijax.run(
            spec | {"scenarios": {"a": {}, "less": {"beta": "beta - 0.02"}}, "time": {"stop": 9}}
        )
    scenarios = {"none": {}, "half": {"beta": "beta/2"}}
    output = {"summaries": ["r0", "r0_sensitivity"], "r0_at": "rest"}
    runs = epijax.run(spec | {"scenarios": scenarios, "output": output})
    assert runs.r0[1] == pytest.approx(float(runs.r0[0]) / 2)
    assert_allclose(runs.r0_sensitivity.sel(parameter="beta"), 1)


def test_a_calibration_is_held_and_can_be_scaled():
    scenarios = {"isolation": {"gamma": 0.5}, "base": {}, "masks": {"beta": "beta/2"}}
    parameters = {"gamma": 0.2, "beta": {"r0": "R0", "scenario": "base"}}
    runs = epijax.run(
        SIR
        | {"parameters": parameters, "scenarios": scenarios, "grid": {"R0": [2, 3]}}
        | {"output": {"summaries": ["beta", "r0"]}}
    )
    assert_allclose(runs.beta, [[0.4, 0.6], [0.4, 0.6], [0.2, 0.3]])
    assert_allclose(runs.r0, [[0.8, 1.2], [2, 3], [1, 1.5]])


def test_a_scenario_that_the_calibration_cancels_is_pointed_out():
    spec = SIR | {"constants": {"R0": 2, "onset": 5, "k": 1}}
    spec["model"] = SIR["model"] | {"infections": ["S -> I: k*beta*S*I"]}
    spec["schedule"] = {"k": {"times": ["onset"], "values": [0.5]}}
    scenarios = {"base": {}, "other R0": {"R0": 3}, "sooner": {"onset": 1}}
    assert not warnings_of(spec | {"scenarios": scenarios})
    (warning,) = warnings_of(spec | {"scenarios": scenarios | {"sooner": {"onset": 0}}})
    assert warning.startswith("scenarios.sooner:")
    assert 'scenario = "base"' in warning


@pytest.mark.parametrize(
    ("beta", "entries", "message"),
    [
        ({"scenario": "bass"}, {}, "no scenario 'bass'. Did you mean 'base'"),
        ({}, {"beta": "beta/2"}, "would undo"),
        ({}, {"R0": 3, "gamma": "beta"}, "it reads beta, and also changes the R0"),
        ({"at": "end"}, {}, "'start' or 'rest'"),
    ],
)
def test_a_calibration_refuses(beta, entries, message):
    parameters = {"gamma": 0.2, "R0": 2, "beta": {"r0": "R0"} | beta}
    with pytest.raises(InputError, match=message):
        epijax.run(SIR | {"parameters": parameters, "scenarios": {"base": {}, "other": entries}})


TWO_TANKS = TANK | {
    "model": {"flows": ["-> V: k", "-> W: m"]},
    "parameters": {"k": 1, "m": 1, "spare": 1},
    "initial": {"V": 0, "W": 0},
    "output": {"summaries": ["V_final"]},
}
FROM_THE_START = {"schedule": {"k": {"times": [0], "values": [2]}}}


@pytest.mark.parametrize(
    ("tables", "places"),
    [
        ({"grid": {"k": [1, 2], "m": [1, 2], "spare": [1, 2]}}, ["grid.m", "grid.spare"]),
        ({"sample": {"n": 4, "ranges": {"initial.W": [0, 1]}}}, ["sample.ranges.initial.W"]),
        ({"grid": {"k": [1, 2]}, "scenarios": {"a": {"k": 1}, "b": {"k": 2}}}, ["grid.k"]),
        ({"grid": {"k": [1, 2]}, "scenarios": {"a": {"k": 1}, "b": {"k": "2*k"}}}, []),
        ({"scenarios": {"a": {"k": 3, "m": 3}}}, ["scenarios.a.m"]),
        (FROM_THE_START | {"scenarios": {"a": {}, "b": {"k": 3}}}, ["scenarios.b.k"]),
        (FROM_THE_START | {"scenarios": {"a": {}, "b": {"k": "3*k"}}}, []),
        ({"event": {"e": {"at": 1, "set": {"k": 2, "m": 2}}}}, ["event.e.set.m"]),
        ({"event": {"e": {"at": 1, "move": ["-> V: 1", "-> W: 1"]}}}, ["event.e.move[1]"]),
        ({"event": {"e": {"when": "W > 1", "set": {"k": 2, "m": 2}}}}, []),
        ({"event": {"e": {"at": [11, "m"], "set": {"k": 2}}, "f": {"at": 0, "set": {"m": 3}}}}, []),
        ({"event": {"e": {"when": "V > 1"}}}, ["event.e"]),
        ({"event": {"e": {"at": [-1, 11], "set": {"k": 2}}}}, ["event.e.at"]),
        ({"event": {"e": {"at": [-1, 10], "move": "-> V: 1"}}}, []),
    ],
)
def test_a_key_without_effect_is_named(tables, places):
    assert [text.partition(": ")[0] for text in warnings_of(TWO_TANKS | tables)] == places


def test_a_held_calibration_leaves_another_scenarios_r0_without_effect():
    parameters = {"gamma": 0.2, "R0": 2, "beta": {"r0": "R0", "scenario": "base"}}
    scenarios = {"base": {"R0": 2.5}, "high": {"R0": 3}}
    (warning,) = warnings_of(SIR | {"parameters": parameters, "scenarios": scenarios})
    assert warning.startswith("scenarios.high.R0: it has no effect")


def test_every_scenario_may_replace_a_swept_value():
    spec = TANK | {"grid": {"k": [1, 2]}, "scenarios": {"a": {"k": 3}, "b": {"k": 4}}}
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(epijax.run(spec).V[..., -1], [[30, 30], [40, 40]])


def test_a_changing_r0_that_a_scenario_sets_cannot_be_held_at_one_scenario():
    spec = {
        "model": {"infected": ["I"], "infections": ["S -> I: beta*S*I"], "flows": ["I ->: I/5"]},
        "parameters": {"R0": 2, "beta": {"r0": "R0", "scenario": "baseline"}},
        "initial": {"S": 0.99, "I": 0.01},
        "schedule": {"R0": {"times": [10], "values": [1]}},
        "scenarios": {"baseline": {}, "lower": {"R0": "0.6*R0"}},
    }
    with pytest.raises(InputError, match=r"beta.*a scenario sets R0.*leave out"):
        plan_for(Spec(**spec))
