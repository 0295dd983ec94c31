"""Samples against SciPy and their defining properties, and the cut of a design into chunks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc

from epijax import Spec
from epijax.engine.design.chunks import Chunks
from epijax.engine.design.design import Design
from epijax.engine.design.sampling import Sampler
from epijax.jobs.planning import plan_for

UNIT = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}


def points(sampler, index):
    """Return the sample's points at these indices, one in each row."""
    return np.column_stack(list(sampler(np.asarray(index)).values()))


def test_sobol_points_are_scipys_in_any_order():
    expected = qmc.Sobol(3, rng=7).random(1024)
    index = np.random.default_rng(0).permutation(1000)
    assert (points(Sampler("sobol", 1000, 7, UNIT), index) == expected[index]).all()


@pytest.mark.parametrize("n", [1, 2, 7, 1000, 4097])
def test_a_latin_hypercube_has_one_point_in_each_stratum(n):
    sample = points(Sampler("lhs", n, 3, UNIT), range(n))
    assert (np.sort((sample * n).astype(int), axis=0) == np.arange(n)[:, None]).all()


def test_a_latin_hypercubes_columns_are_unrelated_and_follow_the_seed():
    one, other = (points(Sampler("lhs", 10_000, seed, UNIT), range(10_000)) for seed in (0, 1))
    correlation = np.corrcoef(np.column_stack([one, other, np.arange(10_000)]).T)
    assert abs(correlation - np.eye(7)).max() < 0.04  # Four standard errors.


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 9), max_size=4), st.integers(1, 300))
def test_chunks_tile_the_design(shape, most):
    chunks, cover = Chunks.choose(tuple(shape), (most, most), 8, 2), np.zeros(shape, int)
    for index in range(len(chunks)):
        cover[chunks.region(index)] += 1
        assert chunks.runs(index) <= most
    assert (cover == 1).all()


def test_a_regions_runs_are_in_c_order():
    sampler = Sampler("sobol", 8, 0, {"c": (10, 20)})
    design = Design({"a": np.array([1.0, 2, 3]), "b": np.array([4.0, 5])}, sampler)
    runs = design.runs((slice(1, 3), slice(1, 2), slice(2, 4)))
    assert runs.values["a"].tolist() == [2, 2, 3, 3]
    assert runs.values["b"].tolist() == [5] * 4
    assert runs.values["c"].tolist() == sampler(np.array([2, 3, 2, 3]))["c"].tolist()


@pytest.mark.parametrize("summaries", [1, 4, 16])
def test_a_billion_runs_are_planned_in_under_100_000_files(summaries):
    kinds = ("final", "peak", "peak_time", "integral")
    spec = Spec(
        model="seir_holling",
        grid={key: {"start": 0.01, "stop": 1, "num": 1000} for key in ("beta", "alpha", "rho")},
        time={"stop": 200},
        output={"summaries": [f"{name}_{kind}" for name in "SEIR" for kind in kinds][:summaries]},
    )
    plan, _ = plan_for(spec)
    assert plan.design.count == 10**9
    assert plan.files < 100_000
