"""Read a stored dataset, a batch at a time.

dataset.json     the acquisition, the recipe and the splits (data/manifest.py)
SPLIT/d          complex64 [sample, frequency, receiver, source], NaN where not measured
SPLIT/q          float32 [sample, y, x], if the media are known
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpscnn.data.storage import manifest, store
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

    def __len__(self) -> int:
        return self.d.shape[0]

    def read(self, samples: Sequence[int], frequencies: Sequence[int] | None = None) -> Measurements:
        acquisition = self.acquisition
        if frequencies is not None:
            acquisition = replace(acquisition, kbar=acquisition.kbar[np.asarray(frequencies, int)])
        q = None if self.q is None else self.q.read(samples)
        return Measurements(self.d.read(samples, frequencies), acquisition, q)


def is_dataset(location: str) -> bool:
    """Whether a dataset, finished or not, lies at `location`."""
    return store.read_file(location, manifest.NAME) is not None


def split_sizes(location: str) -> dict[str, int]:
    """The number of samples in each of the dataset's splits, once they are finished."""
    return {name: split.samples for name, split in _manifest(location).splits.items()}


def summary(location: str) -> str:
    """A line that says what the dataset holds."""
    return f"{location} holds {', '.join(f'{size} {name}' for name, size in split_sizes(location).items())} samples"


def open_split(location: str, split: str) -> StoredSplit:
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
    return StoredSplit(found.acquisition, entry.fingerprint, arrays["d"], arrays.get("q"))


def shapes(found: manifest.Manifest, split: str) -> dict[str, tuple[int, ...]]:
    """The shape of each array of a split."""
    entry = found.splits[split]
    d = (entry.samples, len(found.acquisition.kbar), *found.acquisition.antennas.shape)
    return {"d": d} if entry.n is None else {"d": d, "q": (entry.samples, entry.n, entry.n)}


def _manifest(location: str) -> manifest.Manifest:
    found = manifest.read_manifest(location)
    if found is None:
        raise InputError(f"{location} is not a dataset: it has no {manifest.NAME}. Make one with `hpscnn convert`")
    return found


def _open(location: str, name: str, shape: tuple[int, ...]) -> store.StoredArray:
    array = store.open_array(location, name)
    if array.shape != shape:
        raise InputError(
            f"{array.where}/zarr.json gives the shape {array.shape}, and {manifest.NAME} gives {shape}. "
            "Restore it from a copy, or make the dataset anew"
        )
    return array
