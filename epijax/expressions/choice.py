"""One of many formulas, chosen by an index: a scenario's entry, or a schedule's present value.

Formulas that differ only in their numbers are computed as one, with the numbers looked up in
tables. A thousand scenarios like `beta = "0.6*beta"` thus compile to one product.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epijax.expressions.expression import Operation
from epijax.expressions.formula import Formula


class Choice(NamedTuple):
    """A formula, and the new names that it needs.

    Attributes:
        formula: The value of the option that the index points to. It reads the `entries`.
        entries: Each is the row of one of the `tables` at the index.
        tables: The options' numbers. Where several share a form, each has a row of a table.
    """

    formula: Formula
    entries: dict[str, Formula]
    tables: dict[str, np.ndarray]


def choice_among(
    options: Sequence[Formula], index: str, label: str, arrays: Mapping[str, np.ndarray]
) -> Choice:
    """The formula whose value is that of `options[index]`.

    Args:
        options: They all have the same strata.
        index: The name whose value is the position of an option.
        label: The new names begin with it, so it must be unique and no name of a user's.
        arrays: Arrays of numbers that the options read by name. They count as numbers here.
    """
    entries: dict[str, Formula] = {}
    tables: dict[str, np.ndarray] = {}

    def looked_up(rows: np.ndarray, row_index: str) -> str:
        name = f"{label}, entry {len(entries)}"
        tables[table := f"{name}, table"] = rows
        entries[name] = Formula((table, row_index, Operation("look_up", 2)))
        return name

    def is_number(item: float | str | Operation) -> bool:
        return isinstance(item, float) or (isinstance(item, str) and item in arrays)

    def number(item: float | str | Operation) -> np.ndarray:
        return arrays[item] if isinstance(item, str) else np.array([item])

    # An option's form is its program, with each number replaced by the shape of that number.
    by_form: dict[tuple, list[int]] = {}
    for position, option in enumerate(options):
        form = tuple(number(item).shape if is_number(item) else item for item in option.program)
        by_form.setdefault(form, []).append(position)

    programs, form_of = [], np.zeros((len(options), 1))
    for form_number, members in enumerate(by_form.values()):
        form_of[members] = form_number
        program = list(options[members[0]].program)
        places = [place for place, item in enumerate(program) if is_number(item)]
        if len(members) == 1:
            for place in places:
                tables[name := f"{label}, number {len(tables)}"] = number(program[place])
                program[place] = name
        elif places:  # An option of another form gets the first member's numbers, and drops them.
            member_of = np.zeros((len(options), 1))
            member_of[members, 0] = np.arange(len(members))
            member = looked_up(member_of, index)
            for place in places:
                rows = np.stack([number(options[own].program[place]) for own in members])
                program[place] = looked_up(rows, member)
        programs.append(program)

    whole = programs[0]
    if len(programs) > 1:
        forms = [item for program in programs for item in program]
        whole = [looked_up(form_of, index), *forms, Operation("choose", 1 + len(programs))]
    return Choice(Formula(tuple(whole), options[0].axes, label), entries, tables)
