"""Telling labels from numbers at the edges of a block. Labels may be numbers too."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from epijax.errors import InputError
from epijax.readers.arrays.axis import FoundLabel, Stratum
from epijax.readers.arrays.number_block import Line, NumberBlock, is_text
from epijax.readers.labels.age_bands import parse_band
from epijax.readers.labels.matching import quoted_list
from epijax.readers.sheets.cells import Row, Unreadable, cell_text, folded_text
from epijax.readers.sheets.numbers import may_be_number
from epijax.readers.sheets.options import ArrayFile


@dataclass(frozen=True)
class Margins:
    """The values fill `width` columns of `lines`, after `left` columns of labels.

    `down` and `across` are the labels of the rows and of the columns, or empty if there are none.
    """

    lines: Sequence[Line]
    left: int
    width: int
    down: Sequence[FoundLabel] = ()
    across: Sequence[FoundLabel] = ()
    notes: Sequence[str] = ()


def of_matrix(block: NumberBlock, rows: Stratum, columns: Stratum) -> Margins:
    lines, header = block.lines, _heading(block, columns)
    named = header and _known(header[1], columns)
    if (
        len(lines) > 1
        and not named
        and _is_header(top := block.cells(lines[0]), lines, rows, columns)
    ):
        lines, header = lines[1:], (lines[0].number, top)
    side, width = [line.start[0] for line in lines], max(line.width for line in lines)
    headings = _trimmed(header[1]) if header else []
    # The top left cell is empty or left out, as it is above a column of labels.
    cornered = bool(headings) and (not cell_text(headings[0]) or len(headings) == width - 1)
    left = int(
        cornered
        or 2 * sum(map(is_text, side)) > len(side)
        or (width > columns.size and _known(side, rows) == len(side))
        or (bool(headings) and _same(headings[1:], side))
        or (
            _known(headings[1:], columns) > 0
            and is_text(headings[0])
            and not _is_label(headings[0], columns)
        )
    )
    headings = headings if len(headings) < width else headings[left:]
    width = max(width - left, len(headings))
    _require_even(block, lines, left + width)

    down = [FoundLabel(line.start[0], line.number) for line in lines] if left else []
    down = [] if cornered and _counts(side, rows) else down
    across = [FoundLabel(cell, header[0]) for cell in headings] if header else []
    if (
        _counts(headings, columns)
        or (down and _are_mangled(headings, side, columns))
        or (
            not down
            and not any(_is_label(cell, columns) or _known([cell], rows) for cell in headings)
        )
    ):
        across = []
    if across and len(across) != width:
        raise InputError(
            f"row {across[0].row}: it has {len(across)} labels above {width} columns of numbers; "
            "give each column one"
        )
    notes = []
    if header and not across:
        notes.append(f"the headings in row {header[0]} are not labels: {quoted_list(headings, 3)}")
    if not (down or across):
        notes.append(_in_order(rows, columns))
    elif not (down and across):
        what, own = ("columns", columns) if down else ("rows", rows)
        order = "the other side's" if rows.labels == columns.labels else own.name
        notes.append(f"the {what} have no labels, so they are taken in the order of {order}")
    return Margins(lines, left, width, down, across, notes)


def of_vector(block: NumberBlock, stratum: Stratum, options: ArrayFile) -> tuple[Margins, bool]:
    """The margins, and whether the values lie in a row."""
    lines, width = block.lines, max(line.width for line in block.lines)
    header, unlabelled = _heading(block, stratum), [_in_order(stratum)]
    top = _trimmed(block.cells(lines[0])) if len(lines) == 2 and width > 2 else []
    finer = options.combine and not header and all(map(parse_band, top[1:]))
    if top and (finer or _known(top, stratum) >= width - 1):
        lines, header = lines[1:], (lines[0].number, top)
    elif len(lines) > 1 and width == 2 and not header and not cell_text(lines[0].start[0]):
        lines, header = lines[1:], (lines[0].number, block.cells(lines[0]))
    headings = _trimmed(header[1]) if header else []
    left = int(
        is_text(lines[0].start[0]) or (len(headings) == width and not cell_text(headings[0]))
    )
    if len(lines) == 1 and (width - left > 1 or _known(headings, stratum)):
        headings = headings if len(headings) < width else headings[left:]
        width = max(width - left, len(headings))
        if (
            header
            and any(_is_label(cell, stratum) for cell in headings)
            and not _counts(headings, stratum)
        ):
            across = [
                FoundLabel(cell, header[0]) for cell in headings + [""] * (width - len(headings))
            ]
            return Margins(lines, left, width, across=across), True
        if width != 2 or stratum.size != 1:
            return Margins(lines, left, width, notes=unlabelled), True
    if width > 2:
        wide = next(line for line in lines if line.width > 2)
        raise InputError(
            f"row {wide.number}: it has {wide.width} columns, but an array by {stratum.name} "
            'needs two at most; name them, as in labels = ["age"], value = "people"'
        )
    side = [line.start[0] for line in lines]
    if width == 1 and block.sheet.delimiter not in (None, ",") and not options.decimal:
        for line in lines:
            if "," in cell_text(line.start[0]):
                raise InputError(
                    f"row {line.number}: {cell_text(line.start[0])!r} could be one number or two; set "
                    'decimal to "," or "."'
                )
    if width == 1 and _known(side, stratum) == len(side) > 3:
        raise InputError(
            f"it has the labels of {stratum.name}, but no values; add a column of them"
        )
    indexed = bool(headings) and (len(headings) == 1 or not cell_text(headings[0]))
    if width == 1 or (indexed and _counts(side, stratum)):
        return Margins(lines, width - 1, 1, notes=unlabelled), False
    return Margins(lines, 1, 1, [FoundLabel(line.start[0], line.number) for line in lines]), False


def _in_order(*strata: Stratum) -> str:
    names = " and ".join(dict.fromkeys(stratum.name for stratum in strata))
    return f"it has no labels, so it is taken in the order of {names}"


def _heading(block: NumberBlock, stratum: Stratum) -> Row | None:
    """The row of text with the most labels; or else the last one that is too long for a title."""
    width = max(line.width for line in block.lines)
    # R leaves out the heading of a column of labels.
    enough = width - (width > max(stratum.size, 2))
    most, best = 0, None
    for row in block.above:
        known, length = _known(row[1], stratum), len(_trimmed(row[1]))
        if known >= most and (known or length >= enough):
            most, best = known, row
    return best


def _is_header(
    top: Sequence[object], lines: Sequence[Line], rows: Stratum, columns: Stratum
) -> bool:
    """Whether the first row of numbers is one of labels, or numbers the columns."""
    cells, width = _trimmed(top), max(line.width for line in lines)
    fits = (len(lines), width) == (rows.size, columns.size)
    labels = cells[1:] if len(cells) == width and not _is_label(cells[0], columns) else cells
    if len(labels) >= width - 1 > 0 and _known(labels, columns) == len(labels):
        if fits:
            return len(labels) > 3 or not may_be_number(cells[0])
        if len(lines) != rows.size:
            return True
    if fits:
        return False
    side = [line.start[0] for line in lines[1:]]
    return (
        not cell_text(cells[0])
        or (len(cells) == width - 1 and _same(cells, side))
        or (not may_be_number(cells[0]) and _same(cells[1:], side))
        or (is_text(cells[0]) and not any(map(is_text, side)))
        or ((len(lines), width) == (rows.size + 1, columns.size) and _counts(cells, columns))
    )


def _require_even(block: NumberBlock, lines: Sequence[Line], width: int) -> None:
    """In text, a row that is short may have lost any of its cells, not only the last."""
    short = [line for line in lines if line.width < width] if block.sheet.delimiter else []
    for number, cells in block.rows(short):
        if len(cells) < width:
            longest = max(lines, key=lambda line: line.width)
            other = f"row {longest.number} has" if longest.width == width else "the headings need"
            raise InputError(
                f"row {number}: it has {len(cells)} cells, but {other} {width}; add what is "
                f"missing, and put quotes around any number with {block.sheet.delimiter!r} in it"
            )


def _trimmed(cells: Sequence[object]) -> list[object]:
    kept = list(cells)
    while kept and not cell_text(kept[-1]):
        kept.pop()
    return kept


def _known(cells: Sequence[object], stratum: Stratum) -> int:
    """How many different labels of the stratum are among the cells."""
    readable = [cell for cell in cells if cell_text(cell) and not isinstance(cell, Unreadable)]
    respelt = stratum.respell(readable)
    return len({stratum.find(respelt.get(cell, cell)) for cell in readable} - {None})


def _is_label(cell: object, stratum: Stratum) -> bool:
    return bool(_known([cell], stratum) or parse_band(cell))


def _same(these: Sequence[object], those: Sequence[object]) -> bool:
    """Whether two sides have the same labels, each once."""
    a, b = ({parse_band(cell) or folded_text(cell) for cell in cells} for cells in (these, those))
    return a == b and len(a) == len(these) == len(those) > 1


def _counts(cells: Sequence[object], stratum: Stratum) -> bool:
    """Whether the cells only number the places, like X1, X2, X3, and are none of the labels."""
    found = [re.fullmatch(r"([xv]?)(\d+)", folded_text(cell)) for cell in cells]
    numbers = [int(match[2]) for match in found if match]
    counting = numbers in (list(range(len(cells))), list(range(1, len(cells) + 1)))
    return bool(cells) and counting and not _known(cells, stratum)


def _are_mangled(headings: Sequence[object], side: Sequence[object], stratum: Stratum) -> bool:
    """Whether the headings are the rows' labels as R leaves them: `X0.4`, `X75.`."""
    mangled = [
        re.sub(r"^(?=[\W\d])", "x", re.sub(r"[^\w.]", ".", folded_text(label))) for label in side
    ]
    return list(map(folded_text, headings)) == mangled and _known(headings, stratum) < len(headings)
