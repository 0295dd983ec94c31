"""The examples on a page of the manual, and whether one printed what the page shows."""

import re
from typing import NamedTuple

_EXAMPLE = re.compile(
    r"^```(?P<language>toml|csv|xml|python|bash)\n(?P<code>.*?)^```\n"
    r"(?:\n*```text\n(?P<shown>.*?)^```)?",
    re.DOTALL | re.MULTILINE,
)
_FILE_NAME = re.compile(r"(?:#|<!--) (\w+\.\w+)(?: -->)?\n")
_NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?"
_RELATIVE_TOLERANCE = 1e-3  # The last digits of a solve differ between processors.


class Example(NamedTuple):
    """A block of code; the file that it is saved as, if any; and what the page says it prints."""

    language: str
    code: str
    file_name: str | None
    shown: str | None


def examples_on(page):
    examples = []
    for match in _EXAMPLE.finditer(page.read_text()):
        language, code = match["language"], match["code"]
        heading = _FILE_NAME.match(code)
        if heading and language == "csv":
            code = code[heading.end() :]
        examples.append(Example(language, code, heading and heading[1], match["shown"]))
    return examples


def first_missing_line(shown, printed):
    """Return the first line of `shown` that is not among the lines `printed`, in order, or None.

    Spacing is ignored, and `...` stands for any text. A number with decimals may differ by one in
    its last digit, or by a thousandth of its size; a whole number must be exact.
    """
    remaining = iter(printed.splitlines())
    for line in shown.splitlines():
        if line.strip() not in ("", "...") and not any(_agree(line, got) for got in remaining):
            return line
    return None


def _agree(shown, printed):
    pattern, numbers = "", []
    for position, piece in enumerate(re.split(rf"(\.\.\.|(?<![\w.]){_NUMBER})", shown)):
        if piece == "...":
            pattern += ".*"
        elif position % 2:
            pattern += rf"\s*(?<![\d.])({_NUMBER})(?!\d)\s*"
            numbers.append(piece)
        else:
            pattern += r"\s*" + r"\s*".join(map(re.escape, piece.split())) + r"\s*"
    match = re.fullmatch(pattern, printed)
    return bool(match) and all(map(_is_close, numbers, match.groups()))


def _is_close(shown, printed):
    expected, got = (float(text.replace(",", "")) for text in (shown, printed))
    digits, _, exponent = shown.partition("e")
    if "." not in digits and not exponent:
        return got == expected
    last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    return abs(got - expected) <= max(1.001 * last_digit, _RELATIVE_TOLERANCE * abs(expected))
