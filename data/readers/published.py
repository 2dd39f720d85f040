"""The HDF5 layout of the dataset published with the paper, read a batch at a time.

{split}_scattering_objs/scattering_objs_<i>.h5        q_cart[sample, y, x]
{split}_measurements_nu_<kbar>/measurements_<i>.h5    d_rs[sample, source, receiver]
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Bool, Int

from hpscnn.data import limits
from hpscnn.data.readers.checks import checked_field, checked_truth, reading
from hpscnn.data.readers.hdf5 import as_numbers, numeric_dataset, open_hdf5
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import warn

_FOLDER = re.compile(r"(train|val|validation|test)_measurements_nu_(\d+(?:\.\d+)?)")
_FILE = re.compile(r"(?:measurements|scattering_objs)_(\d+)\.h5")


@dataclass(frozen=True, eq=False)
class _Series:
    """One array whose rows run through a folder's numbered files. No file stays open."""

    name: str
    files: dict[int, Path]
    counts: list[int]
    shape: tuple[int, ...]  # of a row
    complete: Bool[np.ndarray, " row"]

    @property
    def folder(self) -> Path:
        return next(iter(self.files.values())).parent

    @property
    def starts(self) -> Int[np.ndarray, " file"]:
        return np.cumsum([0, *self.counts[:-1]])

    @property
    def gapless(self) -> bool:
        """Whether the files are numbered 0, 1, 2, … or by their first rows."""
        return list(self.files) in (list(range(len(self.files))), self.starts.tolist())

    def read(self, rows: Int[np.ndarray, " chosen"]) -> np.ndarray:
        is_field = self.name == "d_rs"
        values = np.empty((len(rows), *self.shape), np.complex64 if is_field else np.float32)
        starts, paths = self.starts, list(self.files.values())
        owners = np.searchsorted(starts, rows, side="right") - 1
        for owner in np.unique(owners):
            with reading(paths[owner], "HDF5 file"), open_hdf5(paths[owner]) as file:
                dataset = file[self.name]
                for place in np.flatnonzero(owners == owner):
                    row = rows[place] - starts[owner]
                    where, stored = f"{paths[owner]}, row {row} of {self.name}", as_numbers(dataset[row])
                    if np.isnan(stored).all():
                        raise InputError(f"{where}: no measured entry. Set sample_completion to false for this row")
                    values[place] = checked_field(stored, where) if is_field else checked_truth(stored, where)
        return values


@dataclass(frozen=True, eq=False)
class PublishedSplit:
    """The samples of one split that are complete at every frequency."""

    acquisition: Acquisition
    fields: list[_Series]
    truth: _Series | None
    rows: Int[np.ndarray, " sample"]

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, samples: Sequence[int], frequencies: Sequence[int] | None = None) -> Measurements:
        rows = self.rows[np.asarray(samples, int)]
        chosen = list(range(len(self.fields)) if frequencies is None else frequencies)
        d = np.empty((len(rows), len(chosen), *self.acquisition.antennas.shape), np.complex64)
        for place, frequency in enumerate(chosen):
            d[:, place] = self.fields[frequency].read(rows).swapaxes(1, 2)  # despite its name, d_rs is source first
        q = None if self.truth is None else self.truth.read(rows)
        return Measurements(d, replace(self.acquisition, kbar=self.acquisition.kbar[chosen]), q)


def published_splits(directory: Path) -> dict[str, list[tuple[float, Path]]]:
    """Each split's measurement folders by rising kbar. Empty if the directory has another layout."""
    splits: dict[str, list[tuple[float, Path]]] = {}
    with reading(directory, "directory"):
        for folder in directory.iterdir():
            if (match := _FOLDER.fullmatch(folder.name)) and folder.is_dir():
                splits.setdefault("validation" if match[1] == "val" else match[1], []).append((float(match[2]), folder))
    return {split: sorted(folders) for split, folders in sorted(splits.items())}


