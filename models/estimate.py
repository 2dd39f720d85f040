"""What a method returns for one sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.antennas.fit import AntennaFit
from hpscnn.models.inversion.holograms.fit import HologramFit
from hpscnn.models.inversion.instrument import Gains
from hpscnn.models.inversion.plan.search import Search
from hpscnn.physics.images import GridImage
from hpscnn.physics.medium import Medium


@dataclass(frozen=True, eq=False)
class Estimate:
    """An image, the method that really made it, and what that method knows of it.

    For antennas the grid is in sides of the user's square, which a known medium may have outgrown. `solved` then holds
    the last solves at each measured frequency. They carry the solver's status, and spare the verdict its own.
    """

    image: GridImage
    method: str
    earlier: Sequence[Float[np.ndarray, "..."]] = ()  # q after each stage before the last, on the same grid
    solved: AntennaFit | None = None
    gains: Gains | None = None  # those that the method fitted, if they are more than the survey had
    search: Search | None = None  # the one that found it
    conjugate: bool = False  # whether the data fit far better with the other sign of time
    notes: tuple[str, ...] = ()
    subpixel_edges: bool = False  # whether a network has placed its edges, to a small part of a pixel
    stages: Mapping[str, bool] = field(default_factory=dict)  # those of the plan that ran, and if they changed it
    views: HologramFit | None = None  # for holograms, what `solved` is for antennas

    @property
    def medium(self) -> Medium:
        return self.image.medium

    @property
    def history(self) -> Float[np.ndarray, "stage *pixel"]:
        """The successive estimates of q."""
        return np.stack([*self.earlier, self.medium.q]).astype(np.float32)

    def on_grid(self, values: Float[np.ndarray, "*_stage old old"], n: int) -> Float[np.ndarray, "*_stage {n} {n}"]:
        """Move values from its own grid to an n grid of the user's square."""
        return self.image.grid.resample(values, n, keep_edges=self.subpixel_edges)

    def for_other_frequencies(self) -> "Estimate":
        """Without its solves, so that the verdict makes its own at every frequency of the input."""
        return replace(self, solved=None)
