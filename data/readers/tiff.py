"""TIFF stacks, hyperstacks, and folders of TIFF files. Their shapes are known before they are read."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.data import limits
from hpscnn.data.readers.archive import Entry
from hpscnn.data.readers.checks import reading
from hpscnn.runtime.errors import InputError

SUFFIXES = ".tif", ".tiff"


def tiff_files(folder: Path) -> list[Path]:
    """In the natural order of their names, in which 2 comes before 10. Hidden files are the system's own."""

    def natural(path: Path) -> list[Any]:
        parts = re.split(r"([0-9]+)", path.stem.casefold())
        return [[int(part) if index % 2 else part for index, part in enumerate(parts)], path.name]

    with reading(folder, "folder"):
        found = [each for each in folder.iterdir() if each.suffix.lower() in SUFFIXES and each.name[0] != "."]
    return sorted(found, key=natural)


@contextmanager
def tiff_entry(path: Path) -> Iterator[tuple[Entry, np.dtype]]:
    """A file's images as [y, x], [view, y, x] or [time, view, y, x], and their type. A folder's files add an axis."""
    if path.is_dir():
        yield _of_folder(path)
        return
    import tifffile

    # tifffile only logs that pages are missing, and goes on with the others.
    complaints, logger = _Complaints(logging.ERROR), logging.getLogger("tifffile")
    logger.addHandler(complaints)
    try:
        with reading(path, "TIFF file"), tifffile.TiffFile(path) as file:
            pages: list[Any] = list(file.pages)
            series = file.series
            ends = (sum(span) for page in pages for span in zip(page.dataoffsets, page.databytecounts, strict=True))
            if complaints.heard or max(ends) > path.stat().st_size:
                raise InputError(f"{path}: this TIFF file is cut short or damaged. Copy it again")
            if len({(page.shape, page.dtype) for page in pages}) > 1:
                raise InputError(f"{path}: its pages differ in size or type. Save one image for each view")
            if pages[0].axes.endswith("S"):
                raise InputError(f"{path}: it holds colour images. Save the one channel of your wavelength")
            yield _of_file(path, file, pages, series), pages[0].dtype
    finally:
        logger.removeHandler(complaints)


def _of_file(path: Path, file: Any, pages: list[Any], series: list[Any]) -> Entry:
    if len(series) > 1:
        shape = tuple(n for n in (len(pages), *pages[0].shape) if n > 1)
        return Entry(shape, "real", lambda: np.stack([each.asarray() for each in pages]).reshape(shape))
    (stack,) = series
    axes = [(axis, n) for axis, n in zip(stack.axes, stack.shape, strict=True) if n > 1]
    shape = tuple(n for _, n in axes)
    if len(shape) > 4:
        described = ", ".join(f"{axis} = {n}" for axis, n in axes)
        raise InputError(f"{path}: a hyperstack of {described}. Keep the views, and at most one more axis for time")
    if len(shape) < 4:
        return Entry(shape, "real", lambda: stack.asarray().reshape(shape))
    numbers = np.arange(shape[0] * shape[1]).reshape(shape[:2])
    numbers = numbers.T if axes[1][0] == "T" else numbers

    def part(cut: tuple[slice, ...]) -> np.ndarray:
        chosen = numbers[cut[:2]]
        if stack.dataoffset is None:
            images = stack.asarray(key=chosen.ravel().tolist())
        else:  # ImageJ lists only the first page of a large file
            kind = np.dtype(file.byteorder + stack.dtype.char)
            images = np.memmap(path, kind, "r", stack.dataoffset, (numbers.size, *shape[2:]))[chosen.ravel()]
        return np.asarray(images, stack.dtype).reshape(*chosen.shape, *shape[2:])[:, :, cut[2], cut[3]]

    return Entry((*numbers.shape, *shape[2:]), "real", lambda: part((slice(None),) * 4), part)


def _of_folder(folder: Path) -> tuple[Entry, np.dtype]:
    paths = tiff_files(folder)
    if not 0 < len(paths) <= limits.MAX_VIEWS:
        raise InputError(f"{folder}: it has {len(paths):,} TIFF files. The limits are 1 and {limits.MAX_VIEWS:,}")

    def header(path: Path) -> tuple[tuple[int, ...], np.dtype]:
        if path.is_dir():
            raise InputError(f"{path}: a folder stands among the images. Move it away")
        with tiff_entry(path) as (entry, dtype):
            return entry.shape, dtype

    def read(path: Path) -> np.ndarray:
        with tiff_entry(path) as (entry, _):
            assert entry.read is not None
            return entry.read()

    shape, dtype = header(paths[0])
    for path in paths[1:]:
        if (other := header(path)) != (shape, dtype):
            found, first = (f"{' × '.join(map(str, each))} {kind.name}" for each, kind in (other, (shape, dtype)))
            raise InputError(
                f"{path}: its size or type, {found}, differs from that of {paths[0].name}, {first}. "
                "Keep only the images of one scan in the folder"
            )
    if len(paths) == 1 and math.prod(shape[:-2]) > 1:
        return Entry(shape, "real", lambda: read(paths[0])), dtype

    def part(cut: tuple[slice, ...]) -> np.ndarray:
        return np.stack([read(path)[cut[1:]] for path in paths[cut[0]]])

    return Entry((len(paths), *shape), "real", lambda: part((slice(None),)), part), dtype


class _Complaints(logging.Handler):
    heard = False

    def emit(self, record: logging.LogRecord) -> None:
        self.heard = True
