"""Call any method in the same way, and get the same result."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.plan.limits import Limits
from hpscnn.models.inversion.plan.passes import Specimen
from hpscnn.models.inversion.shape import at_border
from hpscnn.models.inversion.survey import Survey, survey_of, unmodelled
from hpscnn.models.inversion.unknowns import LOWEST_Q
from hpscnn.models.method import Learned, Method
from hpscnn.models.methods.newton import Newton
from hpscnn.models.methods.stored.smooth import SmoothNewtonCNN
from hpscnn.models.quality.scores import index_error, medium_error, score
from hpscnn.models.quality.verdict import judge, judge_volume
from hpscnn.models.table import METHODS
from hpscnn.models.weights.checkpoint import load_model, read_manifest, trained_on
from hpscnn.physics.diagnosis import disorder
from hpscnn.physics.grid import resample
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.holography.phase import true_voxels
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.medium import Medium, with_background
from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.parallel import concurrently
from hpscnn.runtime.scope import own_call
from hpscnn.runtime.stopwatch import Stopwatch

PRETRAINED = Path(__file__).parent / "pretrained"
BEST = "newton_cnn"
GROWTHS = 1.3, 1.7  # of a square that nobody chose, for an object that reaches its border


@dataclass(frozen=True)
class Reconstruction:
    """One sample's result. `misfit` and `noise` are relative to ‖d‖, with the outliers left out."""

    q: Float[np.ndarray, "*voxel"]  # [y, x], or a volume
    estimates: Float[np.ndarray, "stage *grid"]  # on the method's own grid; the last one is q
    misfit: Float[np.ndarray, " frequency"]
    noise: Float[np.ndarray, " frequency"]
    outliers: int
    doubt: str | None  # why the result is not trusted
    seconds: float  # its share of the time of the samples that ran beside it, without compilation and set-up
    error: float | None  # ‖q̂ − q‖/‖q‖, where the truth is known and is not zero
    loss: Float[np.ndarray, "n n"] | None = None  # ℓ at the top frequency, the background's share included
    density: Float[np.ndarray, "n n"] | None = None  # only where it was an unknown
    method: str = ""  # the one that really made it
    unknowns: tuple[str, ...] = ("q",)
    calibration: str = "none"
    notes: tuple[str, ...] = ()
    medium_error: float | None = None  # ‖(q̂ + iℓ̂) − (q + iℓ)‖/‖1 + q + iℓ‖, over the cells of the truth's grid
    gains: Complex[np.ndarray, " frequency"] | None = None  # the data's unit, where it was found with the image
    caveats: tuple[str, ...] = ()  # why it is only approximate; they are among the notes too
    q_sigma: Float[np.ndarray, "n n"] | None = None  # the standard deviation of each pixel
    expected_error: float | None = None  # an estimate of `error` that needs no truth
    q_change: Float[np.ndarray, "n n"] | None = None  # from the known medium, where there is one
    loss_change: Float[np.ndarray, "n n"] | None = None
    growth: float = 1.0  # the side of the images over that of the input's square, which grows where the object needs it
    refractive_index: Float[np.ndarray, "*voxel"] | None = None  # of holograms: [z, y, x] like q, or [z, x] in 2D
    voxel: float | None = None  # and the side of a voxel, in metres

    @property
    def trusted(self) -> bool:
        return self.doubt is None

    @property
    def grade(self) -> str:
        """One of "good", "approximate" and "unreliable"."""
        return "unreliable" if self.doubt is not None else "approximate" if self.caveats else "good"


