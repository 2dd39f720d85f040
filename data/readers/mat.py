"""MATLAB files of the old kind, up to -v7. Those of -v7.3 are HDF5.

SciPy reads the values, one variable at a time. The list of variables is made here, because SciPy's fails at a string,
a table or a datetime. Every element of the format is a tag (type, size) and then its bytes.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.data import limits
from hpscnn.data.readers.archive import NUMBERS, Archive, Entry, kind_of
from hpscnn.data.readers.pieces import BLOCK, parts_of
from hpscnn.runtime.errors import InputError

OBJECT = "a MATLAB string, table or other object"
STRUCT = "a struct"

_HEADER_BYTES = 128
_NUMBER_TYPES, _TEXT_TYPES, _MATRIX, _COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}, {16, 17, 18}, 14, 15
_CLASSES = {1: "a cell array", 2: STRUCT, 4: "text", 5: "a sparse matrix"} | dict.fromkeys(range(6, 16), "real")
_OPAQUE_CLASS = 17  # it has a name, but no shape
_COMPLEX_FLAG = 0x800
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}


@contextmanager
def old_mat_archive(path: Path) -> Iterator[Archive]:
    """Open a .mat file."""
    with path.open("rb") as file, ExitStack() as files:
        header = file.read(_HEADER_BYTES)
        if 0 in header[:4]:
            yield _version_4(path)
            return
        if header[126:] not in (b"IM", b"MI") or header[124:126] not in (b"\0\1", b"\1\0"):
            raise ValueError("it has no MATLAB header")
        mat = _File(file, header, path.stat().st_size, files)
        entries: dict[str, Entry] = {}
        for name, entry in mat.variables():
            if entries.setdefault(name, entry) is not entry:
                raise InputError(f"{path}: two arrays are named {name[:40]}. Save the file again")

        def inner() -> dict[str, Entry]:
            structs = {name: entry.read for name, entry in entries.items() if entry.kind == STRUCT and entry.size == 1}
            return dict(field for name, read in structs.items() if read for field in _fields(name, read()))

        yield Archive(str(path), "matlab", entries, inner)


@dataclass(frozen=True)
class _File:
    file: io.BufferedReader
    header: bytes
    size: int
    files: ExitStack

    @property
    def order(self) -> str:
        return "<" if self.header[126:] == b"IM" else ">"

    def variables(self) -> Iterator[tuple[str, Entry]]:
        """Each variable's name and entry, from its first bytes."""
        start = _HEADER_BYTES
        while start < self.size:
            self.file.seek(start)
            _, size = struct.unpack(f"{self.order}II", self.file.read(8))
            if not 0 < size <= self.size - start - 8:
                raise ValueError("a variable runs past the end of the file")
            parts = self.elements(memoryview(self.matrix(start, 1024))[8:])
            (flags,) = struct.unpack_from(f"{self.order}I", next(parts)[1])
            shape = () if flags & 0xFF == _OPAQUE_CLASS else np.frombuffer(next(parts)[1], f"{self.order}i4").tolist()
            kind = _CLASSES.get(flags & 0xFF, OBJECT)
            kind = "complex" if kind == "real" and flags & _COMPLEX_FLAG else kind
            if min(shape, default=0) < 0:
                raise ValueError("an array has a negative length")
            if name := bytes(next(parts)[1]).decode("latin-1"):  # the nameless one holds the objects' content
                part = None
                if kind == "real" and (code := next(parts, (0,))[0]) in _DTYPES:
                    dtype = np.dtype(self.order + _DTYPES[code])
                    part = parts_of(partial(self.values, start), dtype, tuple(shape), "F", self.files)
                yield name, Entry(tuple(shape), kind, partial(self.load, start, name), part, True)
            start += 8 + size

    def matrix(self, start: int, most: int | None = None) -> bytes:
        """The variable at `start` with its tag, uncompressed: whole, or its first `most` bytes."""
        self.file.seek(start)
        kind, size = struct.unpack(f"{self.order}II", tag := self.file.read(8))
        stored = self.file.read(size if most is None else min(size, 4 * most))
        if kind != _COMPRESSED:
            return tag + stored
        if most is not None:
            return zlib.decompressobj().decompress(stored, most)
        _, stated = struct.unpack(f"{self.order}II", zlib.decompressobj().decompress(stored[:4096], 8))
        stream = zlib.decompressobj()
        content = stream.decompress(stored, min(stated + 16, limits.MAX_ARRAY_FILE_BYTES))
        if not stream.eof:
            raise ValueError("a compressed array ends early")
        return content

    def values(self, start: int) -> Iterator[bytes]:
        """A real array's bytes, a block at a time. They follow its flags, shape and name, and their own tag."""
        head, skip = self.matrix(start, 1024), 8
        for _ in range(3):
            kind, size = struct.unpack_from(f"{self.order}II", head, skip)
            skip += 8 if kind > 0xFFFF else 8 + size + -size % 8
        self.file.seek(start)
        kind, size = struct.unpack(f"{self.order}II", self.file.read(8))
        stream, skip = zlib.decompressobj(), skip + 8 * (kind == _COMPRESSED)
        while stored := stream.unconsumed_tail or self.file.read(min(BLOCK, start + 8 + size - self.file.tell())):
            block = stream.decompress(stored, BLOCK) if kind == _COMPRESSED else stored
            yield block[skip:]
            skip = max(skip - len(block), 0)
        yield stream.flush()

    def elements(self, content: memoryview) -> Iterator[tuple[int, memoryview]]:
        """The type and the bytes of each element."""
        while len(content) >= 8:
            kind, size = struct.unpack_from(f"{self.order}II", content)
            if kind > 0xFFFF:  # so small that it lies within its tag
                yield kind & 0xFFFF, content[4 : 4 + (kind >> 16)]
                content = content[8:]
            else:
                yield kind, content[8 : 8 + size]
                content = content[8 + size + -size % 8 :]

    def verify(self, content: memoryview) -> None:
        """Check a matrix's type codes. SciPy trusts them, and a damaged one crashes Python."""
        parts = list(self.elements(content))
        flags = struct.unpack_from(f"{self.order}I", parts[0][1])[0] if parts else 0
        kind = _CLASSES.get(flags & 0xFF)
        known = _NUMBER_TYPES | _TEXT_TYPES | (set() if kind in ("real", "text", "a sparse matrix") else {_MATRIX})
        if kind == "real" and len(parts) != (5 if flags & _COMPLEX_FLAG else 4):
            raise ValueError("an array lacks a part")
        for code, part in parts:
            if code not in known:
                raise ValueError("a part of an array has an unknown type")
            if code == _MATRIX:
                self.verify(part)

    def load(self, start: int, name: str) -> np.ndarray:
        import scipy.io  # slow to import

        content = self.matrix(start)
        self.verify(memoryview(content)[8:])
        return scipy.io.loadmat(io.BytesIO(self.header + content))[name]


def _fields(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
    """The arrays within a struct, under names such as scan.Es."""
    if type(value) is not np.ndarray:
        yield name, Entry((), OBJECT)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    else:
        yield name, Entry(value.shape, kind_of(value.dtype), lambda: value, lambda cut: value[cut], True)


def _version_4(path: Path) -> Archive:
    """The oldest format has only uncompressed matrices, so the file's size bounds theirs."""
    import scipy.io

    arrays = {name: value for name, value in scipy.io.loadmat(path, appendmat=False).items() if name[:2] != "__"}
    entries = dict(field for name, value in arrays.items() for field in _fields(name, value))
    if not any(entry.kind in NUMBERS for entry in entries.values()):
        raise ValueError("it has no MATLAB header")
    return Archive(str(path), "matlab", entries)
