"""Finding parameters such as `N = "S + I + R"`, which look as if they followed the compartments.

They are computed once, from the initial values. `jobs/preparation.py` warns of one whose true total
changes as the model runs.
"""

from epijax.expressions.formula import Formula
from epijax.model.instance import ModelInstance, name_of

_ADDING = {"add", "sum", "expand_dims"}  # The last only lines up the strata of two terms.


def fixed_totals(instance: ModelInstance) -> dict[str, Formula]:
    """Return the formulas of the parameters and constants that add up initial values, by name."""
    return {
        key: formula
        for key, formula in instance.formulas.items()
        if key.isidentifier() and _adds_initial_values(formula)
    }


def _adds_initial_values(formula: Formula) -> bool:
    """Return whether the formula is a sum, all of whose terms are initial values."""
    is_sum = bool(formula.functions) and formula.functions <= _ADDING
    return is_sum and all(
        isinstance(leaf, str) and leaf != name_of(leaf) for leaf in formula.leaves
    )
