"""Millions of cells of values, kept compactly until they can be converted to numbers.

Whether `1,234` has a decimal comma may be settled only by a file's last row, so cells wait as text.
A Python string takes about 60 bytes, but a cell joined with others takes only its characters.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, compress, islice
from typing import Any, Self

import numpy as np

_SEPARATOR = "\0"


def pack(cells: Sequence[Any]) -> str | None:
    """Return the cells joined into one string, or None if `unpack` could not restore them.

    A workbook's cells may be numbers or dates, or contain the separator, and are then not packed.
    """
    try:
        text = _SEPARATOR.join(cells)
    except TypeError:
        return None
    return text if text.count(_SEPARATOR) == len(cells) - 1 else None


def unpack(text: str) -> list[str]:
    """Return the cells that `pack` joined into `text`."""
    return text.split(_SEPARATOR)


class PackedCells:
    """A long sequence of cells, which is appended to and read back a block of cells at a time."""

    def __init__(self) -> None:
        self._blocks: list[str | Sequence[Any]] = []
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Any:
        """Return one cell. This unpacks every block before it, so it suits only error messages."""
        return next(islice(chain.from_iterable(self.blocks()), index, None))

    def extend(self, cells: Sequence[Any]) -> None:
        """Append `cells` as one block."""
        if cells:
            self._blocks.append(pack(cells) or cells)
            self._length += len(cells)

    def blocks(self) -> Iterator[Sequence[Any]]:
        """Yield all the cells in order, in the blocks in which they were appended."""
        for block in self._blocks:
            yield unpack(block) if isinstance(block, str) else block

    def take(self, kept: np.ndarray) -> Self:
        """Return the cells for which the boolean mask `kept` is true."""
        taken, start = type(self)(), 0
        for cells in self.blocks():
            taken.extend(list(compress(cells, kept[start : start + len(cells)].tolist())))
            start += len(cells)
        return taken
