"""A medium that is known before the scan: a tank's wall, a container, metal, or an earlier image.

Lengths are in sides of the imaged square, from its centre. Losses hold at the top frequency.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hpscnn.physics.medium import Medium

METAL_LOSS = 1e3  # the finite loss that stands for a perfect conductor


class Body(NamedTuple):
    """A rod or a pipe of one material around (x, y). What lies in a pipe's hollow shows through."""

    x: float
    y: float
    radius: float
    inner_radius: float = 0.0
    q: float = 0.0
    loss: float = 0.0
    density: float = 1.0
    fixed: bool = False


class Picture(NamedTuple):
    """Even cells around `x`, `y` and in 3D `z`. `excess` holds q, loss and density, each less the background's."""

    x: Float[np.ndarray, " x"]
    y: Float[np.ndarray, " y"]
    excess: Float[np.ndarray, "3 *z y x"]
    fixed: Bool[np.ndarray, "*z y x"]
    z: Float[np.ndarray, " _z"] | None = None
    dispersion: Float[np.ndarray, "*z y x"] | None = None  # no stored format holds it

    @property
    def axes(self) -> dict[str, Float[np.ndarray, " _cell"]]:
        """The cells' centres along each axis of its images."""
        return ({} if self.z is None else {"z": self.z}) | {"y": self.y, "x": self.x}


Ring = tuple[float, Body | None]  # an outer radius, and what fills the ring up to the next smaller one


