"""The plan for antennas in 3D.

A solve costs far more than in a plane, so there is no long search. The lowest frequency finds the object on a coarse
grid of the whole cube, and the higher ones are solved only in a box around it.
"""

import math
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
from hpscnn.physics.space.set_up import FEWEST, MOST_VOXELS, check_size, grid_for

FAINTEST = 0.1  # of the object's amplitude: what is fainter does not widen the box
MARGIN = 0.04  # in sides, around the object
DENSER = 1.3  # the factor by which the permittivity may outgrow the one that the solvers were sized for
NEXT_RATIO = 1.5  # a frequency is skipped if the next one is within this of the last that was fitted
USUAL_VOXELS = 64  # along a side of the image, unless the waves need more
CONVEX = TotalVariation(exponent=1.0, flat=2 * FLAT)  # so that edges can still move
FINAL = DescentOptions(8, iterations=16, tolerance=0.04)


def first_descent(state: AntennaState) -> AntennaState:
    """Fit the lowest frequency, from nothing."""
    survey = state.survey
    top = grid_for(float(survey.acquisition.kbar[-1]), densest(survey.known(FEWEST)))
    check_size(top, top**3, survey.acquisition.antennas)
    return replace(state, result=_first_fit(state, survey))


def may_be_misread(state: AntennaState) -> bool:
    """Whether a scattered field fits poorly. A scan without the object has shown its unit and its sign already."""
    survey = state.survey
    return (
        (survey.is_calibrated or survey.gains == UNIT) and survey.stands_out and state.fit.unexplained > search.NEARLY
    )


def unit_may_be_unknown(state: AntennaState) -> bool:
    is_ours_to_choose = (state.survey.measurements.gains or {}).get("asked") == "auto"
    return is_ours_to_choose and state.survey.gains != UNIT and may_be_misread(state)


def free_unit(state: AntennaState) -> AntennaState:
    """Fit the data's unit with the image, if that fits far better."""
    other = _first_fit(state, replace(state.survey, gains=UNIT))
    return replace(state, survey=other.survey, result=other) if _is_far_better(other, state.fit) else state


def other_sign_of_time(state: AntennaState) -> AntennaState:
    """Try the conjugated data. The verdict tells the user if they fit far better."""
    survey = replace(state.survey.conjugated(), box=None, permittivity=None)
    other = frequency_continuation(replace(state, survey=survey, result=_first_fit(state, survey)))
    is_as_far = other.fit.frequencies[-1] >= state.fit.frequencies[-1]
    return replace(state, conjugate=is_as_far and _is_far_better(other.fit, state.fit))


def fits_poorly(state: AntennaState) -> bool:
    """Whether the image fits so poorly that further steps would only make it wild, and its solves slow."""
    return state.fit.unexplained > opening.MAX_START_MISFIT + state.survey.acquisition.model_error


def frequency_continuation(state: AntennaState) -> AntennaState:
    """Go up the frequencies in steps that skip no cycle, and to the top one on the final voxels."""
    frequencies, kbar = state.survey.frequencies, state.survey.acquisition.kbar
    for index, following in zip(frequencies[1:], [*kbar[frequencies[2:]], np.inf], strict=True):
        reached = state.fit.frequencies[-1]
        if following > NEXT_RATIO * kbar[reached] and not fits_poorly(state):
            state, is_top = _boxed(state), index == frequencies[-1]
            coarse = max(len(state.fit.medium.q), grid_for(float(kbar[index]), densest(state.fit.medium)))
            start = _solved_at(state, [reached, index], _final_grid(state) if is_top else coarse)
            state = state.after(improve(start, CONVEX, FINAL._replace(steps=3) if is_top else refinement.BRIEF))
    return state


def final_descent(state: AntennaState) -> AntennaState:
    """Fit all frequencies at once, on voxels that are finer than the solver's. A poor fit gets a single step."""
    if fits_poorly(state):
        start = _solved_at(state, state.survey.frequencies, len(state.fit.medium.q))
        return state.after(improve(start, CONVEX, refinement.BRIEF._replace(steps=1)))
    return _on_fine_voxels(_boxed(state))


