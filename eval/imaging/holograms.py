"""The results of holograms: a volume of the refractive index, and what a biologist asks of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import scipy
from jaxtyping import Float

from hpscnn.eval.imaging.images import MICROMETRE, Images
from hpscnn.eval.imaging.presentation import Presentation
from hpscnn.eval.imaging.quantities import Quantity
from hpscnn.eval.imaging.report import Report
from hpscnn.models.result import Reconstruction
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.holography.phase import true_voxels
from hpscnn.physics.images import Grid

INCREMENT = 0.19e-3  # m³/kg: by this a cell's proteins raise the index, for each unit of their concentration
FAINT = 0.2  # of the highest excess, but for a few voxels: what surely belongs to the object


@dataclass(frozen=True)
class HologramPresentation(Presentation):
    """The samples are the frames of a time series. The figure shows the first."""

    names: ClassVar[tuple[str, ...]] = ("refractive_index", "q", "extinction", "q_sigma")
    has_tiff: ClassVar[bool] = True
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

    def for_tiff(self, images: Images) -> Float[np.ndarray, "*_pixel"]:
        return images["refractive_index"]

    def measures(self, result: Reconstruction) -> Report:
        return _measures(result, self.holograms.microscope.medium_index) if np.isfinite(result.q).all() else {}

    def quantities(self, images: Images, samples: list[Report]) -> list[Quantity]:
        slope = self.holograms.microscope.medium_index**2 / (2 * images["refractive_index"])  # of n by q
        images = images | {"refractive_index_sigma": slope * images["q_sigma"]}
        return [Quantity(name, "1", image) for name, image in images.items()]

    def draw(self, path: Path, title: str, pictured: Sequence[tuple[Reconstruction, Any]]) -> None:
        from matplotlib.colors import Normalize  # matplotlib is slow to import

        from hpscnn.eval.imaging.picture import colour_scale, graded
        from hpscnn.eval.imaging.sections import Row, draw_sections

        (result, holograms), medium = pictured[0], self.holograms.microscope.medium_index
        assert result.grid is not None and result.q_sigma is not None
        index, extinction = np.asarray(result.refractive_index), np.asarray(result.extinction)
        indices = {graded("estimate", result): index}
        if (truth := true_voxels(holograms, result.grid)) is not None:
            indices["truth" + ("" if result.error is None else f": error {result.error:.1%}")] = truth.real
        excess = colour_scale([each - medium for each in indices.values()], 0.0)
        scale = Normalize(*np.add(medium, [excess.vmin, excess.vmax]))  # type: ignore[arg-type]
        rows = [Row(name, "refractive index", each, "viridis", scale) for name, each in indices.items()]
        others = [("absorption", "extinction", extinction)] if "loss" in result.unknowns else []
        others.append(("error bar", "σ of the index", result.q_sigma * medium**2 / (2 * index)))
        rows += [Row(*each, "magma", colour_scale([each[2]], 0.0)) for each in others]
        draw_sections(path, title, result.grid, (MICROMETRE, "µm"), (index - medium) ** 2 + extinction**2, rows)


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
