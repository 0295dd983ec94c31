"""Batch sweeps, analysis, control and fitting of compartmental epidemic models.

The names below are the public interface; everything in the submodules is internal. They are
imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epijax.api.analyse import analyse
    from epijax.api.run import run
    from epijax.api.simulate import simulate
    from epijax.errors import InputError
    from epijax.figures.plot import plot
    from epijax.model.model import Model
    from epijax.model.parameter import Parameter
    from epijax.results.sensitivity import sensitivity
    from epijax.spec.schema.spec import Spec
    from epijax.status import Status

    __version__: str

__all__ = [
    "InputError",
    "Model",
    "Parameter",
    "Spec",
    "Status",
    "analyse",
    "plot",
    "run",
    "sensitivity",
    "simulate",
]

_MODULE_OF = {
    "InputError": "errors",
    "Model": "model.model",
    "Parameter": "model.parameter",
    "Spec": "spec.schema.spec",
    "Status": "status",
    "analyse": "api.analyse",
    "plot": "figures.plot",
    "run": "api.run",
    "sensitivity": "results.sensitivity",
    "simulate": "api.simulate",
}


def __getattr__(name: str) -> Any:
    """Return a public name, or `__version__`, importing what it needs on first use."""
    if name == "__version__":
        return import_module("epijax.engine.version").installed_version()
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'epijax' has no attribute {name!r}")
    return getattr(import_module(f"epijax.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    """Return the public names, which are not yet among the module's globals."""
    return [*__all__, "__version__"]
