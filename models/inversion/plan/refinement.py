"""From the search's image to the final one: choose the unknowns, take in the other frequencies, and sharpen."""

from dataclasses import replace

import numpy as np

from hpscnn.models.inversion.plan import metal, search
from hpscnn.models.inversion.plan.descent import Effort
from hpscnn.models.inversion.plan.fit import Fit, improve, penetrable, regridded, solve
from hpscnn.models.inversion.posing import CLOSEST_FIT
from hpscnn.models.inversion.priors.edges import MOST_FREQUENCIES, Smoothness, TotalVariation
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.shape import sharpness, texture, variation
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.physics.hps.set_up import work_grid
from hpscnn.physics.medium import densest

NOISE_ONLY = 0.015  # a misfit beyond the noise that calls for no further unknown
REAL_RIG = 0.04  # and one that is a real rig's: its errors look like a medium, most of all like a little loss
GAINS = 0.92, 0.75  # to what share another unknown must lower the misfit, under noise and on a real rig
WEAK, CLOSER = 0.1, 0.85  # the strength of a prior that erases nothing, and the share of the misfit that it must reach
LEAP = 1.3  # a smaller step in frequency cannot skip a cycle
WINDOW = 3  # frequencies that are fitted together on the way up
DENSE = 5.0  # a permittivity that resonates, which magnifies the solver's error
CELLS, FEW_WAVES = 64, 9  # so many a side serve up to this kbar
FLAT = 0.015  # heights per pixel: the least slope that counts as an edge
TEXTURED = 1.7, 4.0  # the strength, and that slope over the `texture`, for a body whose inside varies
BLURRED = 0.4  # the `sharpness` below which an image may have no edge at all
AS_WELL, RINGING = 1.025, 1.15  # of the misfit; and of the variation, which a smooth image of edges adds to
WIDE, FEW = 20.0, Effort(3, 10, tolerance=0.02)  # above this kbar the waves draw the image, and the prior only calms it
# The closer the fit, the worse CG is conditioned: it takes this many iterations over the misfit.
PATIENCE, ITERATIONS = 0.35, (10, 16, 36)  # at least so many for one frequency and for several, and at most
# A frequency above this kbar tells all that lower ones do. Of three or more, the wide ones are then fitted alone, and
# the last image is only checked against the others.
ALONE, ON_TOP = 45.0, Effort(3, 6, tolerance=0.02)
FAR = 2.5  # the step in frequency that an image can take if it explains its data
REFIT, CLIMB = Effort(6, tolerance=0.02), Effort(3, 6, tolerance=0.05)


