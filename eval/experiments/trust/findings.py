"""The job that grades one random scene, and measures how wrong its image and its error bars are."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from hpscnn import __version__
from hpscnn.eval.experiments.receipts import read_receipt, write_receipt
from hpscnn.eval.experiments.scenes import scores
from hpscnn.eval.experiments.trust import heads, microscopes, solids
from hpscnn.eval.experiments.trust.ablation import Ablation
from hpscnn.eval.experiments.trust.mishaps import MISHAPS
from hpscnn.eval.experiments.trust.setups import GRID, Setup, draw_setup
from hpscnn.models import reconstruction
from hpscnn.models.choice import check_input
from hpscnn.models.methods.newton import Newton
from hpscnn.models.quality.case import Case
from hpscnn.models.quality.verdict import CAVEATS, DOUBTS, findings
from hpscnn.models.result import Reconstruction
from hpscnn.physics import grid
from hpscnn.physics.known import cells_on_grid
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.medium import Medium
from hpscnn.physics.resolution import resolution
from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.scope import own_call

RIGHT, WRONG = 0.3, 0.5  # errors after the blur, within which an image is right and beyond which it is wrong
CELLS = 64  # across the true square, on which errors are taken
OBJECT = 0.05  # of the peak of |q|: the pixels of the object
NOTABLE = 1.1  # the ratio of two errors that is worth counting
SOUND, BEYOND, MISHAP = "as described", "beyond the search", "a mishap"
KINDS = SOUND, BEYOND, SOUND, BEYOND, SOUND, MISHAP  # seeds take them in turn
MICROSCOPE, AT_A_MICROSCOPE = "a microscope as described", "a mishap at a microscope"
SOLID, OF_A_SOLID = "antennas in 3D as described", "a mishap in 3D"
HEAD, OF_A_HEAD = "a head as described", "a mishap with a head"
EVERY_KIND = *dict.fromkeys(KINDS), MICROSCOPE, AT_A_MICROSCOPE, SOLID, OF_A_SOLID, HEAD, OF_A_HEAD

Image = Float[np.ndarray, "*pixel"]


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
    # Each of these is a list of names, with blanks between them.
    doubts: str = ""  # all checks that would make the image unreliable, and not only the first
    caveats: str = ""  # those that make a trusted image approximate
    stages: str = ""  # those that ran
    saved_by: str = ""  # the stages without which a right image is not right
    helped_by: str = ""  # and those without which its error is higher by a tenth or more
    harmed_by: str = ""  # or lower by as much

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
    group: str = "seed"  # or one of `EXAMINERS`
    ablate: bool = True  # whether a scene of antennas in 2D is imaged again without each stage

    def __str__(self) -> str:
        return f"grade results/trust/{self._name}"

    def done(self) -> bool:
        return read_receipt(*self._receipt) is not None

    def run(self) -> None:
        found = examine(self.seed, self.ablate) if self.group == "seed" else EXAMINERS[self.group](self.seed)
        write_receipt(*self._receipt, finding=asdict(found))

    def finding(self) -> Finding:
        if (found := read_receipt(*self._receipt)) is None:
            raise RunError(f"{self._receipt[0]} is out of date. Repeat the command")
        return Finding(**found["finding"])

    @property
    def _name(self) -> str:
        return f"{self.group}{self.seed}"

    @property
    def _receipt(self) -> tuple[Path, dict[str, Any]]:
        return self.directory / "results" / "trust" / f"{self._name}.json", {
            "seed": self.seed,
            "hpscnn": __version__,
            "version": 3,
            "ablate": self.ablate and self.group == "seed",
        }


@own_call()
def examine(seed: int, ablate: bool = True) -> Finding:
    """Draw, scan, reconstruct and score. Then see what each stage has done for an image that is not wrong."""
    turn, place = divmod(seed, len(KINDS))
    kind, (mishap, instrument) = KINDS[place], MISHAPS[turn % len(MISHAPS)]
    setup = draw_setup(seed, kind == BEYOND, instrument if kind == MISHAP else None)
    contrast, name = float(max(setup.medium.q.ravel(), key=abs)), mishap.__name__ * (kind == MISHAP)
    drawn = seed, kind, name, setup.instrument, setup.arc, setup.family, contrast, setup.noise
    ablation = Ablation()
    try:
        scan = mishap(setup) if kind == MISHAP else setup.scan()
        check_input(ablation.whole(), scan)
    except InputError as refusal:
        return Finding(*drawn, "refused", str(refusal))
    result, case = reconstruction.examine(ablation.whole(), GRID, scan)
    if case is None:
        return Finding(*drawn, result.grade, result.doubt)
    found = _judged(drawn, result, case, errors(result, scan, setup))
    if not ablate or found.truly == "wrong":
        return found
    without = {
        name: errors(reconstruction.examine(method, GRID, scan)[0], scan, setup)[0]
        for name, method in ablation.each_without_one(result)
    }
    error = float(found.blurred_error or 0)
    return replace(
        found,
        saved_by=" ".join(name for name, other in without.items() if error <= RIGHT < other),
        helped_by=" ".join(name for name, other in without.items() if other > NOTABLE * error),
        harmed_by=" ".join(name for name, other in without.items() if NOTABLE * other < error),
    )


@own_call()
def examine_specimen(seed: int) -> Finding:
    """The same for a cell under a microscope."""
    scene, specimen = microscopes.draw_specimen(seed)
    views, is_mishap = scene(specimen), scene is not microscopes.as_described
    contrast = float(np.max(np.real(views.refractive_index)) / microscopes.MEDIUM) ** 2 - 1  # type: ignore[arg-type]
    kind, name = (AT_A_MICROSCOPE, scene.__name__) if is_mishap else (MICROSCOPE, "")
    drawn = seed, kind, name, specimen.instrument, 360, "cells", contrast, specimen.noise
    result, case = reconstruction.examine(Newton(), GRID, views)
    if case is None:
        return Finding(*drawn, result.grade, result.doubt)
    return _judged(drawn, result, case, microscopes.errors(result, views))


@own_call()
def examine_solid(seed: int) -> Finding:
    """The same for antennas in 3D."""
    scene, solid = solids.draw_solid(seed)
    kind, name = (SOLID, "") if scene is solids.as_described else (OF_A_SOLID, scene.__name__)
    scan = scene(solid)
    assert scan.q is not None
    drawn = seed, kind, name, solid.instrument, 360, "spheres", float(max(scan.q.ravel(), key=abs)), solid.noise
    return _with_its_truth(drawn, scan)


@own_call()
def examine_head(seed: int) -> Finding:
    """The same for a head."""
    scene, subject = heads.draw_head(seed)
    scan, before = scene(subject)
    kind, name = (OF_A_HEAD, scene.__name__) if scene in heads.MISHAPS else (HEAD, "")
    assert scan.q is not None
    drawn = (
        seed,
        kind,
        name,
        scan.acquisition.wave,
        360,
        scene.__name__,
        float(max(scan.q.ravel(), key=abs)),
        subject.noise,
    )
    return _with_its_truth(drawn, scan, before)


def _with_its_truth(drawn: tuple, scan: Measurements, before: Medium | None = None) -> Finding:
    """Of a scan that holds its true medium. With the medium `before` it, the change is scored."""
    result, case = reconstruction.examine(Newton(), None, scan)
    if case is None:
        failed: Any = *drawn, result.grade, result.doubt
        return Finding(*failed)
    if before is not None:
        assert scan.q is not None and result.loss_change is not None and before.loss is not None
        bath = scan.acquisition.background_loss
        scan = replace(scan, q=scan.q - before.q, loss=scan.loss - before.loss + bath)  # type: ignore[operator]
        change: Any = {"q": result.q_change, "loss": result.loss_change + bath, "q_sigma": result.q_change_sigma}
        result = replace(result, **change)
    scan = scores.on_its_square(result, scan)
    assert scan.q is not None and result.q_sigma is not None
    true, blurred = scan.q[0], scores.blurred_error(None, result, scan)["blurred error"]
    found, variance = (grid.cell_averages(each, len(true), true.ndim) for each in (result.q, result.q_sigma**2))
    return _judged(drawn, result, case, (blurred, *_against_error_bars(found, true, variance, result)))


def _against_error_bars(
    found: Image, true: Image, variance: Image, result: Reconstruction
) -> tuple[float, Any, float, float]:
    """The last four numbers of a `Finding`."""
    body, off, sigma = abs(true) > OBJECT * abs(true).max(), abs(found - true), np.sqrt(variance.clip(0))
    return (
        float(np.linalg.norm(off) / np.linalg.norm(true)),
        result.expected_error,
        float((off <= 2 * sigma)[body].mean()),
        float(np.linalg.norm(sigma[body]) / np.linalg.norm(off[body])),
    )


EXAMINERS = {"microscope": examine_specimen, "solid": examine_solid, "head": examine_head}


def _judged(drawn: tuple, result: Reconstruction, case: Case, numbers: tuple) -> Finding:
    doubts, caveats = (" ".join(dict(findings(case, table))) for table in (DOUBTS, CAVEATS if result.trusted else ()))
    reason = result.doubt or next(iter(result.caveats), None)
    judged: Any = result.grade, reason, *numbers, result.seconds, doubts, caveats, " ".join(result.stages)
    return Finding(*drawn, *judged)


def errors(result: Reconstruction, scan: Measurements, setup: Setup) -> tuple[float, float, Any, float, float]:
    """The numbers of a `Finding`, on a square that holds both the true one and the result's."""
    acquisition, side, truth = scan.acquisition, setup.rig.options.side, setup.medium
    assert side and acquisition.side and result.loss is not None and result.q_sigma is not None
    widths = acquisition.side * result.growth / side, 1.0
    whole, bath = max(widths), acquisition.background_loss

    def on_cells(image: Float[np.ndarray, "n n"], width: float) -> Float[np.ndarray, "cells cells"]:
        x = grid.axis(len(image)) * width / whole
        return cells_on_grid(image, [x, x], round(CELLS * whole))

    true_loss = 0 * truth.q if truth.loss is None else truth.loss - bath
    found = np.stack([on_cells(image, widths[0]) for image in (result.q, result.loss - bath)])
    true = np.stack([on_cells(image, 1.0) for image in (truth.q, true_loss)])
    # A Gaussian that is as wide at half its height as the finest detail that the rig resolves.
    detail = resolution(setup.rig.acquisition, np.ones(setup.rig.incident.shape, bool))["finest_detail"]
    blur = (0, *[CELLS * float(detail or 1) / 2.355] * 2)
    miss, size = (np.linalg.norm(ndimage.gaussian_filter(each, blur, mode="constant")) for each in (found - true, true))
    return float(miss / size), *_against_error_bars(found[0], true[0], on_cells(result.q_sigma**2, widths[0]), result)
