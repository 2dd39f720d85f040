"""Call any method in the same way, for any instrument, and get the same result."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hpscnn.models.baseline import change_since, earlier_scan, with_baseline
from hpscnn.models.choice import check_input, granting, load_method
from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.antennas.survey import Survey, survey_of
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.shape import at_border
from hpscnn.models.inversion.unknowns import LOWEST_Q
from hpscnn.models.method import Method
from hpscnn.models.quality.antenna_case import AntennaCase
from hpscnn.models.quality.case import Case
from hpscnn.models.quality.hologram_checks import HologramCase
from hpscnn.models.quality.scores import index_error, medium_error, score
from hpscnn.models.quality.spread import expected_error
from hpscnn.models.quality.verdict import Verdict, judge
from hpscnn.models.quality.volume_spread import sigma_of
from hpscnn.models.result import Reconstruction
from hpscnn.physics.grid import resample
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.holography.phase import true_voxels
from hpscnn.physics.holography.screening import hot_pixel_notes
from hpscnn.physics.images import Grid
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.medium import Medium, with_background
from hpscnn.physics.space.set_up import check_size
from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.parallel import concurrently
from hpscnn.runtime.scope import own_call
from hpscnn.runtime.stopwatch import Stopwatch
from hpscnn.runtime.traces import programs_for

GRID = 192  # the pixels along a side of a result in 2D, unless the user chooses
GROWTHS = 1.3, 1.7  # of a square that nobody chose, for an object that reaches its border

Sample = Measurements | Holograms
Parts = dict[str, Any]  # the fields of a `Reconstruction` that depend on the instrument


@own_call()
def reconstruct(
    measurements: Measurements | Holograms,
    method: Method | str | type[Method] = "auto",
    n: int | None = None,
    *,
    unknowns: str | Sequence[str] = "auto",
    q_min: float | None = None,
    q_max: float | None = None,
    solver: str = "auto",
) -> list[Reconstruction]:
    """Recover each sample's medium on an n grid. No sample's result depends on the others.

    By default n is 192, and in 3D the inversion's own.

    A sample without a finite estimate comes back as NaN and untrusted. If all do, that is a `RunError`.
    Holograms give one result, on a grid of their own.
    """
    if not isinstance(method, Method):
        method = load_method(method, like=measurements, unknowns=unknowns, q_min=q_min, q_max=q_max, solver=solver)
    else:
        method = granting(Limits.of(unknowns, q_min, q_max), solver, method)
    samples: Iterable[Sample] = [measurements]
    if isinstance(measurements, Measurements):
        _check_values(measurements)
        check_input(method, measurements)
        samples = map(measurements.samples, np.arange(len(measurements))[:, None])
    results = list(reconstruct_stream(samples, method, n))
    require_finite(not results or any(np.isfinite(result.q).all() for result in results), method.name)
    return results


def reconstruct_stream(samples: Iterable[Sample], method: Method, n: int | None) -> Iterator[Reconstruction]:
    """The result for each single sample, in their order. Several are worked on at once. Call it within `own_call`."""
    if not method.is_mapped:
        return (concurrently if method.threadsafe else map)(lambda sample: examine(method, n, sample)[0], samples)  # type: ignore[operator]

    def judged(made: _Made) -> Reconstruction:
        result = examine(method, n, made.sample, made.estimate)[0]
        return replace(result, seconds=result.seconds + made.seconds)

    return concurrently(judged, _in_batches(method, iter(samples)))


def reconstruct_series(frames: Iterable[Holograms], method: Method) -> Iterator[Reconstruction]:
    """The result for each frame of a time series, which starts from the one before. Call it within `own_call`."""
    case = None
    for frame in frames:
        result, case = examine(method, 0, frame, before=case)
        case = case if result.trusted else None
        yield result


class _Made(NamedTuple):
    """A sample, its estimate, and its share of the batch's time."""

    sample: Sample
    estimate: Estimate | None = None
    seconds: float = 0.0


def _in_batches(method: Method, samples: Iterator[Sample]) -> Iterator[_Made]:
    """Estimate a sample on each device at a time. The last batch is filled up, so that it needs no other program."""
    width = 0
    while batch := list(islice(samples, jax.local_device_count())):
        width = width or len(batch)
        scans = [each for each in batch if isinstance(each, Measurements) and each.known is None]
        if len(scans) < len(batch) or not all(each.acquisition.matches(scans[0].acquisition) for each in scans):
            yield from map(_Made, batch)
            continue
        for scan in scans:
            _check_values(scan)
            method.check(scan.acquisition)
        with Stopwatch().shared() as stopwatch:
            d = np.concatenate([each.d for each in scans] + [scans[-1].d] * (width - len(scans)))
            histories = stacked_estimates(method, Measurements(d, scans[0].acquisition))
        for scan, history in zip(scans, histories, strict=False):
            yield _Made(scan, method.estimate_from(list(history)), stopwatch.seconds / len(scans))


