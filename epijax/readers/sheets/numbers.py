"""Converting cells to numbers, with decimal points or commas and with thousands separators.

The *decimal mark* is "." or ",". A cell like `1,5` is *decisive*, since it is a number with only
one mark. A cell like `1,234` is *ambiguous*: 1.234 or 1234. `NumberFormat.infer` chooses one mark
for all the cells, and `NumberFormat.convert` applies it. Each caller decides for itself what to do
about cells that hold no number. The user can set the mark with `decimal` in the TOML input.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from epijax.errors import InputError
from epijax.readers.sheets.cells import NOT_AVAILABLE, Unreadable, cell_text, folded_text
from epijax.readers.sheets.packed_cells import pack, unpack

_WORDS = r"na n/a n.a. n.a n/d n.d. nd nr k.a. nan <na> null none nil missing unknown x xx \n"
_SIGNS = "? * : . .. ... - -- --- \u2013 \u2014 \u2212"
_SPREADSHEET = "#null! #value! #div/0! #num! #ref!"
MISSING = frozenset(["", *f"{_WORDS} {_SIGNS} {_SPREADSHEET}".split(), *NOT_AVAILABLE])
"""The texts, in lower case, that mean "no value" in any file."""

DECIMAL_MARKS = {".": "a decimal point", ",": "a decimal comma"}
"""The two decimal marks, and what messages call them."""


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with these marks. A space or `'` may mark thousands too."""
    mark, separator = re.escape(decimal), f"[{re.escape(thousands)} '\u2019]"
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+"
    if thousands == ",":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # As in India: 12,34,567.
    return re.compile(
        rf"[-+]?(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?", re.ASCII
    )


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_DROP_SIMPLE_CHARACTERS = {
    mark: str.maketrans("", "", f"0123456789eE+- {mark}") for mark in DECIMAL_MARKS
}
"""For each mark, a `str.translate` table that deletes the characters of simple numbers.

If nothing is left, the text is safe for `float`, which would also accept `nan`, `inf` or `1_000`.
"""
_DIGITS_TO_ONES = str.maketrans("23456789", "11111111")


def parse_number(cell: Any, decimal: str) -> float | None:
    """Return the number in a cell that is written with this decimal mark, or None if it has none.

    >>> parse_number("1.234,5", ","), parse_number("1.234,5", ".")
    (1234.5, None)
    """
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    text = folded_text(cell).replace("\u2212", "-")
    if not _NUMBER_PATTERNS[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\de+\-{decimal}]", "", text).replace(decimal, "."))


def is_number(cell: object) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return any(parse_number(cell, mark) is not None for mark in DECIMAL_MARKS)


def may_be_number(cell: object) -> bool:
    """Return whether a cell is a number, or is a workbook's unreadable cell, which might be one."""
    return isinstance(cell, Unreadable) or is_number(cell)


def is_missing(cell: object, markers: Sequence[str | float], decimal: str) -> bool:
    """Return whether a cell means "no value": it is in `MISSING`, or one of the user's markers."""
    text = folded_text(cell)
    return text in MISSING or any(
        text == folded_text(marker) or parse_number(cell, decimal) == marker for marker in markers
    )


class _Example(NamedTuple):
    """A cell that serves as evidence of the decimal mark, and its index among the cells read."""

    position: int
    cell: Any


