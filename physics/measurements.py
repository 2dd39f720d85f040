"""The one value that travels through the program: measurements with their acquisition."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from hpscnn.physics.known import Known, cells_on_grid
from hpscnn.physics.medium import WAVES, Medium, Tone
from hpscnn.runtime.errors import InputError, ShapeError

CLOSE = 0.6  # in sides: the field of a nearer antenna is no short sum of cylindrical modes
CORNER = 0.5**0.5  # the reach of a medium that fills the square
CLEAR_OF_CORNERS = 0.75  # antennas nearer than this confine the medium to a disc
CALIBRATIONS = ("none", "frequency", "antenna", "fit", "self")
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

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of receivers and sources."""
        return len(self.receiver_angles), len(self.source_angles)

    @property
    def places(self) -> tuple[Complex[np.ndarray, " receiver"], Complex[np.ndarray, " source"]]:
        """x + iy of the receivers and the sources. A plane wave has its direction instead."""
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
        return self.nearest < CLOSE * (1 - 1e-3)  # tables round their positions

    @property
    def reach(self) -> float:
        """How far from the centre a medium may extend: to the corners, or over a disc inside near antennas."""
        return CORNER if self.nearest >= CLEAR_OF_CORNERS or self.close else 0.9 * self.nearest

    @property
    def are_ports(self) -> bool:
        """Whether each antenna both sends and receives, so that d is symmetric."""
        return self.source_radii is not None and self.matches(
            Antennas(self.source_angles, self.source_radii, self.receiver_angles, self.receiver_radii)
        )

    def on_square(self, factor: float) -> "Antennas":
        """The same, in sides of a square that is `factor` times as wide."""
        source_radii = None if self.source_radii is None else self.source_radii / factor
        return Antennas(self.receiver_angles, self.receiver_radii / factor, self.source_angles, source_radii)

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


class Debye(NamedTuple):
    """A background that relaxes, as water does. Its permittivities are relative to that of the acquisition's `speed`.

    `time` is ωτ and `conduction` is the conductivity's share of Im ε, both at the top frequency.
    """

    static: float
    infinite: float
    time: float
    conduction: float = 0.0

    def at(self, share: float) -> float | complex:
        """ε at this share of the top frequency. It is a float if it has no loss."""
        value = self.infinite + (self.static - self.infinite) / (1 - 1j * self.time * share)
        value += 1j * self.conduction / share
        return value if value.imag else value.real


