"""One short use of each library, for the runs on the lowest and the newest versions."""

import jax
import numpy as np
import pytest

import epijax

pytestmark = pytest.mark.versions
DECAY = {"model": {"flows": ["X -> Y: k*X"]}, "initial": {"X": 1, "Y": 0}, "time": {"stop": 1}}


def test_a_sweep_with_a_stiff_run_is_solved_and_drawn(tmp_path):
    flows = {"flows": ["X -> Y: k*X", "Y -> X: k*Y"]}
    data = epijax.run(DECAY | {"model": flows, "grid": {"k": [1, 1e6]}})
    np.testing.assert_allclose(data.X[:, -1], (1 + np.exp([-2, -2e6])) / 2, rtol=1e-4)
    epijax.plot(data).savefig(tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_an_analysis_and_its_gradient():
    def r0(beta):
        return epijax.analyse("seir_holling", ["r0"], parameters={"beta": beta}, r0_at="rest")["r0"]

    assert jax.grad(r0)(0.03) == pytest.approx(500 * 1.2 / 1.22 / 0.024)


def test_a_control_spends_its_budget():
    control = {"k": {"bounds": [0, 2], "budget": 0.5}}
    spec = DECAY | {"parameters": {"k": 0}, "control": control, "objective": {"terminal": "X"}}
    data = epijax.run(spec | {"time": {"stop": 1, "points": 5}})
    assert float(data.objective) == pytest.approx(np.exp(-0.5), rel=1e-3)
