"""Read a stored dataset, a batch at a time.

dataset.json     the acquisition, the recipe and the splits (manifest.py)
SPLIT/d          complex64 [sample, frequency, receiver, source], NaN where not measured
SPLIT/q          float32 [sample, y, x], if the media are known; likewise SPLIT/loss and SPLIT/density
SPLIT/incident   like d: the calibrated field without the object, if it was measured
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.data.storage import manifest, store
from hpscnn.physics.known import Known
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class StoredSplit:
    """A `Source` that reads only the samples and frequencies that are asked for.

    `fingerprint` tells these data from others. It stays the same when the split is extended or moved.
    """

    acquisition: Acquisition
    fingerprint: str
    d: store.StoredArray
    q: store.StoredArray | None
    extras: dict[str, store.StoredArray] = field(default_factory=dict)
    gains: dict[str, Any] | None = None
    notes: tuple[str, ...] = ()
    known: Known | None = None

    def __len__(self) -> int:
        return self.d.shape[0]

    def read(self, samples: Sequence[int], frequencies: Sequence[int] | None = None) -> Measurements:
        acquisition = self.acquisition
        if frequencies is not None:
            acquisition = replace(acquisition, kbar=acquisition.kbar[np.asarray(frequencies, int)])
        q = None if self.q is None else self.q.read(samples)
        extras: dict[str, Any] = {
            name: array.read(samples, frequencies if name == "incident" else None)
            for name, array in self.extras.items()
        }
        d = self.d.read(samples, frequencies)
        return Measurements(d, acquisition, q, gains=self.gains, notes=self.notes, known=self.known, **extras)


def is_dataset(location: str | Path) -> bool:
    """Whether a dataset, finished or not, lies at `location`."""
    return store.read_file(location, manifest.NAME) is not None


def split_sizes(location: str | Path) -> dict[str, int]:
    """The number of samples in each of the dataset's splits, once they are finished."""
    return {name: split.samples for name, split in _manifest(location).splits.items()}


def summary(location: str | Path) -> str:
    """A line that says what the dataset holds."""
    return f"{location} holds {', '.join(f'{size} {name}' for name, size in split_sizes(location).items())} samples"


def open_split(location: str | Path, split: str) -> StoredSplit:
    """Open a finished split: "train", "validation" or "test"."""
    manifest.check_split(split)
    found = _manifest(location)
    if split not in found.splits:
        raise InputError(f"{location} has no {split} split. It has: {', '.join(found.splits) or 'none'}")
    entry = found.splits[split]
    if entry.finished < entry.samples:
        raise InputError(
            f"{location}: the {split} split is unfinished. Repeat the command that began it, or wait for it"
        )
    arrays = {name: _open(location, f"{split}/{name}", shape) for name, shape in shapes(found, split).items()}
    d, q = arrays.pop("d"), arrays.pop("q", None)
    known = Known.from_arrays({name: np.array(values) for name, values in entry.known.items()}) if entry.known else None
    return StoredSplit(found.acquisition, entry.fingerprint, d, q, arrays, entry.gains, entry.notes, known)


def shapes(found: manifest.Manifest, split: str) -> dict[str, tuple[int, ...]]:
    """The shape of each array of a split."""
    entry = found.splits[split]
    d = (entry.samples, len(found.acquisition.kbar), *found.acquisition.antennas.shape)
    image = (entry.samples, entry.n or 0, entry.n or 0)
    names = ("d", *(["q"] if entry.n else []), *entry.extras)
    return {name: d if name in ("d", "incident") else image for name in names}


def _manifest(location: str | Path) -> manifest.Manifest:
    found = manifest.read_manifest(location)
    if found is None:
        raise InputError(f"{location} is not a dataset: it has no {manifest.NAME}. Make one with `hpscnn convert`")
    return found


def _open(location: str | Path, name: str, shape: tuple[int, ...]) -> store.StoredArray:
    array = store.open_array(location, name)
    if array.shape != shape:
        raise InputError(
            f"{array.where}/zarr.json gives the shape {array.shape}, and {manifest.NAME} gives {shape}. "
            "Restore it from a copy, or make the dataset anew"
        )
    return array
