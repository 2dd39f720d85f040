"""The one value that travels through the program: measurements with their acquisition."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int

from runtime.errors import InputError

NEAREST_ANTENNA = 0.75  # in sides; the corners of the square lie at 0.707
SIMULATED_MODEL_ERROR = 0.01
MEASURED_MODEL_ERROR = 0.4


@dataclass(frozen=True, eq=False)
class Antennas:
    """Where waves come from and where they are recorded: angles in radians, radii in sides of the square.

    Without `source_radii` the sources are plane waves that travel towards their angles. With them they are line
    sources (i/4)H₀⁽¹⁾(k·distance) that stand at their angles.
    """

    receiver_angles: Float[np.ndarray, " receiver"]
    receiver_radii: Float[np.ndarray, " receiver"]
    source_angles: Float[np.ndarray, " source"]
    source_radii: Float[np.ndarray, " source"] | None = None

    def __post_init__(self) -> None:
        if 0 in self.shape or not np.isfinite(self._numbers()).all():
            raise InputError("there must be at least one source and one receiver, at finite angles and radii")
        if self.nearest < NEAREST_ANTENNA:
            raise InputError(
                f"an antenna stands {self.nearest:.3g} sides from the centre, and {NEAREST_ANTENNA} is the least. "
                "Image a smaller square, or check the units of the positions"
            )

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

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of receivers and sources."""
        return len(self.receiver_angles), len(self.source_angles)

    @property
    def nearest(self) -> float:
        """The distance from the centre to the nearest antenna."""
        sources = np.inf if self.source_radii is None else self.source_radii.min()
        return float(min(self.receiver_radii.min(), sources))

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
        parts = (self.receiver_angles, self.receiver_radii, self.source_angles, self.source_radii)
        return np.concatenate([part for part in parts if part is not None])


@dataclass(frozen=True, eq=False)
class Acquisition:
    """How a scene was probed.

    `kbar` counts wavelengths per side, in rising order. `side` is that of the imaged square, in metres, or None
    for unitless input. `model_error` is the relative misfit that the true medium would leave, noise aside.
    """

    kbar: Float[np.ndarray, " frequency"]
    antennas: Antennas = field(default_factory=Antennas.ring)
    side: float | None = None
    model_error: float = SIMULATED_MODEL_ERROR

    def __post_init__(self) -> None:
        if not (len(self.kbar) and np.isfinite(self.kbar).all() and self.kbar[0] > 0 and all(np.diff(self.kbar) > 0)):
            raise InputError(f"kbar must be positive, distinct and in rising order, not {self.kbar.tolist()}")

    def matches(self, other: "Acquisition") -> bool:
        """Whether the frequencies and antennas are the same."""
        same_frequencies = self.kbar.shape == other.kbar.shape and np.allclose(self.kbar, other.kbar, rtol=1e-6)
        return same_frequencies and self.antennas.matches(other.antennas)

    def to_plain(self) -> dict[str, Any]:
        """The same in numbers and lists. Datasets and models store this, so its keys must stay."""
        arrays = {"kbar": self.kbar} | asdict(self.antennas)
        lists = {name: None if array is None else array.astype(float).tolist() for name, array in arrays.items()}
        return {"side": None if self.side is None else float(self.side), "model_error": float(self.model_error)} | lists

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Acquisition":
        """The inverse of `to_plain`."""
        arrays = {name: np.array(values, float) for name, values in plain.items() if isinstance(values, list)}
        return cls(arrays.pop("kbar"), Antennas(**arrays), plain["side"], plain["model_error"])


@dataclass(frozen=True, eq=False)
class Measurements:
    """Scattered fields `d`, NaN where not measured, with time factor exp(−iωt), and the true `q` where known."""

    d: Complex[np.ndarray, "sample frequency receiver source"]
    acquisition: Acquisition
    q: Float[np.ndarray, "sample n n"] | None = None

    def __post_init__(self) -> None:
        expected = (len(self.acquisition.kbar), *self.acquisition.antennas.shape)
        if self.d.shape[1:] != expected:
            raise InputError(
                f"d has [frequency, receiver, source] = {self.d.shape[1:]}; the acquisition has {expected}"
            )

    def __len__(self) -> int:
        return len(self.d)

    def samples(self, indices: Int[np.ndarray, " chosen"]) -> "Measurements":
        """Keep the samples at `indices`."""
        return replace(self, d=self.d[indices], q=None if self.q is None else self.q[indices])

    def frequencies(self, indices: Int[np.ndarray, " chosen"]) -> "Measurements":
        """Keep the frequencies at `indices`, which must rise."""
        return replace(
            self, d=self.d[:, indices], acquisition=replace(self.acquisition, kbar=self.acquisition.kbar[indices])
        )
