"""Feed stored examples to the devices. A step's samples and symmetries depend only on the seed, stage and step."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import Float, Int

from hpscnn.models.method import Inputs, TrainingStage
from hpscnn.physics.grid import transformed
from hpscnn.runtime.cluster import all_devices
from hpscnn.train.examples import Rows, read_ahead
from hpscnn.train.settings import Settings

READ_BYTES = 8 << 20  # read this much at a time, for many steps
REHEARSED_AT_ONCE = 4000  # samples in an epoch
WARM_UP = 40  # steps, at most a tenth of all


@runtime_checkable
class Readable(Protocol):
    """Inputs and targets, by their rows."""

    @property
    def sample_bytes(self) -> int: ...
    def read(self, rows: Rows) -> tuple[Inputs, np.ndarray]: ...


class Batch(NamedTuple):
    """One step's samples for this process's devices. The samples that only fill up a device have weight 0."""

    inputs: Inputs
    target: Float[jax.Array | np.ndarray, "..."]
    weight: Float[jax.Array | np.ndarray, "*device sample"]


@dataclass(frozen=True)
class Schedule:
    """The steps of one stage's training on `count` samples."""

    settings: Settings
    stage: TrainingStage
    index: int
    count: int

    @property
    def epoch_steps(self) -> int:
        return math.ceil(self._epoch_samples / self.settings.batch)

    @property
    def _epoch_samples(self) -> int:
        """A rehearsal may have so many media that it would never be saved."""
        return min(self.count, REHEARSED_AT_ONCE) if self.stage.rehearsed else self.count

    @property
    def steps(self) -> int:
        if self.stage.tuning:
            return self.settings.end_to_end
        if self.settings.steps is not None:
            return math.ceil(self.settings.steps * self.stage.effort)
        return (self.settings.epochs or 0) * self.epoch_steps

    @property
    def epochs(self) -> int:
        return math.ceil(self.steps / self.epoch_steps)

    def steps_of(self, epoch: int) -> range:
        """The steps of an epoch, which counts from 1. The last may be cut short."""
        return range((epoch - 1) * self.epoch_steps, min(epoch * self.epoch_steps, self.steps))

    def rate(self, step: int) -> float:
        """A short linear warm-up under a cosine."""
        highest, lowest = self.settings.rate, min(self.settings.rate, self.settings.final_rate)
        cosine = lowest + (highest - lowest) * (1 + math.cos(math.pi * step / self.steps)) / 2
        return self.stage.rate * cosine * min(1, (step + 1) / max(1, min(WARM_UP, self.steps // 10)))

    def draws(self, epoch: int, augment: bool) -> Int[np.ndarray, "sample 2"]:
        """An epoch's samples in their order, each with one of the square's eight symmetries."""
        random = np.random.default_rng([self.settings.seed, self.index, epoch])
        draws = np.stack([random.permutation(self.count), random.integers(8 if augment else 1, size=self.count)], 1)
        return draws[: len(self.steps_of(epoch)) * self.settings.batch]


def batches(examples: Readable, epochs: Iterable[Int[np.ndarray, "_ 2"]], size: int) -> Iterator[Batch]:
    """Batches of `size` samples over all devices, from each epoch's [sample, symmetry] pairs."""
    length = size * max(1, READ_BYTES // (size * examples.sample_bytes))
    runs = (draws[start : start + length] for draws in epochs for start in range(0, len(draws), length))
    for run in read_ahead(partial(_read_batches, examples, size), runs):
        yield from run


def _read_batches(examples: Readable, size: int, draws: Int[np.ndarray, "sample 2"]) -> list[Batch]:
    devices = all_devices()
    local, share = jax.local_device_count(), math.ceil(size / len(devices))
    first = sum(device.process_index < jax.process_index() for device in devices) * share
    slot = first + np.arange(local * share).reshape(local, share)
    position = np.arange(0, len(draws), size)[:, None, None] + slot  # [step, device, sample]
    weight = ((slot < size) & (position < len(draws))).astype(np.float32)
    rows, symmetries = draws[np.minimum(position, len(draws) - 1).ravel()].T

    def arranged(values: np.ndarray) -> np.ndarray:
        for sample in np.flatnonzero(symmetries):
            values[sample] = transformed(values[sample], int(symmetries[sample]))
        return values.reshape(*position.shape, *values.shape[1:])

    inputs, target = jax.tree.map(arranged, examples.read(rows))
    return [
        Batch({name: a[step] for name, a in inputs.items()}, target[step], weight[step]) for step in range(len(weight))
    ]
