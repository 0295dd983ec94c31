"""A sweep of a user's own model that is long enough to interrupt, with stiff runs in it."""

import time

import numpy as np
import xarray as xr

MODEL = """
from epijax import Model
from parts import infection

def field(t, y, p):
    new = infection(y, p)
    return {"S": p.w * y.R - new, "I": new - p.gamma * y.I, "R": p.gamma * y.I - p.w * y.R}

model = Model(
    name="sirs",
    field=field,
    initial={"S": 0.99, "I": 0.01, "R": 0},
    parameters={"beta": 1, "gamma": 0.2, "w": 0.01},
)
"""
SPEC = """
model = "sirs.py:model"
grid.w = [0.01, 0.02, 0.03, 0.04, 0.05, 500]
sample = { n = 2500, ranges = { beta = [0.3, 2], gamma = [0.05, 0.2] } }
time = { stop = 300, points = 21 }
solver.dtmax = 0.1
output = { trajectories = ["S", "I"], summaries = ["I_peak", "R_integral"] }
"""

CHUNKS = 12


def write(folder):
    folder.mkdir(exist_ok=True)
    (folder / "parts.py").write_text("def infection(y, p):\n    return p.beta * y.S * y.I\n")
    (folder / "sirs.py").write_text(MODEL)
    (folder / "sirs.toml").write_text(SPEC)
    return folder / "sirs.toml"


def finished(store):
    return len([file for file in store.glob("status/c.*") if file.suffix != ".partial"])


def wait_until(condition, seconds=200, pause=0.002):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)


def files(store):
    """All but the store's mark, which is random."""
    found = [file for file in store.rglob("*") if file.is_file() and not file.match("status/id-*")]
    return {file.relative_to(store): file.read_bytes() for file in found}


def assert_same_bits(store, expected):
    assert files(store) == files(expected)


def assert_sound_so_far(store, expected):
    """Every run that the store calls done is right, and every other value is right or NaN."""
    partial, whole = xr.open_zarr(store).load(), xr.open_zarr(expected).load()
    done = partial.status != 0
    for name in whole.data_vars:
        same = partial[name] == whole[name]
        assert (same | (~done & (name == "status" or np.isnan(partial[name])))).all()