@dataclass(frozen=True, eq=False)
class Acquisition:
    """How a scene was probed.

    `kbar` counts wavelengths per side, in rising order. `side` is that of the imaged square, in metres, or None
    for unitless input. `model_error` is the relative misfit that the true medium would leave, noise aside.

    `wave` is "tm", "te" or "sound". `speed` is that of the background's waves in m/s, without its loss, or None where
    it is not known. Every stored loss, `background_loss` too, holds at `top_kbar`: the input's highest frequency, which
    survives any later choice among the frequencies. With `magnitudes`, d holds |total field| of unit sources.
    `calibration` says how the data were brought to unit sources. Under "fit", a factor per frequency is still unknown.
    Under "self", the gains of the sources and receivers come from paths beside the object, and are to be refined.

    `centre` is the square's, in the coordinates that the antennas were given in: metres, or sides without units.
    `antennas` stand relative to it, and a plane wave has phase 0 there. The square `may_grow` if nobody chose its side.
    With `debye`, 1 + q + iℓ multiplies that background's permittivity at each frequency, and `background_loss` is 0.
    """

    kbar: Float[np.ndarray, " frequency"]
    antennas: Antennas = field(default_factory=Antennas.ring)
    side: float | None = None
    model_error: float = SIMULATED_MODEL_ERROR
    wave: str = "tm"
    speed: float | None = None
    background_loss: float = 0.0
    top_kbar: float = 0.0  # 0 stands for the last of `kbar`
    magnitudes: bool = False
    calibration: str = "none"
    centre: tuple[float | int, float | int] = (0.0, 0.0)
    may_grow: bool = False
    debye: Debye | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.kbar) != 1:
            raise ShapeError(f"kbar must be a vector, not of shape {np.shape(self.kbar)}")
        if not (len(self.kbar) and np.isfinite(self.kbar).all() and self.kbar[0] > 0 and all(np.diff(self.kbar) > 0)):
            raise InputError(f"kbar must be positive, distinct and in rising order, not {self.kbar.tolist()}")
        for name, value, known in (("wave", self.wave, WAVES), ("calibration", self.calibration, CALIBRATIONS)):
            if value not in known:
                raise InputError(f"{name} must be one of {', '.join(known)}, not {value!r}")
        if not 0 <= self.background_loss < np.inf:
            raise InputError(f"the background's loss must be 0 or more, not {self.background_loss}")
        if np.shape(self.centre) != (2,) or not np.isfinite(self.centre).all():
            raise InputError(f"the centre must be two finite numbers, x and y, not {self.centre}")
        object.__setattr__(self, "centre", (float(self.centre[0]), float(self.centre[1])))
        object.__setattr__(self, "top_kbar", float(self.top_kbar or self.kbar[-1]))

    @property
    def tones(self) -> list[Tone]:
        """Each frequency's physics. A conductivity's ℓ falls with frequency, and that of sound does not."""
        return [
            Tone(
                kbar,
                self.wave,
                1.0 if self.wave == "sound" else self.top_kbar / kbar,
                self.background_loss,
                1.0 if self.debye is None else self.debye.at(kbar / self.top_kbar),
            )
            for kbar in self.kbar.astype(float).tolist()
        ]

    @property
    def hertz(self) -> Float[np.ndarray, " frequency"] | None:
        """The frequencies, where the input has units."""
        return None if self.side is None or self.speed is None else self.kbar * self.speed / self.side

    def on_square(self, factor: float) -> "Acquisition":
        """The same rig, described on a square that is `factor` times as wide about the same centre."""
        x, y = self.centre
        return replace(
            self,
            kbar=self.kbar * factor,
            antennas=self.antennas.on_square(factor),
            side=self.side and self.side * factor,
            top_kbar=self.top_kbar * factor,
            centre=(x, y) if self.side else (x / factor, y / factor),
        )

    def matches(self, other: "Acquisition") -> bool:
        """Whether the frequencies and antennas are the same."""
        same_frequencies = self.kbar.shape == other.kbar.shape and np.allclose(self.kbar, other.kbar, rtol=1e-6)
        return same_frequencies and self.antennas.matches(other.antennas)

    @property
    def stored_since(self) -> int:
        """3 if readers of an earlier version of datasets and .npz files would misread this, else 1."""
        is_new = any(self.centre) or self.debye is not None or self.calibration == "self" or self.antennas.close
        return 3 if is_new else 1

    def to_plain(self) -> dict[str, Any]:
        """The same in numbers and lists. Datasets and models store this, so its keys must stay.

        What the first release did not know is left out at its default, so that stored work keeps its fingerprint.
        """
        arrays = {"kbar": self.kbar} | asdict(self.antennas)
        lists = {name: None if array is None else array.astype(float).tolist() for name, array in arrays.items()}
        plain = {"side": None if self.side is None else float(self.side), "model_error": float(self.model_error)}
        usual = Acquisition(self.kbar, self.antennas)
        later = {name: getattr(self, name) for name in _LATER if getattr(self, name) != getattr(usual, name)}
        # Lists are the antennas' arrays, so these two are tables.
        later |= {"centre": dict(zip("xy", self.centre, strict=True))} if any(self.centre) else {}
        later |= {} if self.debye is None else {"debye": self.debye._asdict()}
        return plain | lists | later

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Acquisition":
        """The inverse of `to_plain`."""
        arrays = {name: np.array(values, float) for name, values in plain.items() if isinstance(values, list)}
        later = {name: plain[name] for name in _LATER if name in plain}
        later |= {"centre": (plain["centre"]["x"], plain["centre"]["y"])} if "centre" in plain else {}
        later |= {"debye": Debye(**plain["debye"])} if "debye" in plain else {}
        return cls(arrays.pop("kbar"), Antennas(**arrays), plain["side"], plain["model_error"], **later)


