"""A name that changes is followed or refused, wherever it is read; none is frozen in silence.

Most models here only add up a rate, so that each expected value is an integral done by hand.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import epijax
from epijax import InputError

TANK = {"model": {"flows": ["-> V: k"]}, "initial": {"V": 0}, "time": {"stop": 10, "points": 11}}
SIR = {
    "model": {"infected": ["I"], "infections": ["S -> I: beta*S*I"], "flows": ["I -> R: gamma*I"]},
    "parameters": {"gamma": 0.2, "beta": {"r0": "R0"}},
    "initial": {"S": 0.99, "I": 0.01, "R": 0},
    "time": {"stop": 10, "points": 11},
}
DAYS = np.arange(11.0)


def test_a_schedule_follows_schedules_events_definitions_and_time():
    runs = epijax.run(
        TANK
        | {
            "constants": {"k": 7, "boost": 1},
            "define": {"twice": "2*t"},
            "initial": {"V": 3},
            "grid": {"edge": [2, 4]},
            "event": {"more": {"at": 5, "set": {"boost": 10}}},
            "schedule": {
                "season": {"times": [0, 1], "values": [1, 2]},
                "k": {
                    "times": [0, "edge", 6, 8, 9],
                    "values": ["season", "k*boost", "twice + V", 5, "3*season"],
                },
            },
            "output": {"trajectories": ["k", "V"]},
        }
    )
    assert_allclose(runs.k.sel(edge=2), [1, 2, 7, 7, 7, 70, 15, 17, 5, 6, 6])
    assert_allclose(runs.V[:, -1], [3 + 3 + 21 + 70 + 34 + 5 + 6, 3 + 7 + 7 + 70 + 34 + 5 + 6])


def test_a_linear_schedule_by_age_joins_values_that_change():
    by_age = [{"by": "age", "values": pair} for pair in ([1, "t"], [3, "2*t"], [0, 8])]
    runs = epijax.run(
        TANK
        | {
            "strata": {"age": ["young", "old"]},
            "schedule": {"k": {"times": [-4, 4, 8], "values": by_age, "between": "linear"}},
            "output": {"trajectories": ["k"], "summaries": ["V_final"]},
        }
    )
    first, second = np.clip((DAYS + 4) / 8, 0, 1), np.clip((DAYS - 4) / 4, 0, 1)
    assert_allclose(runs.k.sel(age="young"), (1 + 2 * first) * (1 - second), atol=1e-12)
    assert_allclose(runs.k.sel(age="old"), DAYS * (1 + first) * (1 - second) + 8 * second)
    assert runs.V_final[0] == pytest.approx(10 + 6)


def test_a_schedule_may_have_many_values_of_different_forms():
    constants = {f"c{day}": day for day in range(20)}
    schedule = {"times": list(np.arange(20) / 2), "values": [f"t*{name}" for name in constants]}
    runs = epijax.run(TANK | {"constants": constants, "schedule": {"k": schedule}})
    assert runs.V[-1] == pytest.approx(sum(c * (2 * c + 1) / 8 for c in range(20)))


def test_a_schedule_may_begin_before_the_start_in_some_runs():
    schedule = {"k": {"times": ["onset", "onset + 4"], "values": [2, 0]}}
    spec = TANK | {"constants": {"k": 1}, "grid": {"onset": [-5, -1, 3]}, "schedule": schedule}
    assert_allclose(epijax.run(spec).V[:, -1], [0, 6, 11], atol=1e-12)


def test_a_schedule_follows_a_control():
    """The cost u**2 - k, with k = u and then 3u, is least at u = 1/2 and then 3/2."""
    runs = epijax.run(
        TANK
        | {
            "schedule": {"k": {"times": [0, 5], "values": ["u", "3*u"]}},
            "control": {"u": {"bounds": [0, 2]}},
            "time": {"stop": 10, "points": 21},
            "objective": {"running": "u**2", "terminal": "-V"},
        }
    )
    assert_allclose(runs.u[[2, -3]], [0.5, 1.5], atol=0.02)


def test_a_parameter_follows_the_r0_that_gives_it():
    runs = epijax.run(
        SIR
        | {
            "parameters": {"gamma": 0.2, "beta": {"r0": "R0*(1 + t/10)*contact"}, "contact": 1},
            "schedule": {"R0": {"times": [0, 3], "values": [2, 0.5]}},
            "event": {"change": {"at": 6, "set": {"contact": 3, "gamma": 0.4}}},
            "scenarios": {"plain": {}, "half": {"R0": "R0/2"}},
            "output": {"trajectories": ["beta", "I"], "summaries": ["r0"]},
        }
    )
    target = np.where(DAYS < 3, 2, 0.5) * (1 + DAYS / 10) * np.where(DAYS < 6, 1, 3)
    assert_allclose(runs.beta, 0.2 * np.outer([1, 0.5], target))  # With gamma as at the start.
    assert_allclose(runs.r0, [2, 1])


def test_a_parameter_follows_an_r0_that_is_not_proportional_to_it():
    """Hosts infect each other, and vectors, which infect them back at the calibrated rate."""
    levels = [2, 0.61, 9, 1]
    runs = epijax.run(
        {
            "model": {
                "infected": ["I", "M"],
                "infections": ["S -> I: S*(0.12*I + beta*M)", "-> M: 0.5*I"],
                "flows": ["I -> R: 0.2*I", "M ->: M"],
            },
            "parameters": {"beta": {"r0": "R0"}},
            "initial": {"S": 0.99, "I": 0.01, "R": 0, "M": 0},
            "schedule": {"R0": {"times": [0, 1, 2, 3], "values": levels}},
            "time": {"stop": 4, "points": 5},
            "output": {"trajectories": ["beta"]},
        }
    )

    def excess(beta, r0):
        return max(abs(np.linalg.eigvals([[0.6, beta], [2.5, 0]]))) - r0

    assert_allclose(runs.beta[:4], [brentq(excess, 0, 100, (r0,)) for r0 in levels], rtol=1e-6)


SCHEDULED = {"schedule": {"a": {"times": [0, 5], "values": [1, 2]}}}
SET = {"constants": {"a": 1}, "event": {"e": {"at": 5, "set": {"a": 2}}}}
CONTROLLED = {"control": {"a": {"bounds": [0, 1]}}, "objective": {"running": "V"}}
DEFINED = {"define": {"a": "t"}}


@pytest.mark.parametrize("changing", [SCHEDULED, SET, CONTROLLED, DEFINED])
@pytest.mark.parametrize(
    ("place", "tables"),
    [
        ("parameters.k", {"parameters": {"k": "2*a"}}),
        ("parameters.b", {"parameters": {"k": "b", "b": "2*a"}}),
        ("scenarios.s.k", {"parameters": {"k": 1}, "scenarios": {"s": {"k": "a"}}}),
        ("schedule.k.times", {"schedule": {"k": {"times": [0, "a"], "values": [1, 2]}}}),
    ],
)
def test_what_is_computed_once_refuses_a_changing_name(changing, place, tables):
    merged = {name: changing.get(name, {}) | table for name, table in tables.items()}
    spec = TANK | changing | merged
    spec["model"] = {"flows": ["-> V: k + a"]}
    with pytest.raises(InputError, match=rf"{place}: .*computed once.*(\[define\]|event)"):
        epijax.run(spec)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"constants": {"other": "2*beta"}, "define": {"x": "other"}}, "cannot follow beta"),
        ({"event": {"e": {"at": 1, "set": {"beta": 1}}}}, "cannot also have a schedule or be set"),
        ({"schedule": {"R0": {"times": [0], "values": ["beta"]}}}, "defined by each other"),
    ],
)
def test_a_parameter_that_follows_r0_changes_too(tables, message):
    with pytest.raises(InputError, match=message):
        epijax.run(SIR | {"schedule": {"R0": {"times": [0, 3], "values": [2, 1]}}} | tables)


def test_an_initial_value_reads_the_first_value_of_what_an_event_sets():
    spec = TANK | {"constants": {"k": 2}, "initial": {"V": "5*k"}}
    runs = epijax.run(spec | {"event": {"e": {"at": 4, "set": {"k": 0}}}})
    assert_allclose(runs.V, 10 + 2 * np.minimum(DAYS, 4))


def test_equal_steps_refuse_a_schedule_of_changing_values():
    schedule = {"k": {"times": [0, 5], "values": [1, "t"]}}
    spec = TANK | {"parameters": {"order": 0.9}, "solver": {"steps": 100}, "schedule": schedule}
    with pytest.raises(InputError, match=r"schedule\.k: equal steps"):
        epijax.run(spec)
