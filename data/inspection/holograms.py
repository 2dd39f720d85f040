"""What `hpscnn inspect` says of a microscope's images."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hpscnn.data.holograms import Frames
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.depth import extent_of
from hpscnn.physics.holography.drift import centroid_shifts
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.holography.screening import Screened, hot_pixel_notes, screened

MICROMETRE = 1e-6
NAMES = {"field": "holograms", "phase": "holograms", "interferogram": "images of fringes", "intensity": "intensities"}


class Inspected(NamedTuple):
    """One frame as it was read and as the inversion takes it, with what the file held before that."""

    given: Holograms
    screened: Screened
    kind: str
    first_image: np.ndarray
    stated_pixel: float
    stated_tilts: Float[np.ndarray, "view 2"]

    @classmethod
    def of(cls, frames: Frames, index: int) -> "Inspected":
        given, stated = frames.read(index), frames.microscope
        tilts = stated.get("directions", given.microscope.tilts)
        return cls(given, screened(given), frames.kind, frames.images(index)[0].copy(), stated["pixel"], tilts)


def facts_of(inspected: Inspected) -> dict[str, Any]:
    given, (holograms, _, hot_pixels) = inspected.given, inspected.screened
    extent, phases = extent_of(holograms), phase.some_phases(holograms)
    return {
        **given.microscope.to_plain(),
        "images": inspected.kind,
        "pixel": inspected.stated_pixel,
        "pixels": list(inspected.first_image.shape),
        "voxels": list(extent.shape),
        "voxel": holograms.microscope.pixel,
        "slice": holograms.microscope.pixel * extent.thickness,
        "depth": given.depth and list(given.depth),
        "phase_only": given.phase_only,
        "phase": None if given.intensity_only else [float(phases.min()), float(phases.max())],
        "carrier": given.carrier and list(given.carrier),
        "left_out": sorted(set(range(len(inspected.stated_tilts))) - set(given.numbers)),
        "drift": _drift(inspected.screened),
        "truth": ["refractive_index"] * (given.refractive_index is not None),
        "faults": [phase.NEGATIVE] * (phase.has_free_border(holograms.field) and phase.is_negative(holograms)),
        "notes": [*given.notes, *hot_pixel_notes(hot_pixels)],
    }


def _drift(views: Screened) -> dict[str, Any]:
    """First estimates for each view, in radians and metres. The inversion refines them."""
    holograms, gains, _ = views
    microscope, shifts = holograms.microscope, None
    if microscope.angles is not None and phase.has_free_border(holograms.field):
        shifts = (microscope.pixel * centroid_shifts(holograms, np.ones(microscope.views, bool))[:, :2]).tolist()
    phases = None if holograms.intensity_only else np.angle(np.exp(1j * gains[:, 1])).tolist()
    return {"brightness": np.exp(2 * gains[:, 0]).tolist(), "phases": phases, "shifts": shifts}


def describe(facts: dict[str, Any]) -> str:
    def length(name: str) -> str:
        return f"{facts[name] / MICROMETRE:.4g} µm"

    pixels, voxels = (" × ".join(map(str, facts[name])) for name in ("pixels", "voxels"))
    held = f"{facts['views'] + len(facts['left_out'])} {NAMES[facts['images']]}"
    held += f", in each of {facts['samples']} frames" * (facts["samples"] > 1)
    lines = {
        "input": f"{facts['input']}: {held}" + ", with the true index" * bool(facts["truth"]),
        "pixels": f"{pixels}, of {length('pixel')}",
        "light": f"{length('wavelength')} in a vacuum, in a medium of index {facts['medium_index']:g}",
        "focus": f"{length('distance')} behind the centre",
        "aperture": "not given" if facts["aperture"] is None else f"{facts['aperture']:g}",
        "views": _views(facts),
    }
    if facts["images"] == "intensity":
        lines["LEDs"] = f"{facts['views']} in the bright field are used, and {len(facts['left_out'])} are left out"
    if facts["carrier"] is not None:
        lines["carrier"] = "{:.3f} and {:.3f} cycles a pixel, along x and y".format(
            *np.multiply(facts["carrier"], facts["pixel"])
        )
    if facts["phase"] is not None:
        lines["phase"] = "from {:.2f} to {:.2f} radians, unwrapped".format(*facts["phase"])
    lines["drift"] = _describe_drift(facts["drift"])
    if facts["depth"] is not None:
        lines["depth"] = "from {:.3g} to {:.3g} µm behind the focus".format(*np.divide(facts["depth"], MICROMETRE))
    lines["volume"] = f"{voxels} voxels of {length('voxel')}"
    lines["volume"] += f", in slices of {length('slice')}" * (facts["slice"] != facts["voxel"])
    closing = [f"note: {note}" for note in facts["notes"]] + [f"fault: {fault}" for fault in facts["faults"]]
    closing += [f"figure: {facts['figure']}"] if "figure" in facts else []
    return "\n".join([*(f"{name:<13}{text}" for name, text in lines.items()), *closing])


def _views(facts: dict[str, Any]) -> str:
    views = []
    if (angles := facts["angles"]) is not None:
        around = np.sort(np.degrees(angles) % 360)
        gap = np.diff(around, append=around[0] + 360).max()
        views.append(f"the object turns through {np.degrees(np.ptp(angles)):.0f}°; widest gap {gap:.3g}°")
    if (directions := facts["directions"]) is not None:
        views.append(f"the beam tilts by up to {np.degrees(np.arcsin(np.hypot(*np.transpose(directions)).max())):.0f}°")
    return "; ".join(views)


def _describe_drift(drift: dict[str, Any]) -> str:
    """By medians, which a spoilt view does not move."""
    brightness = np.divide(drift["brightness"], np.median(drift["brightness"]) or 1)
    parts = [f"the brightness by {np.median(abs(brightness - 1)):.1%}"]
    if drift["phases"] is not None:
        parts.append(f"the phase by {np.median(np.abs(drift['phases'])):.2f} radians")
    if drift["shifts"] is None:
        return f"a typical view is off in {' and '.join(parts)}"
    shifts = np.divide(drift["shifts"], MICROMETRE)
    jitter = np.median(np.hypot(*(shifts - np.median(shifts, 0)).T))
    axis = f"the axis lies near x = {np.median(shifts[:, 0]):.2f} µm"
    return f"a typical view is off in {', '.join(parts)} and its place by {jitter:.2f} µm; {axis}"
