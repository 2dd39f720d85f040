"""The checks of an image. Each says what it has found and what to try, or nothing. The tables at the end grade them."""

from collections.abc import Callable

import numpy as np
import scipy

from hpscnn.models.inversion.plan import faults, metal
from hpscnn.models.inversion.plan.limits import Limits
from hpscnn.models.inversion.plan.search import Search
from hpscnn.models.inversion.priors.local import height
from hpscnn.models.inversion.shape import SAME, at_border, distance
from hpscnn.models.inversion.starts.table import STARTS
from hpscnn.models.quality.case import LEEWAY, Case
from hpscnn.physics.diagnosis import widest_gap
from hpscnn.physics.medium import densest

Check = Callable[[Case], str | None]

MOST_OUTLIERS = 0.1
# A dense shell can resonate at one frequency, where a tiny error in q leaves a large misfit. A skipped cycle spoils all
# the frequencies above it, and data of another scene leave more than this.
RESONANCE, TOO_LOW_TO_RESONATE = 0.5, 3
INTRICATE = 50.0  # the `intricacy` from which an image can fit the data by chance
LOOSE = 0.03  # a misfit beyond noise and model error that chance reaches with half of that
NOISY = 0.27  # and a misfit of any kind that does
OPAQUE = 1.2  # nepers: a tenth of the wave comes back from such a depth
STRONG, LATE = 0.3, 0.75  # a q and a delay in periods, from which a body can scatter like one that is a period later
# On validation scenes, right images of such bodies left at most 1.07 times the noise, and wrong ones 1.17 or more.
TIGHT, COARSE_CELLS, DEAFENING = 1.12, 0.025, 0.2  # then what cells add to that, and the noise that hides it all
FENCE = 4  # specks of metal
AS_GOOD = 1.2  # a rival with this many times the misfit and the edges is no worse
WEAKLY_DETERMINED, UNDETERMINED = 0.2, 0.55  # expected errors after a blur; the second with the misfit added
FEWEST_NUMBERS = 100  # that the readings must hold for any image; five ports at five frequencies have as many
SLIGHT = 0.015  # a misfit beyond the noise
FAR_FROM_IDEAL = 0.2  # a limit of the misfit that the incident field has raised
OPEN = 135  # degrees
NOTABLE_DRIFT = 2e-3
LOOSEST_SCALE = 0.1  # the standard deviation of a factor on q, where a gain makes up for it
LOWER = "Add a lower frequency, or give --q_max if you know it"


def faulty_data(case: Case) -> str | None:
    return next(iter(case.survey.faults), None)


def many_outliers(case: Case) -> str | None:
    if case.survey.outliers > MOST_OUTLIERS * case.survey.entries.sum():
        return f"{case.survey.outliers} entries contradict their neighbours. Check the antennas' positions"
    return None


def noise_alone(case: Case) -> str | None:
    survey = case.survey
    if survey.noise.any() and not survey.stands_out and not survey.drift.any():
        return "the data look like noise alone. Check the antennas' order and positions, and the frequencies"
    return None


def few_readings(case: Case) -> str | None:
    if case.survey.numbers < FEWEST_NUMBERS and case.survey.energy.any():
        return (
            f"too few readings: their {case.survey.numbers:.0f} independent numbers fit many different images. "
            "Add antennas or frequencies"
        )
    return None


def wrong_sign(case: Case) -> str | None:
    estimate, survey = case.estimate, case.survey
    conjugate = estimate.conjugate
    if estimate.search is None and survey.kind == "field" and case.fit.unexplained_shares[0] > 2 * case.limit:
        search = Search(survey, Limits(("q",)).range_for(survey.acquisition)[1], STARTS).run(faults.TRIAL)
        conjugate = faults.rival(search, survey.conjugated()) is not None
    return "the data fit far better with the other sign of time. Conjugate them, or change --time_sign" * conjugate


def unresolved(case: Case) -> str | None:
    index, data = max(densest(case.fit.medium), 1) ** 0.5, case.fit.data
    for kbar, channel, (solved, _) in zip(case.kbar.tolist(), data.problem.channels, data.solutions, strict=True):
        if not (solved.sound and channel.probe.resolves(kbar * index)):
            return (
                f"the solver cannot resolve the waves in this estimate at kbar = {kbar:.3g}: its contrast is too "
                "high. Leave out the top frequencies, or give --q_max"
            )
    return None


