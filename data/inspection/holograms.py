"""What `hpscnn inspect` says and draws of holograms."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from hpscnn.physics.holography import phase, spectrum
from hpscnn.physics.holography.march import in_voxels
from hpscnn.physics.holography.microscope import Holograms

MICROMETRE = 1e-6
MOST_DRAWN = 200  # views in the picture of the spectrum


def facts_of(holograms: Holograms) -> dict[str, Any]:
    microscope, (_, *shape) = holograms.microscope, holograms.field.shape
    phases = phase.some_phases(holograms)
    return {
        **microscope.to_plain(),
        "pixels": shape,
        "voxels": list(phase.volume_shape(microscope, tuple(shape))),
        "voxel": phase.binning(microscope, tuple(shape)) * microscope.pixel,
        "phase_only": holograms.phase_only,
        "phase": [float(phases.min()), float(phases.max())],
        "truth": ["refractive_index"] * (holograms.refractive_index is not None),
        "faults": [phase.NEGATIVE] * phase.is_negative(holograms),
        "notes": list(holograms.notes),
    }


def describe(facts: dict[str, Any]) -> str:
    def length(name: str) -> str:
        return f"{facts[name] / MICROMETRE:.4g} µm"

    views = []
    if (angles := facts["angles"]) is not None:
        around = np.sort(np.degrees(angles) % 360)
        gap = np.diff(around, append=around[0] + 360).max()
        views.append(f"the object turns through {np.degrees(np.ptp(angles)):.0f}°; widest gap {gap:.3g}°")
    if (directions := facts["directions"]) is not None:
        views.append(f"the beam tilts by up to {np.degrees(np.arcsin(np.hypot(*np.transpose(directions)).max())):.0f}°")
    pixels, voxels = (" × ".join(map(str, facts[name])) for name in ("pixels", "voxels"))
    lines = {
        "input": f"{facts['input']}: {facts['views']} holograms" + ", with the true index" * bool(facts["truth"]),
        "pixels": f"{pixels}, of {length('pixel')}",
        "light": f"{length('wavelength')} in a vacuum, in a medium of index {facts['medium_index']:g}",
        "focus": f"{length('distance')} behind the centre",
        "aperture": "not given" if facts["aperture"] is None else f"{facts['aperture']:g}",
        "views": "; ".join(views),
        "phase": "from {:.2f} to {:.2f} radians, unwrapped".format(*facts["phase"]),
        "volume": f"{voxels} voxels of {length('voxel')}",
    }
    closing = [f"note: {note}" for note in facts["notes"]] + [f"fault: {fault}" for fault in facts["faults"]]
    closing += [f"figure: {facts['figure']}"] if "figure" in facts else []
    return "\n".join([*(f"{name:<13}{text}" for name, text in lines.items()), *closing])


def draw(holograms: Holograms, facts: dict[str, Any]) -> Figure:
    """The first hologram, or all of them in 2D; the beams' directions; and the spectrum that they cover."""
    figure, microscope = Figure(figsize=(12.5, 7.4), layout="constrained"), holograms.microscope
    (phases, amplitudes, beams), (*sections, steps) = figure.subplots(2, 3)
    flat, half = holograms.field.ndim == 2, np.array(holograms.field.shape[1:]) * microscope.pixel / MICROMETRE / 2
    logarithm = np.stack([phase.logarithm(holograms, row) for row in range(len(holograms.field) if flat else 1)])
    extent = (-half[-1], half[-1], *((0, len(logarithm)) if flat else (-half[0], half[0])))
    for axes, image, title, colours in (
        (phases, logarithm.imag, "unwrapped phase (radians)", "viridis"),
        (amplitudes, np.exp(logarithm.real), "amplitude", "gray"),
    ):
        shown = axes.imshow(image if flat else image[0], colours, origin="lower", extent=extent, aspect="auto")
        figure.colorbar(shown)
        axes.set(title=title + ", view 0" * (not flat), xlabel="x (µm)", ylabel="view" if flat else "y (µm)")
    turns = microscope.angles is not None
    points = (-np.sin(microscope.angles), np.cos(microscope.angles)) if turns else microscope.tilts.T
    figure.colorbar(beams.scatter(*points, c=np.arange(microscope.views), s=12), label="view")
    limits = -1.1, 1.1
    beams.set(
        title="the beam's direction", xlabel="x", ylabel="z" if turns else "y", xlim=limits, ylim=limits, aspect=1
    )
    steps.plot(phase.a_few(holograms), [image.mean() for image in phase.some_phases(holograms)], ".")
    steps.axhline(0, color="0.7")
    steps.set(title="mean phase, which turning keeps", xlabel="view", ylabel="radians")
    _draw_spectrum(sections, holograms)
    return figure


def _draw_spectrum(sections: list[Any], holograms: Holograms) -> None:
    """Two planes through the origin of the object's spectrum, with a dot for each frequency that a view sees."""
    microscope, n, axes = holograms.microscope, 96, holograms.field.ndim
    fine = replace(microscope, pixel=microscope.wavelength / microscope.medium_index / 4.2)  # it holds all that is seen
    optics, views = in_voxels(fine, (n,) * (axes - 1))
    points = []
    for row in range(0, microscope.views, 1 + microscope.views // MOST_DRAWN):
        waves, places = spectrum.cap(optics, jax.tree.map(lambda each: each[row], views), (n,) * axes)  # noqa: B023
        points.append(np.array(places)[:, np.asarray(waves.recorded)])
    z, x, *y = np.concatenate(points, 1) / n * MICROMETRE / fine.pixel
    edge = 2.1 * microscope.medium_index / microscope.wavelength * MICROMETRE
    for panel, name, along, across in zip(sections, "xy", (x, *y), (*y, x) if y else (0 * x,), strict=False):
        within = abs(across) < edge / n
        panel.plot(*(np.r_[each[within], -each[within]] for each in (along, z)), ".", markersize=1.5)
        panel.set(title="the spectrum that is seen", xlabel=f"{name} (1/µm)", ylabel="z (1/µm)", aspect=1)
        panel.set(xlim=(-edge, edge), ylim=(-edge, edge))
    sections[1].set_visible(bool(y))
