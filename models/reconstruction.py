"""Call any method in the same way, and get the same result."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.models.method import Learned, Method
from hpscnn.models.quality.verdict import judge
from hpscnn.models.table import METHODS
from hpscnn.models.weights.checkpoint import load_model, read_manifest, trained_on
from hpscnn.physics.grid import relative_error, resample
from hpscnn.physics.measurements import SIMULATED_MODEL_ERROR, Measurements
from hpscnn.runtime.devices import prepare
from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.parallel import device_batches
from hpscnn.runtime.stopwatch import Stopwatch

PRETRAINED = Path(__file__).parent / "pretrained"
BEST = "newton_cnn"


@dataclass(frozen=True)
class Reconstruction:
    """One sample's result. `misfit` and `noise` are relative to ‖d‖, with the outliers left out."""

    q: Float[np.ndarray, "n n"]
    estimates: Float[np.ndarray, "stage grid grid"]  # on the method's own grid; the last one is q
    misfit: Float[np.ndarray, " frequency"]
    noise: Float[np.ndarray, " frequency"]
    outliers: int
    doubt: str | None  # why the result is not trusted
    seconds: float  # this sample's share of its batch, without compilation and set-up
    error: float | None  # ‖q̂ − q‖/‖q‖, where the truth is known and is not zero
    loss: Float[np.ndarray, "n n"] | None = None  # ℓ at the top frequency, the background's share included
    density: Float[np.ndarray, "n n"] | None = None  # only where it was an unknown
    method: str = ""  # the one that really made it
    unknowns: tuple[str, ...] = ("q",)
    calibration: str = "none"
    notes: tuple[str, ...] = ()
    medium_error: float | None = None  # ‖(q̂ + iℓ̂) − (q + iℓ)‖/‖1 + q + iℓ‖, over the cells of the truth's grid
    gains: Complex[np.ndarray, " frequency"] | None = None  # the data's unit, where it was found with the image

    @property
    def trusted(self) -> bool:
        return self.doubt is None


def load_method(name: str = "auto", model: str | Path | None = None, like: Measurements | None = None) -> Method:
    """A method by name, with its shipped weights, or the one of a run directory.

    "auto" is the best shipped model if the measurements `like` are of the kind that it was trained on, else `newton`.
    """
    prepare()
    if name != "auto" and name not in METHODS:
        raise InputError(f"there is no method {name!r}. Choose auto or one of {', '.join(METHODS)}")
    if model is not None:
        trained = load_model(model)
        if name not in ("auto", trained.name):
            raise InputError(f"{model} holds a {trained.name} model, not {name}. Leave out --method")
        return trained
    if name == "auto":
        name = BEST if like is not None and _suits_best(like) else "newton"
    if not issubclass(METHODS[name], Learned):
        return METHODS[name]()
    if not (PRETRAINED / name).is_dir():
        raise InputError(
            f"{name} has no shipped weights. Run `hpscnn train --method={name}`, then pass --model=RUN_DIR"
        )
    return load_model(PRETRAINED / name)


def _suits_best(measurements: Measurements) -> bool:
    acquisition = measurements.acquisition
    simulated_and_complete = acquisition.model_error <= SIMULATED_MODEL_ERROR and not np.isnan(measurements.d).any()
    return simulated_and_complete and acquisition.matches(trained_on(read_manifest(PRETRAINED / BEST)))


def reconstruct(measurements: Measurements, method: Method | str = "auto", n: int = 192) -> list[Reconstruction]:
    """Recover each sample's q on an n grid, one sample per local device at a time."""
    prepare()
    if np.isinf(measurements.d).any() or np.isnan(measurements.d).all((1, 2, 3)).any():
        raise InputError("d must be finite where it is not NaN, and every sample needs a measured entry")
    if isinstance(method, str):
        method = load_method(method, like=measurements)
    results = []
    for rows, new in device_batches(len(measurements)):
        results += reconstruct_batch(measurements.samples(rows), method, n, new)
    return results


def reconstruct_batch(measurements: Measurements, method: Method, n: int, new: int) -> list[Reconstruction]:
    """The results for the first `new` samples of a batch from `device_batches`."""
    stopwatch = Stopwatch()
    estimates = stacked_estimates(method, measurements)
    if not np.isfinite(estimates).all():
        raise RunError(
            f"{method.name} gave an estimate that is not finite. Check the scale of d, or use --method=newton"
        )
    q, own = resample(estimates[:, -1], n), estimates.shape[-1]
    verdict = judge(measurements, resample(q, own) if n < own else estimates[:, -1])
    seconds = stopwatch.seconds / new
    return [
        Reconstruction(
            q[i],
            estimates[i],
            verdict.misfit[i],
            verdict.noise[i],
            int(verdict.outliers[i]),
            verdict.doubts[i],
            seconds,
            None if measurements.q is None else score(q[i], measurements.q[i]),
        )
        for i in range(new)
    ]


def stacked_estimates(method: Method, measurements: Measurements) -> Float[np.ndarray, "sample stage grid grid"]:
    """A method's successive estimates for one batch, on the host."""
    return np.stack([np.asarray(each, np.float32) for each in method.estimates(measurements)], axis=1)


def score(estimate: Float[np.ndarray, "n n"], truth: Float[np.ndarray, "m m"]) -> float | None:
    """The relative error, or None if the truth is zero or the estimate has overflowed."""
    with np.errstate(over="ignore", invalid="ignore"):
        error = float(relative_error(estimate, truth))
    return error if truth.any() and np.isfinite(error) else None
