"""From a spec to a plan: the one place that knows all the jobs."""

import json
from importlib import import_module

from epijax.engine import runtime
from epijax.engine.identity import attributes
from epijax.engine.plan import Plan
from epijax.errors import about
from epijax.model.scenario import initial_key
from epijax.spec.setup import Setup, set_up
from epijax.spec.spec import Spec, label_of, verb_of


def plan_for(spec: Spec) -> tuple[Plan, Setup]:
    runtime.prepare()
    with about(label_of(spec)):
        setup, verb = set_up(spec), verb_of(spec)
        job = import_module(f"epijax.{verb}.job").build(setup)
        descriptions = {name: p.description for name, p in setup.model.declared.items()}
        descriptions |= {initial_key(name): f"initial {name}" for name in setup.model.initial}
        attrs = attributes(verb, *setup.record)
        attrs["infected"] = json.dumps(list(setup.model.infected))
        return Plan(job, setup.design, attrs, descriptions), setup
