"""What the reader of a file returns: its numbers as they are, before any option is applied."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from hpscnn.physics.diagnosis import widest_gap
from hpscnn.physics.known import Known
from hpscnn.physics.measurements import Antennas
from hpscnn.physics.medium import Medium
from hpscnn.runtime.errors import InputError

OPEN = math.radians(150)  # antennas with a wider gap surround nothing
SAME = 1e-6  # the relative difference within which two frequencies are one

Fields = dict[str, Inexact[np.ndarray, "_sample frequency receiver source"]]


@dataclass(frozen=True, eq=False)
class Layout:
    """Antennas as in `Antennas`, but with radii in metres, unless they are `in_sides`."""

    receiver_angles: Float[np.ndarray, " receiver"]
    receiver_radii: Float[np.ndarray, " receiver"]
    source_angles: Float[np.ndarray, " source"]
    source_radii: Float[np.ndarray, " source"] | None
    in_sides: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of receivers and sources."""
        return len(self.receiver_angles), len(self.source_angles)

    @property
    def nearest(self) -> float:
        """The distance from the centre to the nearest antenna."""
        return float(min(radii.min() for radii in (self.receiver_radii, self.source_radii) if radii is not None))

    @property
    def coincident(self) -> Bool[np.ndarray, "receiver source"]:
        """Where a receiver stands on a source."""
        if self.source_radii is None:
            return np.zeros(self.shape, bool)
        receivers, sources = self._points()
        return abs(receivers[:, None] - sources) <= 1e-6 * max(self.nearest, 1e-3 * self.receiver_radii.max())

    @property
    def path_lengths(self) -> Float[np.ndarray, "receiver source"]:
        """From each source to each receiver. Plane waves have none."""
        receivers, sources = self._points()
        return np.zeros(self.shape) if self.source_radii is None else abs(receivers[:, None] - sources)

    @property
    def middle(self) -> complex:
        """The origin, or the centre of the best circle through antennas that surround a place away from the origin."""
        receivers, sources = self._points()
        places = np.unique(receivers if self.source_radii is None else np.r_[receivers, sources])
        if self.in_sides or len(places) < 3 or (self.nearest > 0 and widest_gap(places) < 0.999 * np.pi):
            return 0j
        places = places - (mean := places.mean())
        terms = np.stack([2 * places.real, 2 * places.imag, np.ones(len(places))], axis=1)
        centre = complex(*np.linalg.lstsq(terms, abs(places) ** 2)[0][:2])
        distances = abs(places - centre)
        if widest_gap(places - centre) > OPEN or distances.min() < distances.max() / 4:
            return 0j
        return complex(np.round(mean + centre, 6 - math.floor(math.log10(distances.max()))))

    def around(self, centre: complex) -> "Layout":
        """The same, measured from `centre`."""
        if not centre:
            return self
        receivers, sources = self._points()
        moved = (self.source_angles, None) if self.source_radii is None else polar(sources - centre)
        return Layout(*polar(receivers - centre), moved[0], moved[1], self.in_sides)

    def as_ring(self) -> Antennas:
        """The antennas as seen from their middle, in this layout's unit."""
        ring = self.around(self.middle)
        return Antennas(ring.receiver_angles, ring.receiver_radii, ring.source_angles, ring.source_radii)

    def matches(self, other: "Layout") -> bool:
        """Whether these are the same antennas in the same order, to the digits that people write."""
        if self.shape != other.shape or (self.source_radii is None) != (other.source_radii is None):
            return False
        return all(np.allclose(a, b, 1e-4, 0) for a, b in zip(self._points(), other._points(), strict=True))

    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        sources = np.exp(1j * self.source_angles) * (1 if self.source_radii is None else self.source_radii)
        return points(self.receiver_angles, self.receiver_radii), sources


def points(angles: Float[np.ndarray, " point"], radii: Float[np.ndarray, " point"]) -> Complex[np.ndarray, " point"]:
    """The points x + iy."""
    return radii * np.exp(1j * angles)


def polar(places: Complex[np.ndarray, " point"]) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """The angles, from 0 to 2π, and the radii of the points x + iy."""
    return np.angle(places) % (2 * np.pi), abs(places)