def box_may_be_too_small(state: AntennaState) -> bool:
    """Whether signal is left, which a part that the lowest frequency overlooked could account for."""
    region = state.survey.region(len(state.fit.medium.q))
    whole = replace(state.survey, box=None).region(len(region))
    is_hopeful = state.fit.unexplained > refinement.SLIGHT and not (state.conjugate or fits_poorly(state))
    return is_hopeful and not np.array_equal(region, whole)


def whole_cube(state: AntennaState) -> AntennaState:
    """Go on without the box."""
    return _on_fine_voxels(replace(state, survey=replace(state.survey, box=None)))


def _on_fine_voxels(state: AntennaState) -> AntennaState:
    start = _solved_at(state, state.survey.frequencies, _final_grid(state))
    options = FINAL._replace(steps=math.ceil(FINAL.steps * state.rounds / 3))
    return state.after(improve(start, state.prior or TotalVariation(flat=FLAT), options))


def _final_grid(state: AntennaState) -> int:
    """Twice as fine as the solver's, so that edges can lie within its voxels. Once it is reached, it stays."""
    coarse, n = grid_for(float(state.survey.acquisition.kbar[-1]), densest(state.fit.medium)), len(state.fit.medium.q)
    wanted = max(min(2 * coarse, USUAL_VOXELS), min(coarse, MOST_VOXELS))
    return n if n >= 0.75 * wanted and state.fit.frequencies[-1] == state.survey.frequencies[-1] else wanted


def _first_fit(state: AntennaState, survey: Survey) -> AntennaFit:
    lowest, widest = survey.frequencies[0], state.unknowns[1]
    n = max(FEWEST, grid_for(float(survey.acquisition.kbar[lowest]), 1.0))
    q = 0.0
    if survey.gains == UNIT:  # an unknown gain cannot be fitted to an empty image
        q = 3 * least_amplitude(survey, lowest) * (1 if widest.q_max > 0 else -1)
    floor = widest.q_min if in_bath(survey.acquisition) or widest.q_max <= 0 else max(widest.q_min, 0)
    unknowns = replace(widest, names=state.unknowns[_is_lossy(state)].names, q_min=floor)
    start = replace(survey.known(n), q=survey.known(n).q + np.float32(q) * (grid.radius(n, 3) < 0.3))
    return improve(solve(survey, [lowest], start, penetrable(unknowns, survey, lowest, n)), search.PRIOR, search.FIRST)


def _is_lossy(state: AntennaState) -> bool:
    """Whether the bath is. An object then hardly ever has the same loss."""
    return bool(state.survey.acquisition.background_loss > 0 or state.survey.acquisition.debye)


def _is_far_better(other: AntennaFit, fit: AntennaFit) -> bool:
    return other.misfit < opening.FAR_BETTER * fit.misfit


def _solved_at(state: AntennaState, frequencies: list[int], n: int) -> AntennaFit:
    unknowns = replace(state.fit.unknowns, most_loss=state.unknowns[1].most_loss)
    unknowns = penetrable(unknowns, state.survey, frequencies[-1], n)
    return solve(state.survey, frequencies, regridded(state.fit, n), unknowns)


def _boxed(state: AntennaState) -> AntennaState:
    """With solvers for the image so far: in a box that holds it, and for its permittivity. Those that do are kept."""
    survey, needed, permittivity = state.survey, _box_of(state.fit), densest(state.fit.medium)
    old = survey.box
    if old is None or not all(a <= low and high <= b for (a, b), (low, high) in zip(old, needed, strict=True)):
        survey = replace(survey, box=tuple((low - MARGIN, high + MARGIN) for low, high in needed))
    is_at_top = state.fit.frequencies[-1] == survey.frequencies[-1]
    if not is_at_top or permittivity > DENSER * (survey.permittivity or 0):
        survey = replace(survey, permittivity=permittivity)
    return state if survey is state.survey else replace(state, survey=survey)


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
    Stage(refinement.choose_unknowns, lambda state: not _is_lossy(state)),
    Stage(frequency_continuation, lambda state: len(state.survey.frequencies) > 1),
    Stage(other_sign_of_time, may_be_misread),
    Stage(final_descent, required=True),
    Stage(whole_cube, box_may_be_too_small),
)
