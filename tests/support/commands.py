"""Running the command line as a user does."""

import subprocess
import sys

SIR = """
[model]
infected = ["I"]
infections = ["S -> I: beta*S*I"]
flows = ["I -> R: gamma*I"]

[parameters]
beta = 0.3  # per day, as in the café outbreak
gamma = 0.1

[initial]
S = 0.99
I = 0.01
R = 0

[time]
stop = 100
points = 11
"""


def command(*arguments):
    return [sys.executable, "-m", "epijax", *map(str, arguments)]


def epijax(*arguments, code=0, **options):
    done = subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=400, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stderr
    return done
