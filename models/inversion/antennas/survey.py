"""One sample as the methods and the verdict see it. It is screened once, and each frequency is prepared once."""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from hpscnn.models.inversion.antennas import screening
from hpscnn.models.inversion.instrument import ANTENNA_GAINS, DRIFT, NO_GAINS, SHOT_GAINS, UNIT, Gains
from hpscnn.physics import clearance, diagnosis, grid, waves
from hpscnn.physics.antennas import CLEAR_OF_CORNERS
from hpscnn.physics.hps.set_up import COMPACT
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.physics.medium import Medium
from hpscnn.physics.operator import Box
from hpscnn.physics.solver_names import chosen_solver
from hpscnn.physics.space.set_up import check_size, grid_for

Fields = Complex[np.ndarray, "frequency receiver source"]
PerFrequency = Float[np.ndarray, " frequency"]

ROUNDING = 1e-5  # of the incident field: a change below this is in the last digits of a file
SOLVER_ERROR = 3e-3  # relative to d. No fit is asked to be closer, and less noise than this is lost in it
ROOM = 1.05  # the solver's square over one that just holds a known medium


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
    gains: Gains = NO_GAINS  # the nuisance parameters that are fitted with the image
    reducible: bool = True  # whether complete data may be turned into the range of an operator
    extent: float = 1.0  # the side that is solved on, over that of the square in which the object is sought
    solver: str = "hps"
    box: Box | None = None  # in 3D, the part of the cube that holds the medium, as far as is known
    permittivity: float | None = None  # and the one that the solvers are sized for. By default it is the image's
    weights: Float[np.ndarray, "frequency receiver source"] | None = None  # factors that `d` and `incident` hold
    _known: dict[int, Medium] = field(default_factory=dict, init=False, repr=False)
    channels: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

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

    @cached_property
    def numbers(self) -> float:
        """How many real numbers the readings hold. Reciprocity makes two paths between the same ports one."""
        measured = ~np.isnan(self.d)
        if self.acquisition.antennas.are_ports:
            measured = np.triu(measured | measured.swapaxes(1, 2))
        return float(measured.sum()) * (1 if self.acquisition.magnitudes else 2)

    def region(self, n: int, reach: float = COMPACT) -> Float[np.ndarray, "*_z n n"]:
        """1 where the data, the antennas and the known medium allow an object, else 0."""
        known, inside = self.measurements.base, self._square(n) & clearance.room(self.acquisition.antennas, n)
        inside &= grid.radius(n, inside.ndim) < (reach if self.compact else np.inf)
        if self.box is not None:
            for along, (low, high) in zip(np.ix_(*[grid.axis(n)] * inside.ndim), self.box, strict=True):
                inside &= (low <= along) & (along <= high)
        return (inside if known is None else inside & ~known.fixed(n)).astype(np.float32)

    def border(self, n: int) -> Bool[np.ndarray, "*_z n n"]:
        """The outermost pixels of the region, where a larger square would make room."""
        antennas = self.acquisition.antennas
        inside = np.pad(self._square(n) & (antennas.close | clearance.room(antennas, n)), 1)
        neighbours = [np.roll(inside, step, axis) for axis in range(inside.ndim) for step in (-1, 1)]
        return (self.region(n, np.inf) > 0) & ~np.all(neighbours, 0)[(slice(1, -1),) * inside.ndim]

    def known(self, n: int) -> Medium:
        """What is there without the object, or the medium to start from."""
        if (known := self.measurements.base) is None:
            return Medium(np.zeros((n,) * self.acquisition.dimensions, np.float32))
        if n not in self._known:
            medium = known.medium(n, self.acquisition.background_loss)
            self._known[n] = Medium(
                *(None if each is None else each.astype(np.float32) for each in vars(medium).values())
            )
        return self._known[n]

    def _square(self, n: int) -> Bool[np.ndarray, "*_z n n"]:
        return reduce(np.maximum, np.ix_(*[abs(grid.axis(n))] * self.acquisition.dimensions)) < 0.495 / self.extent

    @cached_property
    def direct(self) -> bool:
        """Whether the antennas stand so near what scatters that no sum of modes gives their fields there."""
        antennas, known = self.acquisition.antennas, self.known(64)
        beyond = (grid.radius(len(known.q), known.q.ndim) > antennas.reach) & (
            (known.q != 0) | (known.loss is not None and known.loss != known.loss.min())
        )
        return antennas.close or bool(beyond.any())

    @cached_property
    def faults(self) -> list[str]:
        """What is wrong with the scan, as far as the data alone show it. No search can make up for these."""
        return diagnosis.faults(self.measurements)

    @property
    def is_calibrated(self) -> bool:
        """Whether d is the complex field of unit sources, with no gain left to fit."""
        return self.gains == NO_GAINS and not self.acquisition.magnitudes

    @property
    def is_plain(self) -> bool:
        """Whether these are scalar waves of known strength and phase, in an empty and lossless background."""
        return self.gains in (NO_GAINS, DRIFT) and not unmodelled(self.acquisition) and not self.measurements.base

    @property
    def is_exact(self) -> bool:
        """Whether the noise has been measured, and is next to nothing."""
        return bool(self.noise.any() and (self.noise * self.entries).sum() < SOLVER_ERROR**2 * self.energy.sum())

    def conjugated(self) -> "Survey":
        """The same with the other sign of time. Outliers and noise stay what they are, but not the object's place."""
        return replace(self, d=self.d.conj(), compact=False)

    @property
    def stands_out(self) -> bool:
        """Whether any frequency holds a signal beyond its noise. Data that are all zero hold neither."""
        allowance = self.noise * (self.entries + 10 * np.sqrt(self.entries))
        return bool((self.energy > allowance).any())


