"""The plan of an inversion, from a survey to its last fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from hpscnn.models.inversion.plan import march
from hpscnn.models.inversion.plan.faults import allowing_for_faults
from hpscnn.models.inversion.plan.fit import Fit
from hpscnn.models.inversion.plan.limits import Limits
from hpscnn.models.inversion.plan.refinement import WIDE, refine
from hpscnn.models.inversion.plan.search import Search
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.priors.spectral import Square
from hpscnn.models.inversion.starts.interface import Guess, Start
from hpscnn.models.inversion.survey import Survey
from hpscnn.physics import grid
from hpscnn.physics.hps.set_up import work_grid

RICH = 1500  # readings at each frequency, which show smooth detail that a prior of edges would flatten
ASTRAY = 0.3  # a misfit beyond the noise from which no march recovers


class Route(NamedTuple):
    """The last fit, and how it was reached."""

    fit: Fit
    stages: list[Square]  # the q of each earlier one
    search: Search | None = None  # None for a smooth medium, whose pixels are samples and not cells
    conjugate: bool = False  # whether the data fit far better with the other sign of time


def invert(
    survey: Survey,
    limits: Limits,
    prior: Prior | None,
    starts: Sequence[Start],
    rounds: int,
    marched: list[Square] | None = None,
) -> Route:
    """Rich data try a smooth, lossless medium first, from a march that the caller may have made already.

    All else gets a plain descent, a search if its residual calls for one, and then the higher frequencies.
    """
    narrowest, widest = limits.range_for(survey.acquisition)
    n, smooth = work_grid(float(survey.acquisition.kbar[-1])), None
    if tries_smooth := marched is not None or (prior is None and limits.leave_q_free and suits_smooth_media(survey)):
        smooth = _polished(survey, marched, rounds) if marched else _marched(survey, *march.start(survey, n), rounds)
    if smooth and smooth.fit.unexplained <= march.EXPLAINED:
        return smooth

    hints = [Guess(q := smooth.fit.image[0], 0 * q)] if smooth and smooth.fit.unexplained < ASTRAY else []
    search, conjugate = allowing_for_faults(Search(survey, widest, starts, hints))
    if tries_smooth and not hints and search.survey is survey:  # perhaps only the start was lacking
        # The cells' corners are finer than the waves resolve, so no later step would remove them.
        found = scipy.ndimage.gaussian_filter(grid.resample_cells(search.outcome.object[0], n), n / search.attempts.n)
        smooth = _marched(survey, *march.open_from(survey, found * survey.region(n)), rounds)
        if smooth and smooth.fit.unexplained <= march.EXPLAINED:
            return smooth

    *earlier, last = refine(search.best, narrowest, widest, prior, 4 * rounds - 2)
    if smooth and smooth.fit.unexplained < min(last.unexplained, ASTRAY):
        return smooth
    return Route(last, [grid.resample_cells(fit.image[0], len(last.medium.q)) for fit in earlier], search, conjugate)


def suits_smooth_media(survey: Survey) -> bool:
    """Whether the data are plain, and so rich or so clean that they need neither bounds nor a prior of edges."""
    rich = survey.incident is None and survey.entries.mean() >= RICH  # a real rig's errors hide such detail
    long = survey.acquisition.kbar[0] <= WIDE  # no disc is within a period of a wider body
    return long and survey.is_plain and len(survey.frequencies) >= march.OPENING and bool(survey.is_exact or rich)


def _marched(survey: Survey, q: Square, unexplained: float, rounds: int) -> Route | None:
    return _polished(survey, march.march(survey, q), rounds) if unexplained < ASTRAY else None


def _polished(survey: Survey, marched: list[Square], rounds: int) -> Route:
    return Route(march.polish(survey, np.asarray(marched[-1]), rounds), marched)
