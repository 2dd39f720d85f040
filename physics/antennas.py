"""Where waves come from and where they are recorded, in a plane or in space."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.runtime.errors import InputError, ShapeError

CLOSE = 0.6  # in sides: the field of a nearer antenna is no short sum of cylindrical modes
CORNER = 0.5**0.5  # the reach of a medium that fills the square
CLEAR_OF_CORNERS = 0.75  # antennas nearer than this confine the medium to a disc
CUBE_CORNER = 0.75**0.5
ONLY_IN_2D = "these antennas are in 3D, where the solver is LippmannSchwinger and the method is newton"

Points = Float[np.ndarray, "_antenna _axis"]  # x, y and in 3D z


class Aim(NamedTuple):
    """What antennas have in 3D alone: their angles above the plane z = 0, and the unit vectors of any dipoles."""

    elevations: Float[np.ndarray, " antenna"]
    polarizations: Float[np.ndarray, "antenna 3"] | None = None


class Places(NamedTuple):
    """One set of antennas. Plane waves have no radii, and only antennas in 3D have an `aim`."""

    angles: Float[np.ndarray, " antenna"]
    radii: Float[np.ndarray, " antenna"] | None
    aim: Aim | None = None

    @classmethod
    def at(cls, positions: Any, polarizations: Any = None, name: str = "antennas") -> "Places":
        """From coordinates, N × 2 or N × 3, and the directions of any dipoles."""
        points = _checked_points(positions, name)
        vectors = None if polarizations is None else _unit_vectors(polarizations, f"the {name}' polarizations", points)
        across, height = points[:, 0] + 1j * points[:, 1], points[:, 2:].sum(1)
        aim = Aim(np.arctan2(height, abs(across)), vectors) if points.shape[1] == 3 else None
        return cls(np.angle(across) % (2 * np.pi), np.hypot(abs(across), height), aim)

    @property
    def points(self) -> Points:
        """Their coordinates. A plane wave has its direction instead."""
        unit = np.stack([np.cos(self.angles), np.sin(self.angles)], axis=1)
        if self.aim is not None:
            unit = np.column_stack([unit * np.cos(self.aim.elevations)[:, None], np.sin(self.aim.elevations)])
        return unit if self.radii is None else self.radii[:, None] * unit

    @property
    def polarizations(self) -> Points | None:
        return None if self.aim is None else self.aim.polarizations


def paired(receivers: Places, sources: Places) -> tuple[Any, Any, Any, Any, Any]:
    """The fields of `Antennas`, if the two sets are of one kind."""
    if (receivers.aim is None) != (sources.aim is None):
        flat, solid = ("receivers", "sources") if receivers.aim is None else ("sources", "receivers")
        raise InputError(
            f"2D and 3D positions are mixed: the {solid} have x, y and z, and the {flat} have no z. "
            "Give all of them three coordinates, or all two"
        )
    if (receivers.polarizations is None) != (sources.polarizations is None):
        raise InputError(
            f"only the {'sources' if receivers.polarizations is None else 'receivers'} have polarizations. "
            "Give them for both the receivers and the sources, or for scalar waves give none"
        )
    return *receivers[:2], *sources[:2], None if receivers.aim is None else (receivers.aim, sources.aim)


@dataclass(frozen=True, eq=False)
class Antennas:
    """Where waves come from and where they are recorded: angles in radians, radii in sides of the square.

    Without `source_radii` the sources are plane waves that travel towards their angles. With them they are line
    sources (i/4)H₀⁽¹⁾(k·distance) that stand at their angles. `Antennas.at` takes coordinates, and is the way to 3D.
    """

    receiver_angles: Float[np.ndarray, " receiver"]
    receiver_radii: Float[np.ndarray, " receiver"]
    source_angles: Float[np.ndarray, " source"]
    source_radii: Float[np.ndarray, " source"] | None = None
    aims: tuple[Aim, Aim] | None = None  # of the receivers and the sources

    def __post_init__(self) -> None:
        for angles, radii in ((self.receiver_angles, self.receiver_radii), (self.source_angles, self.source_radii)):
            if np.ndim(angles) != 1 or (radii is not None and np.shape(radii) != np.shape(angles)):
                shapes = f"angles {np.shape(angles)} and radii {() if radii is None else np.shape(radii)}"
                raise ShapeError(f"{shapes} must be vectors of one length")
        if 0 in self.shape or not np.isfinite(self._numbers()).all():
            raise InputError("there must be at least one source and one receiver, at finite angles and radii")
        if self.nearest < 0:
            raise InputError(f"an antenna has the radius {self.nearest:.3g}. Give its distance from the centre")

    @classmethod
    def ring(
        cls, receivers: int = 192, sources: int = 192, receiver_radius: float = 100, source_radius: float | None = None
    ) -> "Antennas":
        """Antennas at angles 2πj/N. The defaults are the paper's."""
        return cls(
            2 * np.pi * np.arange(receivers) / receivers,
            np.full(receivers, float(receiver_radius)),
            2 * np.pi * np.arange(sources) / sources,
            None if source_radius is None else np.full(sources, float(source_radius)),
        )

    @classmethod
    def at(
        cls, receivers: Any, sources: Any, receiver_polarizations: Any = None, source_polarizations: Any = None
    ) -> "Antennas":
        """Antennas at these positions, N × 2 or N × 3, in sides from the centre.

        In 3D a source's field is exp(ikr)/(4πr). With polarizations p, whose lengths do not matter, the antennas are
        short dipoles, and that field is (1 + ∇∇·/k²)·p times as much.
        """
        return cls(
            *paired(
                Places.at(receivers, receiver_polarizations, "receivers"),
                Places.at(sources, source_polarizations, "sources"),
            )
        )

    @property
    def dimensions(self) -> int:
        """2 or 3."""
        return 2 if self.aims is None else 3

    @property
    def positions(self) -> tuple[Points, Points]:
        """The coordinates of the receivers and the sources. A plane wave has its direction instead."""
        receivers, sources = self.sets
        return receivers.points, sources.points

    @property
    def sets(self) -> tuple[Places, Places]:
        """The receivers and the sources."""
        receivers, sources = self.aims or (None, None)
        return (
            Places(self.receiver_angles, self.receiver_radii, receivers),
            Places(self.source_angles, self.source_radii, sources),
        )

    @property
    def alignment(self) -> Float[np.ndarray, "receiver source"]:
        """The cosine of the angle at the centre: −1 for a receiver opposite the source, and 1 for one beside it."""
        receivers, sources = (each._replace(radii=None).points for each in self.sets)
        return (receivers @ sources.T).clip(-1, 1) * (-1 if self.source_radii is None else 1)

    @property
    def distances(self) -> Float[np.ndarray, "receiver source"]:
        """From each source to each receiver."""
        receivers, sources = self.positions
        return np.sqrt(sum((here[:, None] - there) ** 2 for here, there in zip(receivers.T, sources.T, strict=True)))

    @property
    def polarizations(self) -> tuple[Points | None, Points | None]:
        """The unit vectors of the receivers and the sources, where they are dipoles."""
        return (None, None) if self.aims is None else (self.aims[0].polarizations, self.aims[1].polarizations)

    @property
    def waves(self) -> tuple[str, ...]:
        """The kinds of wave that such antennas can send, the usual one first."""
        if self.aims is None:
            return "tm", "te", "sound"
        return ("scalar", "sound") if self.polarizations[0] is None else ("em",)

    def checked_wave(self, wave: str | None) -> str:
        """Refuse a kind of wave that these antennas cannot send. None stands for the usual one."""
        if wave is not None and wave not in self.waves:
            kind = {"tm": "in 2D", "scalar": "in 3D without polarizations", "em": "in 3D with polarizations"}
            raise InputError(
                f"wave must be one of {', '.join(self.waves)} for antennas {kind[self.waves[0]]}, not {wave!r}"
            )
        return wave or self.waves[0]

    def require_2d(self, what: str) -> None:
        """Refuse antennas in 3D for something that has no meaning there."""
        if self.aims is not None:
            raise InputError(f"{what} works in 2D only, and {ONLY_IN_2D}")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of receivers and sources."""
        return len(self.receiver_angles), len(self.source_angles)

    @property
    def places(self) -> tuple[Complex[np.ndarray, " receiver"], Complex[np.ndarray, " source"]]:
        """x + iy of the receivers and the sources. A plane wave has its direction instead."""
        self.require_2d("this")
        sources = np.exp(1j * self.source_angles) * (1 if self.source_radii is None else self.source_radii)
        return self.receiver_radii * np.exp(1j * self.receiver_angles), sources

    @property
    def nearest(self) -> float:
        """The distance from the centre to the nearest antenna."""
        sources = np.inf if self.source_radii is None else self.source_radii.min()
        return float(min(self.receiver_radii.min(), sources))

    @property
    def close(self) -> bool:
        """Whether an antenna stands in or beside the square, where cylindrical modes cannot describe its field."""
        if self.aims is not None:
            return bool(abs(np.concatenate(self.positions)).max(1).min() < CLOSE)
        return self.nearest < CLOSE * (1 - 1e-3)  # tables round their positions

    @property
    def reach(self) -> float:
        """How far from the centre a medium may extend: to the corners, or over a disc inside near antennas."""
        if self.aims is not None:
            return CUBE_CORNER
        return CORNER if self.nearest >= CLEAR_OF_CORNERS or self.close else 0.9 * self.nearest

    @property
    def are_ports(self) -> bool:
        """Whether each antenna both sends and receives, so that d is symmetric."""
        if self.source_radii is None:
            return False
        return self.matches(Antennas(*paired(*self.sets[::-1])))

    def on_square(self, factor: float) -> "Antennas":
        """The same, in sides of a square that is `factor` times as wide."""
        source_radii = None if self.source_radii is None else self.source_radii / factor
        return replace(self, receiver_radii=self.receiver_radii / factor, source_radii=source_radii)

    def matches(self, other: "Antennas") -> bool:
        """Whether these are the same antennas in the same order, to single precision."""
        mine, theirs = self._numbers(), other._numbers()
        return self.shape == other.shape and mine.shape == theirs.shape and np.allclose(mine, theirs, 1e-6, 1e-6)

    def __eq__(self, other: object) -> bool:
        """Exact equality, with a hash to match, so that set-up can be cached by antennas."""
        return (
            isinstance(other, Antennas)
            and self.shape == other.shape
            and np.array_equal(self._numbers(), other._numbers())
        )

    def __hash__(self) -> int:
        return hash((self.shape, self._numbers().astype(float).tobytes()))

    def _numbers(self) -> Float[np.ndarray, " number"]:
        parts: tuple[Any, ...] = self.receiver_angles, self.receiver_radii, self.source_angles, self.source_radii
        parts += tuple(part for aim in self.aims or () for part in aim)
        return np.concatenate([np.ravel(part) for part in parts if part is not None])


def _checked_points(given: Any, name: str) -> Points:
    try:
        points = np.asarray(given)
    except ValueError:
        raise ShapeError(f"the rows of {name} differ in length: 2D and 3D are mixed. Give each x, y and z") from None
    if points.ndim != 2 or points.shape[1] not in (2, 3) or points.dtype.kind not in "iuf":
        raise ShapeError(f"{name} must be real and of shape N × 2 or N × 3, not {points.dtype}{points.shape}")
    if not np.isfinite(points).all():
        raise InputError(f"{name} must be finite, and number {np.isfinite(points).all(1).argmin() + 1} is not")
    return points.astype(float)


def _unit_vectors(given: Any, name: str, points: Points) -> Points:
    """A single vector serves all antennas."""
    if points.shape[1] == 2:
        raise InputError(f"{name} need positions in 3D. Add z, or in 2D leave them out and choose the wave, tm or te")
    vectors = _checked_points([given] if np.isscalar(next(iter(given), 0)) else given, name)
    vectors = vectors.repeat(len(points), axis=0) if len(vectors) == 1 else vectors
    if vectors.shape != points.shape:
        raise ShapeError(f"{name} have shape {vectors.shape}, and the positions {points.shape}. Give x, y, z for each")
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not lengths.all():
        raise InputError(
            f"{name}: number {lengths.argmin() + 1} (counted from 1) has length zero. Give the direction of its dipole"
        )
    return vectors / lengths
