"""The built-in models, one to a file. docs/models.md gives their sources and errata.

All are written as flows. `each(x)` in a flow from outside gives x to every group if the user adds
strata, such as age groups, and is just x otherwise.
"""

from epijax.errors import InputError, suggest
from epijax.model.builtin import seiqr, seiqr_convex, seiqr_fuzzy, seir_holling, sihqr_fractional
from epijax.model.model import Model

MODELS = {
    module.model.name: module.model
    for module in (seiqr, seiqr_fuzzy, seir_holling, sihqr_fractional, seiqr_convex)
}


def builtin(name: str) -> Model:
    """Return the built-in model of this name, or raise `InputError`."""
    if name not in MODELS:
        raise InputError(f"there is no built-in model {name!r}. {suggest(name, MODELS)}")
    return MODELS[name]
