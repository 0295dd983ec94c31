"""Reading text files however they were saved, and formatting sizes and tables for people."""

import codecs
from collections.abc import Sequence
from pathlib import Path

from epijax.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content, or raise `InputError` if it is unreadable or over `limit` bytes."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        raise InputError(f"cannot read {str(path)!r}: no file can have such a name") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 10**6:,} MB")
    return content


def decode_text(content: bytes, encoding: str | None = None) -> str:
    """Return a file's text, with every kind of line ending as a plain newline.

    A byte order mark, if there is one, overrides `encoding`. Without either, text that is neither
    UTF-8 nor UTF-16 is read as Windows-1252.
    """
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    encoding = marked or encoding or _guess_encoding(content)
    try:
        text = content.decode(encoding, errors="replace" if encoding == "cp1252" else "strict")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"cannot read the file as {encoding} text: {error}") from None
    if "\0" in text:
        raise InputError("this is not a text file")
    # Drop any repeated byte order mark, and the Ctrl-Z with which DOS programs end a file.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def has_known_encoding(content: bytes) -> bool:
    """Return whether the content is marked or recognised as Unicode, and so needs no code page."""
    return (
        content.startswith(tuple(mark for mark, _ in _BYTE_ORDER_MARKS))
        or _guess_encoding(content) != "cp1252"
    )


def _guess_encoding(content: bytes) -> str:
    """Return the likely encoding of content that has no byte order mark.

    In UTF-16, Latin letters and digits have a zero for every other byte.
    """
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    if abs(even - odd) > len(content[:2000]) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode()
    except UnicodeError:
        return "cp1252"
    return "utf-8"


def format_bytes(size: float) -> str:
    """Return a number of bytes as text in the unit that suits it, as in `1.5 MB`."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"


def aligned_columns(rows: Sequence[Sequence[str]]) -> str:
    """Return the rows as lines of text, with their cells aligned in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