def require_finite(any_finite: bool, method: str) -> None:
    """Fail a job that has no result at all."""
    if not any_finite:
        raise RunError(_not_finite(method))


def examine(
    method: Method, n: int | None, sample: Sample, made: Estimate | None = None, before: Case | None = None
) -> tuple[Reconstruction, Case | None]:
    """One sample's result, and the case that the verdict was made on. An estimate that is not finite has none.

    `made` is the method's estimate, if a batch has given it already. In a series, `before` is the last frame's case.
    """
    if isinstance(sample, Measurements) and sample.baseline is not None:
        earlier, case = examine(method, n, earlier_scan(sample))
        if not isinstance(case, AntennaCase):
            return replace(earlier, doubt=f"of the baseline: {earlier.doubt}"), None
        change, case = examine(method, n, change_since(sample, earlier, case.fit))
        return with_baseline(change, earlier), case
    with Stopwatch().shared() as stopwatch, np.errstate(over="ignore", invalid="ignore"):
        if isinstance(sample, Holograms):
            estimate, case, parts = _of_holograms(method, sample, before)
        else:
            estimate, case, parts = _of_antennas(method, sample, n, made)
        verdict = Verdict(_not_finite(estimate.method)) if case is None else judge(case)
        if case is not None:
            parts["misfit"], parts["noise"] = map(case.by_frequency, (case.fit.misfits, case.fit.noise_misfits))
            parts["refined"] = case.refined
    notes = *sample.notes, *parts.pop("notes", ()), *estimate.notes, *verdict.caveats, *verdict.notes
    result = Reconstruction(
        estimates=estimate.history,
        doubt=verdict.doubt,
        seconds=stopwatch.seconds,
        method=estimate.method,
        unknowns=estimate.image.unknowns,
        notes=notes,
        caveats=verdict.caveats,
        stages=estimate.stages,
        **parts,
    )
    return result, case


def _not_finite(method: str) -> str:
    return f"{method} gave an estimate that is not finite. Check the scale of the readings, or use --method=newton"


def _check_values(measurements: Measurements) -> None:
    if np.isinf(measurements.d).any() or np.isnan(measurements.d).all((1, 2, 3)).any():
        raise InputError("d must be finite where it is not NaN, and every sample needs a measured entry")


def _of_holograms(method: Method, holograms: Holograms, before: Case | None) -> tuple[Estimate, Case | None, Parts]:
    survey, medium_index = HologramSurvey.of(holograms), holograms.microscope.medium_index
    if isinstance(before, HologramCase):
        survey = survey.after(before.fit.survey, before.fit.image, before.fit.alignment)
    with programs_for((*holograms.field.shape, *survey.shape)):
        estimate = method.volume(survey)
        case = HologramCase.of(survey, estimate) if estimate.image.is_finite else None
        misfit = np.array([np.nan if case is None else case.fit.misfit])
        sigma = estimate.medium.q * np.nan if case is None else survey.on_grid(sigma_of(case.fit)[None]).medium.q
    q, loss, grid = estimate.medium.q, estimate.medium.loss, estimate.image.grid
    loss = np.zeros_like(q) if loss is None else loss
    index, truth = medium_index * np.sqrt(1 + q.clip(LOWEST_Q) + 1j * loss), true_voxels(holograms, grid)
    parts = {"q": q, "loss": loss, "grid": grid, "voxel": grid.spacing[-1], "q_sigma": sigma}
    parts |= {"refractive_index": index.real.copy(), "extinction": index.imag.copy()}
    parts["error"] = None if truth is None or case is None else index_error(index, truth, medium_index)
    parts["expected_error"] = None if case is None else expected_error(sigma, q)
    parts["index_integral_by_phase"] = None if case is None else case.fit.integral_by_phase
    parts["notes"] = hot_pixel_notes(survey.hot_pixels) + (() if case is None else case.notes)
    return estimate, case, parts | {"outliers": len(survey.hot_pixels), "misfit": misfit, "noise": misfit}


