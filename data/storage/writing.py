"""Write a dataset so that the work can stop at any moment and go on later.

The manifest first announces each split. Then the processes fill in whichever rows are missing, and last the manifest
marks the split as finished. Every file is replaced atomically, so the files themselves are the record of progress.
"""

import contextlib
import json
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from hpscnn.data.storage import store
from hpscnn.data.storage.dataset import open_split, shapes
from hpscnn.data.storage.manifest import NAME, Manifest, Split, read_manifest, write_manifest
from hpscnn.data.storage.preview import save_preview
from hpscnn.physics.grid import axis
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.cluster import barrier, is_leader, my_share, process_count
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import exclusive
from hpscnn.runtime.formats import refuse_changes
from hpscnn.runtime.progress import progress

SHARD = 8  # samples to a file: the most work that a kill can cost a process
PREVIEW = "preview.png"
_FIELD, _IMAGE = (np.complex64, ("sample", "kbar", "receiver", "source")), (np.float32, ("sample", "y", "x"))
ARRAYS = {"d": _FIELD, "q": _IMAGE, "loss": _IMAGE, "density": _IMAGE, "incident": _FIELD}

Produce = Callable[[str, Sequence[int]], Measurements]  # a split's name and sample indices → those samples


def write_dataset(
    location: str,
    asked: Manifest,
    produce: Produce,
    *,
    batch: int,
    verb: str,
    verify: Callable[[Manifest], None] | None = None,
) -> int:
    """Make the dataset hold at least the splits `asked`, and return the number of samples that were missing.

    `produce` is asked for at most `batch` samples at a time. `verify` may refuse a dataset that is already there.
    """
    directory = store.local_path(location)
    with contextlib.nullcontext() if directory is None else exclusive(directory):
        stored = read_manifest(location)
        if stored is None:
            _refuse_foreign_files(location)
        else:
            refuse_changes(stored.settings, asked.settings, location)
            if verify is not None:
                verify(stored)
        manifest = asked if stored is None else _merge(stored, asked)
        if is_leader() and directory is not None:
            store.remove_orphans(directory)
        barrier("dataset read")
        if is_leader() and (stored is None or manifest.splits != stored.splits):
            write_manifest(location, manifest)
        written = 0
        for name in asked.splits:
            written += _fill(location, manifest, name, produce, batch, verb)
            split = manifest.splits[name]
            manifest = replace(manifest, splits=manifest.splits | {name: replace(split, finished=split.samples)})
            if is_leader() and split.finished < split.samples:
                write_manifest(location, manifest)
        if is_leader() and directory is not None and not (directory / PREVIEW).exists():
            save_preview(open_split(location, next(iter(asked.splits))), directory / PREVIEW)
    barrier("dataset finished")
    return written


def _refuse_foreign_files(location: str) -> None:
    """Without a manifest, nothing says how the files in a directory were made, so none of them may be adopted."""
    if any(not name.startswith((".", NAME)) for name in store.list_names(location)):
        raise InputError(f"{location} is not empty, and is not a dataset: it has no {NAME}. Choose another directory")


def _merge(stored: Manifest, asked: Manifest) -> Manifest:
    """Add what is asked to what is stored. Nothing that was finished is given up."""
    splits = dict(stored.splits)
    for name, new in asked.splits.items():
        old = splits.get(name, new)
        if new.samples >= old.finished:
            splits[name] = replace(new, fingerprint=old.fingerprint, finished=old.finished)
        else:
            splits[name] = replace(old, samples=old.finished)
    return replace(stored, splits=splits)


def _fill(location: str, manifest: Manifest, name: str, produce: Produce, batch: int, verb: str) -> int:
    if is_leader():
        _create_arrays(location, manifest, name)
    barrier(f"{name} created")
    arrays = {key: store.open_array(location, f"{name}/{key}") for key in shapes(manifest, name)}
    gaps = _gaps(list(arrays.values()), manifest.splits[name])
    barrier(f"{name} surveyed")  # all must see the same gaps before any is filled
    missing, mine = sum(map(len, gaps)), my_share(gaps)
    if missing:
        total = manifest.splits[name].samples
        label = f"{verb} {name}" + (f" ({missing} of {total} to do)" if missing < total else "")
        label += f", share 1 of {process_count()}" if process_count() > 1 else ""
        samples = _stream(produce, name, [row for gap in mine for row in gap], batch, label)
        for gap in mine:
            shard = list(islice(samples, len(gap)))
            for key, array in arrays.items():
                if gap.start % array.shard == 0:
                    array.discard(gap.start)  # it may be damaged
                array.write(gap.start, np.concatenate([getattr(sample, key) for sample in shard]))
        samples.close()
    barrier(f"{name} filled")
    return missing


def _gaps(arrays: list[store.StoredArray], split: Split) -> list[range]:
    """The rows that each shard still lacks."""
    gaps, shard = [], arrays[0].shard
    for start in range(0, split.samples, shard):
        stop = min(start + shard, split.samples)
        if not all(array.holds(start, stop) for array in arrays):
            kept = start < split.finished < stop and all(array.holds(start, split.finished) for array in arrays)
            gaps.append(range(split.finished if kept else start, stop))
    return gaps


def _stream(
    produce: Produce, name: str, rows: list[int], batch: int, label: str
) -> Generator[Measurements, None, None]:
    """Yield one sample at a time. Batches run on across shards, so that any number of devices stays busy."""
    with progress(total=len(rows), label=label) as bar:
        for start in range(0, len(rows), batch):
            made = produce(name, rows[start : start + batch])
            bar.update(len(made))
            yield from (made.samples(np.array([index])) for index in range(len(made)))


def _create_arrays(location: str, manifest: Manifest, name: str) -> None:
    for key, shape in shapes(manifest, name).items():
        store.create_array(location, f"{name}/{key}", shape, *ARRAYS[key], SHARD)
    if store.read_file(location, f"{name}/zarr.json") is None:
        # For xarray: each split is a zarr group with coordinates. We ourselves read only the manifest.
        n = manifest.splits[name].n
        coordinates = {"kbar": manifest.acquisition.kbar} | ({} if n is None else {"y": axis(n), "x": axis(n)})
        for key, values in coordinates.items():
            store.create_array(location, f"{name}/{key}", values.shape, float, [key], len(values)).write(0, values)
        group: dict = {"zarr_format": 3, "node_type": "group"}
        if "loss" in manifest.splits[name].extras:
            group["attributes"] = {"top_kbar": manifest.acquisition.top_kbar}  # at which the loss holds
        store.write_file(location, f"{name}/zarr.json", json.dumps(group).encode())