@dataclass(frozen=True)
class NumberFormat:
    """How a file writes its numbers.

    Attributes:
        decimal: The decimal mark, "." or ",".
        note: What to tell the user, if a cell such as `1,234` could have been read either way.
    """

    decimal: str
    note: str = ""

    @classmethod
    def infer(
        cls,
        blocks: Iterable[Sequence[Any]],
        row_of: Callable[[int], int],
        delimiter: str | None,
        other_cells: Iterable[Any] = (),
    ) -> Self:
        """Return the format of some cells, or raise `InputError` if it is mixed or unclear.

        Decisive cells in `blocks` settle the mark. If there are only ambiguous ones, decisive
        `other_cells` settle it, and failing that `_is_likely_decimal`.

        Args:
            blocks: The cells that are to be converted, some at a time.
            row_of: Maps a cell's index, counted over all blocks, to its row number, for messages.
            delimiter: The file's delimiter, or None for a workbook.
            other_cells: Further cells of the file, which are read only if `blocks` leave doubt.
        """
        examples = _one_of_each_digit_pattern(blocks)
        decisive = _decisive_examples(examples)
        if len(decisive) == 2:
            comma, point = decisive[","], decisive["."]
            raise InputError(
                f"row {row_of(comma.position)}: {cell_text(comma.cell)!r} has a decimal comma, but "
                f"{cell_text(point.cell)!r} has a decimal point; write them alike, or set "
                "data.decimal"
            )
        if decisive:
            return cls(next(iter(decisive)))
        ambiguous = next((example for example in examples if _is_ambiguous(example.cell)), None)
        if ambiguous is None:
            return cls(".")

        row, text = row_of(ambiguous.position), cell_text(ambiguous.cell)
        mark, other_mark = (",", ".") if "," in text else (".", ",")
        decisive = _decisive_examples(_one_of_each_digit_pattern([list(other_cells)]))
        if len(decisive) == 1:
            decimal = next(iter(decisive))
        elif (is_decimal := _is_likely_decimal(mark, examples, delimiter)) is not None:
            decimal = mark if is_decimal else other_mark
        else:
            raise InputError(
                f"row {row}: {text!r} could be {parse_number(text, mark):g} or "
                f'{parse_number(text, other_mark):g}; set data.decimal to "{mark}" or '
                f'"{other_mark}"'
            )
        value = parse_number(text, decimal)
        return cls(decimal, f"{text!r} in row {row} is read as {value:g} (see data.decimal)")

    def convert(self, cells: Sequence[Any]) -> np.ndarray:
        """Return the number in each cell, with NaN for a cell that holds none.

        >>> NumberFormat(",").convert(["1,5", "1.000", "NA"]).tolist()
        [1.5, 1000.0, nan]
        """
        with suppress(TypeError, ValueError):  # Some cell is not text, or not a simple number.
            if not "".join(cells).translate(_DROP_SIMPLE_CHARACTERS[self.decimal]):
                texts = cells if self.decimal == "." else [c.replace(",", ".") for c in cells]
                return np.fromiter(map(float, texts), float, len(cells))
        value_of = {cell: self._convert_one(cell) for cell in set(cells)}
        return np.fromiter(map(value_of.__getitem__, cells), float, len(cells))

    def _convert_one(self, cell: object) -> float:
        """Return the number in one cell, or NaN. `float` is tried first only for its speed."""
        if isinstance(cell, str) and not cell.translate(_DROP_SIMPLE_CHARACTERS[self.decimal]):
            with suppress(ValueError):
                return float(cell.replace(",", "."))
        value = parse_number(cell, self.decimal)
        return math.nan if value is None else value


def _one_of_each_digit_pattern(blocks: Iterable[Sequence[Any]]) -> list[_Example]:
    """Return the first cell of each digit pattern, in order.

    A cell's digit pattern is its text with 1 for each digit from 2 to 9: `3,075` gives `1,011`.
    Cells of one pattern give the same evidence about the decimal mark, and millions of different
    numbers have few patterns.
    """
    examples: dict[object, _Example] = {}
    start = 0
    for cells in blocks:
        text = pack(cells)
        patterns = cells if text is None else unpack(text.translate(_DIGITS_TO_ONES))
        if not all(map(examples.__contains__, patterns)):
            for index, pattern in enumerate(patterns):
                if pattern not in examples:
                    examples[pattern] = _Example(start + index, cells[index])
        start += len(cells)
    return list(examples.values())


def _decisive_examples(examples: Iterable[_Example]) -> dict[str, _Example]:
    """Return, for each decimal mark, the first cell that is a number only with that mark."""
    decisive: dict[str, _Example] = {}
    for example in examples:
        cell = example.cell
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in DECIMAL_MARKS if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                decisive.setdefault(marks[0], example)
    return decisive


def _is_ambiguous(cell: Any) -> bool:
    """Return whether a cell is a different number with each decimal mark, as `1,234` is."""
    readings = {parse_number(cell, mark) for mark in DECIMAL_MARKS}
    return len(readings) == 2 and None not in readings


def _is_likely_decimal(
    mark: str, examples: Sequence[_Example], delimiter: str | None
) -> bool | None:
    """Return whether the `mark` in a cell like `1,234` is decimal, or None if nothing tells.

    One piece of evidence is the delimiter: commas usually go with decimal points, and semicolons
    with decimal commas. The other is how the whole numbers among the `examples` are written.
    """
    texts = [cell_text(example.cell) for example in examples]
    usual_mark = {",": ".", ";": ","}.get(delimiter or "")
    is_usual = mark == (usual_mark or ".")
    # A file that writes 12345 does not mark its thousands.
    has_unmarked_thousands = any(re.fullmatch(r"-?\d{4,}", text) for text in texts)
    # Counts that grow from under 1,000 have some cells with no mark; measurements have none.
    has_small_counts = any(re.fullmatch(r"-?[1-9]\d{0,2}", text) for text in texts)
    if is_usual and (has_unmarked_thousands or not has_small_counts):
        return True
    if usual_mark not in (None, mark) and (has_small_counts or mark == ","):
        return False
    return None
