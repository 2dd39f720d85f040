"""What a method returns for one sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.plan.fit import Fit
from hpscnn.models.inversion.plan.search import Search
from hpscnn.physics import grid
from hpscnn.physics.known import cells_on_grid
from hpscnn.physics.medium import Medium


@dataclass(frozen=True, eq=False)
class Estimate:
    """A medium, the method that really made it, and what that method knows of it.

    `solved` holds its last solves, at each measured frequency. They carry the solver's status, and spare
    the verdict its own.
    """

    medium: Medium
    method: str
    earlier: Sequence[Float[np.ndarray, "n n"]] = ()  # the q of each stage before the last
    cells: bool = False  # whether a pixel stands for a constant cell, or for a sample of a band-limited function
    solved: Fit | None = None
    search: Search | None = None  # the one that found it
    conjugate: bool = False  # whether the data fit far better with the other sign of time
    notes: tuple[str, ...] = ()
    drawn: bool = False  # whether a network has placed its edges, to a small part of a pixel

    @property
    def stages(self) -> Float[np.ndarray, "stage n n"]:
        """The successive estimates of q."""
        return np.stack([*self.earlier, self.medium.q]).astype(np.float32)

    def on_grid(self, image: Float[np.ndarray, "*stage old old"], n: int) -> Float[np.ndarray, "*stage {n} {n}"]:
        """Move one of its images to an n grid of the user's square, which a known medium may have outgrown."""
        if self.solved is None or (extent := self.solved.survey.extent) == 1:
            if not self.cells:
                return grid.resample(image, n, whole=self.drawn).astype(np.float32)
            return (grid.resample_edges if self.drawn else grid.resample_cells)(image, n).astype(np.float32)
        x = extent * grid.axis(fine := 2 * max(n, image.shape[-1]))
        return cells_on_grid(grid.resample_cells(image, fine), x, x, n).astype(np.float32)
