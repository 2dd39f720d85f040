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
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.images import Grid

INCREMENT = 0.19e-3  # m³/kg: by this a cell's proteins raise the index, for each unit of their concentration
FAINT = 0.2  # of the highest excess, but for a few voxels: what surely belongs to the object


@dataclass(frozen=True)
class HologramPresentation(Presentation):
    """Holograms are one sample."""

    names: ClassVar[tuple[str, ...]] = ("refractive_index", "q")
    in_tiff: ClassVar[str | None] = "refractive_index"

    holograms: Holograms

    @property
    def unit(self) -> str:
        return "m"

    @property
    def attributes(self) -> dict[str, Any]:
        microscope = self.holograms.microscope
        return {"wave": "light", "wavelength": microscope.wavelength, "medium_index": microscope.medium_index}

    def head(self, grid: Grid, samples: list[Report]) -> Report:
        return (
            self.attributes | self.holograms.microscope.to_plain() | {"voxel": grid.spacing[-1], "voxels": grid.shape}
        )

    def measures(self, result: Reconstruction) -> Report:
        return _measures(result, self.holograms) if np.isfinite(result.q).all() else {}

    def quantities(self, images: Images, samples: list[Report]) -> list[Quantity]:
        return [Quantity(name, "1", image) for name, image in images.items()]

    def draw(self, path: Path, title: str, pictured: Sequence[tuple[Reconstruction, Any]]) -> None:
        from hpscnn.eval.imaging.sections import draw  # matplotlib is slow to import

        draw(path, title, *pictured[0])


def _measures(result: Reconstruction, holograms: Holograms) -> dict[str, float | None]:
    """The object's volume, its mean index, and ∫(n − n₀) by the image and by the phase. In 2D a volume is an area.

    The object is what exceeds half of its own median excess, and all that this encloses.
    """
    microscope, index = holograms.microscope, np.asarray(result.refractive_index)
    excess, cell = index - microscope.medium_index, float(result.voxel or 0) ** index.ndim
    size = abs(excess)
    body = size > max(FAINT * np.quantile(size, 0.9999), 1e-6)
    body = scipy.ndimage.binary_fill_holes(size > np.median(size[body]) / 2) if body.any() else body
    # Every view's phase sums to the same integral, by the slant of its beam.
    slants = np.sqrt(1 - (microscope.tilts**2).sum(1))
    delay = np.mean(
        [slants[row] * phase.logarithm(holograms, row).imag.sum(dtype=float) for row in phase.a_few(holograms)]
    )
    pixel_area = microscope.pixel ** (index.ndim - 1)
    integral = float(excess.sum(dtype=float)) * cell
    return {
        "volume": int(body.sum()) * cell,
        "mean_index": float(index[body].mean(dtype=float)) if body.any() else None,
        "index_integral": integral,
        "index_integral_by_phase": float(delay) / (2 * np.pi) * microscope.wavelength * pixel_area,
        "dry_mass": integral / INCREMENT if index.ndim == 3 else None,
    }
