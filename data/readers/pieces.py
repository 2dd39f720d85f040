"""Parts of an array that is stored as one run of bytes, without holding it whole."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache
from typing import IO, Literal

import numpy as np

BLOCK = 2**22  # bytes


def parts_of(
    blocks: Callable[[], Iterator[bytes]],
    dtype: np.dtype,
    shape: tuple[int, ...],
    order: Literal["C", "F"],
    files: ExitStack,
) -> Callable[[tuple[slice, ...]], np.ndarray]:
    """A reader of parts. The bytes may be compressed, so its first call unpacks them into a temporary file."""

    @cache
    def unpacked() -> IO[bytes]:
        file, left = files.enter_context(tempfile.TemporaryFile()), math.prod(shape) * dtype.itemsize  # noqa: SIM115
        for block in blocks():
            left -= file.write(block[:left])
            if not left:
                file.flush()
                return file
        raise ValueError("an array ends early")

    # A new map for each part, so that the pages of the earlier ones are given back.
    return lambda cut: np.array(np.memmap(unpacked(), dtype, "r", 0, shape, order)[cut])  # type: ignore
