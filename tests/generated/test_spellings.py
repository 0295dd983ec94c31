"""Equal spellings give equal results."""

import pytest

from tests.generated import compare, spellings
from tests.generated.spellings import assert_same

SEED = 0
STRUCTURE = 9  # A small one, since each spelling is compiled.


def test_a_schedule_an_event_and_where_give_the_same():
    for numbers in range(12):
        first, *others = (
            spellings.with_a_measure(way, SEED, STRUCTURE, numbers) for way in spellings.WAYS
        )
        verdict = compare.judge(first)
        assert verdict.outcome == "agreed", f"{verdict.detail}\n{first}"
        expected = compare.run(first)
        for other in others:
            for name, values in compare.run(other).items():
                assert_same(values, expected[name], first, other)


@pytest.mark.slow
def test_a_stratum_gives_the_same_as_the_model_written_out():
    for numbers in range(12):
        cases = spellings.stratified_and_written_out(SEED, numbers)
        verdict = compare.judge(cases[0])
        assert verdict.outcome == "agreed", f"{verdict.detail}\n{cases[0]}"
        stratified, written_out = map(compare.run, cases)
        for name in ("beta", "rt"):
            assert_same(written_out[name], stratified[name], *cases)
        for label in stratified.group.values:
            assert_same(written_out[f"I_{label}"], stratified.I.sel(group=label), *cases)