def _of_antennas(
    method: Method, given: Measurements, n: int | None, made: Estimate | None
) -> tuple[Estimate, Case | None, Parts]:
    _check_values(given)
    if given.acquisition.dimensions == 3:
        check_size(n or 0, 0, given.acquisition.antennas)
    growth, sample, survey, estimate = (
        _on_a_square_that_holds_it(method, given) if made is None else (1.0, given, survey_of(given), made)
    )
    acquisition, truth, own = sample.acquisition, sample.truth(0), estimate.medium
    n = n or (GRID if acquisition.dimensions == 2 else 2 * round(len(own.q) / survey.extent / 2))
    medium, change = _returned(estimate, survey, sample, n)
    # The way through a finer grid would round each edge twice, and that would be scored as the method's error.
    scored = medium
    if truth is not None and estimate.image.grid.cells and len(truth.q) < n:
        scored = _returned(estimate, survey, sample, len(truth.q))[0]
    parts: Parts = {
        "q": medium.q,
        "loss": medium.loss,
        "density": medium.density,
        "dispersion": medium.dispersion,
        "grid": Grid.square(n, acquisition.side or 1.0, acquisition.centre, estimate.image.grid.cells),  # type: ignore[arg-type]
        "growth": growth,
        "outliers": survey.outliers,
        "calibration": acquisition.calibration,
        "error": None if truth is None else score(scored.q, truth.q),
        "medium_error": None if truth is None else medium_error(scored, truth, acquisition.background_loss),
    }
    if growth > 1:
        parts["notes"] = (
            f"the object reached the border, so the {acquisition.region} was made {growth:g} times as wide",
        )
    if change is not None:
        parts |= {"q_change": change.q, "loss_change": change.loss}
    if not estimate.image.is_finite:
        noise = np.sqrt(survey.noise * survey.entries / np.where(survey.energy > 0, survey.energy, np.inf))
        return estimate, None, parts | {"misfit": np.full(len(noise), np.nan), "noise": noise}
    judged = estimate
    if not estimate.image.grid.cells and estimate.search is None and n < len(own.q):  # judge what is returned
        judged = replace(estimate, image=estimate.image.with_q(resample(resample(own.q, n), len(own.q))), solved=None)
    case = AntennaCase.of(survey, judged)
    parts["outliers"] = case.survey.outliers
    variance = replace(estimate.image.grid, cells=True).resample(case.spread.sigma**2, n, 1.0, estimate.subpixel_edges)
    parts |= {"q_sigma": np.sqrt(variance.clip(0)), "expected_error": case.spread.expected_error(own.q)}
    if change is not None:
        parts["q_change_sigma"] = parts["q_sigma"]
    if "gains" in case.refined:
        parts |= {"gains": case.refined["gains"], "calibration": "fit"}
    return estimate, case, parts


def _on_a_square_that_holds_it(method: Method, given: Measurements) -> tuple[float, Measurements, Survey, Estimate]:
    """Estimate a medium. Where the square may grow, start again on a larger one while the image touches its border."""
    for growth in (1.0, *GROWTHS) if method.any_square and given.acquisition.may_grow else (1.0,):
        sample = given if growth == 1 else given.on_square(growth)
        survey = survey_of(sample)
        estimate = method.estimate(survey)
        fit = estimate.solved
        if fit is None or survey.faults or not at_border(fit.object, survey.border(len(fit.medium.q))):
            break
    return growth, sample, survey, estimate


def _returned(estimate: Estimate, survey: Survey, sample: Measurements, n: int) -> tuple[Medium, Medium | None]:
    """The medium on an n grid, always with a loss, and its change from a known one, which is drawn on that grid."""
    own, bath = estimate.medium, sample.acquisition.background_loss
    shape = (n,) * own.q.ndim
    if not np.isfinite(own.q).all():
        return Medium(*np.full((2, *shape), np.nan, np.float32)), None
    before = with_background(survey.known(len(own.q)), bath)
    change = Medium(
        *(estimate.on_grid(now - then, n) for now, then in zip(with_background(own, bath), before, strict=True))
    )
    known = with_background(Medium(np.zeros(shape)) if sample.base is None else sample.base.medium(n, bath), bath)
    q, loss, density, dispersion = (
        (then + step).astype(np.float32) for then, step in zip(known, vars(change).values(), strict=True)
    )
    if sample.start is not None and estimate.solved is not None:  # a cell's bounds hold only for its mean
        q = q.clip(estimate.solved.unknowns.q_min, estimate.solved.unknowns.q_max)
    medium = Medium(
        q, loss.clip(0), None if own.density is None else density, None if own.dispersion is None else dispersion
    )
    if sample.known is None:
        return medium, None
    if sample.start is None:
        return medium, change
    there = with_background(sample.known.medium(n, bath), bath)
    return medium, Medium(np.float32(q - there[0]), np.float32(loss - there[1]))


@own_call()
def stacked_estimates(method: Method, measurements: Measurements) -> Float[np.ndarray, "sample stage grid grid"]:
    """A method's successive estimates for one batch, on the host."""
    return np.stack([np.asarray(each, np.float32) for each in method.estimates(measurements)], axis=1)
