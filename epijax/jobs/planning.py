"""The pipeline from a spec to a plan of work, which the commands and `epijax.run` both use.

A *spec* is the user's TOML file or dict, and a *run* is one combination of values. The stages are:

1. `Spec.load` gives the `Spec`: the tables of the file, validated without a model.
2. `set_up` gives the `Setup`: the list of runs, and every name resolved against the model.
3. `PreparedSpec` gives the `Problem`: the equations as JAX functions, with their numbers.
4. `job_for` gives the `Job`: a function from runs to named arrays, for a sweep, control or fit.
5. `plan_of` gives the `Plan`: the job with its runs and metadata, ready to be executed.

Stages 1 and 2 need no JAX, which is slow to load, so most bad input is refused at once. The code
for stored results, clusters and pictures must not import JAX either, which `lint-imports` enforces.
That is why this module imports `dispatch.py`, and with it JAX, only at run time.
"""

from importlib import import_module

from epijax.engine import runtime
from epijax.engine.plan import Plan
from epijax.errors import about
from epijax.model.model import Model
from epijax.spec.resolve.setup import Setup, load_model, set_up
from epijax.spec.schema.spec import Spec, SpecFiles, name_in_messages


def plan_for(spec: Spec) -> tuple[Plan, Setup]:
    """Return the plan of work for a spec, and the `Setup` from which the plan was made.

    Raises:
        InputError: The spec does not make sense. The message begins with the spec's name.
    """
    runtime.prepare()  # XLA reads its flags once, so they are set before JAX is loaded.
    with about(name_in_messages(spec)):
        setup = set_up(spec, _model_file)
        dispatch = import_module("epijax.jobs.dispatch")  # JAX is loaded here.
        prepared = dispatch.PreparedSpec(setup)
        job = dispatch.job_for(prepared)
        return dispatch.plan_of(prepared, job), setup


def model_named(name: str) -> Model:
    """Return the built-in model of this name, or the one that `file.py:model` refers to."""
    spec = Spec(model=name)
    return load_model(spec, SpecFiles(spec), _model_file, {})


def _model_file(reference: str, files: SpecFiles) -> Model:
    """Return the model that `file.py:name` refers to, loading JAX only now."""
    return import_module("epijax.jobs.dispatch").model_file(reference, files)
