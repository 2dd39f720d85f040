"""The job that grades one random scene, and measures how wrong its image and its error bars are."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from hpscnn import __version__
from hpscnn.eval.experiments.receipts import read_receipt, write_receipt
from hpscnn.eval.experiments.trust.mishaps import MISHAPS
from hpscnn.eval.experiments.trust.setups import GRID, Setup, draw_setup
from hpscnn.models.reconstruction import reconstruct
from hpscnn.models.result import Reconstruction
from hpscnn.physics import grid
from hpscnn.physics.known import cells_on_grid
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.resolution import resolution
from hpscnn.runtime.errors import InputError, RunError

RIGHT, WRONG = 0.3, 0.5  # errors after the blur, within which an image is right and beyond which it is wrong
CELLS = 64  # across the true square, on which errors are taken
OBJECT = 0.05  # of the peak of |q|: the pixels of the object
SOUND, BEYOND, MISHAP = "as described", "beyond the search", "a mishap"
KINDS = SOUND, BEYOND, SOUND, BEYOND, SOUND, MISHAP  # seeds take them in turn


@dataclass(frozen=True)
class Finding:
    """One scene's line of the CSV file. A scan that was refused has that as its grade, and no numbers."""

    seed: int
    kind: str
    mishap: str
    instrument: str
    arc: int
    family: str
    contrast: float
    noise: float
    grade: str
    reason: str | None
    blurred_error: float | None = None  # of q and the loss, after a blur to the rig's resolution
    error: float | None = None  # of q
    expected_error: float | None = None
    covered: float | None = None  # the share of the object's pixels that lie within two σ
    sigma_over_error: float | None = None  # root mean squares, over those pixels
    seconds: float | None = None

    @property
    def truly(self) -> str:
        """One of "right", "between" and "wrong"."""
        error = np.inf if self.blurred_error is None else self.blurred_error
        return "right" if error <= RIGHT else "between" if error <= WRONG else "wrong"


@dataclass(frozen=True)
class Grading:
    """Reconstruct the scene of one seed by the default method."""

    directory: Path
    seed: int

    def __str__(self) -> str:
        return f"grade results/trust/seed{self.seed}"

    def done(self) -> bool:
        return read_receipt(*self._receipt) is not None

    def run(self) -> None:
        write_receipt(*self._receipt, finding=asdict(examine(self.seed)))

    def finding(self) -> Finding:
        if (found := read_receipt(*self._receipt)) is None:
            raise RunError(f"{self._receipt[0]} is out of date. Repeat the command")
        return Finding(**found["finding"])

    @property
    def _receipt(self) -> tuple[Path, dict[str, Any]]:
        return self.directory / "results" / "trust" / f"seed{self.seed}.json", {
            "seed": self.seed,
            "hpscnn": __version__,
        }


def examine(seed: int) -> Finding:
    """Draw, scan, reconstruct and score."""
    turn, place = divmod(seed, len(KINDS))
    kind, (mishap, instrument) = KINDS[place], MISHAPS[turn % len(MISHAPS)]
    setup = draw_setup(seed, kind == BEYOND, instrument if kind == MISHAP else None)
    contrast, name = float(max(setup.medium.q.ravel(), key=abs)), mishap.__name__ * (kind == MISHAP)
    drawn = seed, kind, name, setup.instrument, setup.arc, setup.family, contrast, setup.noise
    try:
        (result,) = reconstruct(scan := mishap(setup) if kind == MISHAP else setup.scan(), n=GRID)
    except InputError as refusal:
        return Finding(*drawn, "refused", str(refusal))
    reason = result.doubt or next(iter(result.caveats), None)
    return Finding(*drawn, result.grade, reason, *errors(result, scan, setup), result.seconds)


def errors(result: Reconstruction, scan: Measurements, setup: Setup) -> tuple[float, float, Any, float, float]:
    """The numbers of a `Finding`, on a square that holds both the true one and the result's."""
    acquisition, side, truth = scan.acquisition, setup.rig.options.side, setup.medium
    assert side and acquisition.side and result.loss is not None and result.q_sigma is not None
    widths = acquisition.side * result.growth / side, 1.0
    whole, bath = max(widths), acquisition.background_loss

    def on_cells(image: Float[np.ndarray, "n n"], width: float) -> Float[np.ndarray, "cells cells"]:
        x = grid.axis(len(image)) * width / whole
        return cells_on_grid(image, x, x, round(CELLS * whole))

    true_loss = 0 * truth.q if truth.loss is None else truth.loss - bath
    found = np.stack([on_cells(image, widths[0]) for image in (result.q, result.loss - bath)])
    true = np.stack([on_cells(image, 1.0) for image in (truth.q, true_loss)])
    # A Gaussian that is as wide at half its height as the finest detail that the rig resolves.
    detail = resolution(setup.rig.acquisition, np.ones(setup.rig.incident.shape, bool))["finest_detail"]
    blur = (0, *[CELLS * float(detail or 1) / 2.355] * 2)
    miss, size = (np.linalg.norm(ndimage.gaussian_filter(each, blur, mode="constant")) for each in (found - true, true))
    body = abs(true[0]) > OBJECT * abs(true[0]).max()
    off, sigma = abs(found - true)[0], np.sqrt(on_cells(result.q_sigma**2, widths[0]).clip(0))
    return (
        float(miss / size),
        float(np.linalg.norm(off) / np.linalg.norm(true[0])),
        result.expected_error,
        float((off <= 2 * sigma)[body].mean()),
        float(np.linalg.norm(sigma[body]) / np.linalg.norm(off[body])),
    )
