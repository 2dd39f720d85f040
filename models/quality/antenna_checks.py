"""The checks of an image from antennas. Each says what it has found and what to try, or nothing."""

import numpy as np

from hpscnn.models.inversion.fit import root_mean_square
from hpscnn.models.inversion.instrument import DRIFT, UNIT
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.plan.opening import TRIAL, far_better_reading
from hpscnn.models.inversion.plan.refinement import SLIGHT
from hpscnn.models.inversion.plan.search import Search
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.models.inversion.shape import at_border
from hpscnn.models.inversion.starts.table import STARTS
from hpscnn.models.inversion.unknowns import TINY_DOUBLE
from hpscnn.models.quality.antenna_case import AntennaCase
from hpscnn.models.quality.case import LEEWAY
from hpscnn.physics.diagnosis import flatness, widest_gap
from hpscnn.physics.medium import densest

INTRICATE = 50.0  # the `intricacy` from which an image can fit the data by chance
LOOSE = 0.03  # a misfit beyond noise and model error that chance reaches with half of that
NOISY = 0.27  # and a misfit of any kind that does
OPAQUE = 1.2  # nepers: a tenth of the wave comes back from such a depth
STRONG, LATE = 0.3, 0.75  # a q and a delay in periods, from which a body can scatter like one that is a period later
# On validation scenes, right images of such bodies left at most 1.07 times the noise, and wrong ones 1.17 or more.
TIGHT, DEAFENING = 1.12, 0.2  # and the noise that hides the difference
WEAKLY_DETERMINED, UNDETERMINED = 0.2, 0.55  # expected errors after a blur; the second with the misfit added
FEWEST_NUMBERS = 100  # that the readings must hold for any image; five ports at five frequencies have as many
OPEN = 135  # degrees
NOTABLE_DRIFT = 0.01  # an image can trade a smaller one against its own detail
LOOSEST_SCALE = 0.1  # the standard deviation of a factor on q, where a gain makes up for it

LOWER = "Add a lower frequency, or give --q_max if you know it"


def noise_alone(case: AntennaCase) -> str | None:
    survey = case.survey
    if survey.measurements.is_since_baseline:  # that may well be the answer
        return None
    if survey.noise.any() and not survey.stands_out and not survey.drift.any():
        return "the data look like noise alone. Check the antennas' order and positions, and the frequencies"
    return None


def unchanged(case: AntennaCase) -> str | None:
    if case.survey.measurements.is_since_baseline and not case.survey.stands_out:
        return "no change since the baseline stands out from the noise. A small or a deep one may hide in it"
    return None


def few_readings(case: AntennaCase) -> str | None:
    if case.survey.numbers < FEWEST_NUMBERS and case.survey.energy.any():
        return (
            f"too few readings: their {case.survey.numbers:.0f} independent numbers fit many different images. "
            "Add antennas or frequencies"
        )
    return None


def wrong_sign(case: AntennaCase) -> str | None:
    estimate, survey = case.estimate, case.survey
    conjugate = estimate.conjugate
    is_untried = estimate.search is None and survey.acquisition.dimensions == 2
    if is_untried and survey.is_calibrated and case.fit.unexplained_shares[0] > 2 * case.limit:
        search = Search(survey, Limits(("q",)).range_for(survey.acquisition)[1], STARTS)
        if not search.affords(TRIAL):
            return None
        search.run(TRIAL)
        conjugate = not search.succeeded and far_better_reading(search, survey.conjugated()) is not None
    if conjugate:
        return "the data fit far better with the other sign of time. Conjugate them, or change --time_sign"
    return None


def unresolved(case: AntennaCase) -> str | None:
    permittivity = max(densest(case.fit.medium), 1)
    for kbar, (channel, solution, _) in zip(case.kbar.tolist(), case.fit.data.parts, strict=True):
        if not (solution.converged and channel.operator.resolves(permittivity)):
            return (
                f"the solver cannot resolve the waves in this estimate at kbar = {kbar:.3g}: its contrast is too "
                "high. Leave out the top frequencies, or give --q_max"
            )
    return None


def reaches_the_border(case: AntennaCase) -> str | None:
    if at_border(case.fit.object, case.survey.border(len(case.fit.medium.q))):
        return (
            "the image touches the border, so the object may reach beyond it, or the background's speed may be wrong. "
            "Enlarge the square by --side"
        )
    return None


def sticks_out(case: AntennaCase) -> str | None:
    """An image that explains the data to their noise can have left little outside."""
    found = reaches_the_border(case) if case.fit.unexplained > SLIGHT else None
    if found:
        return f"{found}. If the square does hold it, the contrast may be too high: add a lower frequency"
    return None


def intricate(case: AntennaCase) -> str | None:
    looseness = max(case.fit.unexplained - case.survey.acquisition.model_error, 0) / LOOSE
    looseness += (case.fit.effective_misfit / NOISY) ** 2
    if case.intricacy * (1 + min(looseness, 1)) > INTRICATE:
        return f"an image so intricate can explain the data by chance: the contrast may be too high. {LOWER}"
    return None


def opaque(case: AntennaCase) -> str | None:
    if case.opacity > OPAQUE:
        return (
            "no wave gets into the image's absorbing part, and a dense body with a little loss would reflect as it "
            "does. Its outline may hold, but not its values. Add a lower frequency"
        )
    return None


