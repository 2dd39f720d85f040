"""What the writer needs to know of an instrument: its images, their units, its part of the report, and its figure."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from hpscnn.eval.imaging.images import Images
from hpscnn.eval.imaging.quantities import Quantity
from hpscnn.eval.imaging.report import Report
from hpscnn.models.result import Reconstruction
from hpscnn.physics.images import Grid


class Presentation(ABC):
    """It is made from an input's first sample, and serves all of them."""

    names: ClassVar[tuple[str, ...]]  # of the images that are spooled, which are fields of a `Reconstruction`
    has_tiff: ClassVar[bool] = False  # whether one image is also written as an OME-TIFF
    most_pictured: ClassVar[int] = 3  # samples

    @property
    @abstractmethod
    def unit(self) -> str:
        """That of the grid: "m", or "1" for input without units."""

    @property
    @abstractmethod
    def attributes(self) -> dict[str, Any]:
        """Those of medium.h5."""

    @abstractmethod
    def head(self, grid: Grid, samples: list[Report]) -> Report:
        """What the report says of the instrument."""

    @abstractmethod
    def quantities(self, images: Images, samples: list[Report]) -> list[Quantity]:
        """What medium.h5 holds of one sample's images."""

    @abstractmethod
    def draw(self, path: Path, title: str, pictured: Sequence[tuple[Reconstruction, Any]]) -> None:
        """Draw some results, each with the sample that it was made from."""

    def images(self, result: Reconstruction) -> Images:
        """A result's images, by their `names`."""
        return {name: getattr(result, name) for name in self.names}

    def for_tiff(self, images: Images) -> Float[np.ndarray, "*_pixel"]:
        """That image of one sample."""
        return images["q"]

    def measures(self, result: Reconstruction) -> Report:
        """What the report says of one sample, beyond what it says of any."""
        return {}

    def on(self, grid: Grid) -> "Presentation":
        """The same for images on this grid."""
        return self

    def moved(self, images: Images, old: Grid, new: Grid) -> Images:
        """One sample's images on the grid that all samples share."""
        return images
