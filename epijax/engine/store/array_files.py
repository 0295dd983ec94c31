"""A store's arrays as files: what each chunk is called, and what bytes it holds.

Going to the files directly spares the copies and the event loop of zarr, which reads the same.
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

from epijax.engine.store.identity import damaged_metadata, read_metadata, require_store

Place = tuple[int, ...]

_CHECKSUM = struct.Struct("<I")
_BLOSC_HEADER = struct.Struct("<4xI4xI")  # The sizes before and after compression.
_SHUFFLES = ("noshuffle", "shuffle", "bitshuffle")


class StoredArray:
    """One array, by its zarr metadata."""

    def __init__(self, name: str, metadata: Mapping[str, Any]) -> None:
        self.name, self.metadata = name, metadata
        self.shape = tuple(metadata["shape"])
        self.chunk = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self.dims = tuple(metadata.get("dimension_names") or ())
        keys = metadata["chunk_key_encoding"].get("configuration", {})
        self._separator = keys.get("separator", "/")
        self._codecs = {codec["name"]: codec.get("configuration") for codec in metadata["codecs"]}

    @property
    def by_runs(self) -> bool:
        """Whether it is filled as the runs are done, and not when the store is laid out."""
        return self._separator == "."

    @property
    def has_checksum(self) -> bool:
        return list(self._codecs)[-1] == "crc32c"

    @property
    def dtype(self) -> np.dtype:
        order = (self._codecs["bytes"] or {}).get("endian", "little")
        return np.dtype(self.metadata["data_type"]).newbyteorder(">" if order == "big" else "<")

    def key(self, place: Sequence[int] = ()) -> str:
        """A chunk's file, from the top of the store. Dimensions left out have a single chunk."""
        padded = [*place, *[0] * (len(self.shape) - len(place))]
        return f"{self.name}/{self._separator.join(['c', *map(str, padded)])}"

    def place(self, key: str) -> Place | None:
        """The inverse of `key`, or None for a file that is no chunk."""
        prefix, *parts = key.removeprefix(f"{self.name}/").split(self._separator)
        if prefix != "c" or len(parts) != len(self.shape) or not all(map(str.isdecimal, parts)):
            return None
        place = tuple(map(int, parts))
        inside = all(i * n < size for i, n, size in zip(place, self.chunk, self.shape, strict=True))
        return place if inside and self.key(place) == key else None

    def encode(self, values: np.ndarray) -> list[bytes]:
        """The parts of the file of a chunk that is filled by runs."""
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
        """A whole chunk of numbers. Raises ValueError if it is damaged."""
        return np.frombuffer(self._expand(self._checked(content)), self.dtype).reshape(self.chunk)

    def is_sound(self, content: bytes) -> bool:
        """By its checksum; or without one, by whether it decodes, which misses some damage."""
        try:
            if self.has_checksum:
                self._checked(content)
            elif list(self._codecs) in (["bytes", "blosc"], ["bytes", "zstd"]):
                if isinstance(self.metadata["data_type"], str):
                    self.decode(content)
                else:
                    self._expand(content)
            elif list(self._codecs) == ["vlen-utf8", "zstd"]:
                self._expand(content)
        except ValueError:
            return False
        return True

    def _checked(self, content: bytes) -> bytes:
        if not self.has_checksum:
            return content
        body, stated = content[: -_CHECKSUM.size], content[-_CHECKSUM.size :]
        if not body or _CHECKSUM.pack(google_crc32c.value(body)) != stated:
            raise ValueError("the checksum is wrong")
        return body

    def _expand(self, content: bytes) -> bytes:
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
    require_store(path)
    try:
        nodes = read_metadata(path) or {
            file.parent.name: json.loads(file.read_bytes()) for file in path.glob("*/zarr.json")
        }
        return {
            name: StoredArray(name, node)
            for name, node in nodes.items()
            if node["node_type"] == "array" and Path(name).name == name != ".."
        }
    except (ValueError, KeyError, TypeError):
        raise damaged_metadata(path) from None
