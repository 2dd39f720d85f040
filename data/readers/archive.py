"""A file of named arrays, whichever its format: first their shapes, from headers alone, then their values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpscnn.data import limits
from hpscnn.runtime.errors import InputError

Shape = tuple[int, ...]

NUMBERS = ("real", "complex")
MOST_LISTED = 12


class Entry(NamedTuple):
    """`shape` is as the file's author saw it. `kind` is "real", "complex", "text", or words for anything else.

    `part` reads slices of an array, best along its first axis, or along its last if it is stored `columns_first`.
    """

    shape: Shape
    kind: str
    read: Callable[[], np.ndarray] | None = None
    part: Callable[[tuple[slice, ...]], np.ndarray] | None = None
    columns_first: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Archive:
    """`entries` stand at the top of the file, and `inner` finds those within its structs and groups.

    `origin` is "numpy", "matlab" or "hdf5". The last does not say in which order its author saw the axes.
    `attributes` are those of an array, or of the file under the name "".
    """

    where: str
    origin: str
    entries: dict[str, Entry]
    inner: Callable[[], dict[str, Entry]] = dict
    attributes: Callable[[str], dict[str, Any]] = lambda name: {}

    @cached_property
    def everything(self) -> dict[str, Entry]:
        """All entries. Inner ones have names such as scan.Es or scan/Es."""
        return self.entries | self.inner()

    def find(self, name: str) -> Entry | None:
        """The entry of this name, in which . and / are alike."""
        if name in self.entries:
            return self.entries[name]
        plain = name.strip("/").replace("/", ".")
        return next((entry for other, entry in self.everything.items() if other.replace("/", ".") == plain), None)

    def numeric(self, name: str) -> Entry:
        """An entry that must hold numbers, and not too many. Nothing is read yet."""
        entry = self.find(name)
        if entry is None:
            raise InputError(f"{self.where}: no array named {name[:60]}; the file holds {self.listing()}")
        if entry.kind not in NUMBERS:
            raise InputError(f"{self.where}: {name} is {entry.kind}. Save it as a full array of numbers")
        if entry.size > limits.MAX_HELD_ENTRIES:
            raise InputError(
                f"{self.where}: {name} has shape {entry.shape}, over the limit of {limits.MAX_HELD_ENTRIES:,} entries. "
                "Split the samples over several files"
            )
        return entry

    def numbers(self, name: str) -> np.ndarray:
        """Read an array of numbers."""
        entry = self.numeric(name)
        assert entry.read is not None
        return entry.read()

    def reals(self, name: str) -> np.ndarray:
        """Read an array of finite real numbers."""
        if self.numeric(name).kind != "real":
            raise InputError(f"{self.where}: {name} holds complex values. Save it as an array of real numbers")
        values = self.numbers(name).astype(float)
        if not np.isfinite(values).all():
            raise InputError(f"{self.where}: {name} has NaN or infinite values. Give finite ones")
        return values

    def word(self, name: str) -> str | None:
        """A short text in lower case, or None if there is no such text."""
        entry = self.entries.get(name)
        if entry is None or entry.kind != "text" or entry.read is None or entry.size > 100:
            return None
        parts = (part.decode("latin-1") if isinstance(part, bytes) else str(part) for part in entry.read().ravel())
        return "".join(parts).strip().lower()

    def listing(self) -> str:
        """The names and shapes, for a message."""
        entries = sorted(self.everything.items(), key=lambda item: (item[1].kind not in NUMBERS, -item[1].size))
        shown = [
            f"{name[:40]!r} ({' × '.join(map(str, entry.shape)) or '1'} {entry.kind})"
            if entry.kind in NUMBERS
            else f"{name[:40]!r} ({entry.kind})"
            for name, entry in entries[:MOST_LISTED]
        ]
        more = f" and {len(entries) - MOST_LISTED} more" if len(entries) > MOST_LISTED else ""
        return (", ".join(shown) or "nothing") + more


def kind_of(dtype: np.dtype) -> str:
    """An entry's kind, from NumPy's type."""
    if dtype.kind in "US" and dtype.itemsize <= 400:
        return "text"
    return "complex" if dtype.kind == "c" else "real" if dtype.kind in "biuf" else f"of type {dtype.name}"
