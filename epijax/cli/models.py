"""`epijax models`."""

from argparse import Namespace

from epijax.cli.exit_codes import SUCCESS
from epijax.expressions.strata import Value, in_words
from epijax.jobs.planning import model_named
from epijax.model.builtin import MODELS
from epijax.text import columns


def run(arguments: Namespace) -> int:
    if arguments.name is None:
        print(columns([(name, model.description) for name, model in MODELS.items()]))
        print("\n`epijax models NAME` lists a model's parameters.")
        return SUCCESS
    model = model_named(arguments.name)

    def shown(name: str, value: Value) -> str:
        return in_words(axes) if (axes := model.axes(name)) else f"{value:g}"

    starts = [
        (name, shown(name, value), "infected" if name in model.infected else "")
        for name, value in model.initial.items()
    ]
    rows = [
        (name, shown(name, p.default), p.valid, p.description) for name, p in model.declared.items()
    ]
    print(f"{model.name}: {model.description}".removesuffix(": "), end="\n\n")
    print(columns([("compartment", "initial", ""), *starts]), end="\n\n")
    print(columns([("parameter", "default", "valid", "meaning"), *rows]))
    for name, labels in model.labelled.labels.items():
        print(f"\n{name}: {', '.join(labels)}")
    if model.derived:
        print(f"\nderived: {', '.join(model.derived)}")
    return SUCCESS
