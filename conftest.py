"""Settings for all tests, the examples in docstrings included."""

import os

from epijax.engine import runtime

os.environ.setdefault("EQX_ON_ERROR", "nan")
runtime.prepare()

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
