"""Open holograms: our own arrays, a qpimage series or a TIFF stack, with what the flags and a rig file say of them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.data import limits
from hpscnn.data.options import MICROSCOPE, NAMES, InputOptions
from hpscnn.data.readers.archive import Archive, Entry
from hpscnn.data.readers.checks import checked_truth
from hpscnn.data.readers.formats import file_format, open_archive
from hpscnn.data.readers.lists import read_list
from hpscnn.data.readers.stacks import from_series, series_members, tiff_archive
from hpscnn.data.rig import HOLOGRAM_AXES, Rig, read_rig
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.microscope import Holograms, Microscope
from hpscnn.runtime.errors import InputError, about

NO_DATASETS = "it holds holograms, which have no datasets or training yet. Give it to reconstruct or inspect"
_NEEDED = {
    "wavelength": "in metres, in a vacuum",
    "pixel": "in metres, in the object's space",
    "medium_index": "such as 1.335",
}
MOST_RADIANS = 300


def holds_holograms(path: str | Path, options: dict[str, Any]) -> bool:
    """Whether an input is for `open_holograms`. What cannot be opened is left to `open_input`, which says why."""
    if "://" in str(path) or not str(path) or not _is_file(location := Path(path).expanduser()):
        return False
    if (format := file_format(location)) in ("tiff", "npy", "text"):
        return format == "tiff"
    rig = read_rig(options.get("rig"))
    if rig.hologram_arrays or rig.arrays or rig.layout:
        return bool(rig.hologram_arrays)
    with open_archive(location, format) as archive:
        names = {*archive.entries, *rig.keys, *(name for name, value in options.items() if value is not None)}
        ours = {"field", "phase"} & names and set(MICROSCOPE) & names and not {"d", "total"} & names
        return bool(ours or series_members(archive))


def open_holograms(path: str | Path, **options: Any) -> Holograms:
    """Read the holograms of an .npz, .mat or HDF5 file, a qpimage series, or a TIFF stack of phases.

    The options are the fields of `physics.Microscope`, which replace what the file says, a `rig` file, and
    `time_sign`. `angles` and `directions` are arrays, or the paths of text files.
    """
    flags, location = InputOptions(**options), Path(path).expanduser()
    flags.refuse(set(NAMES) - {*MICROSCOPE, "rig", "time_sign"}, str(path), "holograms")
    rig = read_rig(flags.rig)
    stated = rig.under(flags)
    with _opened(location, rig) as archive, np.errstate(all="ignore"):
        name = next((name for name in ("field", "phase") if name in archive.entries), None)
        if name is None:
            raise InputError(f"{path}: no array named field or phase; the file holds {archive.listing()}")
        shape, microscope = archive.numeric(name).shape, _microscope(archive, stated)
        if len(shape) not in (2, 3):
            raise InputError(f"{path}: {name} has shape {shape}, where [view, y, x] or [view, x] is expected")
        with about(path):
            microscope.check_count(shape)
        limits.check_holograms(shape, phase.volume_shape(microscope, shape[1:]), str(path))
        field, phase_only = _field(archive, name)
        truth = archive.numbers("refractive_index") if "refractive_index" in archive.entries else None
        truth = None if truth is None else checked_truth(truth, str(path), "refractive_index")
    with about(path):
        notes = ("there is no amplitude, so only the phase is fitted",) * phase_only
        holograms = Holograms(
            field.conj() if stated.time_sign == "plus" else field, microscope, truth, phase_only, notes
        )
    if not 0.5 < (level := float(np.median(abs(phase.sides(field))))) < 2:
        raise InputError(f"{path}: the amplitude beside the object is {level:.3g}, not 1. Divide by the empty image")
    return holograms


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


@contextmanager
def _opened(path: Path, rig: Rig) -> Iterator[Archive]:
    """The file's arrays under our own names, and in our order of axes."""
    if (format := file_format(path)) in ("npy", "text"):
        raise InputError(f"{path}: holograms come in an .npz, .mat, HDF5 or TIFF file")
    with tiff_archive(path) if format == "tiff" else open_archive(path, format) as archive:
        if series_members(archive):
            archive = from_series(archive)
        names = dict(rig.hologram_arrays)
        axes, entries = names.pop("axes", None), dict(archive.entries)
        if "phase" in names:
            entries.pop("field", None)
        entries |= {ours: archive.numeric(theirs) for ours, theirs in names.items()}
        for name in {"field", "phase", "amplitude"} & set(entries) if axes else ():
            entries[name] = _in_order(entries[name], axes, f"{path}: {name}")
        yield Archive(archive.where, archive.origin, entries)


def _in_order(entry: Entry, axes: list[str], where: str) -> Entry:
    if len(entry.shape) != len(axes) or (read := entry.read) is None:
        raise InputError(f"{where} has shape {entry.shape}, and the rig file names {len(axes)} axes")
    order = [axes.index(axis) for axis in HOLOGRAM_AXES if axis in axes]
    return Entry(tuple(entry.shape[axis] for axis in order), entry.kind, lambda: read().transpose(order))


def _microscope(archive: Archive, stated: InputOptions) -> Microscope:
    where, values = archive.where, dict[str, Any]()
    for name in MICROSCOPE:
        width, given = {"angles": 1, "directions": 2}.get(name), getattr(stated, name)
        if isinstance(given, str):
            in_the_file = not Path(given).exists() and Path(given).name in archive.entries
            given = archive.reals(Path(given).name) if in_the_file else read_list(Path(given), width or 1)
        elif given is None and name in archive.entries and archive.entries[name].size:
            if width is None and archive.entries[name].size > 1:
                raise InputError(f"{where}: {name} has shape {archive.entries[name].shape}. Give one number")
            given = archive.reals(name)
        if given is not None:
            values[name] = np.asarray(given).item() if width is None else _by_view(np.asarray(given), width)
        elif name in _NEEDED:
            raise InputError(f"{where}: the {name} is missing. Give --{name}, {_NEEDED[name]}")
    if not {"angles", "directions"} & set(values):
        raise InputError(f"{where}: the views are not described. Give --angles=FILE, or --directions=FILE for tilts")
    with about(where):
        return Microscope(**values)


def _by_view(values: np.ndarray, width: int) -> np.ndarray:
    """MATLAB saves a list as a row or a column."""
    if width == 1:
        return values.ravel() if values.size == max(values.shape, default=1) else values
    return values.T if values.ndim == 2 and len(values) == 2 != values.shape[1] else values


def _field(archive: Archive, name: str) -> tuple[np.ndarray, bool]:
    """total/incident, and whether it has no amplitude of its own."""
    where, entry = archive.where, archive.numeric(name)
    if (entry.kind == "complex") != (name == "field"):
        raise InputError(f"{where}: {name} is {entry.kind}. Call complex values field, and radians phase")
    values = np.ascontiguousarray(archive.numbers(name), np.complex64 if name == "field" else np.float32)
    if name == "phase":
        if (highest := float(np.nanmax(np.abs(values), initial=0))) > MOST_RADIANS and math.isfinite(highest):
            raise InputError(f"{where}: the phase reaches {highest:.4g}. Give radians")
        values = np.exp(1j * values)
    if name == "phase" and "amplitude" in archive.entries and archive.entries["amplitude"].size:
        if archive.numeric("amplitude")[:2] != (entry.shape, "real"):
            raise InputError(f"{where}: amplitude must be real, and of the phase's shape {entry.shape}")
        values *= archive.numbers("amplitude").astype(np.float32)
    return values, all(np.abs(np.abs(image) - 1).max(initial=0) < 1e-5 for image in values) and bool(
        (values != 1).any()
    )
