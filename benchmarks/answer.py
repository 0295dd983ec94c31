"""The time to an answer, each from an empty cache: compiling, and what an edit costs."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.command import epijax
from benchmarks.harness import heading, row
from tests.support import reference
from tests.support.commands import SIR

SWEEP = SIR.replace("points = 11", "points = 101") + "[grid]\nbeta = [0.2, 0.3, 0.4]\n"
CONTROL = """
model = "seiqr_convex"
grid.beta = [0.5, 0.8]
time = { stop = 10, points = 201 }
control = { u1.bounds = [0, 1], u2.bounds = [0, 1] }
objective.running = "400*S + 1000*E + 1000*I + 0.5*(0.001*u1**2 + 0.34*u2**2)"
"""
FIT = """
model.flows = ["S -> I: beta*S*I/763", "I -> R: gamma*I"]
initial = { S = 762, I = 1, R = 0 }
data = { file = "school.csv", time = "day" }
observe.in_bed = "I"
free = { beta = [0.1, 10], gamma = [0.05, 2] }
"""
TWICE = """
import time, tomllib, epijax
spec = tomllib.load(open("sweep.toml", "rb"))
edits = {"parameters": {"gamma": 0.2}, "initial": {"S": 0.9, "I": 0.1},
         "grid": {"beta": [0.3, 0.4, 0.5, 0.6, 0.7]}, "time": {"stop": 150}}
for own in (spec, {name: table | edits.get(name, {}) for name, table in spec.items()}):
    start = time.perf_counter()
    epijax.run(own)
    print(time.perf_counter() - start)
"""
ROUNDS = 3


def seconds(verb: str, *arguments: str, cold: bool = False) -> float:
    if cold:
        shutil.rmtree("cache", ignore_errors=True)
    return epijax(verb, f"{verb}.toml", "--overwrite", *arguments)[0]


def one_round(index: int) -> list[float]:
    done = subprocess.run([sys.executable, "-c", TWICE], capture_output=True, check=True)
    edit = ("--set", f"parameters.gamma=0.2{index}", "--set", f"time.stop=15{index}")
    return [
        *map(float, done.stdout.split()),
        seconds("sweep", cold=True),
        seconds("sweep"),
        seconds("sweep", *edit),
        seconds("control", cold=True),
        seconds("fit", cold=True),
    ]


def main() -> None:
    for verb, text in {"sweep": SWEEP, "control": CONTROL, "fit": FIT}.items():
        Path(f"{verb}.toml").write_text(text)
    days = np.arange(15.0)
    ill = reference.solve(reference.sir, [762, 1, 0], days, 1.7 / 763, 0.45)[1]
    table = np.c_[days, np.random.default_rng(0).poisson(ill)][1:]
    np.savetxt("school.csv", table, delimiter=",", header="day,in_bed", comments="")

    first, second, cold, repeat, edited, control, fit = np.min([*map(one_round, range(ROUNDS))], 0)
    heading("", "seconds", "against", "seconds", "ratio")
    for label, time, other, base in (
        ("a second `epijax.run`, with other numbers", second, "the first", first),
        ("the command after editing a parameter and `stop`", edited, "an exact repeat", repeat),
        ("a first control", control, "a first small sweep", cold),
        ("a first fit", fit, "a first small sweep", cold),
    ):
        row(label, f"{time:.2g}", other, f"{base:.2g}", f"**{time / base:.3g}**")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
