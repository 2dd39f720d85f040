"""What a method returns for one sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.bands import Linearisation
from hpscnn.physics import grid
from hpscnn.physics.medium import Medium


@dataclass(frozen=True, eq=False)
class Estimate:
    """A medium, the method that really made it, and what that method knows of it.

    `solved` holds its last solves, at each measured frequency or at none. They carry the solver's status, and spare
    the verdict its own.
    """

    medium: Medium
    method: str
    earlier: Sequence[Float[np.ndarray, "n n"]] = ()  # the q of each stage before the last
    cells: bool = False  # whether a pixel stands for a constant cell, or for a sample of a band-limited function
    solved: Sequence[Linearisation] = ()
    set_aside: int = 0  # top frequencies that no medium explains
    doubt: str | None = None  # what a search has found against it
    notes: tuple[str, ...] = ()

    @property
    def stages(self) -> Float[np.ndarray, "stage n n"]:
        """The successive estimates of q."""
        return np.stack([*self.earlier, self.medium.q]).astype(np.float32)

    def on_grid(self, image: Float[np.ndarray, "*stage old old"], n: int) -> Float[np.ndarray, "*stage {n} {n}"]:
        """Move one of its images to an n grid."""
        return (grid.resample_cells if self.cells else grid.resample)(image, n).astype(np.float32)
