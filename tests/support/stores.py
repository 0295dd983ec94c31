"""A small store of several chunks from a job that needs no compiling, and ways to harm it."""

import json
import shutil
from dataclasses import dataclass

import numpy as np

from epijax.compile.devices import find_devices
from epijax.engine.design.design import Design
from epijax.engine.job import Coordinate, Variable
from epijax.engine.plan import Plan
from epijax.engine.store.identity import store_attributes


@dataclass
class Ramp:
    """x = a t, in chunks of two runs."""

    times: tuple[float, ...] = (0.0, 1.0, 2.0)
    chunk_runs = (2, 2)

    @property
    def variables(self):
        return {"x": Variable("x", ("time",)), "y": Variable("y", dtype="float32")}

    @property
    def coordinates(self):
        times = np.array(self.times)
        dates = np.datetime64("2020-03-01", "s") + (86_400 * times).astype("timedelta64[s]")
        return {
            "time": Coordinate("time", times),
            "date": Coordinate("time", dates),
            "parameter": Coordinate("parameter", np.array(["a", "β"], object)),
            "branch": Coordinate("branch", np.array([0])),
        }

    def __call__(self, runs):
        a = runs.values["a"]
        return {"x": np.outer(a, self.times), "y": a, "status": np.ones(runs.count)}


def ramp(job=None, spec=None):
    attrs = store_attributes("sweep", spec or {}, {})
    return Plan(job or Ramp(), Design({"a": np.arange(1.0, 8)}), attrs, {}, find_devices)


def zero_a_page(file):
    content = bytearray(file.read_bytes())
    start = len(content) // 2 // 4096 * 4096
    content[start : start + 4096] = bytes(len(content[start : start + 4096]))
    file.write_bytes(content)


def as_first_released(store):
    """Without checksums or a mark, and without the file of a label that is a lone zero."""
    top = json.loads((store / "zarr.json").read_text())
    versions = json.loads(top["attributes"]["versions"]) | {"epijax": "0.1.0"}
    top["attributes"]["versions"] = json.dumps(versions)
    for name, array in top["consolidated_metadata"]["metadata"].items():
        assert array["codecs"].pop()["name"] == "crc32c"
        (store / name / "zarr.json").write_text(json.dumps(array))
    (store / "zarr.json").write_text(json.dumps(top))
    for file in store.glob("*/**/*"):
        if file.match("id-*"):
            file.unlink()
        elif file.is_file() and file.name != "zarr.json":
            file.write_bytes(file.read_bytes()[:-4])
    shutil.rmtree(store / "branch" / "c", ignore_errors=True)
