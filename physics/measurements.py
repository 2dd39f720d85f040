"""The one value that travels through the program: measurements with their acquisition."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from hpscnn.physics.antennas import Antennas
from hpscnn.physics.known import Known, cells_on_grid
from hpscnn.physics.medium import Medium, Tone, loss_scale_of
from hpscnn.runtime.errors import InputError, ShapeError

CALIBRATIONS = ("none", "frequency", "antenna", "fit", "self")
SIMULATED_MODEL_ERROR = 0.01
MEASURED_MODEL_ERROR = 0.4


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

    `wave` is "tm", "te" or "sound". In 3D, where the square is a cube, it is "em", "scalar" or "sound", and a unit
    source's field has its distance in metres if there is a `side`. By default it is the first that the antennas allow.
    `speed` is that of the background's waves in m/s, without its loss, or None where it is not known.
    Every stored loss, `background_loss` too, holds at `top_kbar`: the input's highest frequency, which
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
    wave: str = ""
    speed: float | None = None
    background_loss: float = 0.0
    top_kbar: float = 0.0  # 0 stands for the last of `kbar`
    magnitudes: bool = False
    calibration: str = "none"
    centre: tuple[float | int, ...] = (0.0, 0.0)
    may_grow: bool = False
    debye: Debye | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.kbar) != 1:
            raise ShapeError(f"kbar must be a vector, not of shape {np.shape(self.kbar)}")
        if not (len(self.kbar) and np.isfinite(self.kbar).all() and self.kbar[0] > 0 and all(np.diff(self.kbar) > 0)):
            raise InputError(f"kbar must be positive, distinct and in rising order, not {self.kbar.tolist()}")
        object.__setattr__(self, "wave", self.antennas.checked_wave(self.wave or None))
        if self.calibration not in CALIBRATIONS:
            raise InputError(f"calibration must be one of {', '.join(CALIBRATIONS)}, not {self.calibration!r}")
        if not 0 <= self.background_loss < np.inf:
            raise InputError(f"the background's loss must be 0 or more, not {self.background_loss}")
        centre = (0.0,) * self.dimensions if np.array_equal(self.centre, (0, 0)) else self.centre
        if np.shape(centre) != (self.dimensions,) or not np.isfinite(centre).all():
            wanted = "two finite numbers, x and y" if self.dimensions == 2 else "three finite numbers, x, y and z"
            raise InputError(f"the centre must be {wanted}, not {centre}")
        object.__setattr__(self, "centre", tuple(map(float, centre)))
        object.__setattr__(self, "top_kbar", float(self.top_kbar or self.kbar[-1]))

    @property
    def dimensions(self) -> int:
        """2 or 3, as the antennas have."""
        return self.antennas.dimensions

    @property
    def region(self) -> str:
        """What is imaged, in a word."""
        return "square" if self.dimensions == 2 else "cube"

    @property
    def field_unit(self) -> float:
        """A field over the same with distances in sides. A point source's falls as 1/r, and a line's has no unit."""
        return float(self.side or 1) ** (2 - self.dimensions)

    @property
    def tones(self) -> list[Tone]:
        """Each frequency's physics."""
        return [
            Tone(
                kbar,
                self.wave,
                loss_scale_of(self.wave, kbar / self.top_kbar),
                self.background_loss,
                1.0 if self.debye is None else self.debye.at(kbar / self.top_kbar),
                kbar / self.top_kbar,
            )
            for kbar in self.kbar.astype(float).tolist()
        ]

    @property
    def hertz(self) -> Float[np.ndarray, " frequency"] | None:
        """The frequencies, where the input has units."""
        return None if self.side is None or self.speed is None else self.kbar * self.speed / self.side

    def on_square(self, factor: float) -> "Acquisition":
        """The same rig, described on a square that is `factor` times as wide about the same centre."""
        return replace(
            self,
            kbar=self.kbar * factor,
            antennas=self.antennas.on_square(factor),
            side=self.side and self.side * factor,
            top_kbar=self.top_kbar * factor,
            centre=self.centre if self.side else tuple(each / factor for each in self.centre),
        )

    def matches(self, other: "Acquisition") -> bool:
        """Whether the frequencies and antennas are the same."""
        same_frequencies = self.kbar.shape == other.kbar.shape and np.allclose(self.kbar, other.kbar, rtol=1e-6)
        return same_frequencies and self.antennas.matches(other.antennas)

    @property
    def stored_since(self) -> int:
        """The first version of datasets and .npz files whose readers do not misread this."""
        if self.dimensions == 3:
            return 4
        is_new = any(self.centre) or self.debye is not None or self.calibration == "self" or self.antennas.close
        return 3 if is_new else 1

    def to_plain(self) -> dict[str, Any]:
        """The same in numbers and lists. Datasets and models store this, so its keys must stay.

        What the first release did not know is left out at its default, so that stored work keeps its fingerprint.
        """
        self.antennas.require_2d("a dataset or a trained model")
        arrays = {"kbar": self.kbar} | asdict(self.antennas)
        del arrays["aims"]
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
        arrays: Any = {name: np.array(values, float) for name, values in plain.items() if isinstance(values, list)}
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

    `start` is a medium to start from, which may be wrong. `baseline` is the `d` of an earlier scan of the same body,
    and `baseline_gains` are the `gains` of that scan.
    """

    d: Complex[np.ndarray, "sample frequency receiver source"]
    acquisition: Acquisition
    q: Float[np.ndarray, "sample *pixel"] | None = None
    loss: Float[np.ndarray, "sample *pixel"] | None = None
    density: Float[np.ndarray, "sample *pixel"] | None = None
    incident: Complex[np.ndarray, "sample frequency receiver source"] | None = None
    gains: dict[str, Any] | None = None
    notes: tuple[str, ...] = ()
    known: Known | None = None
    start: Known | None = None
    baseline: Complex[np.ndarray, "sample frequency receiver source"] | None = None
    baseline_gains: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.d) != 4 or not np.iscomplexobj(self.d):
            raise ShapeError(f"d must be complex [sample, frequency, receiver, source], not {np.shape(self.d)}")
        if self.q is not None and np.shape(self.q) != (
            len(self.d),
            *np.shape(self.q)[-1:] * self.acquisition.dimensions,
        ):
            kind = "square image" if self.acquisition.dimensions == 2 else "cube [z, y, x]"
            raise ShapeError(f"q must be one {kind} for each of {len(self.d)} samples, not {np.shape(self.q)}")
        for name, like in (("loss", self.q), ("density", self.q), ("incident", self.d), ("baseline", self.d)):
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
        arrays = {name: getattr(self, name) for name in ("d", "q", "loss", "density", "incident", "baseline")}
        return replace(self, **{name: array[indices] for name, array in arrays.items() if array is not None})

    @property
    def base(self) -> Known | None:
        """The medium that an inversion starts from, and about which its prior is centred."""
        return self.start or self.known

    @property
    def is_since_baseline(self) -> bool:
        """Whether `d` is already the change since a baseline, whose image is then the known medium."""
        return self.baseline is None and self.baseline_gains is not None

    def since(self, earlier: "Measurements") -> "Measurements":
        """With an earlier scan of the same rig as its baseline, on the wider of their squares."""
        factor = (earlier.acquisition.side or 1) / (self.acquisition.side or 1)
        wide = self.on_square(factor) if factor > 1 else self
        return replace(wide, baseline=np.broadcast_to(earlier.d, wide.d.shape), baseline_gains=earlier.gains or {})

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
                moved = background + cells_on_grid(
                    images - background, [cells] * acquisition.dimensions, round(n * factor)
                )
                truth[name] = moved.astype(images.dtype)
        gains = self.gains
        if gains is not None and "kbar" in gains:
            gains = gains | {"kbar": [kbar * factor for kbar in gains["kbar"]]}
        known, start = (each and each.on_square(factor) for each in (self.known, self.start))
        wider = replace(self, acquisition=acquisition, gains=gains, known=known, start=start, **truth)
        return wider if acquisition.side else wider.times(factor ** (acquisition.dimensions - 2))

    def times(self, factor: float) -> "Measurements":
        """With all fields multiplied by a factor."""
        if factor == 1:
            return self
        return self._with_fields(lambda field: field * factor)

    def frequencies(self, indices: Int[np.ndarray, " chosen"]) -> "Measurements":
        """Keep the frequencies at `indices`, which must rise."""
        acquisition = replace(self.acquisition, kbar=self.acquisition.kbar[indices])
        return self._with_fields(lambda field: field[:, indices], acquisition=acquisition)

    def _with_fields(self, change: Callable[[np.ndarray], np.ndarray], **others: Any) -> "Measurements":
        fields = {name: getattr(self, name) for name in ("d", "incident", "baseline")}
        others |= {name: change(each) for name, each in fields.items() if each is not None}
        return replace(self, **others)