@dataclass(frozen=True, eq=False)
class Scan:
    """`fields` holds some of "scattered", "total" and "incident", NaN where not measured. Real ones are magnitudes.

    An incident field with one sample serves all. `frequencies` rise, and are in hertz unless they are `in_kbar`.
    `side`, `wave` and `time_sign` are what the file or its format says. `stated` holds further fields of the
    acquisition that a unitless file of our own gives, and `known` the medium of which its field is the change.
    `impedances` are those to which an analyser's ports refer, in ohms.
    """

    where: str
    fields: Fields
    frequencies: Float[np.ndarray, " frequency"]
    layout: Layout
    in_kbar: bool = False
    frequencies_were_given: bool = False  # by the user, for a file that has none
    side: float | None = None
    wave: str | None = None
    time_sign: str = "minus"
    sign_is_certain: bool = False
    truth: Medium | None = None
    stated: dict[str, Any] | None = None
    known: Known | None = None
    impedances: tuple[complex, ...] | None = None
    from_traces: bool = False
    notes: tuple[str, ...] = ()

    @property
    def magnitudes(self) -> bool:
        """Whether the fields have no phase."""
        return not any(map(np.iscomplexobj, self.fields.values()))

    def at(self, chosen: Int[np.ndarray, " chosen"]) -> "Scan":
        """Keep the frequencies at these indices."""
        if np.array_equal(chosen, np.arange(len(self.frequencies))):
            return self
        fields = {name: field[:, chosen] for name, field in self.fields.items()}
        return replace(self, fields=fields, frequencies=self.frequencies[chosen])

    def sample(self, index: int) -> "Scan":
        """Keep one sample. A field that has only one serves all."""
        fields = {name: field if len(field) == 1 else field[index : index + 1] for name, field in self.fields.items()}
        if self.truth is None:
            return replace(self, fields=fields)
        images = (None if image is None else image[index : index + 1] for image in vars(self.truth).values())
        return replace(self, fields=fields, truth=Medium(*images))  # type: ignore[arg-type]

    def without(self, paths: Bool[np.ndarray, "receiver source"]) -> "Scan":
        """Take these paths as not measured."""
        if not paths.any():
            return self
        return replace(self, fields={name: np.where(paths, np.nan, field) for name, field in self.fields.items()})

    def sharing(self, other: "Scan") -> "Scan":
        """Keep the frequencies that the other scan has too."""
        after = np.searchsorted(other.frequencies, self.frequencies * (1 - SAME)).clip(max=len(other.frequencies) - 1)
        shared = np.flatnonzero(np.isclose(other.frequencies[after], self.frequencies, SAME, 0))
        if not len(shared) or self.in_kbar != other.in_kbar:
            raise InputError(
                f"{other.where}: other frequencies than those of {self.where}: {_difference(other, self)}. "
                "Measure both with one sweep"
            )
        return self.at(shared[np.unique(after[shared], return_index=True)[1]])

    def check_same_form(self, other: "Scan") -> None:
        """Refuse a further scan that was made with other antennas, or in another form."""
        if not self.layout.matches(other.layout):
            sizes = " and ".join("{} × {}".format(*scan.layout.shape) for scan in (other, self))
            raise InputError(
                f"{other.where}: other antennas than those of {self.where} ({sizes} receivers × sources). "
                "Give both the same positions"
            )
        if self.impedances and other.impedances and not np.allclose(self.impedances, other.impedances, 1e-4, 0):
            port = int(np.isclose(self.impedances, other.impedances, 1e-4, 0).argmin())
            theirs, mine = (np.real_if_close(ohms[port]).item() for ohms in (other.impedances, self.impedances))
            raise InputError(
                f"{other.where}: its reference impedance at port {port + 1} is {theirs:g} Ω, and that of {self.where} "
                f"is {mine:g} Ω, so they cannot be compared. Export both at one impedance"
            )
        if self.magnitudes != other.magnitudes:
            raise InputError(f"{other.where}: only one of it and {self.where} has phase. Give both in the same form")

    def with_incident(self, empty: "Scan") -> "Scan":
        """Join a scan without the object. Whatever each calls its field, their difference is the scattered one."""
        self.check_same_form(empty)
        notes = (*self.notes, *(note for note in empty.notes if note not in self.notes))
        incident = _whole(empty.fields)
        samples = len(next(iter(self.fields.values())))
        if len(incident) not in (1, samples):
            raise InputError(f"{empty.where}: {len(incident)} samples, where {self.where} needs 1 or {samples}")
        if set(self.fields) == {"incident"}:
            raise InputError(f"{self.where}: only an incident field. Are --input and --incident swapped?")
        if set(empty.fields) == {"incident"} and set(self.fields) == {"scattered"}:
            return replace(self, fields=self.fields | empty.fields, notes=notes)
        return replace(self, fields={"total": _whole(self.fields), "incident": incident}, notes=notes)

    def scattered(self) -> Inexact[np.ndarray, "sample frequency receiver source"]:
        """The difference that the object makes."""
        if set(self.fields) <= {"total"} or set(self.fields) == {"incident"}:
            raise InputError(
                f"{self.where}: only the {next(iter(self.fields))} field. Give a scan without the object as --incident"
            )
        is_pair = {"total", "incident"} <= set(self.fields)
        return self.fields["total"] - self.fields["incident"] if is_pair else self.fields["scattered"]


def _whole(fields: Fields) -> np.ndarray:
    """All that reached the receivers."""
    return fields["total"] if "total" in fields else np.sum(np.broadcast_arrays(*fields.values()), axis=0)


def _difference(one: Scan, other: Scan) -> str:
    a, b, unit = one.frequencies, other.frequencies, "" if one.in_kbar else " Hz"
    if len(a) != len(b):
        return f"{len(a)} from {a[0]:g} to {a[-1]:g}{unit}, against {len(b)} from {b[0]:g} to {b[-1]:g}{unit}"
    first = np.isclose(a, b, SAME, 0).argmin()
    return f"number {first + 1} is {a[first]:.9g}{unit}, against {b[first]:.9g}{unit}"
