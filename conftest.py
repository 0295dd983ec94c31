"""Settings for all tests, the examples in docstrings included."""

import gc
import os
import tempfile

import pytest

from epijax.engine import runtime

runtime.prepare()
gc.set_threshold(200_000)

import jax  # noqa: E402
import jaxtyping  # noqa: E402

from tests.support import shape_checks  # noqa: E402

jax.config.update("jax_enable_x64", True)
jaxtyping.install_import_hook(shape_checks.PACKAGES, "tests.support.shape_checks.check_arrays")


def pytest_configure(config):
    """One cache of compiled programs for all the tests' processes, and not the user's."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="epijax-cache-")
        config.add_cleanup(folder.cleanup)
        os.environ["EPIJAX_CACHE"] = folder.name


@pytest.fixture(autouse=True)
def _arrays_fit_their_annotations():
    yield
    found = "\n".join(shape_checks.mismatches.values())
    shape_checks.mismatches.clear()
    if found:
        pytest.fail(f"Arrays do not fit their annotations:\n{found}", pytrace=False)
