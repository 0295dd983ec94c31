"""Numbers are arguments: changing one changes the result, and compiles nothing."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax.stages import Compiled

import epijax
from epijax import Model
from epijax.compile import cache, compiler
from epijax.engine import machine
from tests.support.reference import toml

DECAY = """
model = { flows = ["A -> B: k*A"] }
parameters = { k = 0.1 }
initial = { A = 1, B = 0 }
time = { stop = 10, points = 11 }
"""
RATES = np.full(500, 0.1)


@pytest.fixture
def compiled(monkeypatch):
    """A list that gains each program as it is compiled."""
    made, compile_ = [], compiler._compile

    def recording(*arguments):
        made.append(program := compile_(*arguments))
        return program

    monkeypatch.setattr(compiler, "_compile", recording)
    return made


@pytest.fixture
def new_process(monkeypatch, tmp_path):
    """A function that forgets the programs in memory. The cache on disk starts empty."""
    monkeypatch.setenv("EPIJAX_CACHE", str(tmp_path))

    def forget():
        monkeypatch.setattr(compiler, "_programs", type(compiler._programs)())

    forget()
    return forget


@pytest.mark.parametrize(
    ("first", "edit", "exact"),
    [
        ("", "parameters.k = 0.3", np.exp(-3)),
        ("", "initial.A = 7", 7 * np.exp(-1)),
        ("", "time = { stop = 25, points = 8 }", np.exp(-2.5)),
        ("", "solver.rtol = 1e-9", np.exp(-1)),
        ("grid.k = [1, 2]", "grid.k = [0.1, 0.2, 0.3, 0.4, 0.5]", np.exp(-np.arange(1, 6))),
        ("constants.c = 5\nparameters.k = '1/c'", "constants.c = 4", np.exp(-2.5)),
        (
            "schedule.k = { times = [0, 5], values = [0, 1] }",
            "schedule.k = { times = [0, 2, 9], values = [0.5, 0, 2] }",
            np.exp(-3),
        ),
        (
            "event.e = { at = [5], set = { k = 'c' } }\nconstants.c = 0",
            "event.e = { at = [2], set = { k = 'c' } }\nconstants.c = 0.2",
            np.exp(-1.8),
        ),
        (
            "event.e = { at = [5, 6], set = { k = 'c' } }\nconstants.c = 0",
            "event.e = { at = [2, 3, 4], set = { k = 'c' } }\nconstants.c = 0.2",
            np.exp(-1.8),
        ),
        (
            "strata.age = ['a', 'b']\ninitial.A = { by = 'age', values = [1, 2] }",
            "initial.A = { by = 'age', values = [3, 4] }",
            np.exp(-1) * np.array([3, 4]),
        ),
    ],
    ids=lambda value: value.split("=")[0] if isinstance(value, str) else "",
)
def test_a_sweep_with_other_numbers(compiled, first, edit, exact):
    epijax.run(toml(DECAY, first))
    compiled.clear()
    np.testing.assert_allclose(epijax.run(toml(DECAY, first, edit)).A.isel(time=-1), exact, 1e-5)
    assert not compiled


def decay_fit(folder, k, rows):
    """Write data of exp(-k t), and return the tables of a spec that fits to them."""
    t, file = np.arange(1, rows + 1) / 4, folder / f"{k}.csv"
    np.savetxt(file, np.c_[t, np.exp(-k * t)], delimiter=",", header="t,A", comments="")
    return {"data": {"file": str(file), "time": "t"}, "observe": {"A": "A"}}


@pytest.mark.versions
def test_a_fit_with_other_data_bounds_and_starts(compiled, new_process, tmp_path):
    edits = [
        (0.2, 9, "free.k = [0.01, 1]\nfit.profile = true"),
        (1.5, 11, "free.k = [1, 3]\nfit = { starts = 300, seed = 1 }"),
    ]
    for k, rows, edit in edits:
        data = epijax.run(toml(DECAY, decay_fit(tmp_path, k, rows), edit))
        assert data.k == pytest.approx(k, 1e-5)
    (program,) = compiled
    # The time loop, which diffrax calls its outer loop, is one function.
    assert re.search(r'xla_cpu_small_call.*outer-loop/while"', program.as_text())


def test_a_posterior_with_another_prior_and_noise(compiled, new_process, tmp_path):
    """One observation of the initial value, which has a normal prior."""
    (file := tmp_path / "seen.csv").write_text("t,A\n0,12\n1,\n")
    model = """
    observe.A = { value = "A", noise = "normal", sd = "noise" }
    free."initial.A" = [0, 30]
    fit.draws = 4000
    """
    for mean, noise in [(10, 1), (16, 2)]:
        numbers = f'prior."initial.A" = "normal({mean}, 1)"\nconstants.noise = {noise}'
        data = epijax.run(toml(DECAY, {"data": {"file": str(file), "time": "t"}}, model, numbers))
        exact = (mean + 12 / noise**2) / (1 + 1 / noise**2)
        assert data.initial_A_draws.mean() == pytest.approx(exact, abs=0.1)
    assert len(compiled) == 3  # The descents, the chains and the bands.


@pytest.mark.versions
def test_a_control_with_other_weights_bounds_and_horizon(compiled, new_process):
    """The cost of removing at a constant rate, less what is removed, is least at 1/(2 w)."""
    problem = """
    model.flows = ["-> B: k"]
    objective = { running = "w*k**2", terminal = "-B" }
    """
    for w, top, stop in [(1, 2, 10), (4, 1, 6), (0.1, 3, 5)]:
        compiled.clear()
        numbers = f"constants.w = {w}\ncontrol.k.bounds = [0, {top}]\ntime.stop = {stop}"
        data = epijax.run(toml(DECAY, problem, numbers))
        np.testing.assert_allclose(data.k, min(0.5 / w, top), rtol=1e-3)
        assert len(compiled) == 2 * (w == 1)  # The search, and the costates.


@pytest.mark.versions
def test_a_changed_global_is_never_served_stale(new_process, monkeypatch):
    model = Model(
        name="m", field=lambda t, y, p: {"A": -RATES[1] * y.A}, initial={"A": 1}, parameters={}
    )
    for rate in (0.1, 0.2):
        monkeypatch.setitem(globals(), "RATES", np.full(500, rate))
        data = epijax.run({"model": model, "time": {"stop": 10}})
        assert data.A[-1] == pytest.approx(np.exp(-10 * rate), 1e-5)
        assert epijax.simulate(model, [10])["A"][0] == pytest.approx(np.exp(-10 * rate), 1e-5)


@pytest.mark.versions
def test_a_long_array_in_a_closure_is_part_of_a_models_identity():
    table = np.full(500, 0.1)

    def field(t, y, p):
        return {"A": -jnp.interp(t, np.arange(500.0), table) * y.A}

    model = Model(name="m", field=field, initial={"A": 1}, parameters={})
    first = epijax.run({"model": model, "time": {"stop": 300}})
    table[250:260] = 0
    second = epijax.run({"model": model, "time": {"stop": 300}})
    assert second.A[-1] / first.A[-1] == pytest.approx(np.e, 1e-3)


@pytest.mark.versions
def test_the_cache_serves_a_new_process_and_may_be_damaged(compiled, new_process, tmp_path):
    first = epijax.run(toml(DECAY))
    new_process()
    assert epijax.run(toml(DECAY)).A.equals(first.A)
    assert len(compiled) == 1
    (entry,) = tmp_path.iterdir()
    content = entry.read_bytes()
    entry.write_bytes(content[:5000] + bytes(4096) + content[9096:])
    new_process()
    assert epijax.run(toml(DECAY)).A.equals(first.A)
    assert len(compiled) == 2


def test_a_cached_program_is_held_against_the_memory_without_being_analysed_again(
    new_process, monkeypatch
):
    zeros = np.zeros(10**5, np.float32)
    compiler.compile_kernel("jax.numpy:add", zeros, zeros)
    monkeypatch.delattr(Compiled, "memory_analysis")
    monkeypatch.setattr(machine, "usable_memory", lambda: 2 * zeros.nbytes)  # It needs three.
    for _ in ("from memory", "from the disk"):
        with pytest.raises(machine.TooLargeError, match="to be solved"):
            compiler.compile_kernel("jax.numpy:add", zeros, zeros)
        new_process()


def test_a_cache_that_cannot_be_written_costs_only_time(new_process, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("EPIJAX_CACHE", str(tmp_path / "file" / "cache"))
    assert epijax.run(toml(DECAY)).A[-1] == pytest.approx(np.exp(-1), 1e-5)


def test_the_cache_drops_its_oldest_programs_and_nothing_else(new_process, monkeypatch, tmp_path):
    for name in ("old.epijax", "notes.txt"):
        (tmp_path / name).write_bytes(bytes(5 * 10**6))
    monkeypatch.setattr(cache, "MOST_BYTES", 5 * 10**6)
    epijax.run(toml(DECAY))
    names = {file.name for file in tmp_path.iterdir()}
    assert len(names) == 2
    assert "notes.txt" in names
    assert "old.epijax" not in names
