"""The stages of planning that need JAX: choosing the job for a spec, and making its plan.

A *spec* is the user's TOML file or dict, and a `PreparedSpec` is a checked spec with its equations
as JAX functions. A *run* is one combination of values. A *job* computes named arrays for each run:
it is a sweep, an optimal control or a fit. A *plan* is a job with its list of runs, ready to be
executed into a *store*, the zarr folder of results. `jobs/planning.py` calls these functions.
"""

import json
from importlib import import_module

import jax

from epijax.compile.devices import explaining_absent_platform, find_devices
from epijax.engine.job import Job, dates_of
from epijax.engine.plan import Plan
from epijax.engine.store.identity import store_attributes
from epijax.jobs.preparation import PreparedSpec
from epijax.model.instance import initial_key
from epijax.model.model import Model
from epijax.spec.resolve import python_model, record
from epijax.spec.schema.spec import SpecFiles, job_kind_of


@explaining_absent_platform()
def job_for(prepared: PreparedSpec) -> Job:
    """Return the sweep, the control job or the fit that the spec describes.

    Only that job's package is imported. If the spec has an origin (a date for t = 0), the job gains
    the coordinate `date` beside `time`.
    """
    spec = prepared.setup.spec
    job = import_module(f"epijax.jobs.{job_kind_of(spec)}.job").build(prepared)
    if spec.origin and "time" in job.coordinates and "date" not in job.coordinates:
        job.coordinates["date"] = dates_of(job.coordinates["time"], spec.origin)
    return job


@explaining_absent_platform()
def plan_of(prepared: PreparedSpec, job: Job) -> Plan:
    """Return the plan: the job, its runs, its warnings, and the attributes of its store.

    The attributes record the spec and the digests of its files and equations, so that a
    half-finished store is resumed only with the same inputs.
    """
    setup = prepared.setup
    spec, model, job_kind = setup.spec, setup.system.model, job_kind_of(setup.spec)
    descriptions = {name: parameter.description for name, parameter in model.declared.items()}
    descriptions |= {initial_key(name): f"initial {name}" for name in model.initial}
    descriptions |= {name: text for name, text in model.words.items() if name not in model.initial}
    # The equations' digest catches a changed `Model`, and whatever a model file imports or reads.
    digests = record.fingerprints(spec, setup.files) | {"equations": prepared.equations.fingerprint}
    digests |= getattr(job, "fingerprints", {})  # Such as that of an optax object.
    attrs = store_attributes(job_kind, record.resolved_spec(spec, model, setup.varied), digests)
    attrs["infected"] = json.dumps(list(model.infected))
    warnings = list(dict.fromkeys([*setup.files.warnings, *prepared.warnings]))
    input_paths = [setup.files.path(name) for name in setup.files.contents]
    return Plan(job, setup.design, attrs, descriptions, find_devices, warnings, input_paths)


@explaining_absent_platform()
def model_file(reference: str, files: SpecFiles) -> Model:
    """Return the model that `file.py:name` refers to, running that file in float64."""
    with jax.enable_x64(True):  # Or the arrays that it makes would be float32.
        return python_model.load_model_file(reference, files)
