"""The XLA options that can only be set for a whole process, through its environment.

Planning a job sets them, and so does each dask worker. Nothing here imports JAX. The options that
XLA takes for one program at a time are in `compile/compiler.py`.
"""

import os
import re
from pathlib import Path

from epijax.errors import InputError

_EXTRA_OPTIONS_FLAG = "--xla_backend_extra_options="
_BACKEND_OPTIONS = {
    # A time loop of any size is compiled as one function.
    "xla_cpu_small_while_loop_byte_threshold": 10**10,
    # Matrix products of any size are tiled within that function.
    "xla_force_enable_experimental_llvm_ir_gemm": 1,
    # A loop over runs, once unrolled, would not be vectorised.
    "xla_cpu_disable_loop_unrolling": 1,
}


def prepare() -> None:
    """Add to XLA_FLAGS the options that make a solve several times faster.

    Any of these options that the user has set keeps the user's value. JAX is also told not to
    preallocate GPU memory. All this works only before JAX first computes something.
    """
    flags = _users_flags()
    missing = [f"{key}={value}" for key, value in _BACKEND_OPTIONS.items() if key not in flags]
    if missing:
        ours = ",".join(missing)
        # XLA reads only the last such flag, so our options join the user's, inside any quotes.
        flags, joined = re.subn(f"{_EXTRA_OPTIONS_FLAG}['\"]?", rf"\g<0>{ours},", flags)
        if not joined:
            flags = f"{flags} {_EXTRA_OPTIONS_FLAG}{ours}".strip()
        os.environ["XLA_FLAGS"] = flags
    # Several processes may share a GPU, and by default each claims 75% of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _users_flags() -> str:
    """Return the user's XLA_FLAGS. A value without a leading `-` names a file of flags."""
    setting = os.environ.get("XLA_FLAGS", "")
    if not setting.strip() or setting.lstrip().startswith("-"):
        return setting
    try:
        return os.fsdecode(Path(setting).read_bytes())
    except OSError as error:
        raise InputError(
            f"XLA_FLAGS={setting}: it does not start with --, so it must name a file of flags, and "
            f"that cannot be read ({error.strerror}). Correct the variable, or unset it."
        ) from None
