"""The stages that find the first image: at the lowest frequencies, or at all of them for a smooth medium."""

from dataclasses import replace

import numpy as np
import scipy

from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.instrument import UNIT
from hpscnn.models.inversion.plan import smooth
from hpscnn.models.inversion.plan.refinement import SHORT_WAVES
from hpscnn.models.inversion.plan.search import NEARLY, Search
from hpscnn.models.inversion.plan.state import AntennaState
from hpscnn.models.inversion.priors.spectral import Square
from hpscnn.models.inversion.starts.interface import Guess
from hpscnn.models.inversion.starts.table import STARTS
from hpscnn.physics import grid
from hpscnn.physics.hps.set_up import work_grid

RICH = 1500  # readings at each frequency, which show smooth detail that a prior of edges would flatten
MAX_START_MISFIT = 0.3  # beyond the noise. From a worse start no frequency continuation recovers
TRIAL = 3  # attempts on the data as they might have been meant
FAR_BETTER = 0.6  # of the misfit


def suits_smooth_media(state: AntennaState) -> bool:
    """Whether the data are plain, and so rich or so clean that they need neither bounds nor a prior of edges."""
    survey = state.survey
    if state.continued is not None:
        return True
    if state.prior is not None or not state.limits.leave_q_free or not survey.is_plain:
        return False
    rich = survey.incident is None and survey.entries.mean() >= RICH  # a real rig's errors hide such detail
    long = survey.acquisition.kbar[0] <= SHORT_WAVES  # for shorter ones no disc avoids cycle skipping
    return bool(long and len(survey.frequencies) >= smooth.OPENING and (survey.is_exact or rich))


def smooth_medium(state: AntennaState) -> AntennaState:
    """Fit a smooth, lossless medium from a disc, by frequency continuation. That ends the plan if it fits."""
    if state.continued is not None:
        return _polished(state, list(state.continued))
    return _continued(state, *smooth.start(state.survey, work_grid(float(state.survey.acquisition.kbar[-1]))))


def first_descent(state: AntennaState) -> AntennaState:
    """Fit cells to the lowest frequencies: from any smooth medium that came near, or else from the first start."""
    hints = []
    if state.survey.measurements.start is not None:
        hints.append(
            Guess(np.zeros((4, 4)), np.zeros((4, 4)))
        )  # with a loss, all unknowns are free from the first step
    if state.smooth is not None:
        hints.append(Guess(state.smooth, np.zeros_like(state.smooth)))
    return _searched(state, Search(state.survey, state.unknowns[1], (*state.starts, *STARTS), hints).run(1))


def search_goes_on(state: AntennaState) -> bool:
    return state.search is not None and not state.search.is_over


def multistart(state: AntennaState) -> AntennaState:
    """Give every start a turn. That is enough for all but the hardest scenes."""
    assert state.search is not None
    return _searched(state, state.search.run(len(STARTS)))


def may_be_misread(state: AntennaState) -> bool:
    """Whether the search has failed so far, on data that could have another unit or another sign of time."""
    survey, search = state.survey, state.search
    assert search is not None
    in_order = survey.is_calibrated and survey.stands_out and not survey.faults
    return in_order and not search.succeeded and search.affords(TRIAL)


def unit_may_be_unknown(state: AntennaState) -> bool:
    return may_be_misread(state) and (state.survey.measurements.gains or {}).get("asked") == "auto"


def free_unit(state: AntennaState) -> AntennaState:
    """Fit the data's unit with the image, if a simple image then fits at once."""
    assert state.search is not None
    other = far_better_reading(state.search, replace(state.survey, gains=UNIT))
    return _searched(state, other or state.search)


def other_sign_of_time(state: AntennaState) -> AntennaState:
    """Give up the search if the conjugated data fit at once. The verdict then tells the user."""
    assert state.search is not None
    other = far_better_reading(state.search, state.survey.conjugated())
    return replace(_searched(state, state.search), conjugate=other is not None)


def multistart_has_failed(state: AntennaState) -> bool:
    """Whether the first turn of the starts has left the image in doubt, and no misreading explains that."""
    assert state.search is not None
    return len(state.search.attempts.outcomes) > 1 and search_goes_on(state) and not state.conjugate


def long_search(state: AntennaState) -> AntennaState:
    """Try further starts, for as long as the best image is in doubt."""
    assert state.search is not None
    return _searched(state, state.search.run())


def lacked_a_start(state: AntennaState) -> bool:
    """Whether the medium may be smooth although no disc led to it."""
    return state.smooth is None and suits_smooth_media(state)


def smooth_restart(state: AntennaState) -> AntennaState:
    """Fit a smooth medium from the search's image."""
    survey, search = state.survey, state.search
    assert search is not None
    n = work_grid(float(survey.acquisition.kbar[-1]))
    # The cells' corners are finer than the waves resolve, so no later step would remove them.
    found = scipy.ndimage.gaussian_filter(grid.resample_cells(search.outcome.object[0], n), n / search.attempts.n)
    return _continued(state, *smooth.open_from(survey, found * survey.region(n)))


def far_better_reading(search: Search, otherwise: Survey) -> Search | None:
    """A short search of the data read in another way, if it does far better."""

    def far_better(other: Search) -> bool:
        return other.outcome.misfit < FAR_BETTER * search.outcome.misfit

    other = replace(search, survey=otherwise, hints=()).run(TRIAL)
    if not (other.succeeded or (far_better(other) and other.outcome.unexplained < 2 * NEARLY)):
        return None
    search.adopt(other.best)  # perhaps that search was only luckier
    return other if far_better(other) else None


def _searched(state: AntennaState, search: Search) -> AntennaState:
    return replace(state, survey=search.survey, search=search, result=search.best)


def _continued(state: AntennaState, q: Square, unexplained: float) -> AntennaState:
    return _polished(state, smooth.continuation(state.survey, q)) if unexplained < MAX_START_MISFIT else state


def _polished(state: AntennaState, images: list[Square]) -> AntennaState:
    """The end of the plan if the smooth medium explains the data. Otherwise it is kept aside, if it comes near."""
    fit = smooth.polish(state.survey, np.asarray(images[-1]), state.rounds)
    if fit.unexplained <= smooth.GOOD_FIT:
        return replace(state, result=fit, earlier=tuple(images), search=None, finished=True)
    return replace(state, smooth=fit.image[0]) if fit.unexplained < MAX_START_MISFIT else state