def reaches_the_border(case: Case) -> str | None:
    if at_border(case.fit.object, case.survey.border(len(case.fit.medium.q))):
        return (
            "the image touches the border, so the object may reach beyond it, or the background's speed may be wrong. "
            "Enlarge the square by --side"
        )
    return None


def sticks_out(case: Case) -> str | None:
    """An image that explains the data to their noise can have left little outside."""
    if case.fit.unexplained > SLIGHT and (found := reaches_the_border(case)):
        return f"{found}. If the square does hold it, the contrast may be too high: add a lower frequency"
    return None


def poor_fit(case: Case) -> str | None:
    shares = case.fit.unexplained_shares
    if _within(shares, case.limit) or _within(case.beyond_dispersion, case.limit):
        return None
    worst, cause = int(shares.argmax()), "The contrast may be too high for this method and these frequencies"
    remedy = "Check the side, the speed and the calibration, or add a lower frequency"
    if len(shares) > 1 and shares.min() <= case.limit:
        cause = "Another frequency fits, so a cycle may be skipped, or the data may not all be of one scene"
    elif case.survey.incident is not None and case.limit > FAR_FROM_IDEAL and shares.min() > RESONANCE:
        cause = "The scan without the object is far from that of the background, so something else may be in both"
        remedy = "Describe it by --known or [[cylinders]], or check the antennas' positions and the speed"
    if case.survey.acquisition.side is not None and shares.max() < RESONANCE:
        remedy += ". If your antennas are known to leave such a misfit, give it as --model_error"
    return (
        f"the estimate leaves {min(shares[worst], 9.99):.0%} of the signal at kbar = {case.kbar[worst]:.3g} "
        f"unexplained, beyond noise and model error. {cause}. {remedy}"
    )


def _within(shares: np.ndarray, limit: float) -> bool:
    worst = int(shares.argmax())
    if TOO_LOW_TO_RESONATE <= worst < len(shares) - 1 and shares[worst] <= RESONANCE:
        shares = np.delete(shares, worst)
    return bool(shares.max() <= 2 * limit and np.sqrt(np.mean(shares**2)) <= limit)


def intricate(case: Case) -> str | None:
    looseness = max(case.fit.unexplained - case.survey.acquisition.model_error, 0) / LOOSE
    looseness += (case.fit.effective_misfit / NOISY) ** 2
    if case.intricacy * (1 + min(looseness, 1)) > INTRICATE:
        return f"an image so intricate can explain the data by chance: the contrast may be too high. {LOWER}"
    return None


def opaque(case: Case) -> str | None:
    if case.opacity > OPAQUE:
        return (
            "no wave gets into the image's absorbing part, and a dense body with a little loss would reflect as it "
            "does. Its outline may hold, but not its values. Add a lower frequency"
        )
    return None


def a_period_off(case: Case) -> str | None:
    """Close frequencies show a delay only up to whole periods. Only a fit to the very noise tells such bodies apart."""
    fit = case.fit
    if not case.narrow_band or height(fit.object) < STRONG or case.delay < LATE:
        return None
    noise, rig = fit.relative_noise, max(case.survey.acquisition.model_error, COARSE_CELLS)
    if fit.misfit > np.hypot(TIGHT * noise, rig) or min(noise, fit.effective_misfit) > DEAFENING:
        return (
            f"the image delays the waves by {case.delay:.1f} periods, and a misfit of {fit.misfit:.0%} cannot tell it "
            f"from a body that delays them by one more. {LOWER}"
        )
    return None


def fenced(case: Case) -> str | None:
    medium = case.fit.medium
    if not case.narrow_band or not (specks := metal.conductor(medium, case.survey.known(len(medium.q)))).any():
        return None
    if (count := scipy.ndimage.label(specks)[1]) >= FENCE:
        return f"the image has {count} specks of metal, which can mimic the edge of a denser body. {LOWER}"
    return None


def has_a_rival(case: Case) -> str | None:
    search = case.estimate.search
    if search is None or len(search.opening) < len(case.kbar) or not case.survey.stands_out:
        return None  # the frequencies that the search did not see have tested the image since
    own = search.outcome_of(case.fit)
    for other in search.attempts.outcomes:
        as_good = other.misfit < AS_GOOD * own.misfit and other.variation < AS_GOOD * own.variation
        if as_good and distance(own.object, other.object) > 2.5 * SAME:
            return f"the search found another image that is as simple and explains the data as well. {LOWER}"
    return None


