"""Text that looks like a date is a date or an error, and honest arithmetic stays arithmetic."""

import datetime as dt

import pytest

from epijax import InputError, Spec
from epijax.spec.schema.dates import with_dates_as_days

MARCH = dt.date(2020, 3, 1)

# How a text can come to stand for a time: the tables that hold it, and where to find it again.
TIMES = {
    "at": lambda text: {"event": {"lock": {"at": text}}},
    "from": lambda text: {"event": {"lock": {"at": {"every": 7, "from": text}}}},
    "times": lambda text: {"schedule": {"k": {"times": [0, text]}}},
    "constant": lambda text: {"constants": {"on": text}, "event": {"lock": {"at": "on + 2"}}},
    "chain": lambda text: {"parameters": {"a": text, "b": "a + 1"}, "define": {"c": "t >= b"}},
    "grid": lambda text: {"grid": {"on": [text]}, "model": {"flows": ["-> X: (on < t)"]}},
    "bounds": lambda text: {"free": {"on": [0, text]}, "define": {"c": "exp(-(t - on)/3)"}},
    "scenario": lambda text: {"scenarios": {"x": {"on": text}}, "event": {"e": {"at": ["on"]}}},
}


def converted(tables, origin=MARCH):
    result = with_dates_as_days(tables | {"time": {"origin": origin}})
    return {name: table for name, table in result.items() if name != "time"}


@pytest.mark.parametrize("place", TIMES.values(), ids=TIMES)
def test_a_time_is_read_if_its_year_comes_first_and_refused_otherwise(place):
    for text, days in {
        **dict.fromkeys(["2020-03-21", "2020-3-21", "2020/03/21", " 2020.3.21 "], 20),
        **dict.fromkeys(["2020-03-21T12:00", "2020-3-21 12:00:00Z"], 20.5),
    }.items():
        assert converted(place(text)) == place(days)
    for text in (
        *("21-11-2020", "21/3/2020", "21.3.2020", "11/21/20", "21-11-20", "2020-11", "2020/11"),
        *("11/2020", "2020-11-31", "2021-2-29", "2020-21-11", "20200-11-21", "20200321", 20200321),
    ):
        with pytest.raises(InputError, match=f"{text} looks like a date"):
            converted(place(text))
    for text in ("2000 - 10 - 5", "365/2", "21/3", "100-10-5", "2*1/7/24", "2010-1990", 400):
        assert converted(place(text)) == place(text)


def test_a_date_in_a_flow_is_judged_by_what_it_is_compared_with():
    def flow(text):
        return converted({"model": {"flows": [text]}})["model"]["flows"][0]

    assert flow("-> X: (t > 2020-3-21)*1/7/24") == "-> X: (t > (20))*1/7/24"
    assert flow("-> X: Y['2020-3-21']") == "-> X: Y['2020-3-21']"
    for rate in ("21/3/20 < t", "t > lag + 21/3/20", "21/3/20 + lag <= t"):
        with pytest.raises(InputError, match=r"model\.flows: 21/3/20 looks like a date"):
            flow(f"-> X: {rate}")


@pytest.mark.parametrize("origin", [MARCH, None])
def test_where_no_time_is_expected_only_a_telling_year_makes_a_date(origin):
    honest = {
        "parameters": {"k": "1/7/24", "mu": "1/12/1000", "n": "2000-50-10"},
        "initial": {"S": "2000-10-5", "E": "1000-10-10", "I": "2020 - 11 - 21"},
        "event": {"e": {"at": {"every": "1/2/24", "from": "1/k"}}},
    }
    assert converted(honest, origin) == honest
    for table in ("parameters", "initial"):
        for text in ("2020-3-21", "21/3/2020", "2020-11-31"):
            with pytest.raises(InputError, match=rf"{table}\.x: {text} looks like a date"):
                converted({table: {"x": text}}, origin)
    with pytest.raises(InputError, match=r"initial\.x: 2020-11-21 is a date"):
        converted({"initial": {"x": "2020-11-21"}}, origin)


@pytest.mark.parametrize("year", [541, 1348, 2300])
def test_dates_of_any_century(year):
    origin, text = dt.date(year, 11, 1), f"{year:04}-11-21"
    assert converted(TIMES["at"](text), origin) == TIMES["at"](20)
    assert converted({"constants": {"x": f"{text} + 1"}}, origin)["constants"]["x"] == "(20) + 1"
    with pytest.raises(InputError, match="say which date t = 0 is"):
        converted(TIMES["at"](text), None)


def test_the_command_line_follows_the_same_rules(tmp_path):
    (path := tmp_path / "s.toml").write_text('model = "seiqr"\ntime.origin = 2020-03-01')
    assert Spec.load(path, ["time.stop=2020-4-1"]).time.stop == 31
    with pytest.raises(InputError, match=r"time\.stop: 1/4/2020 looks like a date"):
        Spec.load(path, ["time.stop=1/4/2020"])
    with pytest.raises(InputError, match=r"time\.origin: expected a date"):
        Spec.load(path, ["time.stop=2020-04-01", "time.origin=1/3/2020"])
