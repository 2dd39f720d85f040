"""What every reader returns: samples that are read a batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from hpscnn.physics.measurements import Acquisition, Measurements


@runtime_checkable
class Source(Protocol):
    """A sequence of samples that share one acquisition."""

    @property
    def acquisition(self) -> Acquisition: ...

    def __len__(self) -> int: ...

    def read(self, samples: Sequence[int], frequencies: Sequence[int] | None = None) -> Measurements:
        """Read these samples (repeats allowed), at these rising frequency indices or at all. `d` is complex64."""
        ...


@dataclass(frozen=True)
class InMemory:
    """A source for input that is small enough to hold whole."""

    measurements: Measurements

    @property
    def acquisition(self) -> Acquisition:
        return self.measurements.acquisition

    def __len__(self) -> int:
        return len(self.measurements)

    def read(self, samples: Sequence[int], frequencies: Sequence[int] | None = None) -> Measurements:
        chosen = self.measurements.samples(np.asarray(samples, int))
        return chosen if frequencies is None else chosen.frequencies(np.asarray(frequencies, int))
