"""Images that carry their grid, so that none can lose its place, its extent or the meaning of its pixels."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from hpscnn.physics import grid as pixels
from hpscnn.physics.known import cells_on_grid
from hpscnn.physics.medium import Medium


@dataclass(frozen=True)
class Grid:
    """Evenly spaced pixels or voxels. `origin` is the first one's centre. All three tuples follow the array's axes.

    With `cells` a value is the mean over its pixel. Otherwise it is a sample of a band-limited function.
    """

    shape: tuple[int, ...]
    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    cells: bool = True

    @classmethod
    def square(cls, n: int, side: float = 1.0, centre: tuple[float, ...] = (0.0, 0.0), cells: bool = True) -> "Grid":
        """The grid [y, x] with x_j = centre + side·(−½ + j/n). The centre is x, y, or for a cube x, y, z."""
        return cls(
            (n,) * len(centre), tuple(each - side / 2 for each in centre[::-1]), (side / n,) * len(centre), cells
        )

    @classmethod
    def centred(cls, shape: tuple[int, ...], spacing: float) -> "Grid":
        """Cubic cells that lie evenly about the origin."""
        return cls(shape, tuple(-spacing * (n - 1) / 2 for n in shape), (spacing,) * len(shape))

    @property
    def axes(self) -> list[Float[np.ndarray, " _n"]]:
        """The coordinates of the pixels' centres along each axis."""
        return [
            first + step * np.arange(n) for n, first, step in zip(self.shape, self.origin, self.spacing, strict=True)
        ]

    @property
    def side(self) -> float:
        """The width along x."""
        return round(self.shape[-1] * self.spacing[-1], 12)

    def resample(
        self, values: Float[np.ndarray, "*_stage old old"], n: int, side: float = 1.0, keep_edges: bool = False
    ) -> Float[np.ndarray, "*_stage {n} {n}"]:
        """Move values from this square to an n grid of another with the same centre. They are 0 beyond this one.

        With `keep_edges`, the values place their edges to a small part of a pixel, and a finer grid keeps them sharp.
        """
        dimensions = len(self.shape)
        if self.side != side:
            fine = 2 * max(n, values.shape[-1])
            x = self.side / side * pixels.axis(fine)
            return cells_on_grid(pixels.resample_cells(values, fine, dimensions), [x] * dimensions, n).astype(
                np.float32
            )
        if self.cells:
            moved = pixels.resample_edges(values, n) if keep_edges else pixels.resample_cells(values, n, dimensions)
            return moved.astype(np.float32)
        return pixels.resample(values, n, whole=keep_edges).astype(np.float32)


@dataclass(frozen=True, eq=False)
class GridImage:
    """A medium on its grid. `unknowns` names those of its images that were sought, and not known beforehand."""

    medium: Medium
    grid: Grid
    unknowns: tuple[str, ...] = ("q",)

    def __post_init__(self) -> None:
        if self.medium.q.shape != self.grid.shape:
            raise ValueError(f"a medium of shape {self.medium.q.shape} does not lie on a grid of {self.grid.shape}")

    @classmethod
    def of_samples(cls, q: Float[np.ndarray, "n n"]) -> "GridImage":
        """A band-limited q on the square of side 1."""
        return cls(Medium(q), Grid.square(len(q), cells=False))

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(image).all() for image in vars(self.medium).values() if image is not None)

    def with_q(self, q: Float[np.ndarray, "*pixel"]) -> "GridImage":
        """The same with other values of q."""
        return replace(self, medium=replace(self.medium, q=q))
