"""Deciding whether the first row and column of a block of numbers are labels or values.

A matrix by age may be written in any of these ways, among others:

    7.9,3.1      age,0-19,20+      ,X1,X2
    1.2,5.4      0-19,7.9,3.1      1,7.9,3.1
                 20+,1.2,5.4       2,1.2,5.4

The *block* is the rectangle of cells without the file's titles and footnotes. A *line* summarises
one of its rows: the row `number`, the first few cells (`start`) and the `width`. The *margins* are
the labels down the first column and along the top; either may be absent. *Headings* are the cells
of the header row, which may or may not be labels.

Labels can be numbers themselves, such as ages, and R and pandas add row numbers and headings like
`X1` that are not labels. So the evidence is the block's size, and the labels of the model's
*strata* (its dimensions, such as age). `options` are the keys that the user's *spec* (the TOML
input) gives for the file. `grid.py` calls this module, and then reads the values.
"""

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
    """Where a block's values stand, and the labels beside them.

    Attributes:
        lines: The rows that hold values.
        left: How many columns, 0 or 1, stand before the values and hold labels or row numbers.
        width: How many columns of values there are.
        down: The label of each row, or nothing if the rows have none.
        across: The label of each column, or nothing if the columns have none.
        notes: For the user, on what was assumed.
    """

    lines: Sequence[Line]
    left: int
    width: int
    down: Sequence[FoundLabel] = ()
    across: Sequence[FoundLabel] = ()
    notes: Sequence[str] = ()


def matrix_margins(block: NumberBlock, rows: Stratum, columns: Stratum) -> Margins:
    """Return the margins of a matrix. `rows` and `columns` are the strata of its two axes."""
    lines, header = block.lines, _header_above(block, columns)
    if len(lines) > 1 and not (header and _count_labels(header[1], columns)):
        top = block.cells(lines[0])
        if _is_first_line_a_header(top, lines, rows, columns):
            lines, header = lines[1:], (lines[0].number, top)
    first_column, width = [line.start[0] for line in lines], max(line.width for line in lines)
    headings = _without_trailing_blanks(header[1]) if header else []
    # The top left cell is empty or left out, as it is above a column of labels.
    has_corner = bool(headings) and (not cell_text(headings[0]) or len(headings) == width - 1)
    left = int(has_corner or _is_label_column(first_column, headings, width, rows, columns))
    headings = headings if len(headings) < width else headings[left:]
    width = max(width - left, len(headings))
    _require_full_rows(block, lines, left + width)

    down, across = [], []
    if left and not (has_corner and _are_serial_numbers(first_column, rows)):
        down = [FoundLabel(line.start[0], line.number) for line in lines]
    if header and _are_column_labels(headings, down, rows, columns):
        across = [FoundLabel(cell, header[0]) for cell in headings]
    if across and len(across) != width:
        raise InputError(
            f"row {across[0].row}: it has {len(across)} labels above {width} columns of numbers; "
            "give each column one"
        )
    notes = []
    if header and not across:
        notes.append(f"the headings in row {header[0]} are not labels: {quoted_list(headings, 3)}")
    if not (down or across):
        notes.append(_note_on_no_labels(rows, columns))
    elif not (down and across):
        side, stratum = ("columns", columns) if down else ("rows", rows)
        order = "the other side's" if rows.labels == columns.labels else stratum.name
        notes.append(f"the {side} have no labels, so they are taken in the order of {order}")
    return Margins(lines, left, width, down, across, notes)


def _is_label_column(
    cells: Sequence[object], headings: Sequence[object], width: int, rows: Stratum, columns: Stratum
) -> bool:
    """Return whether the `cells` of a matrix's first column are labels rather than values.

    `width` is the number of columns, including the first.
    """
    if 2 * sum(map(is_text, cells)) > len(cells):
        return True
    if width > columns.size and _count_labels(cells, rows) == len(cells):
        return True
    if headings and _have_same_labels(headings[1:], cells):
        return True
    # A word such as "age" heads this column, and labels head the others.
    return (
        _count_labels(headings[1:], columns) > 0
        and is_text(headings[0])
        and not _may_be_label(headings[0], columns)
    )


def _are_column_labels(
    headings: Sequence[object], down: Sequence[FoundLabel], rows: Stratum, columns: Stratum
) -> bool:
    """Return whether the headings above a matrix's values are labels, and not names like `X1`.

    `down` has the labels of the rows, or is empty if they have none.
    """
    if _are_serial_numbers(headings, columns):
        return False
    if down:
        return not _are_mangled_by_r(headings, [entry.label for entry in down], columns)
    return any(_may_be_label(cell, columns) or _count_labels([cell], rows) for cell in headings)


