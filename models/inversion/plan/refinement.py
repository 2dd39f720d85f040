"""The stages from the search's image to the final one: the unknowns, the other frequencies, and the prior."""

from dataclasses import replace

from hpscnn.models.inversion.antennas.fit import AntennaFit, checked, improve, penetrable, regridded, solve
from hpscnn.models.inversion.antennas.survey import SOLVER_ERROR
from hpscnn.models.inversion.descent import DescentOptions
from hpscnn.models.inversion.plan import metal, search
from hpscnn.models.inversion.plan.state import AntennaState
from hpscnn.models.inversion.priors.edges import FLAT, MOST_FREQUENCIES, Smoothness, TotalVariation, weight_of
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.shape import sharpness, texture, variation
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.physics.hps.set_up import work_grid
from hpscnn.physics.medium import densest

SLIGHT = 0.015  # a misfit beyond the noise that calls for nothing further
# To what share another unknown must lower the misfit: under noise, and where the misfit is a real rig's. Such a rig's
# errors look like a medium, most of all like a little loss.
GAIN_UNDER_NOISE, GAIN_ON_A_RIG = 0.92, 0.75
CLOSER = 0.85  # the share of the misfit that a weaker prior must reach
SAFE_RATIO, FAR_RATIO = 1.3, 2.5  # steps in frequency that skip no cycle: from any image, and from one that fits
WINDOW = 3  # frequencies that are fitted together in the continuation
DENSE = 5.0  # a permittivity that resonates, which magnifies the solver's error
BLURRED = 0.4  # the `sharpness` below which an image may have no edge at all
AS_WELL, RINGING = 1.025, 1.15  # of the misfit; and of the variation, which a smooth image of edges adds to
SHORT_WAVES = 20.0  # above this kbar a solve is expensive, the waves draw the image, and the prior only calms it
TOP_ALONE = 45.0  # a frequency above this kbar tells all that lower ones do
# The closer the fit, the worse CG is conditioned: it takes this many iterations over the misfit.
PATIENCE, ITERATIONS = 0.35, (10, 16, 36)  # at least so many for one frequency and for several, and at most
FINAL_TOLERANCE = FLAT / 3  # a step that changes the image by less draws no new edge
BRIEF = search.SHORT._replace(steps=3, iterations=6)


def choose_unknowns(state: AntennaState) -> AntennaState:
    """Keep negative q, loss and density only where each clearly lowers the misfit."""
    fit = _with_needed_unknowns(state.fit, *state.unknowns)
    return replace(state, result=fit, opening=fit)


def has_higher_frequencies(state: AntennaState) -> bool:
    kbar = state.survey.acquisition.kbar
    return bool(kbar[state.survey.frequencies[-1]] > SAFE_RATIO * kbar[state.fit.frequencies[-1]])


def frequency_continuation(state: AntennaState) -> AntennaState:
    """Go up the frequencies in steps that skip no cycle."""
    frequencies, kbar = state.survey.frequencies, state.survey.acquisition.kbar
    reached = list(state.fit.frequencies)
    for index, following in zip(frequencies, [*kbar[frequencies[1:]], 0], strict=True):
        alone = _fits_top_alone(state) and kbar[index] > SHORT_WAVES
        if alone:
            # Skip an expensive frequency if the next one is close enough to avoid cycle skipping.
            ratio = FAR_RATIO if state.fit.unexplained < search.COARSE_FIT else SAFE_RATIO
            needed = following > ratio * kbar[reached[-1]]
        else:
            needed = kbar[index] > SAFE_RATIO * kbar[reached[-1]]
        if needed and index > reached[-1]:
            reached.append(index)
            window = [index] if alone else reached[-WINDOW:]
            prior = TotalVariation(weight_of(len(frequencies)) / weight_of(len(window)), flat=2 * FLAT)
            state = state.after(improve(_solved_at(state, window), prior, BRIEF))
    return state


def final_descent(state: AntennaState) -> AntennaState:
    """Fit all frequencies at once. Of very short waves the highest is fitted alone, and the others only check it."""
    frequencies = state.survey.frequencies
    if _fits_top_alone(state):
        start = _solved_at(state, frequencies[-1:])
        is_nearly_linear = start.misfit < search.NEARLY  # a second step then needs no solve of its own
        on_top = improve(start, _prior(state), BRIEF._replace(steps=1, reweightings=1) if is_nearly_linear else BRIEF)
        return replace(state.after(checked(on_top, frequencies)), finished=True)
    start = _solved_at(state, frequencies, _extra_terms(state))
    return replace(state.after(improve(start, _prior(state), _final_options(state))), before_final=start)


