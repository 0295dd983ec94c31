"""Run the benchmarks, each in a fresh process, and print their tables. The machine must be idle."""

import os
import platform
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version

# Each one's name, and whether it is held to one core.
BENCHMARKS = {
    "ode": True,
    "strata": True,
    "events": True,
    "answer": False,
    "command": False,
    "fractional": True,
    "analysis": True,
    "control": True,
    "limits": True,
    "fit": True,
    "posterior": True,
}


def check_imports() -> None:
    """Import every benchmark and every peer, which shows that they are installed. Time nothing."""
    for name in [*(f"benchmarks.{name}" for name in BENCHMARKS), "heyoka", "pycaputo.fode.caputo"]:
        import_module(name)
    print("Every benchmark can be imported.")


def main() -> None:
    names = sys.argv[1:] or list(BENCHMARKS)
    if names == ["imports"]:
        check_imports()
        return
    if not set(names) <= set(BENCHMARKS):
        sys.exit(f"usage: python -m benchmarks [{' '.join(BENCHMARKS)}] | imports")
    cores = os.sched_getaffinity(0)
    print(
        f"Python {platform.python_version()}, jax {version('jax')}, {len(cores)} cores", flush=True
    )
    for name in names:
        os.sched_setaffinity(0, {max(cores)} if BENCHMARKS[name] else cores)
        settings = os.environ | {
            "EPIJAX_CACHE": "",
            "EQX_ON_ERROR": "off",
        }  # For the peer in diffrax.
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=settings, check=True)


if __name__ == "__main__":
    main()
