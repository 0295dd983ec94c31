"""The reference itself, against closed forms and values that were computed independently."""

import json
import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import lambertw

from tests.generated import generator, reference
from tests.generated.case import Case

CASES = Path(__file__).parents[3] / "shared/cases/next/meaning"
SIR = """
model = { infected = ["I"], infections = ["S -> I: beta*S*I/N"], flows = ["I -> R: gamma*I"] }
define.N = "S + I + R"
initial = { S = 900, I = 100, R = 0 }
"""
COUNTER = """
model.flows = ["-> X: rate"]
constants = { rate = 0, start = 100 }
initial.X = 0
time = { stop = 10, step = 5 }
"""


def answers(case):
    """Return each output's values, with a first axis over the runs."""
    case = Case(tomllib.loads(case)) if isinstance(case, str) else case
    runs = [reference.outputs(run) for _, run in reference.runs(reference.read(case))]
    return {name: np.squeeze([run[name].value for run in runs]) for name in runs[0]}


def test_sir_has_its_final_size_peak_and_rt():
    got = answers(f"""{SIR}
        parameters = {{ beta = 0.6, gamma = 0.2 }}
        time = {{ stop = 300, points = 4 }}
        output = {{ trajectories = ["S", "rt"], summaries = ["I_peak", "I_integral", "r0"] }}""")
    spared = -1000 / 3 * lambertw(-2.7 * math.exp(-3)).real
    assert got["S"][-1] == pytest.approx(spared, rel=1e-7)
    assert got["I_peak"] == pytest.approx(1000 - 1000 / 3 * (1 + math.log(2.7)), rel=1e-7)
    assert got["I_integral"] == pytest.approx((1000 - spared) / 0.2, rel=1e-7)
    assert got["r0"] == pytest.approx(3)
    assert got["rt"] == pytest.approx(3 * got["S"] / 1000)


def test_r0_is_taken_at_rest_or_at_the_start_without_imports():
    text = """
        model.infected = ["E", "I"]
        model.infections = ["S -> E: (beta*I + 0.1*E)*S/1000"]
        model.flows = ["E -> I: E/2", "I -> R: I/4", "S -> R: S/30", "R -> S: R/10", "S -> I: 2"]
        initial = { S = 400, E = 0, I = 100, R = 500 }
        output.summaries = ["beta", "r0"]
        parameters.beta = { r0 = 2, at = "AT" }"""
    for at, susceptible in [("rest", 0.75), ("start", 0.5)]:
        got = answers(text.replace("AT", at))
        assert got["beta"] == pytest.approx((2 / susceptible - 0.2) / 4)
        assert got["r0"] == pytest.approx(2 * 0.75 / susceptible)


def test_a_matrix_moves_people_from_row_to_column():
    got = answers("""
        strata = { age = ["young", "old"], town = ["a", "b", "c"] }
        model.moves = [{ along = "town", rate = "travel" }, { along = "age", rate = "ageing" }]
        parameters.travel = { by = ["town", "town"], values = [[0, 1, 2], [0, 0, 3], [4, 0, 0]] }
        parameters.ageing = { by = "age", values = [2, 9] }
        initial.P = { by = ["town", "age"], values = [[1, 0], [0, 0], [0, 0]] }
        time.stop = 0.5
        output.summaries = ["P_final"]""")
    towns = expm(0.5 * np.array([[-3, 1, 2], [0, -3, 3], [4, 0, -4]]))[0]
    assert got["P_final"] == pytest.approx(np.outer([1 / math.e, 1 - 1 / math.e], towns), rel=1e-7)


def test_a_threshold_is_crossed_at_its_exact_times():
    got = answers("""
        model.flows = ["X ->: X/2"]
        initial.X = 8
        time.stop = 10
        event.refill = { when = "X < 2", set = { X = 8 } }
        output.summaries = ["refill_time", "refill_count", "X_final"]""")
    period = 2 * math.log(4)
    assert (got["refill_time"], got["refill_count"]) == (pytest.approx(period), 3)
    assert got["X_final"] == pytest.approx(8 * math.exp(-(10 - 3 * period) / 2))


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ("schedule.rate = { times = [-1, 5, 5], values = [1, 9, 2] }", [0, 5, 15]),
        ("schedule.rate = { times = [5, 15], values = [1, 3], between = 'linear' }", [0, 0, 7.5]),
        ("schedule.rate = { times = [0], values = ['rate + t + X'] }", [0, 12.5, 50]),
        ("define.rate = 'where(t >= 6 and t < 6.001, 1000, 0)'", [0, 0, 1]),
        ("define.rate = 'mod(t, 3) < 1'", [0, 2, 4]),
        ("event.a = { at = [-1, 0, 5, 10, 10], move = ['-> X: 1'] }", [1, 2, 4]),
        ("event.a = { at = { every = 4, from = -2 }, move = ['-> X: 1'] }", [0, 1, 3]),
        ("event.a = { at = '3 + t/2', move = ['-> X: t'] }", [0, 0, 6]),
        ("event = { a = { at = 5, set.X = 3 }, b = { at = 5, set.X = 'X*X' } }", [0, 9, 9]),
        ("event = { a = { at = 'start', set.X = 't' }, b = { at = 4, set.start = 1 } }", [0, 4, 4]),
        (
            "event = { a = { at = 'start', set = { X = 'X + 1', start = 't + 4' } },"
            " b = { at = 1, set.start = 2 } }",
            [0, 1, 3],
        ),
        (
            "schedule.rate = { times = [5], values = [2] }\n"
            "scenarios = { a = { rate = 'rate + 1' }, b = { rate = 1 } }",
            [[0, 5, 20], [0, 5, 15]],
        ),
    ],
)
def test_a_counter_shows_what_schedules_and_events_mean(tables, expected):
    got = answers(f"{COUNTER}\n{tables}\noutput.trajectories = ['X']")
    assert got["X"] == pytest.approx(np.array(expected), abs=1e-9)


def test_a_fixed_value_may_not_read_what_changes():
    tables = "parameters.half = 'rate/2'\nschedule.rate = { times = [5], values = [2] }"
    with pytest.raises(reference.Refused, match="rate"):
        answers(COUNTER + tables)


def test_a_printed_spec_is_the_one_that_was_drawn():
    for structure in range(20):
        case = generator.draw(0, structure, 0)
        assert tomllib.loads(case.toml()) == case.spec


@pytest.mark.acceptance
@pytest.mark.skipif(not CASES.exists(), reason="The reference cases are not beside the checkout.")
@pytest.mark.parametrize(
    "name",
    """
    event_at_stop event_moves_time event_twice_at_stop label_starts_late loose_date lower_limits
    population_by_sex r0_at_rest_is_pointed_out r0_at_the_start r0_changes r0_of_the_baseline
    r0_of_a_strain_at_one_value r0_seeded_past_the_first_stage r0_with_imports rt_with_a_power
    scenario_of_scheduled_name scenario_reads_computed_name schedule_before_start
    schedule_reads_changing stock_is_used_up
    """.split(),  # noqa: SIM905
)
def test_the_reference_gives_the_values_of_a_case(name):
    text = (CASES / f"{name}.toml").read_text().replace(', "dfe"', "")
    files = {path.name: path.read_text() for path in CASES.glob("*.csv")}
    got = answers(Case(tomllib.loads(text), files))
    for check in json.loads((CASES / f"{name}.json").read_text())["checks"]:
        if not check["var"].endswith("_dfe"):
            value = got[check["var"]][tuple(check.get("isel", {}).values())]
            assert value == pytest.approx(np.array(check["value"]), rel=1e-6)
