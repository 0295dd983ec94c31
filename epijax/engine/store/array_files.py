"""A zarr store's arrays as files: what each chunk's file is called, and what bytes it holds.

A *chunk* is a box of an array that is stored as one file, and its *key* is that file's path from
the top of the store, such as `I/c.0.3.0`. epijax writes and checks these files itself, to avoid the
zarr library's copies and event loop. The files are still standard zarr. An array is *filled by
runs* if its chunks are written as the job's results come in; the other arrays are coordinates.
"""

import json
import math
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, Zstd

from epijax.engine.store.identity import damaged_metadata_error, read_array_metadata, require_store

ChunkPosition = tuple[int, ...]
"""Which chunk of an array is meant: its index along each dimension."""

_CHECKSUM = struct.Struct("<I")  # The CRC-32C at the end of a file.
_BLOSC_HEADER = struct.Struct("<4xI4xI")  # The sizes before and after compression.
_SHUFFLES = ("noshuffle", "shuffle", "bitshuffle")  # Zarr's names for Blosc's codes 0, 1 and 2.


class StoredArray:
    """One array of a store, as its zarr metadata describes it.

    Attributes:
        name: Its name, which is also that of its folder.
        metadata: The content of its zarr.json.
        shape: The shape of the whole array.
        chunk: The shape of one chunk.
        dims: The names of its dimensions.
    """

    def __init__(self, name: str, metadata: Mapping[str, Any]) -> None:
        self.name, self.metadata = name, metadata
        self.shape = tuple(metadata["shape"])
        self.chunk = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self.dims = tuple(metadata.get("dimension_names") or ())
        key_encoding = metadata["chunk_key_encoding"].get("configuration", {})
        self._separator = key_encoding.get("separator", "/")
        self._codecs = {codec["name"]: codec.get("configuration") for codec in metadata["codecs"]}

    @property
    def is_filled_by_runs(self) -> bool:
        """Whether its chunks are written as the runs are done, and not when the store is created.

        Such an array has keys like `I/c.0.3`, while a coordinate has keys like `time/c/0`.
        """
        return self._separator == "."

    @property
    def has_checksum(self) -> bool:
        """Whether each of its files ends in a checksum. Those from epijax 0.1 do not."""
        return list(self._codecs)[-1] == "crc32c"

    @property
    def dtype(self) -> np.dtype:
        """The type of its numbers, in the byte order of its files."""
        order = (self._codecs["bytes"] or {}).get("endian", "little")
        return np.dtype(self.metadata["data_type"]).newbyteorder(">" if order == "big" else "<")

    def key(self, position: Sequence[int] = ()) -> str:
        """Return the key of the chunk at `position`. Indices left off its end are taken as 0."""
        padded = [*position, *[0] * (len(self.shape) - len(position))]
        return f"{self.name}/{self._separator.join(['c', *map(str, padded)])}"

    def position(self, key: str) -> ChunkPosition | None:
        """Return the position of the chunk with this key, or None if the file is not a chunk."""
        prefix, *parts = key.removeprefix(f"{self.name}/").split(self._separator)
        if prefix != "c" or len(parts) != len(self.shape) or not all(map(str.isdecimal, parts)):
            return None
        position = tuple(map(int, parts))
        inside = all(
            index * step < size
            for index, step, size in zip(position, self.chunk, self.shape, strict=True)
        )
        return position if inside and self.key(position) == key else None

    def encode(self, values: np.ndarray) -> list[bytes]:
        """Return the bytes of a chunk's file, in parts to be written one after another.

        It is only for arrays that are filled by runs. A chunk at the array's edge is padded with
        the fill value, as zarr requires.
        """
        if values.shape != self.chunk:
            whole = np.full(self.chunk, float(self.metadata["fill_value"]), self.dtype)
            whole[tuple(map(slice, values.shape))] = values
            values = whole
        options = self._codecs["blosc"]
        shuffle = _SHUFFLES.index(options["shuffle"])
        blosc = Blosc(options["cname"], options["clevel"], shuffle, options["blocksize"])
        content = blosc.encode(np.ascontiguousarray(values, self.dtype))
        if self.has_checksum:
            return [content, _CHECKSUM.pack(google_crc32c.value(content))]
        return [content]

    def decode(self, content: bytes) -> np.ndarray:
        """Return the numbers in a chunk's file, with any padding. Damage raises a `ValueError`."""
        raw = self._decompress(self._without_checksum(content))
        return np.frombuffer(raw, self.dtype).reshape(self.chunk)

    def is_sound(self, content: bytes) -> bool:
        """Return whether a chunk's file is undamaged, by its checksum.

        A file without one is only decompressed, which misses some damage.
        """
        try:
            if self.has_checksum:
                self._without_checksum(content)
            elif list(self._codecs) in (["bytes", "blosc"], ["bytes", "zstd"]):
                if isinstance(self.metadata["data_type"], str):
                    self.decode(content)
                else:
                    self._decompress(content)
            elif list(self._codecs) == ["vlen-utf8", "zstd"]:
                self._decompress(content)
        except ValueError:
            return False
        return True

    def _without_checksum(self, content: bytes) -> bytes:
        """Return a file's content less its checksum, or raise a `ValueError` if that is wrong."""
        if not self.has_checksum:
            return content
        body, stated = content[: -_CHECKSUM.size], content[-_CHECKSUM.size :]
        if not body or _CHECKSUM.pack(google_crc32c.value(body)) != stated:
            raise ValueError("the checksum is wrong")
        return body

    def _decompress(self, content: bytes) -> bytes:
        """Return the content decompressed by Blosc or zstd, or raise a `ValueError`."""
        try:
            if "blosc" not in self._codecs:
                return Zstd().decode(content)
            # Blosc trusts its header, and would read past the end of a file that was cut short.
            size, length = _BLOSC_HEADER.unpack_from(content)
            if length != len(content) or size % math.prod(self.chunk):
                raise ValueError("the length is wrong")
            return Blosc().decode(content)
        except (RuntimeError, MemoryError, struct.error) as error:
            raise ValueError(str(error)) from None


def read_arrays(path: Path) -> dict[str, StoredArray]:
    """Return the arrays of the store at `path`, by name.

    They are read from the consolidated metadata at the top of the store, or if there is none, from
    each array's own zarr.json. A name that would lead out of the store's folder is ignored.
    """
    require_store(path)
    try:
        nodes = read_array_metadata(path) or {
            file.parent.name: json.loads(file.read_bytes()) for file in path.glob("*/zarr.json")
        }
        return {
            name: StoredArray(name, node)
            for name, node in nodes.items()
            if node["node_type"] == "array" and Path(name).name == name != ".."
        }
    except (ValueError, KeyError, TypeError):
        raise damaged_metadata_error(path) from None
