"""Reconstruction by physics alone: find a start, march up the frequencies, then fit them all together."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import numpy as np
from scipy import ndimage

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion import march
from hpscnn.models.inversion.diagnosis import WRONG_SIGN, gain_is_uncertain, search_allowing_for_faults
from hpscnn.models.inversion.gauss_newton import Descent
from hpscnn.models.inversion.probes import work_grid
from hpscnn.models.inversion.search import Search
from hpscnn.models.inversion.sharpening import beyond_any_medium, sharpen
from hpscnn.models.inversion.spectral import Square
from hpscnn.models.inversion.survey import Survey
from hpscnn.models.inversion.wishes import Wishes
from hpscnn.models.method import Inverting, unmodelled
from hpscnn.physics import grid
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Medium

ROUNDS = 3
RICH = 1500  # readings at each frequency
EXPLAINED = 0.03  # a smooth, lossless medium that leaves more is not the answer


def suits_smooth_media(acquisition: Acquisition, readings: float) -> bool:
    """Whether data with so many readings at each frequency need neither bounds nor a prior of edges."""
    unbounded = Wishes().range_for(acquisition)[1].q_min < 0
    return bool(
        unbounded and len(acquisition.kbar) >= march.OPENING and readings >= RICH and not unmodelled(acquisition)
    )


def stepped_aside(name: str, estimate: Estimate, reason: str) -> Estimate:
    """`newton`'s estimate, as the result of a learned method."""
    return replace(estimate, notes=(f"{name} stepped aside for newton: {reason}", *estimate.notes))


class Newton(Inverting):
    """Damped Gauss-Newton for any wave, antennas and frequencies. It needs no training and no tuning."""

    name: ClassVar[str] = "newton"
    rounds: int = ROUNDS  # of steps over all frequencies
    wishes: Wishes = eqx.field(static=True, default=Wishes(), repr=False)

    def hurried(self) -> "Newton":
        return replace(self, rounds=1)

    def check(self, acquisition: Acquisition) -> None:
        self.wishes.range_for(acquisition)

    def estimate(self, survey: Survey) -> Estimate:
        if not self._tries_smooth(survey):
            return self._sharp(self._search(survey))
        start = march.start(survey, work_grid(float(survey.acquisition.kbar[-1])))
        return self.finish(survey, march.march(survey, start.image[0]) if start.unexplained < 0.3 else [start.image[0]])

    def finish(self, survey: Survey, marched: list[Square]) -> Estimate:
        """Go on from a march for a smooth, lossless medium. If none explains the data, search for any medium."""
        n, ended = len(marched[0]), None
        if len(marched) > len(survey.frequencies) - march.OPENING:
            ended = self._polished(survey, marched[-1])
            if ended.unexplained <= EXPLAINED:
                return self._smooth(marched, ended)
        search = self._search(survey, marched[-1] if ended and ended.unexplained < 0.3 else None)
        if search.survey is survey and (not ended or ended.unexplained > 0.3):  # perhaps only the start was lacking
            found = search.best.image[0].repeat(search.canvas.coarseness, 0).repeat(search.canvas.coarseness, 1)
            # The cells' corners are finer than the waves resolve, so no later step would remove them.
            found = ndimage.gaussian_filter(found, search.canvas.coarseness)
            start = march.open_from(survey, grid.resample(found, n) * survey.region(n))
            if start.unexplained < 0.1:
                marched = march.march(survey, start.image[0])
                ended = self._polished(survey, marched[-1])
                if ended.unexplained <= EXPLAINED:
                    return self._smooth(marched, ended)
        sharp = self._sharp(search)
        unexplained = Descent(sharp.solved[0].image, sharp.solved, 0).unexplained
        return self._smooth(marched, ended) if ended and ended.unexplained < min(1.2 * unexplained, 0.1) else sharp

    def _tries_smooth(self, survey: Survey) -> bool:
        """Rich or clean data need no bounds, and show smooth detail that a prior of edges would flatten."""
        wishes, exact = self.wishes, (survey.noise * survey.entries).sum() < 0.003**2 * survey.energy.sum()
        if wishes.unknowns not in (None, ("q",)) or (wishes.q_min, wishes.q_max) != (None, None):
            return False
        readings = np.inf if survey.noise.any() and exact else float(survey.entries.mean())
        return len(survey.frequencies) >= march.OPENING and suits_smooth_media(survey.acquisition, readings)

    def _polished(self, survey: Survey, q: Square) -> Descent:
        return march.polish(survey, q, self.rounds).checked()

    def _smooth(self, marched: list[Square], ended: Descent) -> Estimate:
        return Estimate(Medium(ended.image[0]), self.name, marched, solved=ended.parts)

    def _search(self, survey: Survey, start: Square | None = None) -> Search:
        search = Search(survey, self.wishes.range_for(survey.acquisition)[1])
        if start is not None:
            search.resume_from(Medium(grid.cell_averages(start, len(search.canvas.points))))
        return search_allowing_for_faults(search)

    def _sharp(self, search: Search) -> Estimate:
        survey = search.survey
        *earlier, last = sharpen(search, self.wishes.range_for(survey.acquisition)[0], 4 * self.rounds - 2)
        notes, set_aside = [], beyond_any_medium(last)
        if survey.free_gain and survey.acquisition.calibration != "fit":
            notes.append("no medium explains the data in their own unit, so a gain was fitted, as by --calibration=fit")
        if survey.free_gain and gain_is_uncertain(last):
            notes.append(
                "the object scatters too weakly to tell the gain from its contrast: the scale of q is uncertain"
            )
        if set_aside:
            lowest = last.parts[-set_aside].band.tone.kbar
            notes.append(
                f"no medium explains the top {set_aside} frequencies, from kbar = {lowest:.3g}; they were set aside"
            )
        return Estimate(
            last.unknowns.medium(last.image),
            self.name,
            [np.asarray(fit.image[0]) for fit in earlier],
            cells=True,
            solved=last.parts,
            set_aside=set_aside,
            doubt=WRONG_SIGN if search.abandoned else search.doubt(),
            notes=tuple(notes),
        )
