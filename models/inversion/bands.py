"""One frequency of one sample, ready for the solver, and the forward model linearised about an image."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.models.inversion.probes import CellProbe, ModeProbe
from hpscnn.models.inversion.residuals import Matrix, Readings, Relaxation, Residual
from hpscnn.models.inversion.screening import noise_in_residual
from hpscnn.models.inversion.solutions import CellSolution, ModeSolution
from hpscnn.models.inversion.unknowns import Image, Unknowns
from hpscnn.physics.hps.box import MOST_GROWTH, NUDGE
from hpscnn.physics.measurements import Antennas
from hpscnn.physics.medium import Tone, densest

LINEAR = 0.02  # a change of d up to this share is predicted to within the solver's own error


@dataclass(frozen=True, eq=False)
class Band:
    """Complete data are `rotated` into the probe's range, which makes them smaller and leaves least squares unchanged.

    `outside` is the squared norm that this removes, and that no medium can explain.
    """

    tone: Tone
    antennas: Antennas
    probe: ModeProbe | CellProbe
    readings: Readings
    rotated: bool
    outside: float
    energy: float  # ‖d‖², or for magnitudes the squared change that the object makes
    entries: int  # how many were measured and kept
    noise: float  # its variance per entry, or 0 if it could not be measured
    faint: float  # the ‖d‖² of a faint scatterer, which stands in where d is zero

    @property
    def inside(self) -> int:
        """How many entries the band holds."""
        return min(self.entries, self.readings.d.size)

    @property
    def rank(self) -> float:
        """About how many numbers this frequency can tell of a medium."""
        return float(np.clip((2 * np.pi * self.tone.kbar + 3) ** 2, 1, max(self.inside, 1)))

    @property
    def signal(self) -> float:
        """‖d‖² less the noise, as far as that can be told."""
        return max(self.energy - self.noise * self.entries, self.noise * self.inside**0.5)

    def misfit(self, squared: float) -> float:
        """‖d − F‖/‖d‖, from the squared residual within the band."""
        return ((squared + self.outside) / (self.energy or self.faint)) ** 0.5

    def unexplained(self, squared: float) -> float:
        """The misfit that noise cannot account for, relative to the signal."""
        # The noise's sum varies from draw to draw, and its level is only an estimate.
        allowance = self.noise * (self.inside * (1 + 6 / max(self.entries, 1) ** 0.5) + 4 * self.inside**0.5)
        return float(np.sqrt(np.maximum(squared - allowance, 0) / (self.signal if self.energy else self.faint)))

    def linearise(self, unknowns: Unknowns, image: Image, coarseness: int = 1) -> "Linearisation":
        """Solve for an image. A rare solve falls so close to a resonance that it loses digits, and is repeated."""
        coefficients = unknowns.coefficients(image, self.tone)
        for attempt in range(3):
            solution = self.probe.solve(coefficients * (1 + NUDGE * attempt), coarseness)
            if not float(solution.growth) >= MOST_GROWTH:
                break
        t = np.asarray(solution.t)
        return Linearisation(self, unknowns, image, solution, Residual(self.readings, self.field(t)))

    def field(self, t: Complex[np.ndarray, "row column"]) -> Matrix:
        """What the antennas record."""
        return t if self.rotated else self._left @ t @ self._right.T

    def reactions(self, field: Matrix) -> Complex[np.ndarray, "row column"]:
        """The transpose of `field`."""
        return field if self.rotated else self._left.T @ field @ self._right

    @cached_property
    def _left(self) -> Complex[np.ndarray, "_ row"]:
        left = self.probe.left
        return (np.eye(left.shape[1]) if self.rotated else left).astype(np.complex64)

    @cached_property
    def _right(self) -> Complex[np.ndarray, "source column"]:
        return self.probe.right.astype(np.complex64)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """J, the derivative of the data by the image, and the residual r. Its methods are matrix products."""

    band: Band
    unknowns: Unknowns
    image: Image
    solution: ModeSolution | CellSolution
    residual: Residual

    def gradient(self) -> Image:
        """J*·r."""
        return self._adjoint(self.residual.gain.conjugate() * self.residual.weighted)

    def normal(self, change: Image) -> Image:
        """J*·J·change."""
        return self._adjoint(self.residual.normal(self.predict(change)))

    def predict(self, change: Image) -> Matrix:
        """J·change."""
        return self.band.field(self.solution.forward((self._slopes * change[:, None]).sum(0)))

    @property
    def resolved(self) -> bool:
        """The solver's own status: whether it kept its digits, and was fine enough for the waves in this image."""
        wavelengths = self.band.tone.kbar * max(densest(self.unknowns.medium(self.image)), 1) ** 0.5
        return float(self.solution.growth) < MOST_GROWTH and self.band.probe.size.resolves(wavelengths)

    @cached_property
    def noise(self) -> float:
        """Its variance per entry. Where the data alone cannot show it, the residual may."""
        band = self.band
        if band.noise or band.readings.magnitudes:
            return band.noise
        return noise_in_residual(band.tone.complex_kbar, band.antennas, self.at_antennas() * self.residual.gain)

    @property
    def unexplained(self) -> float:
        """The misfit beyond the noise, relative to the signal."""
        return replace(self.band, noise=self.noise).unexplained(self.residual.squared)

    def moved(self, image: Image) -> "Linearisation | None":
        """The same fields with the residual of a nearby image, or None if that is too far to do without a solve."""
        if np.array_equal(image, self.image):
            return self
        change, band = self.predict(image - self.image), self.band
        if not np.vdot(change, change).real * abs(self.residual.gain) ** 2 <= LINEAR**2 * band.signal:
            return None
        return replace(self, image=image, residual=Residual(band.readings, self.residual.field + change))

    def at_antennas(self) -> Matrix:
        """The residual for unit sources, NaN where nothing was measured."""
        band, r = self.band, self.residual.r / self.residual.gain
        if band.rotated:
            return band.probe.left @ r @ band.probe.right.T
        return r if band.readings.mask is None else np.where(band.readings.mask, r, np.nan)

    def sensitivity(self) -> Image:
        """About the diagonal of J*·J."""
        assert isinstance(self.solution, CellSolution)
        readings, relaxation = self.band.readings, self.residual.relaxation
        share = abs(self.residual.gain) ** 2 * (1.0 if readings.mask is None else float(readings.mask.mean()))
        if relaxation is not None:
            power = np.linalg.eigvalsh(self.solution.gram)
            share *= float((power * relaxation.mu / (power + relaxation.mu)).sum() / power.sum())
        return share * (abs(self._slopes) ** 2 * self.solution.sensitivity()).sum(1)

    def relaxed(self, share: float) -> "Linearisation":
        """Weigh the residual by a `Relaxation`, and linearise with the fields that would explain the data."""
        assert isinstance(self.solution, CellSolution)
        band = self.band
        relaxation = Relaxation.of(self.solution.gram, band._left, band.readings.mask, share)
        residual = Residual(band.readings, band.field(self.solution.t), relaxation)
        multipliers = band.reactions(residual.weighted.conj()).conj() / (relaxation.mu * residual.gain)
        return replace(self, solution=self.solution.extended(multipliers), residual=residual)

    @cached_property
    def _slopes(self) -> Float[np.ndarray, "unknown coefficient n n"] | Complex[np.ndarray, "unknown coefficient n n"]:
        return self.unknowns.slopes(self.image, self.band.tone)

    def _adjoint(self, field: Matrix) -> Image:
        return (self._slopes * self.solution.transposed(self.band.reactions(field.conj()))).real.sum(1)
