"""The results of antennas in 3D: those of a plane, with an OME-TIFF and a figure of sections."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from hpscnn.eval.imaging.antennas import AntennaPresentation
from hpscnn.eval.imaging.images import Images
from hpscnn.eval.imaging.quantities import changes_of, for_display, physical, spread_of
from hpscnn.eval.imaging.report import Report
from hpscnn.models.result import Reconstruction
from hpscnn.physics.grid import resample_cells
from hpscnn.physics.images import Grid
from hpscnn.physics.medium import Medium


@dataclass(frozen=True)
class SolidPresentation(AntennaPresentation):
    """The TIFF holds the permittivity or the speed of sound, or without units q. The figure shows the first sample."""

    has_tiff: ClassVar[bool] = True
    most_pictured: ClassVar[int] = 1

    def head(self, grid: Grid, samples: list[Report]) -> Report:
        names = "receiver_polarizations", "source_polarizations"
        dipoles = dict(zip(names, self.first.acquisition.antennas.polarizations, strict=True))
        return super().head(grid, samples) | dipoles | {"voxels": grid.shape}

    def for_tiff(self, images: Images) -> Float[np.ndarray, "*_pixel"]:
        in_units = physical(Medium(images["q"], images["loss"]), self.first.acquisition)
        return in_units["q"].image if in_units else images["q"]

    def draw(self, path: Path, title: str, pictured: Sequence[tuple[Reconstruction, Any]]) -> None:
        from hpscnn.data.inspection.space import draw_rig  # matplotlib is slow to import
        from hpscnn.eval.imaging import picture
        from hpscnn.eval.imaging.sections import Row, draw_sections

        result, sample = pictured[0]
        assert result.grid is not None and result.loss is not None
        sample = SolidPresentation(sample).on(result.grid).first
        acquisition, medium, rows = sample.acquisition, Medium(result.q, result.loss, None, result.dispersion), []
        media = {picture.graded("estimate", result): for_display(medium, acquisition)}
        if (truth := sample.truth(0)) is not None:
            moved = (each if each is None else resample_cells(each, len(result.q), 3) for each in (truth.q, truth.loss))
            name = "truth" + ("" if result.error is None else f": error {result.error:.1%}")
            media[name] = for_display(Medium(*moved), acquisition)  # type: ignore[arg-type]
        empty = for_display(Medium(np.zeros((1, 1))), acquisition)
        for unknown in result.unknowns:
            scale = picture.colour_scale([each[unknown].image for each in media.values()], empty[unknown].image.item())
            for name, shown in media.items():
                rows.append(Row(name, shown[unknown].label, shown[unknown].image, picture.COLOURS[unknown], scale))
        change = result.q if result.q_change is None else result.q_change
        if result.q_change is not None:
            found = changes_of(for_display, medium, Medium(change, result.loss_change), acquisition)["q"]
            rows.append(Row("change", found.label, found.image, "RdBu_r", picture.about_zero(found.image)))
        sigma = spread_of(
            for_display, medium, result.q * np.nan if result.q_sigma is None else result.q_sigma, acquisition
        )
        rows.append(Row("error bars", sigma.label, sigma.image, "Greys", picture.colour_scale([sigma.image], 0.0)))
        side, unit = picture.length_of(acquisition)
        beside = partial(picture.plot_misfit, [result], acquisition), partial(draw_rig, acquisition)
        draw_sections(path, title, result.grid, ((acquisition.side or 1) / side, unit), change**2, rows, beside)
