"""From a spec to a plan, across the boundary above which JAX is never imported.

Reading and checking a spec, stores, clusters and pictures need no JAX, which is slow to load.
This is the one place where they reach the code that does; `lint-imports` holds them to that.
"""

from pkgutil import resolve_name

from epijax.engine import runtime
from epijax.engine.plan import Plan
from epijax.errors import about
from epijax.model.model import Model
from epijax.spec.resolve.setup import Setup, load_model, set_up
from epijax.spec.schema.spec import Files, Spec, label_of


def plan_for(spec: Spec) -> tuple[Plan, Setup]:
    runtime.prepare()
    with about(label_of(spec)):
        setup = set_up(spec, _model_file)
        return resolve_name("epijax.jobs.dispatch:plan")(setup), setup


def model_named(name: str) -> Model:
    """A built-in model, or `file.py:model`."""
    spec = Spec(model=name)
    return load_model(spec, Files(spec), _model_file, {})


def _model_file(reference: str, files: Files) -> Model:
    return resolve_name("epijax.jobs.dispatch:model_file")(reference, files)