def was_too_brief(state: AntennaState) -> bool:
    """Whether the few steps that short waves get have left a frequency unexplained, as one near a resonance is."""
    is_short = state.survey.acquisition.kbar[-1] > SHORT_WAVES
    return bool(is_short and state.rounds > 1 and state.fit.unexplained_shares.max() > search.COARSE_FIT)


def further_descent(state: AntennaState) -> AntennaState:
    """Go on, in steps that may be small beside a strong body."""
    options = DescentOptions(3 * state.rounds, ITERATIONS[0], FINAL_TOLERANCE)
    return state.after(improve(state.fit, _prior(state), options))


def may_be_dispersive(state: AntennaState) -> bool:
    """Whether signal is left of a lossy medium at several frequencies. By causality, one without loss is not."""
    fit = state.fit
    is_open = state.limits.unknowns is None and "loss" in fit.unknowns.names and len(fit.frequencies) > 1
    return is_open and fit.unexplained > SLIGHT and not holds_metal(state)


def free_dispersion(state: AntennaState) -> AntennaState:
    """Let the medium change with frequency, if that clearly lowers the misfit."""
    fit = state.fit
    unknowns = replace(fit.unknowns, names=(*fit.unknowns.names, "dispersion"))
    start = solve(fit.survey, fit.frequencies, fit, unknowns, _extra_terms(state))
    freed = improve(start, _prior(state), _final_options(state))
    if not _is_clearly_better(freed, fit):
        return state
    # The three images make up for each other, so CG needs many iterations to tell them apart. Tissue lies in
    # thin layers, which the usual prior would flatten.
    options = _final_options(state)
    thorough = DescentOptions(3 * options.steps // 2, ITERATIONS[-1], FINAL_TOLERANCE)
    state = replace(state, strength=search.PRIOR.strength)
    return replace(state.after(improve(freed, _prior(state), thorough)), before_final=freed)


def prior_is_ours(state: AntennaState) -> bool:
    """Whether the prior shapes the image, and the user has left it to us."""
    return state.prior is None and bool(state.survey.acquisition.kbar[-1] <= SHORT_WAVES)


def leaves_signal(state: AntennaState) -> bool:
    return prior_is_ours(state) and state.fit.unexplained > SLIGHT and state.strength > search.PRIOR.strength


def weaker_prior(state: AntennaState) -> AntennaState:
    """What the prior erases counts as noise, and so stays erased. Thin walls and faint bodies need a weaker one."""
    assert state.before_final is not None
    weak, options = replace(state, strength=search.PRIOR.strength), _final_options(state)
    start = min(state.before_final, state.fit, key=lambda fit: fit.misfit)
    closer = improve(start, _prior(replace(weak, strength=weak.strength**2)), _halved(options))
    if closer.misfit < CLOSER * state.fit.misfit:
        return replace(weak, result=improve(closer, _prior(weak), options))
    return state


def has_slopes(state: AntennaState) -> bool:
    return prior_is_ours(state) and bool(_gentler_priors(state))


def gentler_prior(state: AntennaState) -> AntennaState:
    """Total variation makes stairs of a slope. Prefer a smooth body, or one with no edge, that fits as well."""
    fit, options = state.fit, _halved(_final_options(state))
    for prior in _gentler_priors(state):
        tried = improve(fit, prior, options._replace(iterations=max(options.iterations, ITERATIONS[1])))
        fits_as_well = tried.misfit <= max(AS_WELL * fit.misfit, SOLVER_ERROR)
        if fits_as_well and variation(tried.object) <= RINGING * variation(fit.object):
            return replace(state, result=tried)
    return state


def holds_metal(state: AntennaState) -> bool:
    return bool(metal.conductor(state.fit.medium, state.survey.known(len(state.fit.medium.q))).any())


def harden_metal(state: AntennaState) -> AntennaState:
    """Let the loss of a conductor rise to that of metal. A soft one comes out larger, and with a halo."""
    options = _halved(_final_options(state))
    return replace(
        state, result=metal.hardened(state.fit, state.unknowns[1], _prior(state), options, _extra_terms(state))
    )


def _fits_top_alone(state: AntennaState) -> bool:
    return bool(state.survey.acquisition.kbar[-1] > TOP_ALONE and len(state.survey.frequencies) > 2)


def _prior(state: AntennaState) -> Prior:
    return state.prior or TotalVariation(state.strength, flat=FLAT)


def _gentler_priors(state: AntennaState) -> list[Prior]:
    priors, slope = list[Prior](), texture(state.fit.object)
    if sharpness(state.fit.object) < BLURRED:
        priors.append(Smoothness())
    if slope > FLAT / 2:
        priors.append(TotalVariation(2 * state.strength, flat=4 * slope))
    return priors


def _final_options(state: AntennaState) -> DescentOptions:
    count, steps = len(state.survey.frequencies), 4 * state.rounds - 2
    if state.survey.acquisition.kbar[-1] > SHORT_WAVES:
        return BRIEF._replace(steps=max(0, min(steps, BRIEF.steps)), iterations=ITERATIONS[0])
    fewest = ITERATIONS[1] if count > 1 else ITERATIONS[0]
    iterations = max(fewest, int(PATIENCE / max(PATIENCE / ITERATIONS[-1], state.fit.misfit)))
    # What the model cannot explain leaves the image uncertain by about as much, and steps far below that are wasted.
    tolerance = max(FINAL_TOLERANCE, state.fit.unexplained / 4)
    return DescentOptions(max(2, round(steps / max(1, 2 * count / MOST_FREQUENCIES))), iterations, tolerance)


def _halved(options: DescentOptions) -> DescentOptions:
    return options._replace(steps=options.steps // 2 + 1)


def _extra_terms(state: AntennaState) -> int:
    """Slopes of the field jump at an edge of 1/ρ, and data without noise show the solver's own error."""
    fit, acquisition = state.fit, state.survey.acquisition
    has_stiffness = acquisition.wave == "te" or "density" in fit.unknowns.names
    delicate = has_stiffness or densest(fit.medium) > DENSE or (state.opening or fit).misfit < SLIGHT
    return 2 if delicate and acquisition.kbar[-1] <= SHORT_WAVES else 0


def _solved_at(state: AntennaState, frequencies: list[int], finer: int = 0) -> AntennaFit:
    """The image so far at other frequencies, on the grid that they need."""
    survey, top = state.survey, float(state.survey.acquisition.kbar[frequencies[-1]])
    # The object's own square keeps its cells when a known medium widens the solver's.
    n = 16 * round(search.COARSE_GRID / 8 * min(survey.extent, 2))
    if top > 2 * search.COARSE:
        n = max(n, work_grid(top))
    unknowns = penetrable(
        replace(state.fit.unknowns, most_loss=state.unknowns[1].most_loss), survey, frequencies[-1], n
    )
    return solve(survey, frequencies, metal.solid(regridded(state.fit, n), survey.known(n)), unknowns, finer)


def _is_clearly_better(wide: AntennaFit, narrow: AntennaFit) -> bool:
    """Whether a fit with more unknowns has earned them."""
    share = GAIN_UNDER_NOISE if wide.unexplained < search.COARSE_FIT else GAIN_ON_A_RIG
    return wide.misfit < share * narrow.misfit and narrow.misfit**2 - wide.misfit**2 > SLIGHT**2


def _with_needed_unknowns(fit: AntennaFit, narrowest: Unknowns, widest: Unknowns) -> AntennaFit:
    def refit(start: AntennaFit, unknowns: Unknowns) -> AntennaFit:
        if (start.unknowns.names, start.unknowns.q_min) == (unknowns.names, unknowns.q_min):
            return start
        unknowns = penetrable(unknowns, fit.survey, fit.frequencies[-1], len(fit.medium.q))
        general = not fit.data.problem.material.real  # its solver is compiled, and a fair judge of both
        return improve(solve(fit.survey, fit.frequencies, start, unknowns, general=general), search.PRIOR, search.SHORT)

    narrow, expensive = refit(fit, narrowest), fit.survey.acquisition.kbar[fit.frequencies[-1]] > SHORT_WAVES
    if narrow.unexplained < (search.COARSE_FIT if expensive else SLIGHT):
        return narrow
    wide = refit(fit, widest)
    if not _is_clearly_better(wide, narrow):
        return narrow
    # Dropping one at a time also undoes a gain that came only from the further steps.
    for dropped in ("density", "negative", "loss"):
        names = tuple(name for name in wide.unknowns.names if name != dropped or name in narrowest.names)
        floor = narrowest.q_min if dropped == "negative" else wide.unknowns.q_min
        tried = narrow is not fit and (names, floor) == (narrowest.names, narrowest.q_min)
        without = narrow if tried else refit(wide, replace(widest, names=names, q_min=floor))
        wide = wide if _is_clearly_better(wide, without) else without
    return wide
