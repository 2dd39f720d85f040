"""Faults of the data that look like a hard scene: an unknown gain, and the wrong sign of time."""

from dataclasses import replace

import numpy as np

from hpscnn.models.inversion.fitting import Fit
from hpscnn.models.inversion.search import Search
from hpscnn.models.inversion.survey import Survey
from hpscnn.models.inversion.wishes import Wishes

WRONG_SIGN = "the data fit far better with the other sign of time. Conjugate them, or change --time_sign"
FIRST_ATTEMPTS = 5  # enough for all but the hardest scenes
SUSPICIOUS = 0.05  # an unexplained misfit above this is worth a try with another gain or sign


def search_allowing_for_faults(search: Search) -> Search:
    """Run a search. Before it spends long, see if a simple image fits at once under another gain or sign."""
    survey, best = search.survey, search.run(FIRST_ATTEMPTS)
    if not search.succeeded and survey.stands_out and not survey.acquisition.magnitudes:
        if (
            (survey.measurements.gains or {}).get("asked") == "auto"
            and survey.incident is None
            and not survey.free_gain
        ):
            freed = Search(replace(survey, free_gain=True), search.widest)
            if _beats(freed, best):
                search.resume_from(freed.best.unknowns.medium(freed.best.image))
                if freed.beats(search.best):
                    freed.run()
                    return freed
        if survey.incident is None and _beats(Search(survey.conjugated(), search.widest), search.best):
            search.abandoned = True
            return search
    search.run()
    return search


def _beats(other: Search, fit: Fit) -> bool:
    if fit.unexplained <= SUSPICIOUS and fit.roughness < 0.15:
        return False
    other.run(3)
    return other.beats(fit)


def prefers_conjugate(survey: Survey) -> bool:
    """For a method that does not search: whether a short search fits the conjugate far better than the data."""
    widest = Wishes(("q",)).range_for(survey.acquisition)[1]
    return _beats(Search(survey.conjugated(), widest), Search(survey, widest).run(3))


def gain_is_uncertain(fit: Fit) -> bool:
    """Whether a stronger object would scatter the same field, only larger. Multiple scattering tells them apart."""
    shares = []
    for part in fit.parts:
        change = part.residual.normal(part.predict(fit.object))
        shares.append(np.vdot(change, change).real / abs(part.residual.gain) ** 2 / (part.band.energy or np.inf))
    return bool(max(shares) ** 0.5 < max(2 * fit.misfit, 0.15))