def cycle_ambiguity(case: AntennaCase) -> str | None:
    """Close frequencies show a delay only up to whole periods. Only a fit to the very noise tells such bodies apart."""
    fit = case.fit
    if not case.narrow_band or amplitude(fit.object) < STRONG or case.delay < LATE:
        return None
    noise, rig = fit.relative_noise, max(case.survey.acquisition.model_error, LEEWAY / 2)
    if fit.misfit > np.hypot(TIGHT * noise, rig) or min(noise, fit.effective_misfit) > DEAFENING:
        return (
            f"the image delays the waves by {case.delay:.1f} periods, and a misfit of {fit.misfit:.0%} cannot tell it "
            f"from a body that delays them by one more. {LOWER}"
        )
    return None


def may_not_be_unique(case: AntennaCase) -> str | None:
    """In a narrow band, a dense and intricate body can scatter like another, and no search can rule that out."""
    search = case.estimate.search
    if search is None or search.succeeded or not case.narrow_band or amplitude(case.fit.object) < STRONG:
        return None
    return f"the object is dense for these frequencies, so another medium may explain the data as well. {LOWER}"


def undetermined(case: AntennaCase) -> str | None:
    if case.spread.coarse_error + case.fit.effective_misfit > UNDETERMINED and case.survey.stands_out:
        return (
            "the readings do not determine the image: they see too little of it, or too faintly. "
            "Surround the object with more antennas, add frequencies, or lower the noise"
        )
    return None


def gain_or_contrast(case: AntennaCase) -> str | None:
    """A stronger object would scatter the same field, only larger, were it not for multiple scattering."""
    if case.survey.gains != UNIT or not case.survey.energy.any():
        return None
    pairs = zip(case.response(case.fit.object), case.fit.data.residuals, strict=True)
    if sum(float(residual.weight) * np.linalg.norm(each) ** 2 for each, residual in pairs) < LOOSEST_SCALE**-2:
        return (
            "the object scatters too weakly to tell the data's unit from its contrast, so the scale of q is unknown. "
            "Give a scan without the object as --incident"
        )
    return None


def dispersive(case: AntennaCase) -> str | None:
    before, after = case.fit.unexplained, root_mean_square(case.beyond_dispersion)
    if before > LEEWAY and after < before / 2:
        is_fitted = case.fit.medium.dispersion is not None
        values = (
            "Its law is not that of tissue" if is_fitted else "Its permittivity and loss are means over the frequencies"
        )
        return (
            f"the object looks dispersive: with a contrast of its own at each frequency, {after:.0%} of the signal "
            f"would stay unexplained, not {before:.0%}. {values}"
        )
    return None


def noisy_tissue(case: AntennaCase) -> str | None:
    if "dispersion" in case.fit.unknowns.names and min(case.fit.relative_noise, case.fit.effective_misfit) > LEEWAY:
        return f"under {case.fit.relative_noise:.0%} of noise, thin layers of tissue come out far too weak"
    return None


def open_side(case: AntennaCase) -> str | None:
    antennas = case.survey.acquisition.antennas
    if antennas.dimensions == 3:
        return None
    receivers, sources = antennas.places
    senders = -sources if antennas.source_radii is None else sources  # a plane wave comes from behind
    if (gap := np.degrees(widest_gap(np.concatenate([receivers, senders])))) > OPEN:
        return f"no antenna stands along {gap:.0f}° of the circle, so edges that face none of them may be smeared"
    return None


def in_one_plane(case: AntennaCase) -> str | None:
    return flatness(case.survey.acquisition.antennas)


def weakly_determined(case: AntennaCase) -> str | None:
    if case.spread.coarse_error > WEAKLY_DETERMINED and case.survey.stands_out:
        return "the readings determine parts of the image only weakly; q_sigma shows where"
    return None


def holds_at_the_top(case: AntennaCase) -> str | None:
    acquisition = case.survey.acquisition
    if case.fit.medium.dispersion is None:
        return None
    top = f"kbar = {acquisition.top_kbar / case.survey.extent:.3g}"
    if acquisition.hertz is not None:
        hertz = acquisition.hertz[-1] * acquisition.top_kbar / acquisition.kbar[-1]
        power = int(np.clip(np.log10(hertz) // 3, 0, 4))
        top = f"{hertz / 1000**power:.4g} {('', 'k', 'M', 'G', 'T')[power]}Hz"
    return f"the medium is dispersive. Its images hold at the top frequency, {top}"


def jittered(case: AntennaCase) -> str | None:
    delays = case.refined.get("shot_delays")
    if delays is None:
        return None
    return (
        f"each shot has a delay of its own, of {1e9 * np.std(delays):.3g} ns in the root mean square. "
        "The delays were fitted, and are not in the image"
    )


def freed_gain(case: AntennaCase) -> str | None:
    if case.survey.gains == UNIT and case.survey.acquisition.calibration != "fit":
        return "a fitted gain explained the data far better than their own unit, and was kept, as by --calibration=fit"
    return None


def drifted(case: AntennaCase) -> str | None:
    """The rig's gain changed between the two scans, by more than the residual could make it seem."""
    survey, fitted = case.survey, list(case.fit.frequencies)
    if survey.gains != DRIFT or survey.incident is None:
        return None
    drifts = (1 + survey.drift[fitted]) * case.fit.gains - 1
    power = np.maximum((abs(survey.incident[fitted]).astype(float) ** 2).sum((1, 2)), TINY_DOUBLE)
    chance = case.fit.misfits * np.sqrt(survey.energy[fitted] / power)
    drift = max(drifts * (abs(drifts) > np.maximum(chance, NOTABLE_DRIFT)), key=abs)
    if not drift:
        return None
    return (
        f"the gain drifted between the two scans, by up to {abs(1 + drift) - 1:+.1%} and "
        f"{np.angle(1 + drift, deg=True):+.1f}°. That drift was estimated, and is not in the image"
    )
