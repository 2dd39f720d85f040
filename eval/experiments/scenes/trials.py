"""The job that reconstructs one draw of a scene."""

import hashlib
import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hpscnn import __version__
from hpscnn.data.synthetic.cell import cell
from hpscnn.eval.experiments.receipts import read_receipt, write_receipt
from hpscnn.eval.experiments.scenes.goals import Finding
from hpscnn.eval.experiments.scenes.scores import on_its_square
from hpscnn.eval.experiments.scenes.table import Scene
from hpscnn.eval.imaging.picture import METALLIC
from hpscnn.eval.imaging.quantities import for_display
from hpscnn.models.choice import load_method
from hpscnn.models.reconstruction import reconstruct, reconstruct_stream
from hpscnn.models.result import Reconstruction
from hpscnn.physics.holography.phase import true_voxels
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.medium import Medium
from hpscnn.runtime.devices import hardware
from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.files import atomic_write
from hpscnn.train.settings import TEST_SEEDS


class View(NamedTuple):
    """One unknown of a result, as it is drawn."""

    label: str
    background: float
    metallic: bool
    estimate: Float[np.ndarray, "n n"]
    truth: Float[np.ndarray, "m m"] | None


@dataclass(frozen=True)
class Trial:
    """Score the scene's method on one draw. The first draw's images are kept for the gallery."""

    directory: Path
    name: str
    scene: Scene
    draw: int

    def __str__(self) -> str:
        return f"reconstruct results/scenes/{self.name}/{self._path('json').stem}"

    def done(self) -> bool:
        pictured = self.draw > 0 or self._path("npz").is_file()
        return pictured and read_receipt(self._path("json"), self._recipe()) is not None

    def run(self) -> None:
        measurements = self.scene.measure(TEST_SEEDS + self.draw)
        # An estimate that is not finite is a finding, and must not end the experiment.
        (result,) = reconstruct_stream([measurements], load_method(self.scene.method, None, measurements), None)
        measurements = on_its_square(result, measurements)
        scores = self.scene.score(result, measurements)
        scores = {name: value if value is not None and math.isfinite(value) else None for name, value in scores.items()}
        self._path("json").unlink(missing_ok=True)  # the old receipt must not vouch for the new images
        if self.draw == 0:
            self._keep_images(result, measurements)
        finding = Finding(scores, result.trusted, list(result.notes), result.seconds, hardware())
        write_receipt(self._path("json"), self._recipe(), **finding._asdict(), reason=result.doubt)

    def finding(self) -> Finding:
        found = read_receipt(self._path("json"), self._recipe())
        if found is None:
            raise RunError(f"{self._path('json')} is out of date. Repeat the command")
        return Finding(*(found[name] for name in Finding._fields))

    def view(self, unknown: str) -> View:
        try:
            with np.load(self._path("npz"), allow_pickle=False) as kept:
                label, background, metallic, *images = (kept.get(f"{unknown}_{part}") for part in View._fields)
        except (ValueError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{self._path('npz')} is damaged. Delete it and repeat the command") from None
        return View(str(label), float(background), bool(metallic), *images)

    def _keep_images(self, result: Reconstruction, measurements: Measurements) -> None:
        acquisition, truth = measurements.acquisition, measurements.truth(0)
        estimate = for_display(Medium(result.q, result.loss, result.density), acquisition)
        arrays: dict[str, Any] = {}
        for unknown, empty in for_display(Medium(np.zeros((1, 1))), acquisition).items():
            true = None if truth is None else for_display(truth, acquisition)[unknown].image
            metallic = unknown == "loss" and result.loss is not None and bool((result.loss > METALLIC).any())
            view = View(empty.label, empty.image.item(), metallic, _section(estimate[unknown].image), _section(true))
            arrays |= {f"{unknown}_{part}": value for part, value in view._asdict().items() if value is not None}
        with atomic_write(self._path("npz")) as temporary:
            np.savez_compressed(temporary, **arrays)

    def _path(self, suffix: str) -> Path:
        return self.directory / "results" / "scenes" / self.name / f"seed{TEST_SEEDS + self.draw}.{suffix}"

    def _recipe(self) -> dict[str, Any]:
        data = self.scene.file and hashlib.sha256(self.scene.file.read_bytes()).hexdigest()
        return {"scene": self.name, "seed": TEST_SEEDS + self.draw, "data": data, "hpscnn": __version__}


def _section(image: Any) -> Any:
    """Through the middle of a volume."""
    return image[len(image) // 2] if np.ndim(image) == 3 else image


class CellTrial(Trial):
    """The same for the example of holograms. A section through the volume's middle is kept."""

    def run(self) -> None:
        (result,) = reconstruct(holograms := cell())
        assert result.grid is not None
        sections = map(_section, (result.refractive_index, true_voxels(holograms, result.grid)))
        view = View("refractive index", holograms.microscope.medium_index, False, *sections)
        with atomic_write(self._path("npz")) as temporary:
            np.savez_compressed(temporary, **{f"q_{part}": value for part, value in view._asdict().items()})
        finding = Finding({"error of q": result.error}, result.trusted, list(result.notes), result.seconds, hardware())
        write_receipt(self._path("json"), self._recipe(), **finding._asdict(), reason=result.doubt)