@dataclass(frozen=True, eq=False)
class Known:
    """An image, and bodies that cover it. Later bodies cover earlier ones."""

    bodies: tuple[Body, ...] = ()
    picture: Picture | None = None

    @property
    def extent(self) -> float:
        """The side of the centred square that holds all of it, and at least 1."""
        edges = [0.5, *(max(abs(body.x), abs(body.y)) + body.radius for body in self.bodies)]
        if self.picture is not None:
            filled = zip(self.picture.axes.values(), np.nonzero(self.picture.excess.any(axis=0)), strict=True)
            edges += [abs(cells[index]).max(initial=0) for cells, index in filled]
        return round(2 * float(max(edges)), 9)

    @property
    def rings(self) -> dict[complex, list[Ring]]:
        """The bodies around each centre, as rings that do not overlap, from the outermost inwards."""
        rings = {}
        for centre in dict.fromkeys(complex(body.x, body.y) for body in self.bodies):
            here = [body for body in reversed(self.bodies) if complex(body.x, body.y) == centre]
            radii = sorted({radius for body in here for radius in (body.radius, body.inner_radius)} - {0}, reverse=True)
            rings[centre] = [
                (float(radius), next((body for body in here if body.inner_radius < radius <= body.radius), None))
                for radius in radii
            ]
        return rings

    def medium(self, n: int, background_loss: float = 0.0) -> Medium:
        """Averages over the cells of the imaged square. An image that it does not have is None."""
        mass, loss, density, _, dispersion = self._painted(n, background_loss)
        q, loss = mass + density * (1 + mass), (loss + background_loss) * (1 + density)
        dispersion = dispersion * (1 + density) if dispersion.any() else None
        return Medium(q, loss if loss.any() else None, 1 + density if density.any() else None, dispersion)

    def fixed(self, n: int) -> Bool[np.ndarray, "*_z {n} {n}"]:
        """The cells that may not change: those that lie at least half in a fixed part."""
        return self._painted(n, 0.0)[3] >= 0.5 - 1e-6

    def excess_at(
        self, points: Float[np.ndarray, "point _axis"], background_loss: float
    ) -> Float[np.ndarray, " point"]:
        """How far the material at these points is from the background's: the largest excess of q, loss and density."""
        excess = np.zeros(len(points))
        if (picture := self.picture) is not None:
            index = tuple(
                np.rint((along - cells[0]) / (cells[1] - cells[0])).clip(-1, len(cells)).astype(int) + 1
                for along, cells in zip(points.T[::-1], picture.axes.values(), strict=True)
            )
            excess = np.pad(abs(picture.excess).max(axis=0), 1)[index].astype(float)
        for body in self.bodies:
            distance = np.linalg.norm(points - (body.x, body.y), axis=1)
            inside = (body.inner_radius <= distance) & (distance < body.radius)
            excess[inside] = abs(_excess(body, background_loss)[:3]).max()
        return excess

    def on_square(self, factor: float) -> "Known":
        """The same, in sides of a square that is `factor` times as wide. With `extent`, that square holds it all."""
        bodies = tuple(Body(*(length / factor for length in body[:4]), *body[4:]) for body in self.bodies)  # type: ignore
        if self.picture is None:
            return Known(bodies)
        return Known(
            bodies, self.picture._replace(**{name: cells / factor for name, cells in self.picture.axes.items()})
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """What datasets and .npz files store, so these names must stay."""
        fields = {} if self.picture is None else self.picture._replace(dispersion=None)._asdict()
        picture = {name: each for name, each in fields.items() if each is not None}
        return ({"bodies": np.array(self.bodies, float)} if self.bodies else {}) | picture

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Known":
        """The inverse of `to_arrays`."""
        bodies = tuple(Body(*row[:-1].tolist(), bool(row[-1])) for row in arrays.get("bodies", ()))  # type: ignore
        if "excess" not in arrays:
            return cls(bodies)
        return cls(
            bodies, Picture(arrays["x"], arrays["y"], arrays["excess"], arrays["fixed"].astype(bool), arrays.get("z"))
        )

    def _painted(self, n: int, background_loss: float) -> Float[np.ndarray, "5 *_z {n} {n}"]:
        """The cells' means of what `_to_average` gives."""
        images = np.zeros((5, n, n))
        if (picture := self.picture) is not None:
            dispersion = 0 * picture.excess[0] if picture.dispersion is None else picture.dispersion
            values = _to_average(np.stack([*picture.excess, picture.fixed, dispersion]), background_loss)
            images = cells_on_grid(values, list(picture.axes.values()), n)
        for centre, rings in self.rings.items():
            discs = [*(disc_shares(centre, radius, n) for radius, _ in rings), np.zeros((n, n))]
            beneath = images.copy()
            for (_, body), (outer, inner) in zip(rings, pairwise(discs), strict=True):
                if body is not None:
                    values = _to_average(_excess(body, background_loss), background_loss)
                    images += (values[:, None, None] - beneath) * np.maximum(outer - inner, 0)
        return images


def disc_shares(centre: complex | float | int, radius: float | int, n: int) -> Float[np.ndarray, "n n"]:
    """The share of each cell that a disc covers, from the signed area between its centre and each cell's corner."""
    edges = (np.arange(n + 1) - 0.5) / n - 0.5
    x, y = (np.clip((edges - offset) / radius, -1, 1) for offset in (centre.real, centre.imag))
    width, height = abs(x), abs(y)[:, None]
    flat = np.minimum(width, np.sqrt(1 - height**2))  # up to here the rectangle's top lies within the disc
    under_arc = [(t * np.sqrt(1 - t * t) + np.arcsin(t)) / 2 for t in (width, flat)]
    area = np.sign(x) * np.sign(y)[:, None] * (flat * height + under_arc[0] - under_arc[1])
    return (np.diff(np.diff(area, axis=0), axis=1) * (radius * n) ** 2).round(9).clip(0, 1)


def cells_on_grid(
    images: Float[np.ndarray, "..."], axes: Sequence[Float[np.ndarray, " _cell"]], n: int
) -> Float[np.ndarray, "*_image {n} {n}"]:
    """Average images of even cells, around these last `axes`, over the cells of an n grid. Beyond them they are 0."""
    edges = (np.arange(n + 1) - 0.5) / n - 0.5

    def shares(centres: Float[np.ndarray, " _old"]) -> Float[np.ndarray, "_new _old"]:
        half = (centres[-1] - centres[0]) / (len(centres) - 1) / 2
        return (n * np.diff(np.clip(edges[:, None] - centres, -half, half), axis=0)).round(9)

    for centres in axes:
        images = np.moveaxis(images, -len(axes), -1) @ shares(centres).T
    return images


def _excess(body: Body, background_loss: float) -> Float[np.ndarray, " 5"]:
    return np.array([body.q, body.loss - background_loss, body.density - 1, body.fixed, 0], float)


def _to_average(excess: Float[np.ndarray, "5 *cell"], background_loss: float) -> Float[np.ndarray, "5 *cell"]:
    """From the excess of q, loss and density, what is fixed, and the dispersion, to what may be averaged over a cell.

    A mixture has the mean of its parts' densities, and of their compressibilities ε/ρ.
    """
    q, loss, density, fixed, dispersion = excess
    over = 1 / (1 + density)
    return np.stack(
        [(q - density) * over, (loss - background_loss * density) * over, density, fixed, dispersion * over]
    )
