"""Finding parameters such as `N = "S + I + R"`, which look as if they followed the compartments.

Such a parameter is computed once, from the initial values, so with births or deaths it ceases to be
the population. `jobs/preparation.py` warns of that. In the parsed formula, the initial value of S
has the key `initial.S`.
"""

from epijax.expressions.formula import Formula
from epijax.model.instance import ModelInstance, name_of

# The operations of a pure sum. "expand_dims" only aligns two terms' axes, such as age.
_ADDING = {"add", "sum", "expand_dims"}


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
    # A leaf is a number or a key, and `name_of` changes a key only by removing "initial.".
    return is_sum and all(
        isinstance(leaf, str) and leaf != name_of(leaf) for leaf in formula.leaves
    )
