"""Parameters such as `N = "S + I + R"`, which look as if they followed the compartments."""

from epijax.expressions.formula import Formula
from epijax.model.instance import ModelInstance, name_of

_ADDING = {"add", "sum", "expand_dims"}


def fixed_totals(instance: ModelInstance) -> dict[str, Formula]:
    """The parameters and constants that add up several initial values."""
    return {
        key: formula
        for key, formula in instance.formulas.items()
        if key.isidentifier()
        and formula.functions
        and formula.functions <= _ADDING
        and not any(isinstance(item, float) for item in formula.program)
        and all(name != name_of(name) for name in formula.names)
    }