def undetermined(case: Case) -> str | None:
    if case.spread.coarse_error + case.fit.effective_misfit > UNDETERMINED and case.survey.stands_out:
        return (
            "the readings do not determine the image: they see too little of it, or too faintly. "
            "Surround the object with more antennas, add frequencies, or lower the noise"
        )
    return None


def gain_or_contrast(case: Case) -> str | None:
    """A stronger object would scatter the same field, only larger, were it not for multiple scattering."""
    if case.survey.kind != "gain" or not case.survey.energy.any():
        return None
    pairs = zip(case.response(case.fit.object), case.fit.data.residuals, strict=True)
    if sum(float(residual.weight) * np.linalg.norm(each) ** 2 for each, residual in pairs) < LOOSEST_SCALE**-2:
        return (
            "the object scatters too weakly to tell the data's unit from its contrast, so the scale of q is unknown. "
            "Give a scan without the object as --incident"
        )
    return None


def dispersive(case: Case) -> str | None:
    before, after = case.fit.unexplained, float(np.mean(case.beyond_dispersion**2) ** 0.5)
    if before > LEEWAY and after < before / 2:
        return (
            f"the object looks dispersive: with a contrast of its own at each frequency, {after:.0%} of the signal "
            f"would stay unexplained, not {before:.0%}. Its permittivity and loss are means over the frequencies"
        )
    return None


def beyond_the_noise(case: Case) -> str | None:
    if case.fit.unexplained > LEEWAY:
        return f"{case.fit.unexplained:.0%} of the signal stays unexplained. Shapes hold; values may not"
    return None


def open_side(case: Case) -> str | None:
    antennas = case.survey.acquisition.antennas
    receivers, sources = antennas.places
    senders = -sources if antennas.source_radii is None else sources  # a plane wave comes from behind
    if (gap := np.degrees(widest_gap(np.concatenate([receivers, senders])))) > OPEN:
        return f"no antenna stands along {gap:.0f}° of the circle, so edges that face none of them may be smeared"
    return None


def weakly_determined(case: Case) -> str | None:
    if case.spread.coarse_error > WEAKLY_DETERMINED and case.survey.stands_out:
        return "the readings determine parts of the image only weakly; q_sigma shows where"
    return None


def freed_gain(case: Case) -> str | None:
    if case.survey.kind == "gain" and case.survey.acquisition.calibration != "fit":
        return "a fitted gain explained the data far better than their own unit, and was kept, as by --calibration=fit"
    return None


def drifted(case: Case) -> str | None:
    """The rig's gain changed between the two scans, by more than the residual could make it seem."""
    survey, fitted = case.survey, list(case.fit.frequencies)
    if survey.kind != "drift" or survey.incident is None:
        return None
    drifts = (1 + survey.drift[fitted]) * case.fit.gains - 1
    power = np.maximum((abs(survey.incident[fitted]).astype(float) ** 2).sum((1, 2)), 1e-300)
    chance = case.fit.misfits * np.sqrt(survey.energy[fitted] / power)
    if not (drift := max(drifts * (abs(drifts) > np.maximum(chance, NOTABLE_DRIFT)), key=abs)):
        return None
    return (
        f"the gain drifted between the two scans, by up to {abs(1 + drift) - 1:+.1%} and "
        f"{np.angle(1 + drift, deg=True):+.1f}°. That drift was estimated, and is not in the image"
    )


# The first doubt makes an image unreliable, so causes come before their effects.
DOUBTS: tuple[Check, ...] = (
    faulty_data,
    few_readings,
    many_outliers,
    noise_alone,
    wrong_sign,
    unresolved,
    intricate,
    sticks_out,
    poor_fit,
    opaque,
    fenced,
    a_period_off,
    has_a_rival,
    gain_or_contrast,
    undetermined,
)
# Each of these makes it approximate.
CAVEATS: tuple[Check, ...] = (dispersive, beyond_the_noise, reaches_the_border, open_side, weakly_determined)
NOTES: tuple[Check, ...] = (freed_gain, drifted)