def vector_margins(
    block: NumberBlock, stratum: Stratum, options: ArrayFile
) -> tuple[Margins, bool]:
    """Return the margins of a vector, and whether its values lie in a row rather than a column."""
    width = max(line.width for line in block.lines)
    lines, header = _split_vector_header(block, width, stratum, options)
    headings = _without_trailing_blanks(header[1]) if header else []
    has_corner = len(headings) == width and not cell_text(headings[0])
    left = int(is_text(lines[0].start[0]) or has_corner)
    # A row vector: one line of values, perhaps under their labels.
    if len(lines) == 1 and (width - left > 1 or _count_labels(headings, stratum)):
        headings = headings if len(headings) < width else headings[left:]
        width = max(width - left, len(headings))
        has_labels = any(_may_be_label(cell, stratum) for cell in headings)
        if header and has_labels and not _are_serial_numbers(headings, stratum):
            padded = headings + [""] * (width - len(headings))
            across = [FoundLabel(cell, header[0]) for cell in padded]
            return Margins(lines, left, width, across=across), True
        if width != 2 or stratum.size != 1:  # Otherwise the two cells are a label and its value.
            return Margins(lines, left, width, notes=[_note_on_no_labels(stratum)]), True
    # A column vector: the values alone, or after a column of row numbers or of labels.
    _require_column_vector(block, lines, width, stratum, options)
    first_column = [line.start[0] for line in lines]
    is_unheaded = bool(headings) and (len(headings) == 1 or not cell_text(headings[0]))
    if width == 1 or (is_unheaded and _are_serial_numbers(first_column, stratum)):
        return Margins(lines, width - 1, 1, notes=[_note_on_no_labels(stratum)]), False
    return Margins(lines, 1, 1, [FoundLabel(line.start[0], line.number) for line in lines]), False


def _split_vector_header(
    block: NumberBlock, width: int, stratum: Stratum, options: ArrayFile
) -> tuple[Sequence[Line], Row | None]:
    """Return a vector's lines of values, and its header row or None.

    A header of ages, such as `0,5,10`, looks like a line of numbers, and is split off here.
    """
    lines, header = block.lines, _header_above(block, stratum)
    top = _without_trailing_blanks(block.cells(lines[0])) if len(lines) == 2 and width > 2 else []
    are_finer_bands = options.combine and not header and all(map(parse_band, top[1:]))
    if top and (are_finer_bands or _count_labels(top, stratum) >= width - 1):
        return lines[1:], (lines[0].number, top)
    if len(lines) > 1 and width == 2 and not header and not cell_text(lines[0].start[0]):
        return lines[1:], (lines[0].number, block.cells(lines[0]))  # As pandas writes: `,0`.
    return lines, header


def _require_column_vector(
    block: NumberBlock, lines: Sequence[Line], width: int, stratum: Stratum, options: ArrayFile
) -> None:
    """Raise `InputError` unless the lines are clearly one column of values, perhaps labelled."""
    if width > 2:
        wide = next(line for line in lines if line.width > 2)
        raise InputError(
            f"row {wide.number}: it has {wide.width} columns, but an array by {stratum.name} "
            'needs two at most; name them, as in labels = ["age"], value = "people"'
        )
    if width == 1 and block.sheet.delimiter not in (None, ",") and not options.decimal:
        for line in lines:
            if "," in (text := cell_text(line.start[0])):
                raise InputError(
                    f"row {line.number}: {text!r} could be one number or two; set decimal to "
                    '"," or "."'
                )
    if width == 1 and _count_labels([line.start[0] for line in lines], stratum) == len(lines) > 3:
        raise InputError(
            f"it has the labels of {stratum.name}, but no values; add a column of them"
        )


def _note_on_no_labels(*strata: Stratum) -> str:
    """Return the note for a file of bare numbers."""
    names = " and ".join(dict.fromkeys(stratum.name for stratum in strata))
    return f"it has no labels, so it is taken in the order of {names}"


def _header_above(block: NumberBlock, stratum: Stratum) -> Row | None:
    """Return the row of text above the numbers that heads their columns, if there is one.

    That is the row with the most of the stratum's labels, or else the last row that has too many
    cells to be a title.
    """
    width = max(line.width for line in block.lines)
    # R leaves out the heading of a column of labels.
    least_cells = width - (width > max(stratum.size, 2))
    most_labels, header = 0, None
    for row in block.above:
        labels, cells = _count_labels(row[1], stratum), len(_without_trailing_blanks(row[1]))
        if labels >= most_labels and (labels or cells >= least_cells):
            most_labels, header = labels, row
    return header


