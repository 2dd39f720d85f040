"""One frame's images as `Holograms`, whatever they hold."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpscnn.data.microscopy import camera, fringes
from hpscnn.data.microscopy.phases import in_radians
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.extent import Extent
from hpscnn.physics.holography.microscope import Holograms, Microscope
from hpscnn.runtime.errors import InputError


class Frame(NamedTuple):
    """The images of one moment, with any that go with them, and the arguments of their `Microscope`."""

    images: np.ndarray
    amplitude: np.ndarray | None
    empty: np.ndarray | None  # [1 or view, y, x]
    truth: np.ndarray | None
    microscope: dict[str, Any]
    phase_unit: str | None
    conjugate: bool
    leds: tuple[int, ...] | None = None  # those to use, if an earlier frame has chosen them


def of_field(frame: Frame) -> Holograms:
    field = np.ascontiguousarray(frame.images, np.complex64)
    return _retrieved(frame, field if frame.empty is None else fringes.divided(field, frame.empty))


def of_phase(frame: Frame) -> Holograms:
    images = frame.images if frame.empty is None else frame.images.astype(np.float32) - frame.empty
    field = np.exp(1j * in_radians(images, frame.phase_unit, Microscope(**frame.microscope)))
    return _retrieved(frame, field if frame.amplitude is None else field * frame.amplitude.astype(np.float32))


def of_interferogram(frame: Frame) -> Holograms:
    _check_counts(frame, "the interferogram")
    microscope = Microscope(**frame.microscope)
    field, size, carrier, radius = fringes.demodulated(frame.images, frame.empty, microscope)
    # The filter is the pupil now, if it is the narrower.
    aperture = min(radius * microscope.wavelength / microscope.pixel, microscope.aperture or np.inf)
    coarser = replace(microscope, pixel=size * microscope.pixel, aperture=aperture)
    truth = None
    if frame.truth is not None:
        given = Holograms(np.broadcast_to(np.complex64(1), frame.images.shape), microscope, frame.truth)
        truth = phase.true_voxels(given, Extent.of_views(coarser, field.shape[1:]).grid(coarser.pixel))
    notes = ("there is no empty image, so a smooth background was taken from beside the object",) * (
        frame.empty is None
    )
    holograms = Holograms(field.conj() if frame.conjugate else field, coarser, truth, notes=notes)
    return replace(holograms, carrier=tuple((carrier[::-1] / microscope.pixel).tolist()))


def of_intensity(frame: Frame) -> Holograms:
    stated = frame.microscope
    bright = camera.bright_field(
        frame.images, stated["directions"], min(stated["aperture"] / stated["medium_index"], 1)
    )
    if frame.leds is not None:
        bright = np.isin(np.arange(len(bright)), frame.leds)
    images, empty = frame.images[bright], frame.empty
    empty = empty if empty is None or len(empty) == 1 else empty[bright]
    _check_counts(frame._replace(images=images, empty=empty), "the intensity")
    return Holograms.of_intensities(
        images if empty is None else fringes.divided(images.astype(np.float32), empty),
        Microscope(**stated | {"directions": stated["directions"][bright]}),
        refractive_index=frame.truth,
        notes=camera.dark_field_notes(bright),
        view_numbers=None if bright.all() else tuple(np.flatnonzero(bright).tolist()),
    )


def _check_counts(frame: Frame, name: str) -> None:
    if frame.images.ndim != 3:
        raise InputError(f"{name} has shape {frame.images.shape}, where [view, y, x] is expected")
    camera.check_counts(frame.images, name)
    if frame.empty is not None and np.ptp(frame.empty):
        camera.check_counts(frame.empty, "the empty image")


def _retrieved(frame: Frame, field: np.ndarray) -> Holograms:
    phase_only = all(np.abs(np.abs(image) - 1).max(initial=0) < 1e-5 for image in field) and bool((field != 1).any())
    notes = ("there is no amplitude, so only the phase is fitted",) * phase_only
    microscope = Microscope(**frame.microscope)
    holograms = Holograms(field.conj() if frame.conjugate else field, microscope, frame.truth, phase_only, notes)
    if not 0.5 < (level := float(np.median(abs(phase.sides(field))))) < 2:
        raise InputError(f"the amplitude beside the object is {level:.3g}, not 1. Divide by the empty image")
    return holograms


# By the array's name. Of several in one file, the first is read.
KINDS: dict[str, Callable[[Frame], Holograms]] = {
    "field": of_field,
    "phase": of_phase,
    "interferogram": of_interferogram,
    "intensity": of_intensity,
}
