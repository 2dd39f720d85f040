"""One sample as the methods and the verdict see it. It is screened once, and each frequency is prepared once."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.models.inversion import screening
from hpscnn.models.inversion.bands import Band
from hpscnn.models.inversion.probes import COMPACT, CellProbe, ModeProbe, cell_probe, mode_probe
from hpscnn.models.inversion.residuals import Readings
from hpscnn.physics import grid, waves
from hpscnn.physics.measurements import Acquisition, Measurements

Fields = Complex[np.ndarray, "frequency receiver source"]
PerFrequency = Float[np.ndarray, " frequency"]

ROUNDING = 1e-5  # of the incident field: a change below this is in the last digits of a file


@dataclass(frozen=True, eq=False)
class Survey:
    """`d` is without its outliers, and without the `drift` that stood out before any medium was tried."""

    measurements: Measurements
    d: Fields
    incident: Fields | None
    drift: Complex[np.ndarray, " frequency"]
    outliers: int
    noise: PerFrequency  # its variance per entry, or 0 where it cannot be measured
    compact: bool  # whether the object surely lies within the square's inscribed disc
    free_gain: bool
    _bands: dict[Any, Band] = field(default_factory=dict, init=False, repr=False)

    @property
    def acquisition(self) -> Acquisition:
        return self.measurements.acquisition

    @property
    def frequencies(self) -> list[int]:
        """The indices of those at which anything was measured."""
        return np.flatnonzero(self.entries).tolist()

    @cached_property
    def entries(self) -> np.ndarray:
        """How many were measured and kept at each frequency."""
        return (~np.isnan(self.d)).sum((1, 2))

    @cached_property
    def energy(self) -> PerFrequency:
        """The squared norm of what the object does to the readings."""
        change = self.d.real - abs(self.incident) if self.acquisition.magnitudes else self.d  # type: ignore[arg-type]
        return np.nansum(abs(change).astype(float) ** 2, axis=(1, 2))

    @cached_property
    def opaque(self) -> PerFrequency:
        """About the ‖d‖² of a strong scatterer of radius 0.4: a scale for d that does not depend on the data."""
        return np.array(
            [screening.opaque(tone.complex_kbar, self.acquisition.antennas) for tone in self.acquisition.tones]
        )

    def region(self, n: int, reach: float = COMPACT, compact: bool | None = None) -> Float[np.ndarray, "n n"]:
        """1 where the data and the antennas allow an object, else 0."""
        edge, radius = abs(grid.axis(n)), grid.radius(n)
        inside = (
            radius < reach
            if (self.compact if compact is None else compact)
            else np.maximum(edge, edge[:, None]) < 0.495
        )
        return (inside & (radius < self.acquisition.antennas.reach)).astype(np.float32)

    def smooth_band(self, index: int, n: int, densest: float = 1, compact: bool | None = None) -> Band:
        """A frequency for the fast path: band-limited images of q alone."""
        acquisition, compact = self.acquisition, self.compact if compact is None else compact
        reach = COMPACT if compact else acquisition.antennas.reach
        return self._band(index, mode_probe(float(acquisition.kbar[index]), acquisition.antennas, n, reach, densest))

    def cell_band(self, index: int, n: int, densest: float = 1, stiff: bool = False, finer: int = 0) -> Band:
        """A frequency for images of any unknowns, as cells."""
        kbar = self.acquisition.tones[index].complex_kbar
        return self._band(index, cell_probe(kbar, self.acquisition.antennas, n, densest, stiff, finer))

    def _band(self, index: int, probe: ModeProbe | CellProbe) -> Band:
        if (index, probe) not in self._bands:
            d, mask, outside = self.d[index], ~np.isnan(self.d[index]), 0.0
            if rotated := bool(mask.all() and self.incident is None):
                d = probe.left.conj().T.astype(np.complex64) @ d @ probe.right.conj().astype(np.complex64)
                outside = max(float(self.energy[index] - (abs(d).astype(float) ** 2).sum()), 0)
            readings = Readings(
                np.nan_to_num(d),
                None if mask.all() else mask,
                None if self.incident is None else np.where(mask, self.incident[index], 0),
                self.acquisition.magnitudes,
                self.free_gain,
            )
            scales = float(self.energy[index]), int(self.entries[index]), float(self.noise[index])
            faint = 1e-4 * float(self.opaque[index])
            self._bands[index, probe] = Band(
                self.acquisition.tones[index],
                self.acquisition.antennas,
                probe,
                readings,
                rotated,
                outside,
                *scales,
                faint,
            )
        return self._bands[index, probe]

    def conjugated(self) -> "Survey":
        """The same with the other sign of time. Outliers and noise stay what they are, but not the object's place."""
        return replace(self, d=self.d.conj(), incident=None, compact=False)

    @property
    def stands_out(self) -> bool:
        """Whether any frequency holds a signal beyond its noise. Data that are all zero hold neither."""
        allowance = self.noise * (self.entries + 10 * self.entries**0.5)
        return bool((self.energy > allowance).any())


