"""A script that compiles a tiny kernel and prints 5.0, for tests that need a fresh process.

With `--late`, JAX computes something before epijax can set XLA's options.
"""

import sys

import jax.numpy as jnp
import numpy as np

from epijax.compile.compiler import compile_kernel
from epijax.engine import runtime

if __name__ == "__main__":
    if "--late" in sys.argv:
        jnp.ones(2)
    runtime.prepare()
    hypot = compile_kernel("jax.numpy:hypot", np.float32(3), np.float32(0))
    print(float(hypot(np.float32(4))))