def open_published(directory: Path, split: str) -> PublishedSplit:
    """Open the train, validation or test split. Only headers and completion flags are read."""
    splits = published_splits(directory)
    if split not in splits:
        raise InputError(f"{directory}: no {split} split; it has {', '.join(splits)}. Choose one with --split")
    kbar = np.array([kbar for kbar, _ in splits[split]])
    limits.check_kbar(kbar, str(directory))
    fields = [_scan(folder, "d_rs", kbar) for kbar, folder in splits[split]]
    sources, receivers = fields[0].shape
    limits.check_sample_shape(len(kbar), receivers, sources, str(directory))
    for series in fields:
        if series.shape != fields[0].shape:
            raise InputError(
                f"{series.folder}: samples of shape {series.shape}, but {fields[0].folder.name} has {fields[0].shape}. "
                "All frequencies must share their antennas"
            )

    truth = _find_truth(fields)
    complete = _complete_rows(fields if truth is None else [*fields, truth])
    if not complete.any():
        raise InputError(f"{directory}: no sample of the {split} split is complete at every frequency")
    if not complete.all():
        warn(f"{directory}: left out {(~complete).sum()} of the {len(complete)} {split} samples as incomplete")
    return PublishedSplit(Acquisition(kbar, Antennas.ring(receivers, sources)), fields, truth, np.flatnonzero(complete))


def _numbered_files(folder: Path) -> dict[int, Path]:
    with reading(folder, "directory"):
        files = sorted((int(match[1]), path) for path in folder.iterdir() if (match := _FILE.fullmatch(path.name)))
    if not files:
        raise InputError(f"{folder}: no numbered .h5 file. Was the download unpacked completely?")
    if len(dict(files)) < len(files):
        raise InputError(f"{folder}: two files have the same number. Remove the one that does not belong")
    return dict(files)


def _scan(folder: Path, name: str, kbar: float | None = None) -> _Series:
    files, shapes = _numbered_files(folder), []
    flags: list[np.ndarray] = []
    for path in files.values():
        with reading(path, "HDF5 file"), open_hdf5(path) as file:
            shape = numeric_dataset(file, name, path).shape
            shapes.append(shape[1:])
            if len(shape) != 3 or shape[1:] != shapes[0]:
                raise InputError(
                    f"{path}: {name} has shape {shape}. It needs three axes, the last two as in every file"
                )
            if shape[0] + sum(map(len, flags)) > limits.MAX_SAMPLES:
                raise InputError(f"{path}: the split passes the limit of {limits.MAX_SAMPLES:,} samples. Divide it")
            flags.append(_vector(file, "sample_completion", np.ones(shape[0]), path).astype(bool))
            if kbar is not None and not np.allclose(nu := _vector(file, "nu_sf", np.array([kbar]), path), kbar):
                raise InputError(f"{path}: nu_sf is {nu[0]:g}, but the folder's name says {kbar:g}. Is it misplaced?")
    return _Series(name, files, [len(flag) for flag in flags], shapes[0], np.concatenate(flags))


def _vector(file: h5py.File, name: str, default: np.ndarray, path: Path) -> np.ndarray:
    if name not in file:
        return default
    dataset = numeric_dataset(file, name, path)
    if dataset.size != len(default):
        raise InputError(f"{path}: {name} has shape {dataset.shape}, where {default.shape} is expected")
    return np.ravel(dataset[()])


def _find_truth(fields: list[_Series]) -> _Series | None:
    """The potentials, from their own folder or else from the first measurement files that hold them."""
    first = fields[0].folder
    objects = first.with_name(f"{first.name.partition('_')[0]}_scattering_objs")
    folder = objects if objects.is_dir() else next((series.folder for series in fields if _holds_truth(series)), None)
    if folder is None:
        return None
    truth = _scan(folder, "q_cart")
    if truth.shape[0] != truth.shape[1]:
        raise InputError(f"{folder}: q_cart holds images of shape {truth.shape}, which are not square")
    limits.check_grid(truth.shape[0], f"{folder}, q_cart")
    return truth


def _holds_truth(series: _Series) -> bool:
    for path in series.files.values():
        with reading(path, "HDF5 file"), open_hdf5(path) as file:
            if "q_cart" not in file:
                return False
    return True


def _complete_rows(all_series: list[_Series]) -> Bool[np.ndarray, " row"]:
    """Rows are matched by position, so a missing file must not shift one folder against another."""
    first = all_series[0]
    for series in all_series[1:]:
        same_files = list(series.files) == list(first.files) and series.counts == first.counts
        if not (same_files or (sum(series.counts) == sum(first.counts) and series.gapless and first.gapless)):
            raise InputError(
                f"{series.folder}: its {sum(series.counts)} samples in {len(series.files)} file(s) do not line up with "
                f"the {sum(first.counts)} in {len(first.files)} of {first.folder.name}. Is a file missing?"
            )
    return np.logical_and.reduce([series.complete for series in all_series])
