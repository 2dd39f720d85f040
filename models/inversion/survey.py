"""A batch of measurements as the physics-based methods see it: screened, with its noise, in bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from hpscnn.models.inversion import screening
from hpscnn.models.inversion.bands import COMPACT, Band, make_band
from hpscnn.models.method import Images
from hpscnn.physics import waves
from hpscnn.physics.measurements import Acquisition, Measurements

Table = Float[np.ndarray, "sample _frequency"]
Rows = Int[np.ndarray, " sample"]
Batched = Shaped[Array | np.ndarray, "sample ..."]


@dataclass(frozen=True, eq=False)
class Survey:
    """Samples that one size of solver can serve. Estimates live on an n grid."""

    acquisition: Acquisition
    n: int
    compact: bool  # whether every object lies within the square's inscribed disc
    bands: tuple[Band, ...]
    energy: Table  # ‖d‖²
    entries: Table  # how many were measured and kept
    noise: Table  # its variance per entry

    def __len__(self) -> int:
        return len(self.energy)

    @property
    def inside(self) -> Table:
        """How many entries each band holds."""
        return np.minimum(self.entries, [band.d[0].size for band in self.bands])

    @property
    def outside(self) -> Table:
        """The part of ‖d‖² that lies outside each band, where no medium can explain it."""
        return np.stack([band.outside for band in self.bands], axis=1)

    @property
    def signal(self) -> Table:
        """‖d‖² less the noise, as far as that can be told."""
        return np.maximum(self.energy - self.noise * self.entries, self.noise * self.inside**0.5)

    def residuals(self, q: Images, frequencies: Sequence[int]) -> Table:
        """‖d − F[q]‖² within the bands of these frequencies."""
        return np.stack([self.bands[index].linearise(q).squared_residual for index in frequencies], axis=1)

    @cached_property
    def opaque(self) -> Float[np.ndarray, " frequency"]:
        """About the ‖d‖² of a strong scatterer of radius 0.4: a scale for d that does not depend on the data."""
        scales = []
        for kbar, band in zip(self.acquisition.kbar, self.bands, strict=True):
            modes = 2 * int(2 * np.pi * kbar * 0.4) + 1
            receive, send = ((abs(matrix[:, :modes]) ** 2).sum(0) for matrix in (band.probe.receive, band.probe.send))
            scales.append(receive @ send / 2)
        return np.array(scales)

    def misfit(self, residuals: Table) -> Table:
        """‖d − F[q]‖/‖d‖ at every frequency."""
        return np.sqrt((residuals + self.outside) / self._or_faint(self.energy))

    def unexplained(self, residuals: Table, frequencies: Sequence[int]) -> Table:
        """The misfit that noise cannot account for, relative to the signal."""
        # The noise's sum varies from draw to draw, and its level is only an estimate.
        allowance = self.noise * (self.inside * (1 + 6 / np.maximum(self.entries, 1) ** 0.5) + 4 * self.inside**0.5)
        chosen = list(frequencies)
        return np.sqrt(np.maximum(residuals - allowance[:, chosen], 0) / self._or_faint(self.signal)[:, chosen])

    def _or_faint(self, energy: Table) -> Table:
        """Where d is zero, a misfit is relative to a faint scatterer instead."""
        return np.where(energy > 0, energy, 1e-4 * self.opaque)


@dataclass(frozen=True, eq=False)
class Screened:
    """Measurements without their outliers, and what else `models.inversion.screening` has found."""

    measurements: Measurements
    outliers: Int[np.ndarray, " sample"]
    noise: Table
    compact: Bool[np.ndarray, " sample"]

    def survey(self, samples: Int[np.ndarray, " chosen"], compact: bool, n: int) -> Survey:
        """Prepare some of the samples for the solver."""
        d, acquisition = self.measurements.d[samples], self.measurements.acquisition
        reach = COMPACT if compact else waves.CORNER
        bands = (
            make_band(kbar, acquisition.antennas, d[:, i], n, reach) for i, kbar in enumerate(acquisition.kbar.tolist())
        )
        energy = np.nansum(abs(d).astype(float) ** 2, axis=(2, 3))
        entries = (~np.isnan(d)).sum((2, 3), dtype=float)
        return Survey(acquisition, n, compact, tuple(bands), energy, entries, self.noise[samples])


@lru_cache(maxsize=1)  # a method and the verdict on its result ask about the same batch
def screen(measurements: Measurements) -> Screened:
    """Find each sample's outliers, noise and extent."""
    frequencies, antennas = measurements.acquisition.kbar.tolist(), measurements.acquisition.antennas
    clean, noise, compact = np.empty_like(measurements.d), [], []
    for d, sample in zip(clean, measurements.d, strict=True):
        d[:] = [
            screening.without_outliers(kbar, antennas, matrix) for kbar, matrix in zip(frequencies, sample, strict=True)
        ]
        leftovers = [screening.leftover(kbar, antennas, d[i], waves.CORNER) for i, kbar in enumerate(frequencies)]
        noise.append(screening.noise_variances(leftovers, d))
        compact.append(screening.lies_within(frequencies[-1], antennas, d[-1], COMPACT))
    outliers = (np.isnan(clean) & ~np.isnan(measurements.d)).sum((1, 2, 3))
    return Screened(Measurements(clean, measurements.acquisition), outliers, np.array(noise), np.array(compact))


def by_extent(measurements: Measurements, n: int, job: Callable[[Survey, Rows], Sequence[Batched]]) -> list[np.ndarray]:
    """Run a job on the compact samples and on the others, so that no sample's result depends on its neighbours."""
    screened, results = screen(measurements), {}
    for compact in set(screened.compact.tolist()):
        members = np.flatnonzero(screened.compact == compact)
        rows = np.resize(members, len(measurements))  # a full batch is compiled already
        images = job(screened.survey(rows, compact, n), rows)
        results.update({member: [np.asarray(each)[i] for each in images] for i, member in enumerate(members.tolist())})
    return [np.stack(stage) for stage in zip(*(results[sample] for sample in range(len(measurements))), strict=True)]
