"""Where a file or a rig puts its antennas, before a square is chosen."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Complex, Float

from hpscnn.physics.antennas import Aim, Antennas, Places, Points, paired
from hpscnn.physics.diagnosis import widest_gap
from hpscnn.runtime.errors import InputError

OPEN = math.radians(150)  # antennas with a wider gap surround nothing
WELL_WITHIN = 0.9  # of the antennas' hull in 3D. A place on its face is not surrounded

Point = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """Antennas as in `Antennas`, but with radii in metres, unless they are `in_sides`."""

    receiver_angles: Float[np.ndarray, " receiver"]
    receiver_radii: Float[np.ndarray, " receiver"]
    source_angles: Float[np.ndarray, " source"]
    source_radii: Float[np.ndarray, " source"] | None
    aims: tuple[Aim, Aim] | None = None
    in_sides: bool = False

    @classmethod
    def of(cls, receivers: Places, sources: Places, in_sides: bool = False) -> "Layout":
        return cls(*paired(receivers, sources), in_sides)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of receivers and sources."""
        return len(self.receiver_angles), len(self.source_angles)

    @property
    def dimensions(self) -> int:
        return 2 if self.aims is None else 3

    @property
    def nearest(self) -> float:
        """The distance from the centre to the nearest antenna."""
        return float(min(radii.min() for radii in (self.receiver_radii, self.source_radii) if radii is not None))

    @property
    def coincident(self) -> Bool[np.ndarray, "receiver source"]:
        """Where a receiver stands on a source."""
        if self.source_radii is None:
            return np.zeros(self.shape, bool)
        return self.path_lengths <= 1e-6 * max(self.nearest, 1e-3 * self.receiver_radii.max())

    @property
    def path_lengths(self) -> Float[np.ndarray, "receiver source"]:
        """From each source to each receiver. Plane waves have none."""
        return np.zeros(self.shape) if self.source_radii is None else self.antennas().distances

    @property
    def middle(self) -> Point:
        """The origin, or the middle of antennas that surround a place away from the origin."""
        sets = self.antennas().positions[: 1 if self.source_radii is None else 2]
        places, origin = np.unique(np.concatenate(sets), axis=0), np.zeros(self.dimensions)
        if self.in_sides or len(places) < 3 or (self.nearest > 0 and _surround(places, origin, 0.999 * np.pi)):
            return tuple(origin.tolist())
        mean = places.mean(0)
        terms = np.column_stack([2 * (places - mean), np.ones(len(places))])
        of_best_sphere = mean + np.linalg.lstsq(terms, ((places - mean) ** 2).sum(1), rcond=1e-9)[0][:-1]
        # A bowl of antennas does not surround the centre of its sphere.
        for centre in (of_best_sphere, mean)[: self.dimensions - 1]:
            distances = np.linalg.norm(places - centre, axis=1)
            if _surround(places, centre, OPEN) and distances.min() >= distances.max() / 4:
                return tuple((centre.round(6 - math.floor(math.log10(distances.max()))) + 0.0).tolist())
        return tuple(origin.tolist())

    def centre_for(self, given: Point | None) -> Point:
        """The centre of the imaged square or cube: that which the user gave, or else the `middle`."""
        if given and len(given) != self.dimensions:
            raise InputError(
                f"--centre has {len(given)} coordinates, and the antennas are in {self.dimensions}D. "
                f"Give {'x,y,z'[: 2 * self.dimensions - 1]} in metres"
            )
        return given or self.middle

    def around(self, centre: Point) -> "Layout":
        """The same, measured from `centre`."""
        if not any(centre):
            return self
        receivers, sources = (
            each if each.radii is None else Places.at(each.points - centre, each.polarizations)
            for each in self.antennas().sets
        )
        return Layout.of(receivers, sources, self.in_sides)

    def antennas(self, unit: float = 1.0) -> Antennas:
        """With lengths in multiples of this unit."""
        given = self.receiver_angles, self.receiver_radii, self.source_angles, self.source_radii
        return Antennas(*given, self.aims).on_square(unit)

    def as_ring(self) -> Antennas:
        """The antennas as seen from their middle, in this layout's unit."""
        return self.around(self.middle).antennas()

    def matches(self, other: "Layout") -> bool:
        """Whether these are the same antennas in the same order, to the digits that people write."""
        mine, theirs = self.antennas(), other.antennas()
        kinds = [(each.shape, each.waves, each.source_radii is None) for each in (mine, theirs)]
        pairs = zip((*mine.positions, *mine.polarizations), (*theirs.positions, *theirs.polarizations), strict=True)
        return kinds[0] == kinds[1] and all(a is None or b is None or _agree(a, b) for a, b in pairs)

    def without_polarizations(self) -> "Layout":
        return replace(self, aims=self.aims and (Aim(self.aims[0].elevations), Aim(self.aims[1].elevations)))


def points(angles: Float[np.ndarray, " point"], radii: Float[np.ndarray, " point"]) -> Complex[np.ndarray, " point"]:
    """The points x + iy."""
    return radii * np.exp(1j * angles)


def polar(places: Complex[np.ndarray, " point"]) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """The angles, from 0 to 2π, and the radii of the points x + iy."""
    return np.angle(places) % (2 * np.pi), abs(places)


def _agree(first: Points, second: Points) -> bool:
    return bool((np.linalg.norm(first - second, axis=1) <= 1e-4 * np.linalg.norm(second, axis=1)).all())


def _surround(places: Points, centre: Float[np.ndarray, " _axis"], gap: float) -> bool:
    """In a plane they leave no wider gap than this about the centre. In space it lies well within their hull."""
    if places.shape[1] == 2:
        return widest_gap((places - centre) @ np.array([1, 1j])) <= gap
    from scipy.optimize import nnls  # SciPy is slow to import

    mean = places.mean(0)
    corners = (mean + WELL_WITHIN * (places - mean) - centre) / (abs(places - mean).max() or 1)
    return bool(nnls(np.vstack([corners.T, np.ones(len(places))]), np.array([0.0, 0, 0, 1]))[1] < 1e-6)
