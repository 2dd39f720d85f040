"""The plan for antennas in 3D.

A solve costs far more than in a plane, so there is no long search. The lowest frequency finds the object on a coarse
grid of the whole cube, and the higher ones are solved only in a box around it.
"""

import math
import os
from dataclasses import replace

import numpy as np

from hpscnn.models.inversion.antennas.fit import AntennaFit, improve, penetrable, regridded, solve
from hpscnn.models.inversion.antennas.posing import least_amplitude
from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.descent import DescentOptions
from hpscnn.models.inversion.instrument import UNIT
from hpscnn.models.inversion.limits import in_bath
from hpscnn.models.inversion.plan import opening, refinement, search
from hpscnn.models.inversion.plan.stages import Stage
from hpscnn.models.inversion.plan.state import AntennaState
from hpscnn.models.inversion.priors.edges import FLAT, TotalVariation
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.physics import grid
from hpscnn.physics.medium import densest
from hpscnn.physics.operator import Box
from hpscnn.physics.space.set_up import FEWEST, check_size, grid_for


def E(n, d):
    return type(d)(os.environ.get(n, d))


FAINTEST = E("FAINT", 0.15)  # of the object's amplitude: what is fainter does not widen the box
MOST_VOXELS = 64  # along a side of the image, unless the waves need more
FINAL = DescentOptions(E("ST", 5), E("IT", 10), refinement.FINAL_TOLERANCE, reweightings=E("RW", 0))


def first_descent(state: AntennaState) -> AntennaState:
    """Fit the lowest frequency, from nothing."""
    survey = state.survey
    top = grid_for(float(survey.acquisition.kbar[-1]), densest(survey.known(FEWEST)))
    check_size(top, top**3, survey.acquisition.antennas)
    return replace(state, result=_from_a_ball(state, survey, 0.0))


def may_be_misread(state: AntennaState) -> bool:
    survey = state.survey
    return survey.is_calibrated and survey.stands_out and state.fit.unexplained > search.NEARLY


def unit_may_be_unknown(state: AntennaState) -> bool:
    return may_be_misread(state) and (state.survey.measurements.gains or {}).get("asked") == "auto"


def free_unit(state: AntennaState) -> AntennaState:
    """Fit the data's unit with the image, if that fits far better."""
    other = _from_a_ball(state, replace(state.survey, gains=UNIT), 0.0)
    return replace(state, survey=other.survey, result=other) if _is_far_better(other, state.fit) else state


def other_sign_of_time(state: AntennaState) -> AntennaState:
    """Try the conjugated data. The verdict tells the user if they fit far better."""
    return replace(state, conjugate=_is_far_better(_from_a_ball(state, state.survey.conjugated(), 0.0), state.fit))


def frequency_continuation(state: AntennaState) -> AntennaState:
    """Go up the frequencies in steps that skip no cycle."""
    frequencies, kbar = state.survey.frequencies, state.survey.acquisition.kbar
    for index, following in zip(frequencies, [*kbar[frequencies[1:]], np.inf], strict=True):
        reached = state.fit.frequencies[-1]
        if index > reached and following > E("RATIO", 1.7) * kbar[reached]:
            state = _boxed(state)
            start = _solved_at(state, [frequencies[0], index], len(state.fit.medium.q))
            state = state.after(
                improve(start, TotalVariation(E("CS", 1.0), E("CE", 1.0), flat=2 * FLAT), refinement.BRIEF)
            )
    return state


def final_descent(state: AntennaState) -> AntennaState:
    """Fit all frequencies at once, on voxels that are finer than the solver's."""
    state = _boxed(state)
    coarse = grid_for(float(state.survey.acquisition.kbar[-1]), densest(state.fit.medium))
    start = _solved_at(state, state.survey.frequencies, max(min(2 * coarse, MOST_VOXELS), coarse))
    prior = state.prior or TotalVariation(E("FS", 1.0), E("FE", 0.5), flat=E("FF", 1.0) * FLAT)
    return state.after(improve(start, prior, FINAL._replace(steps=math.ceil(FINAL.steps * state.rounds / 3))))


def _from_a_ball(state: AntennaState, survey: Survey, q: float) -> AntennaFit:
    lowest, widest = survey.frequencies[0], state.unknowns[1]
    n = max(E("N0", 32), grid_for(float(survey.acquisition.kbar[lowest]), 1.0))
    if survey.gains == UNIT and not q:  # an unknown gain cannot be fitted to an empty image
        q = math.copysign(3 * least_amplitude(survey, lowest), widest.q_max - 1e-9)
    floor = widest.q_min if in_bath(survey.acquisition) or widest.q_max <= 0 else max(widest.q_min, 0)
    unknowns = replace(widest, names=state.unknowns[0].names, q_min=floor)
    start = replace(survey.known(n), q=survey.known(n).q + np.float32(q) * (grid.radius(n, 3) < 0.3))
    return improve(solve(survey, [lowest], start, penetrable(unknowns, survey, lowest, n)), search.PRIOR, search.FIRST)


def _is_far_better(other: AntennaFit, fit: AntennaFit) -> bool:
    return other.misfit < opening.FAR_BETTER * fit.misfit


def _solved_at(state: AntennaState, frequencies: list[int], n: int) -> AntennaFit:
    unknowns = replace(state.fit.unknowns, most_loss=state.unknowns[1].most_loss)
    unknowns = penetrable(unknowns, state.survey, frequencies[-1], n)
    return solve(state.survey, frequencies, regridded(state.fit, n), unknowns, E("FINER", 0))


def _boxed(state: AntennaState) -> AntennaState:
    """With a box that holds the object and the known medium. One that still does is kept, and so are its solvers."""
    needed, old = _box_of(state.fit), state.survey.box
    if old is not None and all(a <= low and high <= b for (a, b), (low, high) in zip(old, needed, strict=True)):
        return state
    margin = E("MARGIN", 0.04)
    return replace(
        state, survey=replace(state.survey, box=tuple((low - margin, high + margin) for low, high in needed))
    )


def _box_of(fit: AntennaFit) -> Box:
    n, size = len(fit.medium.q), np.linalg.norm(fit.object, axis=0)
    known = fit.data.problem.bounds.base != fit.unknowns.background(1)[..., None]
    filled = np.nonzero((size >= FAINTEST * amplitude(fit.object)) | known.any(0))
    return tuple(
        (float(grid.axis(n)[each.min()] - 0.5 / n), float(grid.axis(n)[each.max()] + 0.5 / n)) for each in filled
    )


PLAN = (
    Stage(first_descent, required=True),
    Stage(free_unit, unit_may_be_unknown),
    Stage(other_sign_of_time, may_be_misread),
    Stage(refinement.choose_unknowns),
    Stage(frequency_continuation, refinement.has_higher_frequencies),
    Stage(final_descent, required=True),
)
