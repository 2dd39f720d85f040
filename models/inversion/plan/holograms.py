"""The plan for a microscope's views: a first fit, and then a stage for each fault that its residual may show."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpscnn.models.inversion.holograms.survey import CLEAR, HologramSurvey
from hpscnn.models.inversion.plan.stages import Stage
from hpscnn.models.inversion.plan.view_fitting import FITTING, SET_UP, earlier_frame, fitted_anew, refitted, rytov_start
from hpscnn.models.inversion.plan.views import HologramState
from hpscnn.physics.holography.drift import centroid_shifts, focus_shift

SPOILT = 6  # a view's ‖r‖² over the median view's
MOST_ALIGNMENTS = 12


def spoilt_views(state: HologramState) -> np.ndarray:
    """Those that fit far worse than the others, and by more than the model's own error.

    While the views are out of line, only one that the image hardly explains at all can be told from the rest.
    """
    if not state.may_align or not state.rounds:
        return np.zeros_like(state.alignment.kept)
    fit, kept = state.fit, state.alignment.kept
    squared = fit.squared / np.exp(2 * fit.comparison.gains[:, 0].astype(float))  # whatever their brightness
    least = np.median(state.survey.energy) * (1 / 2 if is_misaligned(state) else CLEAR**2)
    return kept & ~(squared <= max(SPOILT * np.median(squared[kept]), least))


def leave_out_spoilt_views(state: HologramState) -> HologramState:
    """Start again without them."""
    return fitted_anew(
        replace(state, alignment=state.alignment._replace(kept=state.alignment.kept & ~spoilt_views(state)))
    )


def is_misaligned(state: HologramState) -> bool:
    fit = state.fit
    if state.survey.holograms.intensity_only:  # LEDs always leave a misfit, a part of which looks like this
        return state.aligns and fit.misaligned_share > 2 * CLEAR
    # A turning object that is far out of focus is too blurred to show it, so any poor fit counts.
    is_poor = state.survey.microscope.angles is not None and fit.unexplained > CLEAR
    return state.aligns and (is_poor or (fit.misaligned_share > CLEAR and not is_nearly_aligned(state)))


def is_nearly_aligned(state: HologramState) -> bool:
    """Whether a turning object's misalignment is within the model's own error, and so does not repay a new start."""
    if not state.aligns or state.survey.microscope.angles is None or state.absorbs:
        return False
    return state.fit.misaligned_share * state.fit.misfit**2 < (CLEAR / 3) ** 2


def adjust_axis_and_focus(state: HologramState) -> HologramState:
    """Take one step in what all views share. The image has taken up about half of the error, so the step is doubled."""
    steps = state.fit.realignment[0].anchored(state.survey.microscope).shifts - state.alignment.shifts
    moved = state.alignment._replace(shifts=state.alignment.shifts + 2 * steps[state.alignment.kept].mean(0))
    return replace(state, alignment=moved).after(state.first_views, min(state.rounds, 3))


def align_views(state: HologramState) -> HologramState:
    """Fit each view's shift and focus, and its beam's direction, in turn with the image."""
    best = min([state, *_first_alignments(state)], key=_squared)
    for _ in range(MOST_ALIGNMENTS):
        before, best = best, replace(best, alignment=best.fit.realignment[0]).after(best.first_views, 2, is_last=True)
        if best.fit.misaligned_share < CLEAR**2 or _squared(best) > (1 - CLEAR / 3) * _squared(before):
            break
    if not _is_clearly_better(best, state):
        return state
    aligned = fitted_anew(replace(best, alignment=best.fit.realignment[0].anchored(state.survey.microscope)))
    return aligned if _is_clearly_better(aligned, state) else state


def _first_alignments(state: HologramState) -> Iterator[HologramState]:
    """For a turning object, from the images alone. They skip no cycle."""
    holograms, shifts = state.survey.holograms, 0 * state.alignment.shifts
    if holograms.microscope.angles is None or state.alignment.varies:
        return
    if state.survey.has_free_border:
        shifts = centroid_shifts(holograms, state.alignment.kept)
    focus = 0.0 if holograms.phase_only else focus_shift(holograms)
    # A focus within a wavelength of the stated one is left to the fit, which finds it more closely.
    for far in {0.0, focus * (abs(focus) * holograms.microscope.k > 2 * np.pi)}:
        moved = replace(state, alignment=state.alignment._replace(shifts=shifts + np.array([0, 0, far])))
        yield rytov_start(moved).after(state.first_views, 3)


def may_run_out(state: HologramState) -> bool:
    """Smooth tissue can look like a free border."""
    return state.survey.may_widen and state.aligns and state.fit.unexplained > CLEAR / 2


def widen_volume(state: HologramState) -> HologramState:
    """Let the sample go on beyond the picture."""
    wide = _if_far_better(state, state.survey.widened())
    return rescale_poses(wide) if wide is not state and may_be_warped(wide) else wide


def may_be_warped(state: HologramState) -> bool:
    """Wrong angles or directions warp the object, and leave little misfit. Alignment then takes up most of that.

    Intensities leave too much misfit of their own to tell.
    """
    is_suspect = state.survey.microscope.angles is None or state.alignment.varies
    least = CLEAR / 4 if is_suspect else CLEAR / 2
    return state.aligns and not state.survey.holograms.intensity_only and state.fit.unexplained > least


def rescale_poses(state: HologramState) -> HologramState:
    """Try the usual mix-ups of the angles or the directions, at first by a few steps each."""
    tried = []
    for survey in state.survey.misstated():
        other = _described_as(state, survey)
        tried += list(_first_alignments(other)) or [rytov_start(other).after(other.first_views, 3)]
    best = min([state, *tried], key=_squared)
    return state if best is state else _if_far_better(state, best.survey)


def _if_far_better(state: HologramState, survey: HologramSurvey) -> HologramState:
    """Start again under another description of the views, and keep that if it halves ‖r‖² beyond the noise."""
    other = fitted_anew(_described_as(state, survey))
    other = align_views(other) if is_misaligned(other) else other
    return other if other.fit.unexplained**2 < state.fit.unexplained**2 / 2 else state


def _described_as(state: HologramState, survey: HologramSurvey) -> HologramState:
    return replace(state, survey=survey, alignment=survey.as_stated._replace(kept=state.alignment.kept))


def shows_shadows(state: HologramState) -> bool:
    may_absorb = len(state.result) == 1 and state.limits.unknowns is None and state.absorbs is None
    return may_absorb and state.rounds > 0 and state.fit.shadow_share > CLEAR


def add_absorption(state: HologramState) -> HologramState:
    """Free the loss, and keep it if it clearly lowers the misfit."""
    lossy = refitted(replace(state, result=np.concatenate([state.result, 0 * state.result]), absorbs=True))
    return lossy if _is_clearly_better(lossy, state) else _settled(state, absorbs=False)


def absorbs_little(state: HologramState) -> bool:
    """Whether a loss that was never put to the test is faint beside q."""
    if len(state.result) == 1 or state.limits.unknowns is not None or state.absorbs or not state.rounds:
        return False
    return bool(np.linalg.norm(state.result[1]) < np.linalg.norm(state.result[0]) / 3)


def drop_absorption(state: HologramState) -> HologramState:
    """Do without the loss, unless that clearly raises the misfit."""
    clear = refitted(replace(state, result=state.result[:1], absorbs=False))
    return _settled(state, absorbs=True) if _is_clearly_better(state, clear) else clear


def _is_clearly_better(richer: HologramState, plainer: HologramState) -> bool:
    return _squared(richer) < (1 - CLEAR) * _squared(plainer)


def _settled(state: HologramState, absorbs: bool) -> HologramState:
    """The same image, and so the same fit."""
    settled = replace(state, absorbs=absorbs)
    vars(settled)["fit"] = state.fit
    return settled


def _squared(state: HologramState) -> float:
    return float(state.fit.sums.squared.sum())


# Each fault hides smaller ones, so the largest is mended first, and the others are looked for again.
PLAN = (
    *SET_UP,
    Stage(earlier_frame, lambda state: state.survey.earlier is not None),
    FITTING[0],
    Stage(adjust_axis_and_focus, lambda state: is_nearly_aligned(state) and state.fit.misaligned_share > CLEAR),
    *FITTING[1:],
    Stage(leave_out_spoilt_views, lambda state: spoilt_views(state).any()),
    Stage(add_absorption, lambda state: shows_shadows(state) and state.fit.shadow_share > 1 / 2),
    Stage(align_views, is_misaligned),
    Stage(add_absorption, shows_shadows),
    Stage(align_views, lambda state: state.absorbs and is_misaligned(state)),
    Stage(rescale_poses, may_be_warped),
    Stage(widen_volume, may_run_out),
    Stage(drop_absorption, absorbs_little),
    Stage(leave_out_spoilt_views, lambda state: spoilt_views(state).any()),
)
