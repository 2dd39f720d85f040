"""A holographic microscope, and what it records."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Inexact, Real

from hpscnn.runtime.errors import InputError, ShapeError

LONGEST = 0.05  # metres. No wavelength or pixel that a hologram is made with is longer
SHORTEST_IN_MICROMETRES = 0.1  # and light has no shorter wavelength than this
PIXELS = 0.01, 50.0  # in wavelengths
FARTHEST = 1e5  # wavelengths from the plane in focus
MOST_TURNS = 3  # that angles may span. A wider range is in degrees


@dataclass(frozen=True, eq=False)
class Microscope:
    """`wavelength` holds in a vacuum, and `pixel` in the object's space. Lengths are in metres.

    The object turns about y by `angles`: at angle a the beam runs along (x, z) = (−sin a, cos a) of the object, and the
    image's x along (cos a, sin a). Or the beam tilts: `directions` are the x and y parts of its unit vector, in the
    medium. The plane in focus lies at `distance` downstream of the centre. `aperture` is the numerical aperture.
    """

    wavelength: float
    pixel: float
    medium_index: float
    angles: Any = None  # [view], in radians
    directions: Any = None  # [view, 2]
    distance: float = 0.0
    aperture: float | None = None

    def __post_init__(self) -> None:
        self._check_numbers()
        if self.angles is None and self.directions is None:
            raise InputError("give angles for an object that turns, or directions for a beam that tilts")
        for name, shape in (("angles", ()), ("directions", (2,))):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, values := np.asarray(given, float))
                if values.shape[1:] != shape or not values.ndim or not len(values):
                    raise ShapeError(f"{name} has shape {values.shape}, where [view{', 2' * len(shape)}] is expected")
                if not np.isfinite(values).all():
                    raise InputError(f"{name} has NaN or infinite values. Give finite ones")
        self._check_views()

    @property
    def views(self) -> int:
        return len(self.directions if self.angles is None else self.angles)

    def check_count(self, shape: tuple[int, ...]) -> None:
        """Refuse a stack of images that has another number of views."""
        if shape[0] != self.views:
            name = "directions" if self.angles is None else "angles"
            hint = ". Are the views the last axis? They must be the first" * (shape[-1] == self.views)
            raise InputError(f"there are {self.views} {name} for {shape[0]} views. Give one for each{hint}")

    def check_depth(self, depth: tuple[float, float]) -> None:
        """Refuse a range of depths that this microscope cannot have."""
        if self.angles is not None:
            raise InputError("an object that turns is as deep as the images are wide. Leave out the depth")
        first, last = depth
        if not first < last or not max(abs(first), abs(last)) <= FARTHEST * self.wavelength:
            raise InputError(f"depth = {first:g},{last:g} is no range in metres. Give first,last, such as -5e-6,20e-6")

    @property
    def k(self) -> float:
        """The medium's wavenumber, in radians per pixel."""
        return 2 * np.pi * self.medium_index * self.pixel / self.wavelength

    @property
    def widest(self) -> float:
        """The sine of the widest angle that the objective takes in, in the medium."""
        return min((self.aperture or np.inf) / self.medium_index, 1.0)

    @property
    def tilts(self) -> Float[np.ndarray, "view 2"]:
        """The `directions`, or zeros."""
        return np.zeros((self.views, 2)) if self.directions is None else self.directions

    @property
    def steepest(self) -> float:
        """The sine of the largest tilt."""
        return float(np.hypot(*self.tilts.T).max())

    @property
    def finest_detail(self) -> tuple[float, float]:
        """The shortest half period that the waves carry, across z and along it, in metres."""
        half = self.wavelength / self.medium_index / 2
        across = half / (self.widest + self.steepest)
        return across, across if self.angles is not None else half / (1 - (1 - self.widest**2) ** 0.5)

    def to_plain(self) -> dict[str, Any]:
        """In JSON's own types."""
        return {"views": self.views} | {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    def _check_numbers(self) -> None:
        for name in ("wavelength", "pixel", "medium_index", *["aperture"] * (self.aperture is not None)):
            if not 0 < (value := getattr(self, name)) < np.inf:
                raise InputError(f"{name} must be a positive number, not {value:g}")
        for name in ("wavelength", "pixel"):
            if (value := getattr(self, name)) > LONGEST:
                unit, factor = ("nanometres", 1e-9) if value > 1e3 * SHORTEST_IN_MICROMETRES else ("micrometres", 1e-6)
                raise InputError(f"{name} = {value:g} seems to be in {unit}. Give metres, such as {value * factor:g}")
        if not PIXELS[0] <= (ratio := self.pixel / self.wavelength) <= PIXELS[1]:
            raise InputError(
                f"a pixel of {self.pixel:g} m is {ratio:.3g} wavelengths of {self.wavelength:g} m. Give both in "
                "metres, not micrometres, and divide the camera's pixel by the magnification"
            )
        if not abs(self.distance) <= FARTHEST * self.wavelength:
            raise InputError(
                f"distance = {self.distance:g} is {abs(self.distance) / self.wavelength:.3g} wavelengths. "
                "Give metres, not micrometres"
            )

    def _check_views(self) -> None:
        if self.angles is not None and abs(self.angles).max() > 2 * np.pi * MOST_TURNS:
            raise InputError(
                f"angles run from {self.angles.min():g} to {self.angles.max():g}, and seem to be in degrees. "
                "Give radians"
            )
        if len(self.tilts) != self.views:
            raise InputError(f"there are {self.views} angles and {len(self.tilts)} directions. Give one for each view")
        if self.steepest >= 1:
            raise InputError(
                f"a direction has length {self.steepest:.3g}, and must be shorter than 1. Give the x and y parts of "
                "the beam's unit vector in the medium: not angles, and not multiplied by the index"
            )
        if self.steepest >= self.widest:
            raise InputError(
                f"a direction of length {self.steepest:.3g} lies beyond the aperture, which takes in "
                f"{self.widest:.3g}. Give the numerical aperture: the medium's index times the sine"
            )


@dataclass(frozen=True, eq=False)
class Holograms:
    """`field` is total/incident [view, y, x], or [view, x] in 2D. A denser object gives a positive phase.

    With `phase_only` its amplitude was not measured, and with `intensity_only` its phase: see `of_intensities`.
    `refractive_index` is the truth [z, y, x] on the pixels' grid, with any extinction as its imaginary part.
    Under a tilting beam the object lies within `depth`, in metres downstream of the focus. With `refine="none"` the
    instrument's own errors are not fitted. `view_numbers` are the views' places in their file, if some were left out.
    """

    field: Complex[np.ndarray, "view *_pixel"]
    microscope: Microscope
    refractive_index: Inexact[np.ndarray, "..."] | None = None
    phase_only: bool = False
    notes: tuple[str, ...] = ()
    intensity_only: bool = False
    depth: tuple[float, float] | None = None
    refine: str = "auto"
    view_numbers: tuple[int, ...] | None = None
    carrier: tuple[float, ...] | None = None  # of the fringes that the field came from: x and y, in cycles a metre

    @classmethod
    def of_intensities(cls, intensity: Real[np.ndarray, "..."], microscope: Microscope, **others: Any) -> "Holograms":
        """From camera images [view, y, x] in any unit, under a tilting beam. Each view has a brightness of its own."""
        field = np.empty(intensity.shape, np.complex64)
        for view, image in enumerate(intensity):
            field[view] = np.sqrt(np.maximum(image, 0, dtype=np.float32))
        return cls(field, microscope, intensity_only=True, **others)

    @property
    def numbers(self) -> tuple[int, ...]:
        """By these the views are named."""
        return self.view_numbers or tuple(range(len(self.field)))

    def __post_init__(self) -> None:
        field, microscope, truth = self.field, self.microscope, self.refractive_index
        if field.ndim not in (2, 3) or not np.iscomplexobj(field):
            raise ShapeError(f"field must be complex [view, y, x] or [view, x], not {field.dtype}{field.shape}")
        microscope.check_count(field.shape)
        with np.errstate(over="ignore"):  # what overflows is refused below
            object.__setattr__(self, "field", field := np.asarray(field, np.complex64))
        self._check_settings()
        if field.ndim == 2 and microscope.tilts[:, 1].any():
            raise InputError("a beam in 2D tilts along x alone, and a direction has a y part. Give [view, y, x]")
        if bad := [view for view, image in enumerate(field) if not np.isfinite(image).all()]:
            raise InputError(f"view {bad[0]} has NaN or infinite values. Set them to the background's, or leave it out")
        if truth is not None and (truth.shape[1:] != field.shape[1:] or not np.isfinite(truth).all()):
            raise InputError(
                f"refractive_index must be finite, with the views' pixels {field.shape[1:]} after an axis z. "
                f"It has shape {truth.shape}. Correct it, or leave it out: it only serves to score"
            )

    def _check_settings(self) -> None:
        if self.refine not in ("auto", "none"):
            raise InputError(f"refine={self.refine} has no meaning for holograms. Use auto or none")
        if self.intensity_only and (self.microscope.angles is not None or self.phase_only or self.field.ndim == 2):
            raise InputError("intensities alone need images [view, y, x] under a tilting beam, and no angles")
        if self.depth is not None:
            self.microscope.check_depth(self.depth)