@own_call()
def load_method(
    name: str = "auto",
    model: str | Path | None = None,
    like: Measurements | Holograms | None = None,
    *,
    unknowns: str | Sequence[str] = "auto",
    q_min: float | None = None,
    q_max: float | None = None,
) -> Method:
    """A method by name, with its shipped weights, or the one of a run directory.

    "auto" is the best shipped model if the measurements `like` are of the kind that it was trained on, else `newton`.
    Only `newton` takes `unknowns`, such as "q,loss", and bounds on q.
    """
    limits = Limits.of(unknowns, q_min, q_max)
    if name != "auto" and name not in METHODS:
        raise InputError(f"there is no method {name!r}. Choose auto or one of {', '.join(METHODS)}")
    if isinstance(like, Holograms) and (model is not None or name not in ("auto", "newton", "fbp")):
        asked = name if model is None else "a trained model"
        raise InputError(f"{asked} has no meaning for holograms. Use --method=newton, or fbp for the linear image")
    if model is not None:
        trained = load_model(model)
        if name not in ("auto", trained.name):
            raise InputError(f"{model} holds a {trained.name} model, not {name}. Leave out --method")
        return _granting(limits, trained)
    if name == "auto":
        name = BEST if isinstance(like, Measurements) and limits == Limits() and _suits_best(like) else "newton"
    if not issubclass(METHODS[name], Learned):
        return _granting(limits, METHODS[name]())
    if not (PRETRAINED / name).is_dir():
        raise InputError(
            f"{name} has no shipped weights. Run `hpscnn train --method={name}`, then pass --model=RUN_DIR"
        )
    shipped = load_model(PRETRAINED / name)
    # A user's own weights of this design keep the results that they had, and so every frequency.
    return _granting(limits, replace(shipped, sparing=True) if isinstance(shipped, SmoothNewtonCNN) else shipped)


def _granting(limits: Limits, method: Method) -> Method:
    if limits == Limits():
        return method
    if isinstance(method, Newton):
        return replace(method, limits=limits)
    raise InputError(f"{method.name} takes neither --unknowns nor bounds on q. Use --method=newton")


def _suits_best(measurements: Measurements) -> bool:
    acquisition = measurements.acquisition
    if unmodelled(acquisition) or measurements.known:
        return False
    return acquisition.matches(trained_on(read_manifest(PRETRAINED / BEST))) and not np.isnan(measurements.d).any()


def check_input(method: Method, measurements: Measurements) -> None:
    """Refuse measurements that a method cannot take, before any work is done."""
    method.check(measurements.acquisition)
    if measurements.known and not (method.from_known or method.any_square):
        raise InputError(f"{method.name} cannot start from a known medium. Use --method=newton")
    # A scan without the object leaves no doubt of this. Otherwise it only spoils the verdict.
    if measurements.incident is not None and len(measurements) and (fault := disorder(measurements)):
        raise InputError(fault)
    if isinstance(method, Learned):
        for stage in range(len(method.blocks)):
            method.seen_by(stage, measurements)


@own_call()
def reconstruct(
    measurements: Measurements | Holograms,
    method: Method | str = "auto",
    n: int = 192,
    *,
    unknowns: str | Sequence[str] = "auto",
    q_min: float | None = None,
    q_max: float | None = None,
) -> list[Reconstruction]:
    """Recover each sample's medium on an n grid. No sample's result depends on the others.

    A sample without a finite estimate comes back as NaN and untrusted. If all do, that is a `RunError`.
    Holograms give one result, on a grid of their own.
    """
    if isinstance(method, str):
        method = load_method(method, like=measurements, unknowns=unknowns, q_min=q_min, q_max=q_max)
    else:
        method = _granting(Limits.of(unknowns, q_min, q_max), method)
    if isinstance(measurements, Holograms):
        return [_reconstruct_volume(method, measurements)]
    _check_values(measurements)
    check_input(method, measurements)
    samples = (measurements.samples(np.array([row])) for row in range(len(measurements)))
    results = list(reconstruct_stream(samples, method, n))
    require_finite(not results or any(np.isfinite(result.q).all() for result in results), method.name)
    return results


def reconstruct_stream(samples: Iterable[Measurements], method: Method, n: int) -> Iterator[Reconstruction]:
    """The result for each single sample, in their order. Several are worked on at once. Call it within `own_call`."""
    return (concurrently if method.threadsafe else map)(partial(_reconstruct_one, method, n), samples)  # type: ignore[operator]


def require_finite(any_finite: bool, method: str) -> None:
    """Fail a job that has no result at all."""
    if not any_finite:
        raise RunError(f"{method} gave an estimate that is not finite. Check the scale of d, or use --method=newton")


def _check_values(measurements: Measurements) -> None:
    if np.isinf(measurements.d).any() or np.isnan(measurements.d).all((1, 2, 3)).any():
        raise InputError("d must be finite where it is not NaN, and every sample needs a measured entry")


