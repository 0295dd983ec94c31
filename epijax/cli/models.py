"""`epijax models`: listing the built-in models, or describing one model."""

from argparse import Namespace

from epijax.cli.exit_codes import SUCCESS
from epijax.expressions.strata import Value, describe_axes
from epijax.jobs.planning import model_named
from epijax.model.builtin import MODELS
from epijax.model.model import Model
from epijax.text import aligned_columns


def run(arguments: Namespace) -> int:
    """Describe the model that is named, or else list the built-in ones. Return the exit code."""
    if arguments.name is None:
        print(aligned_columns([(name, model.description) for name, model in MODELS.items()]))
        print("\n`epijax models NAME` lists a model's parameters.")
        return SUCCESS
    _print_model(model_named(arguments.name))
    return SUCCESS


def _print_model(model: Model) -> None:
    """Print a model's compartments, parameters, strata and derived quantities."""

    def shown(name: str, value: Value) -> str:
        """Return a scalar as text; for a value that varies by strata, name the strata instead."""
        axes = model.axes(name)
        return describe_axes(axes) if axes else f"{value:g}"

    compartments = [
        (name, shown(name, value), "infected" if name in model.infected else "")
        for name, value in model.initial.items()
    ]
    parameters = [
        (name, shown(name, parameter.default), parameter.valid, parameter.description)
        for name, parameter in model.declared.items()
    ]
    print(f"{model.name}: {model.description}".removesuffix(": "), end="\n\n")
    print(aligned_columns([("compartment", "initial", ""), *compartments]), end="\n\n")
    print(aligned_columns([("parameter", "default", "valid", "meaning"), *parameters]))
    for name, labels in model.own_strata.labels.items():
        print(f"\n{name}: {', '.join(labels)}")
    if model.derived:
        print(f"\nderived: {', '.join(model.derived)}")