def _is_first_line_a_header(
    top: Sequence[object], lines: Sequence[Line], rows: Stratum, columns: Stratum
) -> bool:
    """Return whether a matrix's first line of numbers is really a header, such as `0,5,10`.

    `top` has all the cells of that line, which is `lines[0]`.
    """
    cells, width = _without_trailing_blanks(top), max(line.width for line in lines)
    has_exact_size = (len(lines), width) == (rows.size, columns.size)
    labels = cells[1:] if len(cells) == width and not _may_be_label(cells[0], columns) else cells
    if len(labels) >= width - 1 > 0 and _count_labels(labels, columns) == len(labels):
        if has_exact_size:  # A few values may equal the labels by chance.
            return len(labels) > 3 or not may_be_number(cells[0])
        if len(lines) != rows.size:
            return True
    if has_exact_size:
        return False
    first_column = [line.start[0] for line in lines[1:]]
    has_one_row_more = (len(lines), width) == (rows.size + 1, columns.size)
    # The signs of a header: an empty corner; the first column's labels repeated along the top,
    # without or with a corner; a word above a column of numbers; or an extra row like 1, 2, 3.
    return (
        not cell_text(cells[0])
        or (len(cells) == width - 1 and _have_same_labels(cells, first_column))
        or (not may_be_number(cells[0]) and _have_same_labels(cells[1:], first_column))
        or (is_text(cells[0]) and not any(map(is_text, first_column)))
        or (has_one_row_more and _are_serial_numbers(cells, columns))
    )


def _require_full_rows(block: NumberBlock, lines: Sequence[Line], width: int) -> None:
    """Raise `InputError` for a row of a text file that has fewer than `width` cells.

    There is no telling which cell was lost, so the row's values may be in the wrong columns.
    """
    short = [line for line in lines if line.width < width] if block.sheet.delimiter else []
    for number, cells in block.rows(short):
        if len(cells) < width:
            longest = max(lines, key=lambda line: line.width)
            other = f"row {longest.number} has" if longest.width == width else "the headings need"
            raise InputError(
                f"row {number}: it has {len(cells)} cells, but {other} {width}; add what is "
                f"missing, and put quotes around any number with {block.sheet.delimiter!r} in it"
            )


def _without_trailing_blanks(cells: Sequence[object]) -> list[object]:
    """Return the cells up to the last one that is not empty."""
    kept = list(cells)
    while kept and not cell_text(kept[-1]):
        kept.pop()
    return kept


def _count_labels(cells: Sequence[object], stratum: Stratum) -> int:
    """Return how many different labels of the stratum are among the cells."""
    readable = [cell for cell in cells if cell_text(cell) and not isinstance(cell, Unreadable)]
    respelt = stratum.respell(readable)
    return len({stratum.find(respelt.get(cell, cell)) for cell in readable} - {None})


def _may_be_label(cell: object, stratum: Stratum) -> bool:
    """Return whether a cell is one of the stratum's labels, or any age or band of ages."""
    return bool(_count_labels([cell], stratum) or parse_band(cell))


def _have_same_labels(first: Sequence[object], second: Sequence[object]) -> bool:
    """Return whether two lists have the same two or more labels, each once and in any order."""
    first_labels = {parse_band(cell) or folded_text(cell) for cell in first}
    second_labels = {parse_band(cell) or folded_text(cell) for cell in second}
    return first_labels == second_labels and len(first_labels) == len(first) == len(second) > 1


def _are_serial_numbers(cells: Sequence[object], stratum: Stratum) -> bool:
    """Return whether the cells only count from 0 or 1, like X1, X2, X3, and none is a label."""
    matches = [re.fullmatch(r"[xv]?(\d+)", folded_text(cell)) for cell in cells]
    numbers = [int(match[1]) for match in matches if match]
    counting = numbers in (list(range(len(cells))), list(range(1, len(cells) + 1)))
    return bool(cells) and counting and not _count_labels(cells, stratum)


def _are_mangled_by_r(
    headings: Sequence[object], row_labels: Sequence[object], stratum: Stratum
) -> bool:
    """Return whether the headings are the row labels as R's `make.names` rewrites them.

    R turns the heading `0-4` into `X0.4`. Headings that are all labels of the stratum do not count.
    """
    dotted = [re.sub(r"[^\w.]", ".", folded_text(label)) for label in row_labels]
    mangled = [re.sub(r"^(?=[\W\d])", "x", label) for label in dotted]
    are_same = list(map(folded_text, headings)) == mangled
    return are_same and _count_labels(headings, stratum) < len(headings)