def refine(found: Fit, narrowest: Unknowns, widest: Unknowns, prior: Prior | None, steps: int) -> list[Fit]:
    """The fit after each stage. The last is over all frequencies, in at most `steps` steps."""
    survey, kbar, count = found.survey, found.survey.acquisition.kbar, len(found.survey.frequencies)
    fits, reached = [choose_unknowns(found, narrowest, widest)], list(found.frequencies)

    alone = kbar[-1] > ALONE and count > 2

    def onward(frequencies: list[int], finer: int = 0) -> Fit:
        n = grid_for(float(kbar[frequencies[-1]]), survey.extent)
        unknowns = penetrable(replace(fits[-1].unknowns, most_loss=widest.most_loss), survey, frequencies[-1], n)
        return solve(survey, frequencies, metal.solid(regridded(fits[-1], n), survey.known(n)), unknowns, finer)

    for index, following in zip(survey.frequencies, [*kbar[survey.frequencies[1:]], 0], strict=True):
        leap = kbar[index] > LEAP * kbar[reached[-1]]
        if single := alone and kbar[index] > WIDE:  # dear enough to pass over, as long as the next is within reach
            leap = following > kbar[reached[-1]] * (FAR if fits[-1].unexplained < search.EXPLAINED else LEAP)
        if leap and index > reached[-1]:
            reached.append(index)
            window = [index] if single else reached[-WINDOW:]
            share = (min(count, MOST_FREQUENCIES) / len(window)) ** 0.75
            fits.append(improve(onward(window), TotalVariation(share, flat=2 * FLAT), CLIMB))
    if alone:
        fits.append(improve(onward(survey.frequencies[-1:]), prior or TotalVariation(flat=FLAT), ON_TOP))
        return [*fits[:-1], onward(survey.frequencies)]
    if len(fits) > 1 and fits[-1].unexplained > max(REAL_RIG, 2 * fits[0].unexplained):
        fits[-1] = choose_unknowns(fits[-1], fits[0].unknowns, widest)  # short waves show what long ones miss
    # Slopes of the field jump at an edge of 1/ρ, and data without noise show the solver's own error.
    kinked = survey.acquisition.wave == "te" or "density" in fits[-1].unknowns.names
    finer = 2 * (kinked or densest(fits[-1].medium) > DENSE or fits[0].misfit < NOISE_ONLY)
    iterations = np.clip(PATIENCE / (fits[-1].misfit + 1e-9), ITERATIONS[count > 1], ITERATIONS[-1])
    effort = Effort(max(2, round(steps / max(1, count / 4))), int(np.nan_to_num(iterations)), tolerance=0.005)
    if wide := kbar[-1] > WIDE:
        effort, finer = FEW._replace(steps=min(steps, FEW.steps)), 0
    start, strength = onward(survey.frequencies, finer), 1.0
    last = improve(start, prior or TotalVariation(strength, flat=FLAT), effort)
    half = effort._replace(steps=effort.steps // 2 + 1)
    # What the prior erases counts as noise, and so stays erased. Thin walls and faint bodies then need a weaker one.
    if prior is None and not wide and last.unexplained > NOISE_ONLY:
        closer = improve(min(start, last, key=lambda fit: fit.misfit), TotalVariation(WEAK, flat=FLAT), effort)
        if closer.misfit < CLOSER * last.misfit:
            strength = search.PRIOR.strength
            last = improve(closer, TotalVariation(strength, flat=FLAT), effort)
    if prior is None and not wide:
        last = _without_stairs(last, strength, half)
    return [*fits, metal.hardened(last, widest, prior or TotalVariation(strength, flat=FLAT), half, finer)]


def _without_stairs(fit: Fit, strength: float, effort: Effort) -> Fit:
    """The prior of edges makes stairs of a slope. Prefer a smooth body, or one with no edge, that fits as well."""
    gentler: list[Prior] = [Smoothness()] * (sharpness(fit.object) < BLURRED)
    if (slope := texture(fit.object)) > FLAT / 2:
        gentler.append(TotalVariation(TEXTURED[0] * strength, flat=TEXTURED[1] * slope))
    tried = (
        improve(fit, prior, effort._replace(iterations=max(effort.iterations, ITERATIONS[1]))) for prior in gentler
    )
    most_misfit, most_variation = max(AS_WELL * fit.misfit, CLOSEST_FIT), RINGING * variation(fit.object)
    return next(
        (each for each in tried if each.misfit <= most_misfit and variation(each.object) <= most_variation), fit
    )


def grid_for(kbar: float, extent: float) -> int:
    """The object's own square keeps its cells when a known medium widens the solver's."""
    return max(16 * round(CELLS / 16 * min(extent, 2)), work_grid(kbar) * (kbar > FEW_WAVES))


def choose_unknowns(fit: Fit, narrowest: Unknowns, widest: Unknowns) -> Fit:
    """Keep negative q, loss and density only where each clearly lowers the misfit."""

    def refit(start: Fit, unknowns: Unknowns) -> Fit:
        if (start.unknowns.names, start.unknowns.q_min) == (unknowns.names, unknowns.q_min):
            return start
        unknowns = penetrable(unknowns, fit.survey, fit.frequencies[-1], len(fit.medium.q))
        general = not fit.data.problem.material.real  # its solver is compiled, and a fair judge of both
        return improve(solve(fit.survey, fit.frequencies, start, unknowns, general=general), search.PRIOR, REFIT)

    def clearly_better(wide: Fit, narrow: Fit) -> bool:
        share = GAINS[wide.unexplained >= REAL_RIG]
        return wide.misfit < share * narrow.misfit and narrow.misfit**2 - wide.misfit**2 > NOISE_ONLY**2

    narrow, dear = refit(fit, narrowest), fit.survey.acquisition.kbar[fit.frequencies[-1]] > WIDE
    if narrow.unexplained < (search.EXPLAINED if dear else NOISE_ONLY):
        return narrow
    wide = refit(fit, widest)
    if not clearly_better(wide, narrow):
        return narrow
    # Dropping one at a time also undoes a gain that came only from the further steps.
    for dropped in ("density", "negative", "loss"):
        names = tuple(name for name in wide.unknowns.names if name != dropped or name in narrowest.names)
        floor = narrowest.q_min if dropped == "negative" else wide.unknowns.q_min
        tried = narrow is not fit and (names, floor) == (narrowest.names, narrowest.q_min)
        without = narrow if tried else refit(wide, replace(widest, names=names, q_min=floor))
        wide = wide if clearly_better(wide, without) else without
    return wide
