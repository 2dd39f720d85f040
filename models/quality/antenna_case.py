"""What the verdict knows of antennas: the image with its solves, and the measures that several checks share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from jaxtyping import Complex, Float

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.antennas.fit import AntennaFit, solve
from hpscnn.models.inversion.antennas.posing import pose
from hpscnn.models.inversion.antennas.survey import SOLVER_ERROR, Survey
from hpscnn.models.inversion.fit import PerGroup
from hpscnn.models.inversion.instrument import SHOT_GAINS, UNIT
from hpscnn.models.inversion.plan import metal, smooth
from hpscnn.models.inversion.plan.search import COARSE
from hpscnn.models.inversion.problem import Linearisation
from hpscnn.models.inversion.shape import bodies, variation
from hpscnn.models.inversion.unknowns import TINY_DOUBLE, Image, Unknowns
from hpscnn.models.quality.case import LEEWAY, Case, is_within
from hpscnn.models.quality.spread import Spread, spread_of
from hpscnn.physics import grid
from hpscnn.physics.medium import densest
from hpscnn.physics.operator import Needs

# A dense shell can resonate at one frequency, where a tiny error in q leaves a large misfit. A skipped cycle spoils all
# the frequencies above it, and data of another scene leave more than this.
RESONANCE, TOO_LOW_TO_RESONATE = 0.5, 3
FAR_FROM_IDEAL = 0.2  # a limit of the misfit that the incident field has raised
BLACK = 0.4  # loss over permittivity, from which a material absorbs a wave within a period or two
HARD = 20.0  # a loss that reflects more than any dielectric, so that one frequency can show it
NARROW = 1.5  # the highest frequency over the lowest: within this they all see a delay alike


@dataclass(frozen=True, eq=False)
class AntennaCase(Case):
    """An estimate, and its fit at every frequency."""

    estimate: Estimate
    fit: AntennaFit

    @classmethod
    def of(cls, survey: Survey, estimate: Estimate) -> "AntennaCase":
        """With the estimate's own solves, or else with solvers that are sized for it and for what its pixels are."""
        if estimate.solved is not None:
            return cls(estimate, estimate.solved)
        medium, frequencies = estimate.medium, survey.frequencies
        unknowns = Unknowns(estimate.image.unknowns, background_loss=survey.acquisition.background_loss)
        # A solver for a compact medium sees only the inscribed disc.
        beyond = np.linalg.norm(medium.q * (2 * grid.radius(len(medium.q), medium.q.ndim) > 1))
        compact = survey.compact and bool(beyond <= SOLVER_ERROR * np.linalg.norm(medium.q))
        if compact != survey.compact or estimate.gains not in (None, survey.gains):
            survey = replace(survey, compact=compact, gains=estimate.gains or survey.gains)
        if estimate.image.grid.cells:
            return cls(estimate, solve(survey, frequencies, medium, unknowns))
        needs = Needs(densest(medium), cells=False, compact=compact)
        problem = pose(survey, frequencies, len(medium.q), unknowns, needs, smooth.weighting(survey))
        return cls(
            estimate, AntennaFit(survey, tuple(frequencies), unknowns, problem.linearise(unknowns.image(medium)))
        )

    @property
    def survey(self) -> Survey:
        return self.fit.survey

    @property
    def kbar(self) -> Float[np.ndarray, " fitted"]:
        return self.survey.acquisition.kbar[list(self.fit.frequencies)]

    @property
    def model_error(self) -> float:
        return self.survey.acquisition.model_error

    @property
    def data_faults(self) -> list[str]:
        return self.survey.faults

    @property
    def fits(self) -> bool:
        """A resonance at one frequency is forgiven, and so is what a body's dispersion explains."""

        def within(shares: PerGroup) -> bool:
            worst = int(shares.argmax())
            resonates = TOO_LOW_TO_RESONATE <= worst < len(shares) - 1 or self._is_one_mode(worst)
            resonates &= shares[worst] <= RESONANCE
            return is_within(np.delete(shares, worst) if resonates else shares, self.limit)

        return within(self.fit.unexplained_shares) or within(self.beyond_dispersion)

    def _is_one_mode(self, place: int) -> bool:
        """Whether one of several frequencies misses only a resonant mode and its mirror image, which have rank two."""
        if len(self.kbar) < TOO_LOW_TO_RESONATE or not 2 * self.limit < self.fit.unexplained_shares[place] < np.inf:
            return False
        singular = np.linalg.svd(np.nan_to_num(self.fit.residual(place)), compute_uv=False)
        return bool(len(singular) > 8 and singular[2] < singular[0] / 8)

    @property
    def refined(self) -> dict[str, Any]:
        if self.survey.gains == SHOT_GAINS:
            return {"shot_delays": self._shot_delays()}
        return {"gains": self.by_frequency(self.fit.gains, np.nan)} if self.survey.gains == UNIT else {}

    def _shot_delays(self) -> Float[np.ndarray, " source"]:
        """In seconds: the reader's first estimate, and the slope of the fitted factors' phase over the frequency."""
        gains, hertz = self.survey.measurements.gains, self.survey.acquisition.hertz
        assert gains is not None and hertz is not None
        angular = 2 * np.pi * hertz[list(self.fit.frequencies)]
        phases = np.angle([np.ravel(residual.factors) for residual in self.fit.data.residuals])
        return np.array(gains["shot_delays"]) + gains.get("baseline_delays", 0) + angular @ phases / (angular @ angular)

    def name_of(self, group: int) -> str:
        return f"at kbar = {self.kbar[group]:.3g}"

    def likely_causes(self) -> str:
        shares, cause = (
            self.fit.unexplained_shares,
            "The contrast may be too high for this method and these frequencies",
        )
        remedy = "Check the side, the speed, the antennas' positions and the calibration, or add a lower frequency"
        if len(shares) > 1 and shares.min() <= self.limit:
            cause = "Another frequency fits, so a cycle may be skipped, or the data may not all be of one scene"
        elif self.survey.incident is not None and self.limit > FAR_FROM_IDEAL and shares.min() > RESONANCE:
            cause = "The scan without the object is far from that of the background, so something else may be in both"
            remedy = "Describe it by --known or [[cylinders]], or check the antennas' positions and the speed"
        if self.survey.acquisition.side is not None and shares.max() < RESONANCE:
            remedy += ". If your antennas are known to leave such a misfit, give it as --model_error"
        return f"{cause}. {remedy}"

    def by_frequency(self, values: np.ndarray, unmeasured: float = 0.0) -> np.ndarray:
        spread = np.full(len(self.survey.d), unmeasured, values.dtype)
        spread[list(self.fit.frequencies)] = values
        return spread

    @cached_property
    def spread(self) -> Spread:
        return spread_of(self.fit, self.estimate.image.grid.cells)

    @cached_property
    def intricacy(self) -> float:
        """The image's edges, by their height and their length in the longest waves, over what the data can tell.

        Each frequency tells about kbar² numbers, so short waves leave no more room for chance than those of the search.
        """
        edges = self.fit.freedom * variation(self.fit.object)
        return edges * float(min(self.kbar[0], COARSE)) / float(np.sqrt(len(self.kbar)))

    @property
    def narrow_band(self) -> bool:
        return bool(self.kbar[-1] < NARROW * self.kbar[0])

    @property
    def delay(self) -> float:
        """The most periods by which the object shifts the longest wave, along a row or a column."""
        shift = abs(np.sqrt(1 + self.fit.medium.q) - np.sqrt(1 + self.survey.known(len(self.fit.medium.q)).q))
        return float(self.kbar[0] * max(shift.mean(axis).max() for axis in range(shift.ndim)))

    @cached_property
    def opacity(self) -> float:
        """The nepers that the longest wave loses on its way to the middle of the object's black parts, metal aside."""
        medium, n = self.fit.medium, len(self.fit.medium.q)
        known = self.survey.known(n)
        if medium.loss is None or "loss" not in self.fit.unknowns.names:
            return 0.0
        before = self.survey.acquisition.background_loss if known.loss is None else known.loss
        black = medium.loss - before > BLACK * np.maximum(1 + medium.q, 1)
        if not black.any():
            return 0.0
        metallic = metal.conductor(medium, known) & (medium.loss > HARD * self.narrow_band)
        black &= ~scipy.ndimage.binary_dilation(metallic, iterations=metal.HALO)
        tone = self.survey.acquisition.tones[self.fit.frequencies[0]]
        decay = 2 * np.pi * tone.kbar * np.sqrt(1 + medium.q + 1j * tone.loss_scale * medium.loss).imag
        return float((decay * scipy.ndimage.distance_transform_edt(black)).max() / n)

    def response(self, change: Image) -> list[Complex[np.ndarray, "_row _column"]]:
        """What a small change of the image does to t at each frequency, less what free gains would take up."""
        return [
            complex(residual.gain) * channel.seen(residual, solution.project(change))
            for channel, solution, residual in self._with_derivatives.parts
        ]

    @cached_property
    def _with_derivatives(self) -> Linearisation:
        """Frequencies that have only checked the image are solved again."""
        data = self.fit.data
        kept = [None if each.solved.derivative is None else each for each in data.solutions]
        return data if all(kept) else data.problem.linearise(data.image, kept)

    @cached_property
    def beyond_dispersion(self) -> Float[np.ndarray, " fitted"]:
        """The unexplained misfit that would remain if each body had a complex factor of its own at each frequency.

        The factors' mean is no dispersion, but an error of the image.
        """
        fit = self.fit
        parts = bodies(fit.object) if len(self.kbar) >= 3 and LEEWAY < fit.unexplained < np.inf else []
        if not parts:
            return fit.unexplained_shares
        sizes, bases, rests = np.sqrt(self.survey.energy[list(fit.frequencies)]) + TINY_DOUBLE, [], []
        for size, residual, *responses in zip(sizes, fit.data.residuals, *map(self.response, parts), strict=True):
            scale = float(residual.weight) * complex(residual.gain).conjugate() * size + TINY_DOUBLE
            rests.append(np.asarray(residual.adjoint_source, complex).ravel() / scale)
            bases.append(np.stack([each.ravel() for each in responses], 1) / size)
        weights = np.repeat(sizes * np.sqrt([each.weight for each in fit.data.residuals]), list(map(len, rests)))
        mean = np.linalg.lstsq(weights[:, None] * np.concatenate(bases), weights * np.concatenate(rests))[0]
        left = [r - basis @ (np.linalg.lstsq(basis, r)[0] - mean) for basis, r in zip(bases, rests, strict=True)]
        taken = [np.vdot(r, r).real - np.vdot(rest, rest).real for r, rest in zip(rests, left, strict=True)]
        return np.sqrt(np.maximum(fit.unexplained_shares**2 - taken, 0))
