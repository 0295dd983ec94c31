"""SBML events at one moment, against outcomes worked out by hand from the standard's rules."""

import tomllib

import pytest

import epijax

pytest.importorskip("libsbml")

from epijax.sbml.translate import translate
from tests.support.sbml_files import document, event, reaction


def imported(tmp_path, text):
    (path := tmp_path / "m.xml").write_text(text, encoding="utf-8")
    return tomllib.loads(translate(path))


def finals(tmp_path, names, events, **more):
    text = document(species={"C": 0}, parameters=dict.fromkeys(names, 0), events=events, **more)
    output = {"summaries": [f"{name}_final" for name in names]}
    data = epijax.run(imported(tmp_path, text) | {"time": {"stop": 4}, "output": output})
    return {name: float(data[f"{name}_final"]) for name in names}


def test_persistence_and_values_from_the_trigger_time(tmp_path):
    events = [
        event("late", "2*C >= 4", priority="1", early=False, after="x + 1"),
        event("early", "C >= 2", priority="2", before="x + 1"),
        event("dropped", "C >= 2 && x < 1", priority="3", persistent=False, lost="1"),
        event("stays", "C >= 2 && x < 1", priority="4", kept="1"),
        event("first", "time >= 2", priority="5", x="10"),
    ]
    expected = {"x": 10, "after": 11, "before": 1, "lost": 0, "kept": 1}
    assert finals(tmp_path, expected, events, reactions=[reaction("-> C", "1")]) == expected


@pytest.mark.slow
def test_an_event_that_is_triggered_twice_while_it_waits_fires_twice(tmp_path):
    events = [
        event("count", "flag > 0.5", priority="1", early=False, n="n + 1"),
        event("on", "time >= 1", priority="4", flag="1"),
        event("off", "time >= 1", priority="3", flag="0"),
        event("on_again", "time >= 1", priority="2", flag="1"),
    ]
    assert finals(tmp_path, ["n", "flag"], events) == {"n": 2, "flag": 1}


def test_events_that_cannot_meet_are_written_plainly(tmp_path):
    events = [
        event("dose", "time >= 1", X="X + 1"),
        event("next", "time >= 2", X="X + 1"),
        event("never", "time == 0", k="2"),
    ]
    spec = imported(tmp_path, document(species={"X": 1}, parameters={"k": 1}, events=events))
    assert {name: table["at"] for name, table in spec["event"].items()} == {
        "dose": 1,
        "next": 2,
        "never": -1,
    }


@pytest.mark.parametrize(("size", "initial"), [(' size="4"', "100/c"), ("", 100)])
def test_a_compartment_without_dimensions_has_a_size_only_if_given(tmp_path, size, initial):
    text = document(species={"X": {"initialAmount": 100}}, reactions=[reaction("X ->", "X")])
    text = text.replace(' size="1" spatialDimensions="3"', f'{size} spatialDimensions="0"')
    assert imported(tmp_path, text)["initial"] == {"X": initial}


def test_faults_in_a_drawing_do_not_matter(tmp_path):
    plain = document(species={"X": 1}, reactions=[reaction("X ->", "X")])
    space = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"'
    drawn = plain.replace(' level="3"', f' {space} layout:required="false" level="3"').replace(
        "<listOfSpecies>",
        '<layout:listOfLayouts><layout:unknown name="é"/></layout:listOfLayouts><listOfSpecies>',
    )
    assert imported(tmp_path, drawn) == imported(tmp_path, plain)
