"""The results of antennas, in the units of the laboratory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from hpscnn.eval.imaging.images import Images, write_medium
from hpscnn.eval.imaging.presentation import Presentation
from hpscnn.eval.imaging.quantities import (
    Quantity,
    change_spread_of,
    changes_of,
    completed,
    physical,
    spread_of,
    top_frequency,
)
from hpscnn.eval.imaging.report import Report, mean_of, sample_entry
from hpscnn.models.result import Reconstruction
from hpscnn.physics.images import Grid
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.physics.medium import Medium
from hpscnn.physics.resolution import resolution

CHANGES = "q_change", "loss_change", "q_change_sigma"


@dataclass(frozen=True)
class AntennaPresentation(Presentation):
    """Lengths are in metres where the input has units, else in sides of the square."""

    names: ClassVar[tuple[str, ...]] = ("q", "loss", "density", "dispersion", "q_sigma", *CHANGES)

    first: Measurements

    @property
    def unit(self) -> str:
        return _unit(self.first.acquisition)

    @property
    def attributes(self) -> dict[str, Any]:
        return _attributes(self.first.acquisition)

    def head(self, grid: Grid, samples: list[Report]) -> Report:
        acquisition = self.first.acquisition
        side, resolved = acquisition.side or 1, resolution(acquisition, ~np.isnan(self.first.d[0]))
        background = physical(Medium(np.zeros((1, 1))), acquisition).values()
        return {
            "side": side,
            "centre": acquisition.centre,
            **self.attributes,
            "background": {"speed": acquisition.speed, "loss": acquisition.background_loss}
            | {quantity.name: quantity.image.item() for quantity in background},
            **_positions(acquisition),
            "kbar": acquisition.kbar,
            "frequencies": acquisition.hertz,
            "magnitudes": acquisition.magnitudes,
            "calibration": acquisition.calibration,
            "gains": self.first.gains,
            "model_error": acquisition.model_error,
            "resolution": {name: each and each * (side if "detail" in name else 1) for name, each in resolved.items()},
            "mean_medium_error": mean_of(samples, "medium_error"),
            "outliers": sum(sample["outliers"] for sample in samples),
        }

    def images(self, result: Reconstruction) -> Images:
        """Those that it lacks are NaN."""
        medium = Medium(result.q, result.loss, result.density, result.dispersion)
        if result.density is None and self.first.base is not None:
            medium = replace(medium, density=self.first.base.medium(len(result.q)).density)
        found = super().images(result) | completed(medium, self.first.acquisition)
        return {name: result.q * np.nan if image is None else image for name, image in found.items()}

    def quantities(self, images: Images, samples: list[Report]) -> list[Quantity]:
        base = None if self.first.base is None else self.first.base.medium(len(images["q"]))
        left_out = set(CHANGES if self.first.known is None and self.first.baseline is None else ())
        sought = {
            name for each in samples for name in (*each["unknowns"], *each.get("baseline", {}).get("unknowns", ()))
        }
        left_out |= {
            name for name in ("density", "dispersion") if name not in sought and getattr(base, name, None) is None
        }
        return _quantities({name: images[name] for name in images if name not in left_out}, self.first.acquisition)

    def measures(self, result: Reconstruction) -> Report:
        return {} if result.baseline is None else {"baseline": sample_entry(result.baseline, {})}

    def draw(self, path: Path, title: str, pictured: Sequence[tuple[Reconstruction, Any]]) -> None:
        from hpscnn.eval.imaging.picture import draw  # matplotlib is slow to import

        truths = [(result, AntennaPresentation(sample).on(result.grid).first.truth(0)) for result, sample in pictured]
        draw(path, title, self.first.acquisition, truths)

    def on(self, grid: Grid | None) -> "AntennaPresentation":
        side = self.first.acquisition.side
        if grid is None or side is None or np.isclose(grid.side, side):
            return self
        return type(self)(self.first.on_square(grid.side / side))

    def moved(self, images: Images, old: Grid, new: Grid) -> Images:
        """Beyond its own square a sample has the background, or the known medium."""
        if (old.side, old.shape) == (new.side, new.shape):
            return images
        before, after, n = self.on(old)._without_object(old), self._without_object(new), new.shape[-1]
        return {
            name: after.get(name, 0) + old.resample(image - before.get(name, 0), n, new.side)
            for name, image in images.items()
        }

    def _without_object(self, grid: Grid) -> Images:
        known, acquisition = self.first.base, self.first.acquisition
        medium = (
            Medium(np.zeros(grid.shape)) if known is None else known.medium(grid.shape[-1], acquisition.background_loss)
        )
        return completed(medium, acquisition)


def write_one_medium(path: Path, medium: Medium, acquisition: Acquisition) -> None:
    """Write a medium.h5 of a medium that fills this acquisition's square."""
    images = completed(medium, acquisition)
    if medium.density is None:
        del images["density"]
    if medium.dispersion is None:
        del images["dispersion"]
    grid = Grid.square(len(medium.q), acquisition.side or 1.0, acquisition.centre)
    write_medium(path, [_quantities(images, acquisition)], 1, grid, _unit(acquisition), _attributes(acquisition))


def _quantities(images: Images, acquisition: Acquisition) -> list[Quantity]:
    medium = Medium(images["q"], images["loss"], images.get("density"))
    in_units = list(physical(medium, acquisition).values())
    if in_units and "q_sigma" in images:
        in_units.append(spread_of(physical, medium, images["q_sigma"], acquisition))
    if in_units and "q_change" in images:
        in_units += changes_of(
            physical, medium, Medium(images["q_change"], images["loss_change"]), acquisition
        ).values()
        in_units.append(change_spread_of(physical, medium, images["q_change_sigma"], acquisition))
    return [*(Quantity(name, "1", image) for name, image in images.items()), *in_units]


def _unit(acquisition: Acquisition) -> str:
    return "1" if acquisition.side is None else "m"


def _attributes(acquisition: Acquisition) -> dict[str, Any]:
    f_top, unit = top_frequency(acquisition)
    return {"wave": acquisition.wave, "f_top": f_top, "f_top_units": unit}


def _positions(acquisition: Acquisition) -> Report:
    """The place of each antenna as it was used, in the input's coordinates. Plane waves have only their angles."""
    receivers, sources = (
        acquisition.centre + (acquisition.side or 1) * each for each in acquisition.antennas.positions
    )
    if acquisition.antennas.source_radii is None:
        return {"receivers": receivers, "sources": None, "source_angles": acquisition.antennas.source_angles}
    return {"receivers": receivers, "sources": sources}
