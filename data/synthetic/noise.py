"""The noise of the paper's tables, added as samples are read: d + σ·max|d|·(Z₁ + iZ₂)/√2.

The maximum is that of each sample and frequency.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex

from hpscnn.data.source import Source
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.errors import InputError

NOISE_STREAM = 1  # keeps these random numbers apart from the potentials' of the same seed


@dataclass(frozen=True)
class Noisy:
    """`source` with noise of level `sigma`; several levels take turns by sample index.

    The noise depends only on the seed, the sample's index and kbar. So give each split a seed of its own.
    """

    source: Source
    sigma: float | Sequence[float]
    seed: int

    def __post_init__(self) -> None:
        levels = np.atleast_1d(self.sigma)
        if not (len(levels) and np.isfinite(levels).all() and (levels >= 0).all()):
            raise InputError(f"a noise level must be finite and at least 0, not {self.sigma}")
        if self.seed < 0:
            raise InputError(f"the seed must be at least 0, not {self.seed}")

    @property
    def acquisition(self) -> Acquisition:
        return self.source.acquisition

    def __len__(self) -> int:
        return len(self.source)

    def level(self, sample: int) -> float:
        """The σ of this sample."""
        levels = np.atleast_1d(self.sigma)
        return float(levels[sample % len(levels)])

    def read(self, samples: Sequence[int], frequencies: Sequence[int] | None = None) -> Measurements:
        clean = self.source.read(samples, frequencies)
        d = clean.d.astype(np.complex64)  # a copy
        for fields, sample in zip(d, samples, strict=True):
            if sigma := self.level(int(sample)):
                for field, kbar in zip(fields, clean.acquisition.kbar, strict=True):
                    peak = np.nanmax(abs(field), initial=0)
                    field += sigma * peak * self._unit_noise(int(sample), float(kbar))
        return replace(clean, d=abs(d).astype(np.complex64) if self.acquisition.magnitudes else d)

    def _unit_noise(self, sample: int, kbar: float) -> Complex[np.ndarray, "receiver source"]:
        key = (NOISE_STREAM, sample, int(np.float32(kbar).view(np.uint32)))
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
        pairs = rng.standard_normal((*self.acquisition.antennas.shape, 2), np.float32)
        return pairs.view(np.complex64)[..., 0] * np.float32(0.5**0.5)
