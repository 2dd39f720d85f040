"""Stacks of images from a microscope: qpimage's series, and TIFF files. Their shapes are known before they are read."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.data.readers.archive import Archive, Entry
from hpscnn.data.readers.checks import reading
from hpscnn.runtime.errors import InputError

_QPIMAGE = {
    "wavelength": "wavelength",
    "pixel": "pixel size",
    "medium_index": "medium index",
    "aperture": "numerical aperture",
}


def series_members(archive: Archive) -> list[str]:
    """The groups of a qpimage series, in their order. There are none in any other file."""
    return sorted((name for name in archive.entries if re.fullmatch(r"qpi_\d+", name)), key=lambda name: int(name[4:]))


def from_series(archive: Archive) -> Archive:
    """A qpimage series under our own names. Each image's backgrounds are taken out, as qpimage itself does."""
    members, where = series_members(archive), archive.where
    if missing := sorted({f"qpi_{index}" for index in range(len(members))} - set(members)):
        raise InputError(f"{where}: the series has no {missing[0]}. Is the file complete?")
    shape, stated = archive.numeric(f"{members[0]}/phase/raw").shape, [archive.attributes(name) for name in members]
    backgrounds: dict[str, list[str]] = {}
    for name in archive.everything:
        backgrounds.setdefault(name.partition("/bg_data/")[0], []).append(name)

    def image(name: str) -> np.ndarray:
        if archive.numeric(name).shape != shape:
            raise InputError(f"{where}: {name} has shape {archive.numeric(name).shape}, and the first image {shape}")
        return archive.numbers(name).astype(np.float32)

    def stack(kind: str, remove: np.ufunc) -> Entry:
        def corrected(group: str) -> np.ndarray:
            raw = image(f"{group}/raw")
            for name in (name for name in backgrounds[group] if name != group):
                raw = remove(raw, image(name))
            return raw

        return Entry(
            (len(members), *shape), "real", lambda: np.stack([corrected(f"{each}/{kind}") for each in members])
        )

    entries = {"phase": stack("phase", np.subtract)}
    if all(f"{name}/amplitude/raw" in archive.everything for name in members):
        entries["amplitude"] = stack("amplitude", np.divide)
    for ours, theirs in _QPIMAGE.items():
        values = [each[theirs] for each in stated if theirs in each and np.isfinite(each[theirs])]
        if values and not np.allclose(values, values[0], rtol=1e-3, atol=0):
            raise InputError(f"{where}: the images differ in their {theirs}. Keep those of one recording")
        entries |= {ours: _held(values[0])} if values else {}
    if all(np.isfinite(each.get("angle", np.nan)) for each in stated):
        entries["angles"] = _held([each["angle"] for each in stated])
    return Archive(where, "numpy", entries)


@contextmanager
def tiff_archive(path: Path) -> Iterator[Archive]:
    """A stack of phases in radians, one page to a view."""
    import tifffile

    # tifffile only logs that pages are missing, and goes on with the others.
    complaints, logger = _Complaints(logging.ERROR), logging.getLogger("tifffile")
    logger.addHandler(complaints)
    try:
        with reading(path, "TIFF file"), tifffile.TiffFile(path) as file:
            pages: list[Any] = list(file.pages)
            series, first = file.series, pages[0]
            ends = (
                start + size
                for page in pages
                for start, size in zip(page.dataoffsets, page.databytecounts, strict=True)
            )
            if complaints.heard or max(ends) > path.stat().st_size:
                raise InputError(f"{path}: this TIFF file is cut short or damaged. Copy it again")
            if {(page.shape, page.dtype) for page in pages} != {(first.shape, first.dtype)}:
                raise InputError(f"{path}: its pages differ in size or type. Save one image of phases for each view")
            if first.dtype.kind != "f":
                raise InputError(
                    f"{path}: it holds {first.dtype.name} values, which cannot be phases in radians. "
                    "Save the retrieved phases as 32-bit floats, not the camera's fringes"
                )
            shape = tuple(n for n in series[0].shape if n > 1) if len(series) == 1 else (len(pages), *first.shape)

            def read() -> np.ndarray:
                return (
                    series[0].asarray() if len(series) == 1 else np.stack([each.asarray() for each in pages])
                ).reshape(shape)

            yield Archive(str(path), "numpy", {"phase": Entry(shape, "real", read)})
    finally:
        logger.removeHandler(complaints)


class _Complaints(logging.Handler):
    heard = False

    def emit(self, record: logging.LogRecord) -> None:
        self.heard = True


def _held(values: Any) -> Entry:
    return Entry(np.shape(values), "real", lambda: np.asarray(values, float))
