"""Writing the *draft* of an imported spec as TOML that a person can read and edit.

A *spec* is epijax's description of a model, and the draft holds its tables as they were built from
an SBML file. An `Entry` is one formula (its `term`, a tree) with a comment and the SBML element
that it came from.

Free text from the SBML file goes only into comments, each on one line, so it cannot add a key.
"""

import re
from collections.abc import Iterable, Iterator

from epijax.errors import about
from epijax.expressions.expression import Expression
from epijax.sbml.draft import Draft, DraftEvent, Entry
from epijax.sbml.printing import number_text, term_text

_WIDTH = 100  # Characters in a line that is wrapped.
_LONGEST_LINE = 140  # Characters of an expression that still stays on one line.
_LONGEST_COMMENT = 200  # Characters, after which a comment is cut off.
_INFECTION_HINT = (
    "For R0 and equilibria, list the infected compartments, and move the flows that are new",
    "infections from `flows` to `infections`:",
    "infected = [...]",
    "infections = [...]",
)


def draft_to_toml(draft: Draft) -> str:
    """Return the text of the spec, with a blank line between its tables."""
    names = _wrap(" ".join(f'"{name}",' for name in draft.trajectories), 4)
    trajectory_lines = ["trajectories = [", *names, "]"]
    unit = f"in {draft.time_unit}; " if draft.time_unit else ""
    blocks: list[Iterable[str]] = [
        [f"# {_comment_text(remark)}" for remark in draft.preamble],
        [
            "[model]",
            *(f"# {line}" for line in _INFECTION_HINT),
            "flows = [",
            *_flow_lines(draft),
            "]",
        ],
        _table_lines("define", draft.define),
        _table_lines("parameters", draft.parameters),
        _table_lines("initial", draft.initial),
        *(_event_lines(name, event) for name, event in draft.events.items()),
        [
            "[time]",
            _with_comment(
                f"stop = {number_text(draft.stop)}", f"{unit}a guess, as SBML does not say"
            ),
        ],
        ["[output]", *trajectory_lines] if draft.trajectories != list(draft.initial) else [],
    ]
    return "\n\n".join(filter(None, map("\n".join, blocks))) + "\n"


def _wrap(text: str, indent: int) -> list[str]:
    """Return an expression or a list as indented lines of about `_WIDTH` characters.

    Lines break after a comma or a colon or before an operator, and not inside a short bracket.
    """
    pieces = [""]  # A dummy first piece, so that there is always a last one to look at.
    for part in re.split(r"(?<=[,:]) | (?=(?:[-+]|and|or) )", text):
        if pieces[-1].count("(") > pieces[-1].count(")") and len(pieces[-1] + part) < _WIDTH - 20:
            pieces[-1] += f" {part}"
        else:
            pieces.append(part)
    lines = [" " * indent + pieces[1]]
    for piece in pieces[2:]:
        if len(lines[-1] + piece) < _WIDTH:
            lines[-1] += f" {piece}"
        else:
            lines.append(" " * indent + piece)
    return lines


def _comment_text(text: str) -> str:
    """Return text that is safe in a comment: printable, on one line, and not too long."""
    text = " ".join("".join(char if char.isprintable() else " " for char in text).split())
    return text if len(text) <= _LONGEST_COMMENT else text[: _LONGEST_COMMENT - 3] + "..."


def _with_comment(code: str, comment: str) -> str:
    """Return a line of TOML followed by its comment, if that is not empty."""
    return f"{code}  # {_comment_text(comment)}" if _comment_text(comment) else code


def _toml_value(entry: Entry, prefix: str = "", indent: int = 4) -> str:
    """Return an entry as a TOML number or string, with `prefix` before its expression.

    The expression is parsed here, so that an error names the SBML element that it came from.
    """
    with about(entry.origin):
        text = prefix + Expression.parse(term_text(entry.term)).text
    if isinstance(entry.term, float) and not prefix:
        return text
    if len(text) <= _LONGEST_LINE:
        return f'"{text}"'
    return "\n".join(['"""', *_wrap(text, indent)]) + '"""'


def _flow_lines(draft: Draft) -> Iterator[str]:
    """Yield the items of the list `flows`, such as `"S -> I: beta*S*I",`."""
    for source, target, rate in draft.flows:
        arrow = f"{source} -> {target}".strip()
        yield _with_comment(f"    {_toml_value(rate, f'{arrow}: ', 8)},", rate.comment)


def _table_lines(name: str, entries: dict[str, Entry]) -> list[str]:
    """Return the lines of a table of formulas, or none if it has no entries."""
    lines = [
        _with_comment(f"{key} = {_toml_value(entry)}", entry.comment)
        for key, entry in entries.items()
    ]
    return [f"[{name}]", *lines] if lines else []


def _event_lines(name: str, event: DraftEvent) -> Iterator[str]:
    """Yield the lines of an event's table."""
    yield _with_comment(f"[event.{name}]", event.comment)
    trigger = _toml_value(event.trigger)
    if event.key == "when" and isinstance(event.trigger.term, float):
        trigger = f'"{trigger}"'  # A condition must be a string, even if it is constant.
    yield _with_comment(f"{event.key} = {trigger}", event.trigger.comment)
    if event.once:
        yield "once = true"
    yield from (f"set.{key} = {_toml_value(entry)}" for key, entry in event.sets.items())
