"""`simulate` and `analyse` of generated specs, with the values of the grid traced by `jit`."""

import warnings

import jax
import numpy as np
import pytest

import epijax
from tests.generated import compare, generator, reference

pytestmark = pytest.mark.slow


def outputs_of_run(path, model, place, point):
    """Return the outputs of the run at this `place` among the scenarios and `point` of the grid."""
    scenario = list(model.scenarios)[place["scenario"]] if model.scenarios else None
    wanted = model.output.get("summaries", [])
    analyses = [name for name in wanted if name == "r0" or name in model.fixed]

    def outputs(point):
        initial = {name: value for name, value in point.items() if name in model.shapes}
        parameters = {name: value for name, value in point.items() if name not in initial}
        given = {"parameters": parameters, "initial": initial, "scenario": scenario}
        analysed = epijax.analyse(path, analyses, **given) if analyses else {}
        return analysed | epijax.simulate(path, method="tsit5", **given)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return jax.jit(outputs)({name: float(value) for name, value in point.items()})


@pytest.mark.parametrize("structure", [0, 2, 9])
def test_the_last_run_of_a_spec_agrees_with_the_reference(structure, tmp_path):
    cases = (generator.draw(0, structure, numbers) for numbers in range(10))
    case = next(filter(compare.has_meaning, cases))
    model = reference.read(case)
    *_, (place, run) = reference.runs(model)
    got = outputs_of_run(case.write(tmp_path), model, place, run.point)
    assert got["status"] == epijax.Status.OK, str(case)
    for name, expected in reference.outputs(run, reference.CAREFUL).items():
        value = np.reshape(got[name], expected.value.shape)
        assert expected.agrees(value, compare.tolerance(case)), f"{name} is wrong in\n{case}"