def unmodelled(acquisition: Acquisition) -> str | None:
    """What an acquisition holds beyond scalar waves of known strength and phase, in a lossless background."""
    beyond = {
        "antennas in 3D": acquisition.dimensions == 3,
        "TE polarization": acquisition.wave == "te",
        "magnitudes without phase": acquisition.magnitudes,
        "a lossy background": acquisition.background_loss > 0,
        "a dispersive background": acquisition.debye is not None,
        "an unknown gain": acquisition.calibration in ("fit", "self"),
        f"antennas nearer than {CLEAR_OF_CORNERS} sides": acquisition.antennas.nearest < CLEAR_OF_CORNERS,
    }
    return next((what for what, present in beyond.items() if present), None)


def survey_of(measurements: Measurements) -> Survey:
    """Find the outliers, the noise and the extent of a single sample. The square grows to hold a known medium.

    The survey's fields have their distances in sides, as the solvers' have.
    """
    extent = 1.0 if measurements.base is None else measurements.base.extent
    if extent > 1:
        extent *= ROOM
        measurements = measurements.on_square(extent)
    if measurements.acquisition.dimensions == 3:  # the screening too needs the antennas' fields throughout the cube
        voxels = grid_for(float(measurements.acquisition.kbar[-1]), 1.0)
        check_size(voxels, voxels**3, measurements.acquisition.antennas)
    measurements = measurements.times(1 / measurements.acquisition.field_unit)
    acquisition, (d,) = measurements.acquisition, measurements.d.astype(np.complex64)
    antennas, kbar = acquisition.antennas, [tone.complex_kbar for tone in acquisition.tones]
    survey = Survey(measurements, d, None, np.zeros(len(d), complex), 0, np.zeros(len(d)), False, extent=extent)
    survey = replace(survey, solver=chosen_solver("auto", False, acquisition.dimensions))
    if acquisition.magnitudes:  # they are no sum of modes, so nothing can be told of them beforehand
        direct = np.stack([waves.incident_field(each, antennas) for each in kbar]).astype(np.complex64)
        d[np.isnan(direct)] = np.nan
        d = np.where(abs(d.real - abs(direct)) < ROUNDING * abs(direct), abs(direct), d)
        return replace(survey, d=d, incident=direct)
    if acquisition.calibration == "fit":
        survey = replace(survey, gains=UNIT)
    elif measurements.incident is not None:
        incident = np.nan_to_num(measurements.incident[0])
        d, drift = _without_plain_drift(d, incident)
        gains = SHOT_GAINS if "shot_delays" in (measurements.gains or {}) else DRIFT
        gains = ANTENNA_GAINS if acquisition.calibration == "self" else gains
        survey = replace(survey, d=d, incident=incident, drift=drift, gains=gains)
    if measurements.is_since_baseline and survey.incident is not None:
        return _weighted(survey, survey.incident)
    if survey.direct:  # nor are the fields at antennas that stand among the medium
        return survey
    clean = np.stack([screening.without_outliers(each, antennas, matrix) for each, matrix in zip(kbar, d, strict=True)])
    leftovers = [screening.leftover(each, antennas, clean[i], antennas.reach) for i, each in enumerate(kbar)]
    clearest = max([0, *(i for i, each in enumerate(kbar) if screening.samples_all_modes(each, antennas))])
    return replace(
        survey,
        d=clean,
        outliers=int((np.isnan(clean) & ~np.isnan(d)).sum()),
        noise=screening.noise_variances(leftovers, clean),
        compact=not measurements.base and screening.lies_within(kbar[clearest], antennas, clean[clearest], COMPACT),
    )


def _weighted(survey: Survey, incident: Fields) -> Survey:
    """For the difference of two scans of a body, whose noise on the strongest paths can exceed all of its signal."""
    rest, antennas = survey.d.copy(), survey.acquisition.antennas
    # What the gains can take up is no noise.
    for d, total in zip(rest, np.where(np.isnan(rest), 0, incident), strict=True):
        d -= (survey.gains.fit(total, total + np.nan_to_num(d)) - 1) * total
    weights = np.stack([screening.weights_by_level(*pair) for pair in zip(rest, incident, strict=True)])
    noise = np.array([screening.noise_by_reciprocity(antennas, each) for each in weights * rest])
    return replace(survey, d=weights * survey.d, incident=weights * incident, weights=weights, noise=noise)


def _without_plain_drift(d: Fields, incident: Fields) -> tuple[Fields, Complex[np.ndarray, " frequency"]]:
    """Take out a multiple of the incident field where it is most of d, as screening would call it noise."""
    incident = np.where(np.isnan(d), 0, incident).astype(complex)
    power, energy = (np.nansum(abs(each) ** 2, axis=(1, 2)) for each in (incident, d))
    drift = np.array([DRIFT.fit(*pair).item() - 1 for pair in zip(incident, incident + np.nan_to_num(d), strict=True)])
    drift *= abs(drift) ** 2 * power > 0.8 * energy
    rest = (d - drift[:, None, None] * incident) / (1 + drift[:, None, None])
    rest[np.nansum(abs(rest) ** 2, axis=(1, 2)) < ROUNDING**2 * power] *= 0
    return rest.astype(np.complex64), drift