def as_it_is(measurements: Measurements) -> Survey:
    """A single sample without any screening, for a network that was trained so."""
    (d,) = measurements.d.astype(np.complex64)
    return Survey(measurements, d, None, np.zeros(len(d), complex), 0, np.zeros(len(d)), False, False)


def survey_of(measurements: Measurements) -> Survey:
    """Find the outliers, the noise and the extent of a single sample."""
    acquisition, (d,) = measurements.acquisition, measurements.d.astype(np.complex64)
    antennas, kbar = acquisition.antennas, [tone.complex_kbar for tone in acquisition.tones]
    drift, free_gain = np.zeros(len(d), complex), acquisition.calibration == "fit"
    if acquisition.magnitudes:  # they are no sum of modes, so nothing can be told of them beforehand
        direct = np.stack([waves.incident_field(each, antennas) for each in kbar]).astype(np.complex64)
        d[np.isnan(direct)] = np.nan
        d = np.where(abs(d.real - abs(direct)) < ROUNDING * abs(direct), abs(direct), d)
        return Survey(measurements, d, direct, drift, 0, np.zeros(len(d)), False, False)
    incident = None if measurements.incident is None or free_gain else np.nan_to_num(measurements.incident[0])
    if incident is not None:
        d, drift = _without_plain_drift(d, incident)
    clean = np.stack([screening.without_outliers(each, antennas, matrix) for each, matrix in zip(kbar, d, strict=True)])
    leftovers = [screening.leftover(each, antennas, clean[i], antennas.reach) for i, each in enumerate(kbar)]
    clearest = max([0, *(i for i, each in enumerate(kbar) if screening.samples_all_modes(each, antennas))])
    return Survey(
        measurements,
        clean,
        incident,
        drift,
        int((np.isnan(clean) & ~np.isnan(d)).sum()),
        screening.noise_variances(leftovers, clean),
        screening.lies_within(kbar[clearest], antennas, clean[clearest], COMPACT),
        free_gain,
    )


def _without_plain_drift(d: Fields, incident: Fields) -> tuple[Fields, Complex[np.ndarray, " frequency"]]:
    """Take out a multiple of the incident field where it is most of d, as screening would call it noise."""
    incident = np.where(np.isnan(d), 0, incident).astype(complex)
    power, energy = (np.nansum(abs(each) ** 2, axis=(1, 2)) for each in (incident, d))
    drift = np.nansum(incident.conj() * d, axis=(1, 2)) / np.maximum(power, 1e-300)
    drift *= abs(drift) ** 2 * power > 0.8 * energy
    rest = (d - drift[:, None, None] * incident) / (1 + drift[:, None, None])
    rest[np.nansum(abs(rest) ** 2, axis=(1, 2)) < ROUNDING**2 * power] *= 0
    return rest.astype(np.complex64), drift
