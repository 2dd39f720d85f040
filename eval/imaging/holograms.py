"""The results of holograms: a volume of the refractive index, and what a biologist asks of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import scipy

from hpscnn.eval.imaging.images import Images
from hpscnn.eval.imaging.presentation import Presentation
from hpscnn.eval.imaging.quantities import Quantity
from hpscnn.eval.imaging.report import Report
from hpscnn.models.result import Reconstruction
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.images import Grid

INCREMENT = 0.19e-3  # m³/kg: by this a cell's proteins raise the index, for each unit of their concentration
FAINT = 0.2  # of the highest excess, but for a few voxels: what surely belongs to the object


@dataclass(frozen=True)
class HologramPresentation(Presentation):
    """The samples are the frames of a time series. The figure shows the first."""

    names: ClassVar[tuple[str, ...]] = ("refractive_index", "q", "extinction", "q_sigma")
    in_tiff: ClassVar[str | None] = "refractive_index"
    most_pictured: ClassVar[int] = 1

    holograms: Holograms

    @property
    def unit(self) -> str:
        return "m"

    @property
    def attributes(self) -> dict[str, Any]:
        microscope = self.holograms.microscope
        return {"wave": "light", "wavelength": microscope.wavelength, "medium_index": microscope.medium_index}

    def head(self, grid: Grid, samples: list[Report]) -> Report:
        microscope = self.holograms.microscope
        voxels = {"voxel": grid.spacing[-1], "slice": grid.spacing[0], "voxels": grid.shape}
        detail = dict(zip(("finest_across", "finest_along"), microscope.finest_detail, strict=True))
        return self.attributes | microscope.to_plain() | voxels | detail

    def measures(self, result: Reconstruction) -> Report:
        return _measures(result, self.holograms.microscope.medium_index) if np.isfinite(result.q).all() else {}

    def quantities(self, images: Images, samples: list[Report]) -> list[Quantity]:
        slope = self.holograms.microscope.medium_index**2 / (2 * images["refractive_index"])  # of n by q
        images = images | {"refractive_index_sigma": slope * images["q_sigma"]}
        return [Quantity(name, "1", image) for name, image in images.items()]

    def draw(self, path: Path, title: str, pictured: Sequence[tuple[Reconstruction, Any]]) -> None:
        from hpscnn.eval.imaging.sections import draw  # matplotlib is slow to import

        draw(path, title, *pictured[0])


def _measures(result: Reconstruction, medium_index: float) -> dict[str, float | None]:
    """The object's volume, its mean index, and ∫(n − n₀) by the image and by the phase. In 2D a volume is an area.

    The object is what exceeds half of its own median excess, and all that this encloses.
    """
    assert result.grid is not None
    index, cell = np.asarray(result.refractive_index), float(np.prod(result.grid.spacing))
    excess = index - medium_index
    size = abs(excess)
    body = size > max(FAINT * np.quantile(size, 0.9999), 1e-6)
    body = scipy.ndimage.binary_fill_holes(size > np.median(size[body]) / 2) if body.any() else body
    integral = float(excess.sum(dtype=float)) * cell
    return {
        "volume": int(body.sum()) * cell,
        "mean_index": float(index[body].mean(dtype=float)) if body.any() else None,
        "index_integral": integral,
        "index_integral_by_phase": result.index_integral_by_phase,
        "dry_mass": integral / INCREMENT if index.ndim == 3 else None,
    }
