"""The plan for antennas.

Rich data try a smooth, lossless medium first. All else gets a plain descent at the lowest frequencies, a search if its
residual calls for one, and then the higher frequencies.
"""

from hpscnn.models.inversion.plan import opening, outliers, refinement, shots
from hpscnn.models.inversion.plan.stages import Stage

OPENING = (
    # A user's own starts come before the discs.
    Stage(opening.smooth_medium, lambda state: not state.starts and opening.suits_smooth_media(state)),
    Stage(opening.first_descent, required=True),
    Stage(shots.free_shots, shots.shots_jitter),
    Stage(opening.multistart, opening.search_goes_on),
    Stage(opening.free_unit, opening.unit_may_be_unknown),
    Stage(opening.other_sign_of_time, opening.may_be_misread),
    Stage(opening.long_search, opening.multistart_has_failed),
    Stage(opening.smooth_restart, opening.lacked_a_start),
    Stage(refinement.choose_unknowns),
)
REFINEMENT = (
    Stage(refinement.frequency_continuation, refinement.has_higher_frequencies),
    Stage(refinement.final_descent, required=True),
    Stage(outliers.leave_out_outliers, outliers.few_readings_spoil_it),
    Stage(refinement.further_descent, refinement.was_too_brief),
    Stage(refinement.free_dispersion, refinement.may_be_dispersive),
    Stage(refinement.weaker_prior, refinement.leaves_signal),
    Stage(refinement.gentler_prior, refinement.has_slopes),
    Stage(refinement.harden_metal, refinement.holds_metal),
)
PLAN = (*OPENING, *REFINEMENT)
