"""`epijax models`."""

from argparse import Namespace

from epijax.cli.exit_codes import SUCCESS
from epijax.model.builtin import MODELS
from epijax.spec.setup import load_model
from epijax.spec.spec import Files, Spec
from epijax.text import columns


def run(arguments: Namespace) -> int:
    if arguments.name is None:
        print(columns([(name, model.description) for name, model in MODELS.items()]))
        print("\n`epijax models NAME` lists a model's parameters.")
        return SUCCESS
    spec = Spec(model=arguments.name)
    model = load_model(spec, Files(spec), {})
    starts = [
        (name, f"{value:g}", "infected" if name in model.infected else "")
        for name, value in model.initial.items()
    ]
    rows = [(name, f"{p.default:g}", p.valid, p.description) for name, p in model.declared.items()]
    print(f"{model.name}: {model.description}".removesuffix(": "), end="\n\n")
    print(columns([("compartment", "initial", ""), *starts]), end="\n\n")
    print(columns([("parameter", "default", "valid", "meaning"), *rows]))
    if model.derived:
        print(f"\nderived: {', '.join(model.derived)}")
    return SUCCESS
