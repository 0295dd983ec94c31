"""Gradients, against finite differences of the reference."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.stats import norm

import epijax
from tests.generated import compare, reference, spellings
from tests.generated.case import Case
from tests.generated.generator.draft import Chance

pytestmark = pytest.mark.slow

SUMMARIES = ["R_final", "I_integral", "I_peak"]
STOP = 20.0
ACCURACY = dataclasses.replace(reference.CAREFUL, spacing=0.02)


def outputs_of(case):
    ((_, run),) = reference.runs(reference.read(case))
    return {name: output.value.ravel() for name, output in reference.outputs(run, ACCURACY).items()}


def difference(function, step):
    """Return the derivative at 0 of `function`, to second order, from the side of `step`."""
    return (4 * function(step) - 3 * function(0) - function(2 * step)) / (2 * step)


def holling(values):
    """Return the built-in `seir_holling` written as flows, with a schedule of three rows."""
    flows = ["-> S: 10", "S -> E: beta*S*I/(1 + 0.08*I)", "E -> I: 1.2*E"]
    flows += ["I -> R: gamma*I + 0.5*I*I/(1 + 0.051*I*I)", *(f"{x} ->: 0.02*{x}" for x in "SEIR")]
    return Case(
        {
            "model": {"flows": flows},
            "parameters": {"beta": values[6], "gamma": values[7]},
            "initial": {"S": 100, "E": 8, "I": 2, "R": 0},
            "schedule": {"beta": {"times": values[:3], "values": values[3:6]}},
            "time": {"stop": STOP},
            "output": {"summaries": SUMMARIES},
        }
    )


@jax.jit
@jax.value_and_grad
def weighted_summaries(values, weights):
    run = epijax.simulate(
        "seir_holling",
        [STOP],
        parameters={"beta": values[6], "gamma": values[7]},
        schedules={"beta": (values[:3], values[3:6])},
        summaries=SUMMARIES,
        method="tsit5",
        rtol=1e-10,
    )
    return sum(weight * run[name] for weight, name in zip(weights, SUMMARIES, strict=True))


def test_gradients_in_a_schedule_are_right_at_coinciding_edges_and_at_zero():
    chance = Chance(0)
    # Each edge is moved to the side on which it stays within the run, and the times in order.
    for times, sides in [
        ([2.5, 7.0, 12.0], [1, 1, 1]),
        ([0.0, 6.0, 11.0], [1, 1, 1]),
        ([4.0, 4.0, 13.0], [-1, 1, 1]),
        ([0.0, 9.0, 9.0], [1, -1, 1]),
        ([-2.0, 5.0, 30.0], [-1, 1, 1]),
    ]:
        rates = [chance.between(0.002, 0.04) for _ in range(4)]
        values = np.array([*times, *rates, chance.between(0.1, 0.3)])
        steps = 1e-4 * np.array([*sides, *values[3:]])

        def summaries(index, shift, values=values):
            moved = values + shift * np.eye(len(values))[index]
            return np.concatenate(list(outputs_of(holling(moved.tolist())).values()))

        expected = np.transpose(
            [difference(lambda h, k=k: summaries(k, h), step) for k, step in enumerate(steps)]
        )
        for weights, name, row in zip(np.eye(3), SUMMARIES, expected, strict=True):
            value, gradient = weighted_summaries(values, weights)
            np.testing.assert_allclose(  # As relative changes for a step, so that all count alike.
                gradient * steps / 1e-4 / value,
                row * steps / 1e-4 / value,
                rtol=1e-3,
                atol=2e-5,
                err_msg=f"The gradient of {name} in\n{holling(values.tolist())}",
            )


def test_a_fit_has_the_intervals_that_finite_differences_give():
    """With exact data and a known spread, the intervals follow from the model's Jacobian alone."""
    case = spellings.with_a_measure("event", 0, 4, 0)
    truth = {"begin": 3.3, "during": 0.2}
    case.spec.pop("grid", None)
    case.spec["constants"].update(truth, end=14.5)
    case.spec["define"] = case.spec.get("define", {}) | {"ill": "sum(I)"}
    case.spec.update(time={"stop": 20, "step": 2}, output={"trajectories": ["ill"]})

    def ill(name, shift):
        moved = case.copy()
        moved.spec["constants"][name] += shift
        return outputs_of(moved)["ill"]

    data = ill("begin", 0)
    spread = 1e-3 * data.max()
    jacobian = np.transpose([difference(lambda h, x=x: ill(x, h), 1e-4) for x in truth]) / spread
    half_widths = norm.ppf(0.975) * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))

    fit = case.copy()
    del fit.spec["time"], fit.spec["output"]
    fit.files["ill.csv"] = "day,seen\n" + "".join(f"{2 * k},{x:.12g}\n" for k, x in enumerate(data))
    fit.spec.update(
        data={"file": "ill.csv", "time": "day"},
        observe={"seen": {"value": "ill", "noise": "normal", "sd": spread}},
        free={"begin": [0, 10], "during": [0, 0.5]},
    )
    fit.spec["constants"].update(begin=8, during=0.05)
    result = compare.run(fit)
    for (name, value), half_width in zip(truth.items(), half_widths, strict=True):
        assert float(result[name]) == pytest.approx(value, abs=0.05 * half_width), str(fit)
        width = float(result[f"{name}_upper"] - result[f"{name}_lower"])
        assert width == pytest.approx(2 * half_width, rel=0.01), str(fit)
