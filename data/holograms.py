"""Open a microscope's images: arrays, a qpimage series or TIFF files, as flags and a rig file describe them."""

import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.data import limits
from hpscnn.data.microscopy.camera import within_aperture
from hpscnn.data.microscopy.description import described
from hpscnn.data.microscopy.fields import KINDS, Frame
from hpscnn.data.options import NAMES, OF_HOLOGRAMS, InputOptions
from hpscnn.data.readers.archive import Archive, Entry
from hpscnn.data.readers.checks import checked_truth, reading
from hpscnn.data.readers.formats import file_format, open_archive
from hpscnn.data.readers.qpimage import from_series, series_members
from hpscnn.data.readers.tiff import tiff_entry, tiff_files
from hpscnn.data.rig import HOLOGRAM_AXES, Rig, read_rig
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.depth import depth_of
from hpscnn.physics.holography.extent import Extent
from hpscnn.physics.holography.microscope import Holograms, Microscope
from hpscnn.physics.holography.screening import screened
from hpscnn.runtime.errors import InputError, about

NO_DATASETS = "it holds holograms, which have no datasets or training yet. Give it to reconstruct or inspect"


def holds_holograms(path: str | Path, options: dict[str, Any]) -> bool:
    """Whether an input is for `open_holograms`. What cannot be opened is left to `open_input`, which says why."""
    if "://" in str(path) or not str(path):
        return False
    location = Path(path).expanduser()
    try:
        if not location.is_file():
            return location.is_dir() and _holds_images_alone(location)
    except (OSError, InputError):
        return False
    if (format := file_format(location)) in ("tiff", "npy", "text"):
        return format == "tiff"
    rig = read_rig(options.get("rig"))
    if rig.hologram_arrays or rig.arrays or rig.layout:
        return bool(rig.hologram_arrays)
    with open_archive(location, format) as archive:
        names = {*archive.entries, *rig.keys, *(name for name, value in options.items() if value is not None)}
        ours = set(KINDS) & names and set(OF_HOLOGRAMS) & names and not {"d", "total"} & names
        return bool(ours or series_members(archive))


def _holds_images_alone(folder: Path) -> bool:
    """A picture may also lie beside a dataset, or beside an analyser's files."""
    others = ("dataset.json", "*_measurements_nu_*", "*.[sS]2[pP]")
    return bool(tiff_files(folder)) and not any(any(folder.glob(pattern)) for pattern in others)


def open_holograms(path: str | Path, *, sample: int | None = None, **options: Any) -> Holograms:
    """Read the images of an .npz, .mat or HDF5 file, a qpimage series, a TIFF stack or a folder of TIFF files.

    They may be fields, phases, raw fringes or intensities. The options are the fields of `physics.Microscope`, which
    replace what the file says; `illumination`, `images`, `phase_unit`, `depth`, `refine`, `time_sign`; a second file of
    `incident` images; and a `rig` file. `angles`, `directions` and `illumination` are arrays, or the paths of text
    files. Of a time series, `sample` chooses the frame.
    """
    frames = Frames(path, **options)
    try:
        if sample is None and len(frames) > 1:
            raise InputError(f"{path}: it holds a time series of {len(frames)} frames. Choose one with sample=")
        if not 0 <= (sample or 0) < len(frames):
            raise InputError(f"{path}: there is no sample {sample}. Choose one from 0 to {len(frames) - 1}")
        return frames.read(sample or 0)
    finally:
        frames.close()


