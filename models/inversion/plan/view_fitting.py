"""The stages that fit a volume to views as they are described: a start, and descents."""

import math
from dataclasses import replace

import numpy as np
import scipy

from hpscnn.models.inversion.plan import views
from hpscnn.models.inversion.plan.stages import Stage, follow
from hpscnn.models.inversion.plan.views import RATE, HologramState
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.models.inversion.shape import HOLLOW
from hpscnn.models.inversion.unknowns import LOWEST_Q, TINY, Image

CORRECTIONS = 140  # of thick slices by single views, in each of `newton`'s rounds


def rytov_start(state: HologramState) -> HologramState:
    """Start from the linear image of the unwrapped phase, which skips no cycle."""
    unknowns = len(state.limits.unknowns or state.result)
    return _started(state, state.survey.linear_image(state.alignment, state.first_views, unknowns))


def sweep_start(state: HologramState) -> HologramState:
    """Start from one sweep over the intensities, with a loss if they show shadows."""
    survey, unknowns = state.survey, state.limits.unknowns
    is_lossy = survey.shows_shadows if unknowns is None else "loss" in unknowns
    empty = replace(state, result=np.zeros((1 + is_lossy, *survey.shape), np.float32))
    if not survey.energy.any():
        return _started(state, empty.result)
    problem = empty.problem(state.first_views, RATE)
    return _started(state, np.asarray(problem.linearise(empty.result).solutions[0].gradient))


def _started(state: HologramState, start: Image) -> HologramState:
    if not start.any():
        return replace(state, result=start[:1], finished=True)
    return replace(state, result=start, least_amplitude=max(state.least_amplitude, float(amplitude(start))))


def shows_hollows(state: HologramState) -> bool:
    """Only an object that turns shows them: a tilted beam's linear image has false ones around every object.

    Where a sample fills the picture, nothing tells which of its parts are as thin as the medium.
    """
    survey = state.survey
    if state.limits.q_min is not None:
        return False
    if survey.microscope.angles is None:
        return not survey.has_free_border
    smooth = scipy.ndimage.uniform_filter(state.result[0], max(3, round(2 * np.pi / survey.microscope.k)))
    return bool(smooth[survey.region(0.85)].min() < HOLLOW * state.least_amplitude)


def allow_hollows(state: HologramState) -> HologramState:
    """Let parts of the object be less dense than the medium."""
    return replace(state, result=state.result.copy(), lowest_q=LOWEST_Q)


def earlier_frame(state: HologramState) -> HologramState:
    """In a time series, start from the frame before, unless the object has changed so much that this fits worse."""
    assert state.survey.earlier is not None
    image, alignment = state.survey.earlier
    # The axis, the focus and the beams stay from frame to frame. Each view's own shift does not.
    shifts = np.broadcast_to(alignment.shifts[alignment.kept].mean(0), alignment.shifts.shape)
    warm = replace(state, result=image, alignment=state.alignment._replace(shifts=shifts, tilts=alignment.tilts))

    def squared(each: HologramState) -> float:
        some = state.survey.views(each.alignment, state.first_views[::3])
        return float(some.compare(each.result, by_tilt=False).products[:, -1, -1].sum())

    return min(warm, state, key=squared)


def fit_views(state: HologramState) -> HologramState:
    """Descend on the views, or on an even share of them. Those that sweeps left out tell how well it predicts."""
    rows, steps = state.first_views, views.OPTIONS.steps * state.rounds
    if state.sweeps and state.survey.extent.thickness > 1:  # such a volume is large, and the prior adds less to it
        steps = min(steps, math.ceil(CORRECTIONS * state.rounds / len(rows)))
    ended = state.descent(rows, steps)
    others = np.setdiff1d(state.all_views, rows)
    if state.sweeps and len(others):
        unseen = state.survey.views(state.alignment, others).compare(ended.image, by_tilt=False).products[:, -1, -1]
        seen = float(ended.data.residuals[0].plain) / len(rows)
        state = replace(state, held_out=math.sqrt(float(np.median(unseen)) / (seen + TINY)))
    return replace(state, result=ended.image)


def polish_on_all_views(state: HologramState) -> HologramState:
    """Take in the views that were left out."""
    return state.after(state.all_views, min(state.rounds, 2), is_last=True)


def refitted(state: HologramState) -> HologramState:
    """From the image so far."""
    return follow(FITTING, state)[0]


def fitted_anew(state: HologramState) -> HologramState:
    """From a new start, since the image holds traces of what has just been corrected."""
    anew = replace(state, least_amplitude=0.0, lowest_q=0.0, held_out=None, absorbs=None)
    return follow((*SET_UP, *FITTING), anew)[0]


SET_UP = (
    Stage(rytov_start, lambda state: not state.survey.holograms.intensity_only, required=True),
    Stage(sweep_start, lambda state: state.survey.holograms.intensity_only, required=True),
    Stage(allow_hollows, lambda state: not state.sweeps and shows_hollows(state)),
)
FITTING = (
    Stage(fit_views, required=True),
    # Without a free border the views hardly tell the coarse part of q, which the bound has filled in by now.
    Stage(allow_hollows, lambda state: state.sweeps and shows_hollows(state)),
    Stage(polish_on_all_views, lambda state: state.sweeps or len(state.first_views) < len(state.all_views)),
)
