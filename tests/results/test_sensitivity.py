"""Global sensitivity indices, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import pearsonr, rankdata

import epijax
from epijax import InputError, Model
from tests.support.commands import epijax as command

BOX = dict.fromkeys("abc", (-np.pi, np.pi))
FUNCTIONS = Model(
    name="functions",
    field=lambda t, y, p: {"X": -p.a * y.X},
    initial={"X": 1},
    parameters=dict.fromkeys("abc", 1),
    derived={
        "ishigami": lambda p: jnp.sin(p.a) * (1 + 0.1 * p.c**4) + 7 * jnp.sin(p.b) ** 2,
        "hill": lambda p: -((p.a - 0.37) ** 2) - (p.b - 1.234) ** 2,
        "root": lambda p: jnp.sqrt(p.a + 3),
    },
)


def functions(*summaries, **tables):
    """Return a spec whose summaries are plain functions of the parameters a, b and c."""
    return {"model": FUNCTIONS, "output": {"summaries": summaries}} | tables


def test_sobol_indices_of_the_ishigami_function(tmp_path):
    sample = {"method": "saltelli", "n": 2**14, "ranges": BOX}
    epijax.run(functions("ishigami", sample=sample), tmp_path / "run.zarr")
    found = epijax.sensitivity(tmp_path / "run.zarr")
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    for kind, parts in (("first", [v1, v2, 0]), ("total", [v1 + v13, v2, v13])):
        exact, name = np.array(parts) / (v1 + v2 + v13), f"ishigami_{kind}"
        np.testing.assert_allclose(found[name], exact, atol=0.005)
        assert ((found[f"{name}_lower"] < exact) & (exact < found[f"{name}_upper"])).all()
        assert (found[f"{name}_upper"] - found[f"{name}_lower"] < 0.05).all()
    done = command("sensitivity", tmp_path / "run.zarr", "--out", tmp_path / "indices.csv")
    assert "total Sobol index" in done.stdout
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "indices.csv").ishigami_first, found.ishigami_first
    )


def test_prcc_is_the_correlation_of_rank_residuals_and_failed_runs_are_reported():
    with (
        pytest.warns(UserWarning, match="ranges.c: it has no effect on any result"),
        pytest.warns(RuntimeWarning, match="runs failed"),
    ):
        data = epijax.run(
            functions("hill", "root", sample={"method": "lhs", "n": 500, "ranges": BOX})
        )
    ok = (data.a >= -3).values
    assert epijax.sensitivity(data, ["hill"]).hill_used == 500  # Only the root is undefined.
    data["hill"] = data.hill.where(ok)
    with pytest.warns(RuntimeWarning, match=f"{(~ok).sum()} of 500 runs failed"):
        found = epijax.sensitivity(data, ["hill"])
    assert found.hill_used == ok.sum()
    ranks = rankdata([data[name].values[ok] for name in ("a", "b", "c", "hill")], axis=1).T
    for i in range(3):
        others = np.column_stack([np.ones(len(ranks)), np.delete(ranks[:, :3], i, axis=1)])
        residuals = ranks[:, [i, 3]] - others @ np.linalg.lstsq(others, ranks[:, [i, 3]])[0]
        assert found.hill_prcc[i] == pytest.approx(pearsonr(*residuals.T).statistic)


@pytest.mark.versions
def test_a_fit_over_a_sample_explains_its_results_but_not_its_observations(tmp_path):
    table = pd.DataFrame({"t": range(4), "x": [1, 0.52, 0.24, 0.13]})
    table.to_excel(tmp_path / "x.xlsx", index=False)
    spec = {
        "model": {"flows": ["X ->: (k + known)*X"]},
        "initial": {"X": 1},
        "parameters": {"k": 0.5, "known": 0},
        "data": {"file": tmp_path / "x.xlsx", "time": "t"},
        "observe": {"x": "X"},
        "free": {"k": [0.01, 2]},
        "fit": {"starts": 2, "profile": True},
        "sample": {"method": "lhs", "n": 6, "ranges": {"known": [0, 0.3]}},
    }
    epijax.run(spec, store := tmp_path / "fit.zarr")
    with pytest.warns(RuntimeWarning, match="the same in all runs"):  # Only k + known is fitted.
        found = epijax.sensitivity(store)
    assert found.k_prcc.item() == pytest.approx(-1)
    assert "x_fitted_prcc" in found
    assert "x_observed_prcc" not in found
    assert "-1.000" in command("sensitivity", store, "--out", tmp_path / "indices.csv").stdout
    refused = command("sensitivity", store, "--var", "x_observed", code=2)
    assert "x_observed is not a result of the runs" in refused.stderr
    with pytest.raises(InputError, match="not a result of the runs"):
        epijax.plot(store, "x_observed", kind="sensitivity")


def test_sensitivity_needs_a_sample():
    with pytest.raises(InputError, match=r"\[sample\]"):
        epijax.sensitivity(epijax.run(functions("hill")))
