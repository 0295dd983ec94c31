"""A draft as TOML. Text from the file goes only into comments, on one line."""

import re
from collections.abc import Iterable, Iterator

from epijax.errors import about
from epijax.expressions.expression import Expression
from epijax.sbml.draft import Draft, DraftEvent, Entry
from epijax.sbml.printing import number, text_of

_WIDTH = 100
_LONGEST_LINE = 140
_LONGEST_COMMENT = 200
_HINT = (
    "For R0 and equilibria, list the infected compartments, and move the flows that are new",
    "infections from `flows` to `infections`:",
    "infected = [...]",
    "infections = [...]",
)


def toml_of(draft: Draft) -> str:
    shown = _wrap(" ".join(f'"{name}",' for name in draft.shown), 4)
    listed = ["trajectories = [", *shown, "]"]
    unit = f"in {draft.time_unit}; " if draft.time_unit else ""
    blocks: list[Iterable[str]] = [
        [f"# {_plain(remark)}" for remark in draft.remarks],
        ["[model]", *(f"# {line}" for line in _HINT), "flows = [", *_flows(draft), "]"],
        _table("define", draft.define),
        _table("parameters", draft.parameters),
        _table("initial", draft.initial),
        *(_event(name, event) for name, event in draft.events.items()),
        ["[time]", _line(f"stop = {number(draft.stop)}", f"{unit}a guess, as SBML does not say")],
        ["[output]", *listed] if draft.shown != list(draft.initial) else [],
    ]
    return "\n\n".join(filter(None, map("\n".join, blocks))) + "\n"


def _wrap(text: str, indent: int) -> list[str]:
    """Lines break after a comma or a colon or before an operator, and not in a short bracket."""
    pieces = [""]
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


def _plain(text: str) -> str:
    text = " ".join("".join(char if char.isprintable() else " " for char in text).split())
    return text if len(text) <= _LONGEST_COMMENT else text[: _LONGEST_COMMENT - 3] + "..."


def _line(code: str, comment: str) -> str:
    return f"{code}  # {_plain(comment)}" if _plain(comment) else code


def _value(entry: Entry, before: str = "", indent: int = 4) -> str:
    with about(entry.origin):
        text = before + Expression.parse(text_of(entry.term)).text
    if isinstance(entry.term, float) and not before:
        return text
    if len(text) <= _LONGEST_LINE:
        return f'"{text}"'
    return "\n".join(['"""', *_wrap(text, indent)]) + '"""'


def _flows(draft: Draft) -> Iterator[str]:
    for source, target, rate in draft.flows:
        arrow = f"{source} -> {target}".strip()
        yield _line(f"    {_value(rate, f'{arrow}: ', 8)},", rate.comment)


def _table(name: str, entries: dict[str, Entry]) -> list[str]:
    lines = [_line(f"{key} = {_value(entry)}", entry.comment) for key, entry in entries.items()]
    return [f"[{name}]", *lines] if lines else []


def _event(name: str, event: DraftEvent) -> Iterator[str]:
    yield _line(f"[event.{name}]", event.comment)
    trigger = _value(event.trigger)
    if event.key == "when" and isinstance(event.trigger.term, float):
        trigger = f'"{trigger}"'
    yield _line(f"{event.key} = {trigger}", event.trigger.comment)
    if event.once:
        yield "once = true"
    yield from (f"set.{key} = {_value(entry)}" for key, entry in event.sets.items())