_LATER = ("wave", "speed", "background_loss", "top_kbar", "magnitudes", "calibration", "may_grow")


@dataclass(frozen=True, eq=False)
class Measurements:
    """Scattered fields `d`, NaN where not measured, with time factor exp(−iωt), and the true `q` where known.

    `loss` and `density` complete the truth. `incident` is the field measured without the object, in the unit of `d`,
    against which drift is estimated. `gains` are those of the calibration, as JSON, and `notes` are the reader's.

    With a `known` medium, `d` is the change: the total field, less that of the known medium alone. `incident` is then
    the scan of that medium, and the truth is still the whole medium.
    """

    d: Complex[np.ndarray, "sample frequency receiver source"]
    acquisition: Acquisition
    q: Float[np.ndarray, "sample n n"] | None = None
    loss: Float[np.ndarray, "sample n n"] | None = None
    density: Float[np.ndarray, "sample n n"] | None = None
    incident: Complex[np.ndarray, "sample frequency receiver source"] | None = None
    gains: dict[str, Any] | None = None
    notes: tuple[str, ...] = ()
    known: Known | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.d) != 4 or not np.iscomplexobj(self.d):
            raise ShapeError(f"d must be complex [sample, frequency, receiver, source], not {np.shape(self.d)}")
        if self.q is not None and np.shape(self.q) != (len(self.d), *np.shape(self.q)[-1:] * 2):
            raise ShapeError(f"q must be one square image for each of {len(self.d)} samples, not {np.shape(self.q)}")
        for name, like in (("loss", self.q), ("density", self.q), ("incident", self.d)):
            if getattr(self, name) is not None and np.shape(getattr(self, name)) != np.shape(like):  # type: ignore
                raise ShapeError(f"{name} must have the shape of {'d' if like is self.d else 'q'}")
        expected = (len(self.acquisition.kbar), *self.acquisition.antennas.shape)
        if self.d.shape[1:] != expected:
            raise InputError(
                f"d has [frequency, receiver, source] = {self.d.shape[1:]}; the acquisition has {expected}"
            )

    def __len__(self) -> int:
        return len(self.d)

    def samples(self, indices: Int[np.ndarray, " chosen"]) -> "Measurements":
        """Keep the samples at `indices`."""
        arrays = {name: getattr(self, name) for name in ("d", "q", "loss", "density", "incident")}
        return replace(self, **{name: array[indices] for name, array in arrays.items() if array is not None})

    def truth(self, sample: int) -> Medium | None:
        """One sample's true medium, where it is known."""
        if self.q is None:
            return None
        return Medium(
            self.q[sample], *(None if image is None else image[sample] for image in (self.loss, self.density))
        )

    def on_square(self, factor: float) -> "Measurements":
        """The same, described on a square that is `factor` times as wide. The truth is padded with background."""
        acquisition, truth = self.acquisition.on_square(factor), {}
        for name, background in (("q", 0.0), ("loss", acquisition.background_loss), ("density", 1.0)):
            if (images := getattr(self, name)) is not None:
                n = images.shape[-1]
                cells = (np.arange(n) / n - 0.5) / factor
                moved = background + cells_on_grid(images - background, cells, cells, round(n * factor))
                truth[name] = moved.astype(images.dtype)
        gains = self.gains
        if gains is not None and "kbar" in gains:
            gains = gains | {"kbar": [kbar * factor for kbar in gains["kbar"]]}
        known = self.known and self.known.on_square(factor)
        return replace(self, acquisition=acquisition, gains=gains, known=known, **truth)

    def frequencies(self, indices: Int[np.ndarray, " chosen"]) -> "Measurements":
        """Keep the frequencies at `indices`, which must rise."""
        acquisition = replace(self.acquisition, kbar=self.acquisition.kbar[indices])
        incident = None if self.incident is None else self.incident[:, indices]
        return replace(self, d=self.d[:, indices], acquisition=acquisition, incident=incident)
