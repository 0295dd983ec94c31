"""A seeded share of the generated specs. `make test-generated` runs many more."""

import numpy as np
import pytest

from tests.generated import batch, compare, generator, reference, spellings
from tests.generated.compare import Outcome
from tests.generated.reference.outputs import output_times

SEED = 0
STRUCTURES = [0, 2, 9]


@pytest.mark.parametrize("structure", STRUCTURES)
def test_specs_agree_with_the_reference_or_are_refused_by_name(structure):
    trials, _ = batch.try_structure(SEED, (structure, range(25)))
    for trial in trials:
        if trial.verdict.outcome is Outcome.FAILED:
            pytest.fail(f"{trial.verdict.kind}\n{batch.describe(6, trial)}", pytrace=False)
    assert sum(trial.verdict.outcome is Outcome.AGREED for trial in trials) >= 18


@pytest.mark.parametrize("structure", STRUCTURES)
def test_no_output_depends_on_how_much_later_stop_is(structure):
    cases = [generator.draw(SEED, structure, numbers) for numbers in range(8)]
    compared = 0
    for case in filter(compare.has_meaning, cases):
        times = output_times(reference.read(case))
        results = compare.run(case)
        for step in (times[1], times[-1]):
            later = spellings.with_later_stop(case, float(10 * step), float(step))
            longer = compare.run(later)
            shared = np.intersect1d(times, longer.time)
            both_ok = (results.status == 1) & (longer.status == 1)
            compared += int(both_ok.sum())
            for name in case.spec["output"]["trajectories"]:
                got, expected = (
                    one[name].sel(time=shared).where(both_ok) for one in (longer, results)
                )
                spellings.assert_same(got, expected, case, later)
    assert compared >= 8