class Frames:
    """An input's time series, or its one frame. All that its headers tell is checked before any image is read.

    `kind` is the name of the array that it holds, and `microscope` has the stated arguments of a `Microscope`.
    """

    def __init__(self, path: str | Path, **options: Any) -> None:
        flags, self._path, files = InputOptions(**options), Path(path).expanduser(), ExitStack()
        self.close = weakref.finalize(self, files.close)
        flags.refuse(set(NAMES) - {*OF_HOLOGRAMS, "rig", "time_sign", "incident", "refine"}, str(path), "holograms")
        self._rig = read_rig(flags.rig)
        self._stated = stated = self._rig.under(flags, needs_files=True)
        self._archive = archive = files.enter_context(_opened(self._path, self._rig, stated))
        self.kind = _kind_of(archive, stated)
        entry = archive.entries[self.kind]
        self._is_series = len(entry.shape) == 4
        self._count, self._shape = (entry.shape[0], entry.shape[1:]) if self._is_series else (1, entry.shape)
        if len(self._shape) not in (2, 3) or not self._count:
            raise InputError(
                f"{path}: {self.kind} has shape {entry.shape}, where [view, y, x] or [view, x] is expected"
            )
        self._depth: tuple[float, float] | None = None
        self._leds: tuple[int, ...] | None = None
        self.microscope = described(archive, stated, self.kind, self._shape)
        with about(path):
            if stated.phase_unit is not None and self.kind != "phase":
                raise InputError(f"--phase_unit does not apply to the {self.kind} that it holds. Leave it out")
            extent = self._extent()
        limits.check_holograms(self._shape, extent.shape, str(path))

    def __len__(self) -> int:
        return self._count

    def read(self, index: int) -> Holograms:
        """Intensities keep the depth and the LEDs of their first frame, so that all frames share their voxels."""
        if self.kind != "intensity":
            return self._as_stated(index)
        if self._depth is None:
            first = self._as_stated(0)
            self._depth, self._leds = first.depth or self._depth_of(first), first.numbers
            if not index:
                return replace(first, depth=self._depth)
        return replace(self._as_stated(index), depth=self._depth)

    def images(self, index: int) -> np.ndarray:
        """A frame's images as they were stored."""
        with reading(self._path, "file"):
            return self._array(self.kind, index)

    def _depth_of(self, given: Holograms) -> tuple[float, float]:
        holograms = screened(given).holograms
        depth = depth_of(holograms)
        voxels = Extent.of_slab(holograms.microscope, holograms.field.shape[1:], depth).shape
        limits.check_holograms(self._shape, voxels, str(self._path))
        return depth

    def _extent(self) -> Extent:
        """As far as it is known without the images."""
        stated, pixels = dict(self.microscope), self._shape[1:]
        if self.kind == "intensity" and stated["directions"].shape[1:] == (2,):
            inside = within_aperture(stated["directions"], min(stated["aperture"] / (stated["medium_index"] or 1), 1))
            stated["directions"] = stated["directions"][inside]
        microscope = Microscope(**stated)
        size = phase.binning(microscope, pixels, self.kind == "intensity")
        microscope, pixels = replace(microscope, pixel=size * microscope.pixel), tuple(n // size for n in pixels)
        if self._stated.depth is None and self.kind != "intensity":
            return Extent.of_views(microscope, pixels)
        microscope.check_depth(depth := self._stated.depth or (0.0, microscope.pixel))
        return Extent.of_slab(microscope, pixels, depth)

    def _as_stated(self, index: int) -> Holograms:
        stated, where = self._stated, f"{self._path}, frame {index}" if self._is_series else str(self._path)
        with reading(self._path, "file"), np.errstate(all="ignore"):
            images, amplitude = self.images(index), self._array("amplitude", index) if self.kind == "phase" else None
            if amplitude is not None and (amplitude.shape != images.shape or np.iscomplexobj(amplitude)):
                raise InputError(f"{where}: amplitude must be real, and of the phase's shape {images.shape}")
            others = self._empty, self._truth(index), self.microscope, stated.phase_unit, stated.time_sign == "plus"
        with about(where), np.errstate(all="ignore"):
            holograms = KINDS[self.kind](Frame(images, amplitude, *others, self._leds))
            return replace(holograms, depth=stated.depth, refine=",".join(stated.refine or ["auto"]))

    def _array(self, name: str, index: int) -> Any:
        """This frame's part of an array, or None if the file has none."""
        entry = self._archive.entries.get(name)
        if entry is None or not entry.size:
            return None
        if len(entry.shape) < 4 or entry.shape[0] != self._count:
            return self._archive.numbers(name)
        if entry.part is None:
            return self._archive.numbers(name)[index]
        return entry.part((slice(index, index + 1), *[slice(None)] * 3))[0]

    def _truth(self, index: int) -> np.ndarray | None:
        truth, where = self._array("refractive_index", index), str(self._path)
        if truth is None:
            return None
        real, imaginary = (checked_truth(part, where, "refractive_index") for part in (truth.real, truth.imag))
        return real + 1j * imaginary if imaginary.any() else real

    @cached_property
    def _empty(self) -> np.ndarray | None:
        """The images without the sample, as [1 or view, y, x]."""
        with ExitStack() as files:
            archive, name = self._archive, "empty"
            if self._stated.incident is not None:
                stated = replace(self._stated, images=None if self.kind == "field" else self.kind)
                archive = files.enter_context(_opened(Path(self._stated.incident), self._rig, stated))
                name = self.kind if self.kind in archive.entries else name
            elif name not in archive.entries or not archive.entries[name].size:
                return None
            entry, (views, *pixels) = archive.numeric(name), self._shape
            shapes = tuple(pixels), (1, *pixels), (views, *pixels)
            if entry.shape not in shapes or entry.kind != self._archive.entries[self.kind].kind:
                raise InputError(
                    f"{archive.where}: the empty images are {entry.kind} and of shape {entry.shape}. Give one image "
                    f"or {views}, of the same kind as the sample's and of {' × '.join(map(str, pixels))} pixels"
                )
            return archive.numbers(name).reshape(-1, *pixels)


def _kind_of(archive: Archive, stated: InputOptions) -> str:
    """The name of the array that holds the images."""
    name = stated.images or next((name for name in KINDS if name in archive.entries), None)
    if name not in archive.entries:
        wanted = name or "field or phase, intensity or interferogram"
        raise InputError(f"{archive.where}: no array named {wanted}; the file holds {archive.listing()}")
    if (kind := archive.entries[name].kind) != ("complex" if name == "field" else "real"):
        raise InputError(f"{archive.where}: {name} is {kind}. Call complex values field, and radians phase")
    return name


@contextmanager
def _opened(path: Path, rig: Rig, stated: InputOptions) -> Iterator[Archive]:
    """The file's arrays under our own names, and in our order of axes."""
    format = "tiff" if path.is_dir() else file_format(path)
    if format in ("npy", "text"):
        raise InputError(f"{path}: holograms come in an .npz, .mat, HDF5 or TIFF file")
    with _tiff_archive(path, stated) if format == "tiff" else open_archive(path, format) as archive:
        if series_members(archive):
            archive = from_series(archive)
        names = dict(rig.hologram_arrays)
        axes, entries = names.pop("axes", None), dict(archive.entries)
        if set(KINDS) & set(names):
            entries = {name: entry for name, entry in entries.items() if name not in KINDS}
        entries |= {ours: archive.find(theirs) or archive.numeric(theirs) for ours, theirs in names.items()}
        for name in {*KINDS, "amplitude", "empty"} & set(entries) if axes else ():
            entries[name] = _in_order(entries[name], axes, f"{path}: {name}", is_empty=name == "empty")
        yield Archive(archive.where, archive.origin, entries)


@contextmanager
def _tiff_archive(path: Path, stated: InputOptions) -> Iterator[Archive]:
    with tiff_entry(path) as (entry, dtype):
        if dtype.kind != "f" and stated.images in (None, "phase") and stated.phase_unit in (None, "radians"):
            raise InputError(
                f"{path}: it holds {dtype.name} values, which cannot be phases in radians. For a camera's counts give "
                "--images=intensity or --images=interferogram, and for phases in another unit --phase_unit"
            )
        yield Archive(str(path), "numpy", {stated.images or "phase": entry})


def _in_order(entry: Entry, axes: list[str], where: str, is_empty: bool) -> Entry:
    for spare in ("sample", "view") if is_empty else ():  # one empty image may serve them all
        axes = [axis for axis in axes if axis != spare or len(entry.shape) >= len(axes)]
    if len(entry.shape) != len(axes) or (read := entry.read) is None:
        raise InputError(f"{where} has shape {entry.shape}, and the rig file names {len(axes)} axes")
    order, whole = [axes.index(axis) for axis in HOLOGRAM_AXES if axis in axes], entry.part

    def part(cut: tuple[slice, ...]) -> np.ndarray:
        theirs = tuple(cut[place] for place in np.argsort(order))
        return (read()[theirs] if whole is None else whole(theirs)).transpose(order)

    return Entry(tuple(entry.shape[axis] for axis in order), entry.kind, lambda: read().transpose(order), part)
