"""What every reader returns: samples that are read a batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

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


@dataclass(frozen=True)
class Scans:
    """The samples of a file. Each that is read alone has its own calibration, model error and square."""

    samples: Sequence[Measurements]

    @property
    def acquisition(self) -> Acquisition:
        return self.together.acquisition

    def __len__(self) -> int:
        return len(self.samples)

    def read(self, samples: Sequence[int], frequencies: Sequence[int] | None = None) -> Measurements:
        if len(samples) == 1:
            return InMemory(self.samples[samples[0]]).read([0], frequencies)
        return self.together.read(samples, frequencies)

    @cached_property
    def together(self) -> InMemory:
        """The same fields under one acquisition: on the widest square, and with the largest model error."""
        widest = max(self.samples, key=lambda sample: sample.acquisition.side or 1)
        acquisitions = [sample.acquisition for sample in self.samples]
        # The fit refines the gains of a scan that has calibrated itself, and that does the others no harm.
        calibration = (
            "self" if any(each.calibration == "self" for each in acquisitions) else acquisitions[0].calibration
        )
        model_error = max(each.model_error for each in acquisitions)
        arrays = {
            name: np.concatenate([getattr(sample, name) for sample in self.samples])
            for name in ("d", "q", "loss", "density", "incident", "baseline")
            if all(getattr(sample, name) is not None for sample in self.samples)
        }
        acquisition = replace(widest.acquisition, calibration=calibration, model_error=model_error)
        return InMemory(replace(widest, acquisition=acquisition, **arrays))  # type: ignore[arg-type]


@dataclass(frozen=True)
class View:
    """Some frequencies of a stored source, under the user's description of it and the calibration that was `asked`."""

    source: Source
    acquisition: Acquisition
    frequencies: Sequence[int]
    asked: str | None
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.source)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "source"), name)  # such as a dataset's fingerprint

    def read(self, samples: Sequence[int], frequencies: Sequence[int] | None = None) -> Measurements:
        stored = self.source.read(
            samples, self.frequencies if frequencies is None else [self.frequencies[i] for i in frequencies]
        )
        gains = {"asked": "auto"} | (stored.gains or {}) | ({"asked": self.asked} if self.asked else {})
        acquisition = replace(self.acquisition, kbar=stored.acquisition.kbar)
        return replace(stored, acquisition=acquisition, gains=gains, notes=(*stored.notes, *self.notes))
