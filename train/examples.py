"""Each stage's inputs, targets and estimates on disk, so that the solver meets a sample once and not in every epoch.

They are made a shard at a time and only where they are missing. Processes deal the shards out among themselves.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from hpscnn.data.storage.store import StoredArray, create_array, open_array
from hpscnn.models.method import Images, Inputs, Learned, apply_block
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.cluster import barrier, my_share
from hpscnn.runtime.errors import RunError
from hpscnn.runtime.parallel import device_batches
from hpscnn.runtime.progress import progress
from hpscnn.train.splits import Split

SHARD = 32  # samples in a file

Rows = Int[np.ndarray, " sample"]


@dataclass(frozen=True)
class Examples:
    """What one stage's block sees of one split, and what it should make of it."""

    inputs: dict[str, StoredArray]
    target: StoredArray

    def __len__(self) -> int:
        return self.target.shape[0]

    @property
    def sample_bytes(self) -> int:
        return sum(int(np.prod(array.shape[1:])) * 4 for array in (self.target, *self.inputs.values()))

    def read_inputs(self, rows: Rows) -> Inputs:
        return {name: array.read(rows) for name, array in self.inputs.items()}

    def read(self, rows: Rows) -> tuple[Inputs, np.ndarray]:
        return self.read_inputs(rows), self.target.read(rows)


def stage_examples(model: Learned, stage: int, split: Split, folder: Callable[[int], Path]) -> Examples:
    """A stage's examples. Making them runs the solver on the estimates of the stage before."""
    location = folder(stage) / split.name
    target = _images(location, "target", split, model)
    inputs = _stored_inputs(location)
    if missing := _missing([target, *inputs.values()], rebuild=not inputs):
        follows = stage and not (model.architecture.passes or model.stages[stage].tuning)
        previous = stage_estimates(model, stage - 1, split, folder) if follows else None
        read = partial(_read, model, stage, split, previous)

        def compute(batch: tuple[Measurements, np.ndarray | None]) -> tuple[Inputs, np.ndarray]:
            measurements, estimates = batch
            return model.inputs(stage, measurements, estimates), model.targets(stage, measurements)

        for rows, (made, targets) in _shards(missing, read, compute, f"{split.name} inputs"):
            for name, values in made.items():
                axes = ["sample", *(f"axis_{axis}" for axis in range(1, values.ndim))]
                shape = (split.count, *values.shape[1:])
                array = create_array(str(location), f"inputs/{name}", shape, np.float32, axes, SHARD)
                array.write(rows.start, _finite(values, rows, f"{location}: input {name}"))
            target.write(
                rows.start, _finite(targets, rows, f"{location}: the true q")
            )  # last: it marks the shard as done
        barrier(f"inputs {stage} {split.name}")
    return Examples(_stored_inputs(location), target)


def stage_estimates(model: Learned, stage: int, split: Split, folder: Callable[[int], Path]) -> StoredArray:
    """What a trained stage makes of a split."""
    location = folder(stage) / split.name
    estimates = _images(location, "estimate", split, model)
    if missing := _missing([estimates]):
        read = stage_examples(model, stage, split, folder).read_inputs
        for rows, made in _shards(missing, read, partial(apply_block, model.blocks[stage]), f"{split.name} estimates"):
            estimates.write(rows.start, _finite(made, rows, f"{location}: the estimate"))
        barrier(f"estimates {stage} {split.name}")
    return estimates


def sample_errors(estimates: Images, targets: Images) -> Any:
    """Each sample's relative L2 error over all its unknowns. For an empty medium it is the estimate's norm."""
    miss, size = ((images**2).reshape(len(images), -1).sum(1) ** 0.5 for images in (estimates - targets, targets))
    return miss / (size + (size == 0))


def mean_error(estimates: StoredArray, targets: StoredArray) -> float:
    """The mean over the samples of the relative L2 error."""
    errors = [sample_errors(estimates.read(rows), targets.read(rows)).sum() for rows in _all_shards(targets)]
    return float(sum(errors) / targets.shape[0])


def read_ahead(read: Callable[[Any], Any], requests: Iterable[Any]) -> Iterator[Any]:
    """`map(read, requests)`, with the next result being read while this one is in use."""
    with ThreadPoolExecutor(1) as reader:
        pending = []
        for request in requests:
            pending.append(reader.submit(read, request))
            if len(pending) > 1:
                yield pending.pop(0).result()
        if pending:
            yield pending.pop().result()


def _read(
    model: Learned, stage: int, split: Split, previous: StoredArray | None, rows: Rows
) -> tuple[Measurements, np.ndarray | None]:
    measurements = split.read(rows, model.acquisition.kbar[list(model.stages[stage].frequencies)])
    return model.seen_by(stage, measurements), None if previous is None else previous.read(rows)


def _images(location: Path, name: str, split: Split, model: Learned) -> StoredArray:
    axes = ["sample", *["unknown", "y", "x"][-len(model.image_shape) :]]
    return create_array(str(location), name, (split.count, *model.image_shape), np.float32, axes, SHARD)


def _stored_inputs(location: Path) -> dict[str, StoredArray]:
    names = sorted(path.parent.name for path in location.glob("inputs/*/zarr.json"))
    return {name: open_array(str(location), f"inputs/{name}") for name in names}


def _all_shards(array: StoredArray) -> list[range]:
    return [range(start, min(start + SHARD, array.shape[0])) for start in range(0, array.shape[0], SHARD)]


def _missing(arrays: list[StoredArray], rebuild: bool = False) -> list[range]:
    missing = [
        rows for rows in _all_shards(arrays[0]) if rebuild or not all(a.holds(rows.start, rows.stop) for a in arrays)
    ]
    barrier(f"survey {arrays[0].where}")  # nobody writes until all have looked, so all find the same
    return missing


def _shards(
    shards: list[range], read: Callable[[Rows], Any], compute: Callable[[Any], Any], label: str
) -> Iterator[tuple[range, Any]]:
    """Yield this process's shards, each with `compute(read(rows))`, which runs on one sample per device."""
    mine = my_share(shards)
    with progress(total=sum(map(len, mine)), label=label) as bar:
        for shard in mine:
            # A short shard is filled up too, or the solver would be compiled for another number of devices.
            batches = device_batches(max(len(shard), jax.local_device_count()))
            requests = [np.minimum(shard.start + rows, shard.stop - 1) for rows, _ in batches]
            parts = []
            for rows, batch in zip(requests, read_ahead(read, requests), strict=True):
                parts.append(jax.device_get(compute(batch)))
                bar.update(len(set(rows)))
            yield shard, jax.tree.map(lambda *values: np.concatenate(values)[: len(shard)], *parts)  # noqa: B023


def _finite(values: Float[np.ndarray, "sample ..."], rows: range, what: str) -> Float[np.ndarray, "sample ..."]:
    sound = np.isfinite(values).reshape(len(values), -1).all(1)
    if not sound.all():
        raise RunError(f"{what} of sample {rows[sound.argmin()]} is not finite. Check that sample's data")
    return values
