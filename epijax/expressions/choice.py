"""One formula that selects among many by an index, without compiling each of them.

It serves scenarios, where a run's scenario picks the formula for beta, and schedules, where the
time picks the value in force. Formulas that differ only in their numbers, such as `0.6*beta` and
`0.8*beta`, have the same *form*. They are merged into `table[index]*beta`, so a thousand such
options compile to one product. A formula's *leaves* are its numbers and names.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epijax.expressions.formula import Formula
from epijax.expressions.postfix import Leaf


class Choice(NamedTuple):
    """The formula that selects an option, and the new names that the caller must define for it.

    Attributes:
        formula: The value of the option that the index points to. It reads the names below.
        entries: By new name, formulas that each look up one row of one of the `tables`.
        tables: By new name, arrays of the options' numbers. Options that share a form have a table
            of shape (options of that form, *strata, 1) for each of their numbers.
    """

    formula: Formula
    entries: dict[str, Formula]
    tables: dict[str, np.ndarray]


def choice_among(
    options: Sequence[Formula], index: str, label: str, arrays: Mapping[str, np.ndarray]
) -> Choice:
    """Return the formula whose value is that of `options[index]`.

    Args:
        options: The formulas to choose among, which all have the same strata.
        index: The name whose value is the position of an option.
        label: The prefix of the new names. It must be unique, and must not clash with a user's
            names.
        arrays: Arrays of numbers that the options read by name. They count as numbers here.
    """
    entries: dict[str, Formula] = {}
    tables: dict[str, np.ndarray] = {}

    def looked_up(rows: np.ndarray, row_index: str) -> str:
        """Return a new name for `rows[row_index]`."""
        name = f"{label}, entry {len(entries)}"
        table = f"{name}, table"
        tables[table] = rows
        entries[name] = Formula.call("look_up", table, row_index)
        return name

    def is_number(leaf: Leaf) -> bool:
        return isinstance(leaf, float) or leaf in arrays

    def as_array(number: Leaf) -> np.ndarray:
        return arrays[number] if isinstance(number, str) else np.array([number])

    def merged(members: list[int]) -> Formula:
        """Return one formula for the options at these positions, which have the same form."""
        leaves_by_member = [options[position].leaves for position in members]
        leaves = list(leaves_by_member[0])
        numbers = [place for place, leaf in enumerate(leaves) if is_number(leaf)]
        if len(members) == 1:
            for place in numbers:
                name = f"{label}, number {len(tables)}"
                tables[name] = as_array(leaves[place])
                leaves[place] = name
        elif numbers:  # An option of another form gets the first member's numbers, and drops them.
            member_by_option = np.zeros((len(options), 1))
            member_by_option[members, 0] = np.arange(len(members))
            member = looked_up(member_by_option, index)
            for place in numbers:
                rows = np.stack([as_array(written[place]) for written in leaves_by_member])
                leaves[place] = looked_up(rows, member)
        return options[members[0]].with_leaves(leaves)

    members_by_form: dict[Hashable, list[int]] = {}
    for position, option in enumerate(options):
        form = option.form(lambda leaf: as_array(leaf).shape if is_number(leaf) else leaf)
        members_by_form.setdefault(form, []).append(position)
    forms = [merged(members) for members in members_by_form.values()]

    formula = forms[0]
    if len(forms) > 1:
        form_by_option = np.zeros((len(options), 1))
        for form_number, members in enumerate(members_by_form.values()):
            form_by_option[members] = form_number
        formula = Formula.call("choose", looked_up(form_by_option, index), *forms)
    return Choice(replace(formula, axes=options[0].axes, text=label), entries, tables)
