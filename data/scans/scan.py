"""What the reader of a file returns: its numbers as they are, before any option is applied."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from hpscnn.data.scans.layout import Layout
from hpscnn.physics.known import Known
from hpscnn.physics.medium import Medium
from hpscnn.runtime.errors import InputError

SAME = 1e-6  # the relative difference within which two frequencies are one

Fields = dict[str, Inexact[np.ndarray, "_sample frequency receiver source"]]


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

    def after(self, baseline: "Scan") -> "Scan":
        """Put an earlier scan of the same body before the first sample."""
        self.check_same_form(baseline)
        mine, theirs = self.frequencies, baseline.frequencies
        if self.in_kbar != baseline.in_kbar or len(mine) != len(theirs) or not np.allclose(mine, theirs, SAME, 0):
            raise InputError(
                f"{baseline.where}: the baseline has other frequencies than {self.where}: "
                f"{_difference(baseline, self)}. Measure both with one sweep"
            )
        if self.magnitudes:
            raise InputError(f"{self.where}: --baseline needs fields with phase. Image each scan alone")
        if set(self.fields) != set(baseline.fields):
            held = [" and ".join(sorted(scan.fields)) for scan in (baseline, self)]
            raise InputError(f"{baseline.where}: its fields are {held[0]}, and those of {self.where} {held[1]}")
        if (count := max(map(len, baseline.fields.values()))) > 1:
            raise InputError(f"{baseline.where}: {count} samples. A baseline is one scan")
        count, fields = max(map(len, self.fields.values())), {}
        for name, field in self.fields.items():
            if name == "incident" and np.array_equal(field, baseline.fields[name], equal_nan=True):
                fields[name] = field
            else:
                fields[name] = np.concatenate(
                    [baseline.fields[name], np.broadcast_to(field, (count, *field.shape[1:]))]
                )
        if self.truth is None:
            return replace(self, fields=fields)
        # The first true medium only keeps the baseline's place.
        images = (None if each is None else np.concatenate([each[:1], each]) for each in vars(self.truth).values())
        return replace(self, fields=fields, truth=Medium(*images))  # type: ignore[arg-type]

    def with_first_twice(self) -> "Scan":
        """Repeat the first sample of each field that has several. A reference of known media stays as it is."""
        if self.truth is not None:
            return self
        fields = {
            name: each if len(each) == 1 else np.concatenate([each[:1], each]) for name, each in self.fields.items()
        }
        return replace(self, fields=fields)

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
