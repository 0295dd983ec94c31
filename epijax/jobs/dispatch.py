"""The one place that knows all the jobs."""

import json
from importlib import import_module

import jax

from epijax.compile.devices import devices, explaining_absent_platform
from epijax.engine.job import dates_of
from epijax.engine.plan import Plan
from epijax.engine.store.identity import attributes
from epijax.jobs.preparation import Prepared
from epijax.model.instance import initial_key
from epijax.model.model import Model
from epijax.spec.resolve import python_model, record
from epijax.spec.resolve.setup import Setup
from epijax.spec.schema.spec import Files, verb_of


@explaining_absent_platform()
def plan(setup: Setup) -> Plan:
    spec, model, verb = setup.spec, setup.system.model, verb_of(setup.spec)
    prepared = Prepared(setup)
    job = import_module(f"epijax.jobs.{verb}.job").build(prepared)
    descriptions = {name: parameter.description for name, parameter in model.declared.items()}
    descriptions |= {initial_key(name): f"initial {name}" for name in model.initial}
    descriptions |= {name: text for name, text in model.words.items() if name not in model.initial}
    # The equations' digest catches a changed `Model`, and whatever a model file imports or reads.
    digests = record.fingerprints(spec, setup.files) | {"equations": prepared.equations.fingerprint}
    attrs = attributes(verb, record.resolved_spec(spec, model, setup.varied), digests)
    attrs["infected"] = json.dumps(list(model.infected))
    if spec.origin and "time" in job.coordinates and "date" not in job.coordinates:
        job.coordinates["date"] = dates_of(job.coordinates["time"], spec.origin)
    warnings = list(dict.fromkeys([*setup.files.warnings, *prepared.warnings]))
    sources = [setup.files.path(name) for name in setup.files.contents]
    return Plan(job, setup.design, attrs, descriptions, devices, warnings, sources)


@explaining_absent_platform()
def model_file(reference: str, files: Files) -> Model:
    with jax.enable_x64(True):  # Or the arrays that it makes would be float32.
        return python_model.load(reference, files)