def _reconstruct_one(method: Method, n: int, given: Measurements) -> Reconstruction:
    _check_values(given)
    with Stopwatch().shared() as stopwatch, np.errstate(over="ignore", invalid="ignore"):
        growth, sample, survey, estimate = _on_a_square_that_holds_it(method, given)
        own, acquisition = estimate.medium, sample.acquisition
        if not estimate.cells and estimate.search is None and n < len(own.q):  # the verdict is on what is returned
            returned = Medium(resample(resample(own.q, n), len(own.q)))
            verdict = judge(survey, replace(estimate, medium=returned, solved=None))
        else:
            verdict = judge(survey, estimate)
        medium, change = _returned(estimate, survey, sample, n)
        spread = verdict.spread
    truth = sample.truth(0)
    grown = [f"the object reached the border, so the square was made {growth:g} times as wide"] * (growth > 1)
    return Reconstruction(
        medium.q,
        estimate.stages,
        verdict.misfit,
        verdict.noise,
        survey.outliers,
        verdict.doubt,
        stopwatch.seconds,
        None if truth is None else score(medium.q, truth.q),
        medium.loss,
        medium.density,
        estimate.method,
        ("q",) if estimate.solved is None else estimate.solved.unknowns.names,
        acquisition.calibration if verdict.gains is None else "fit",
        (*sample.notes, *grown, *estimate.notes, *verdict.caveats, *verdict.notes),
        None if truth is None else medium_error(medium, truth, acquisition.background_loss),
        verdict.gains,
        verdict.caveats,
        None if spread is None else np.sqrt(replace(estimate, cells=True).on_grid(spread.sigma**2, n).clip(0)),
        None if spread is None else spread.expected_error(own.q),
        None if change is None else change.q,
        None if change is None else change.loss,
        growth,
    )


def _reconstruct_volume(method: Method, holograms: Holograms) -> Reconstruction:
    with Stopwatch().shared() as stopwatch, np.errstate(over="ignore", invalid="ignore"):
        found = method.volume(specimen := Specimen.of(holograms))
        if not np.isfinite(found.q).all():
            raise RunError(f"{method.name} gave a volume that is not finite. Check the lengths and the field's scale")
        verdict = judge_volume(specimen, found)
    microscope, q = specimen.holograms.microscope, np.ascontiguousarray(found.q.swapaxes(1, -1))
    index, truth = microscope.medium_index * np.sqrt(1 + q.clip(LOWEST_Q)), true_voxels(holograms, q.shape)
    return Reconstruction(
        q,
        q[None],
        verdict.misfit,
        verdict.noise,
        0,
        verdict.doubt,
        stopwatch.seconds,
        None if truth is None else index_error(index, truth, microscope.medium_index),
        method=method.name,
        notes=(*holograms.notes, *verdict.caveats),
        caveats=verdict.caveats,
        refractive_index=index,
        voxel=microscope.pixel,
    )


def _on_a_square_that_holds_it(method: Method, given: Measurements) -> tuple[float, Measurements, Survey, Estimate]:
    """Estimate a medium. Where the square may grow, start again on a larger one while the image touches its border."""
    for growth in (1.0, *GROWTHS * (method.any_square and given.acquisition.may_grow)):
        survey = survey_of(sample := given if growth == 1 else given.on_square(growth))
        fit = (estimate := method.estimate(survey)).solved
        if fit is None or survey.faults or not at_border(fit.object, survey.border(len(fit.medium.q))):
            break
    return growth, sample, survey, estimate


def _returned(estimate: Estimate, survey: Survey, sample: Measurements, n: int) -> tuple[Medium, Medium | None]:
    """The medium on an n grid, always with a loss, and its change from a known one, which is drawn on that grid."""
    own, bath = estimate.medium, sample.acquisition.background_loss
    if not np.isfinite(own.q).all():
        return Medium(*np.full((2, n, n), np.nan, np.float32)), None
    before = with_background(survey.known(len(own.q)), bath)
    change = Medium(
        *(estimate.on_grid(now - then, n) for now, then in zip(with_background(own, bath), before, strict=True))
    )
    known = with_background(Medium(np.zeros((n, n))) if sample.known is None else sample.known.medium(n, bath), bath)
    q, loss, density = (np.float32(then + step) for then, step in zip(known, vars(change).values(), strict=True))
    return Medium(q, loss.clip(0), None if own.density is None else density), None if sample.known is None else change


@own_call()
def stacked_estimates(method: Method, measurements: Measurements) -> Float[np.ndarray, "sample stage grid grid"]:
    """A method's successive estimates for one batch, on the host."""
    return np.stack([np.asarray(each, np.float32) for each in method.estimates(measurements)], axis=1)
