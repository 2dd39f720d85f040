"""What `hpscnn inspect` draws of a microscope's images."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy import fft

from hpscnn.data.inspection.holograms import MICROMETRE, Inspected
from hpscnn.physics.holography import phase, spectrum
from hpscnn.physics.holography.depth import agreement_by_depth
from hpscnn.physics.holography.extent import Extent
from hpscnn.physics.holography.march import in_voxels
from hpscnn.physics.holography.microscope import Holograms

MOST_DRAWN = 200  # views in the picture of the spectrum


def draw(inspected: Inspected, facts: dict[str, Any]) -> Figure:
    """The first view, or all in 2D; the beams; the drift from view to view; and the spectrum that the views cover."""
    figure, holograms = Figure(figsize=(16.5, 7.4), layout="constrained"), inspected.screened.holograms
    (first, amplitudes, beams, own), (*sections, gains, shifts) = figure.subplots(2, 4)
    _draw_view(figure, first, amplitudes, holograms)
    _draw_beams(figure, beams, inspected)
    _draw_drift(gains, shifts, facts["drift"], holograms)
    _draw_spectrum(sections, holograms)
    if holograms.intensity_only:
        planes, agreement = agreement_by_depth(holograms)
        own.plot(planes / MICROMETRE, agreement / (agreement.max() or 1))
        own.axvspan(*np.divide(facts["depth"], MICROMETRE), color="0.9", label="the volume")
        own.set(title="how well the views agree", xlabel="depth (µm)")
        own.legend()
    elif holograms.carrier is not None:
        _draw_carrier(own, inspected)
    else:
        own.plot(phase.a_few(holograms), [image.mean() for image in phase.some_phases(holograms)], ".")
        own.axhline(0, color="0.7")
        own.set(title="mean phase, which turning keeps", xlabel="view", ylabel="radians")
    return figure


def _draw_view(figure: Figure, first: Any, amplitudes: Any, holograms: Holograms) -> None:
    flat, pixel = holograms.field.ndim == 2, holograms.microscope.pixel
    half = np.array(holograms.field.shape[1:]) * pixel / MICROMETRE / 2
    logarithm = np.stack([phase.logarithm(holograms, row) for row in range(len(holograms.field) if flat else 1)])
    extent = (-half[-1], half[-1], *((0, len(logarithm)) if flat else (-half[0], half[0])))
    which = "" if flat else f", view {holograms.numbers[0]}"
    shown = logarithm.imag, f"unwrapped phase (radians){which}", "viridis"
    if holograms.intensity_only:
        shown = holograms.field.real.mean(0, keepdims=True), "amplitude, mean of all views", "gray"
    for axes, (image, title, colours) in (
        (first, shown),
        (amplitudes, (np.exp(logarithm.real), f"amplitude{which}", "gray")),
    ):
        figure.colorbar(axes.imshow(image if flat else image[0], colours, origin="lower", extent=extent, aspect="auto"))
        axes.set(title=title, xlabel="x (µm)", ylabel="view" if flat else "y (µm)")


def _draw_beams(figure: Figure, axes: Any, inspected: Inspected) -> None:
    holograms = inspected.screened.holograms
    microscope, turns = holograms.microscope, holograms.microscope.angles is not None
    points = (-np.sin(microscope.angles), np.cos(microscope.angles)) if turns else microscope.tilts.T
    figure.colorbar(axes.scatter(*points, c=holograms.numbers, s=12), label="view")
    edge = 1.1 if turns else 1.2 * max(microscope.widest, abs(inspected.stated_tilts).max())
    if not turns:
        axes.add_patch(Circle((0, 0), microscope.widest, fill=False, color="0.6", label="aperture"))
        if len(dark := np.delete(inspected.stated_tilts, holograms.numbers, 0)):
            axes.scatter(*dark.T, s=16, c="tab:red", marker="x", label="left out")
        axes.legend(loc="upper right", fontsize="small")
    title = "the LEDs' directions" if holograms.intensity_only else "the beam's direction"
    axes.set(title=title, xlabel="x", ylabel="z" if turns else "y", xlim=(-edge, edge), ylim=(-edge, edge), aspect=1)


def _draw_drift(gains: Any, shifts: Any, drift: dict[str, Any], holograms: Holograms) -> None:
    brightness = np.divide(drift["brightness"], np.median(drift["brightness"]))
    gains.plot(holograms.numbers, brightness, ".", label="brightness, over its median")
    if drift["phases"] is not None:
        gains.plot(holograms.numbers, drift["phases"], ".", label="phase (radians)")
    gains.set(title="drift beside the object", xlabel="view")
    gains.legend()
    shifts.set_visible(drift["shifts"] is not None)
    if drift["shifts"] is not None:
        shifts.plot(holograms.numbers, np.divide(drift["shifts"], MICROMETRE), ".", label=["x", "y"])
        shifts.set(title="each view's shift, by its centroid", xlabel="view", ylabel="µm")
        shifts.legend()


def _draw_carrier(axes: Any, inspected: Inspected) -> None:
    image, microscope = inspected.first_image.astype(np.float32), inspected.screened.holograms.microscope
    window = np.outer(*map(np.hanning, image.shape))
    levels = np.log10(abs(fft.fftshift(fft.fft2(window * (image - image.mean())))) + 1e-9)
    edge = MICROMETRE / inspected.stated_pixel / 2
    axes.imshow(levels, "gray", vmin=np.quantile(levels, 0.3), origin="lower", extent=(-edge, edge) * 2)
    radius = microscope.medium_index * microscope.widest / microscope.wavelength * MICROMETRE
    centre = np.multiply(inspected.screened.holograms.carrier, MICROMETRE)  # type: ignore[arg-type]
    axes.add_patch(Circle(tuple(centre), radius, fill=False, color="tab:orange"))
    axes.set(title="the spectrum and its sideband", xlabel="x (1/µm)", ylabel="y (1/µm)")


def _draw_spectrum(sections: list[Any], holograms: Holograms) -> None:
    """Two planes through the origin of the object's spectrum, with a dot for each frequency that a view sees."""
    microscope, n, axes = holograms.microscope, 96, holograms.field.ndim
    fine = replace(microscope, pixel=microscope.wavelength / microscope.medium_index / 4.2)  # it holds all that is seen
    optics, views = in_voxels(fine, Extent.of_views(fine, (n,) * (axes - 1)))
    points = []
    for row in range(0, microscope.views, 1 + microscope.views // MOST_DRAWN):
        waves, places = spectrum.cap(optics, jax.tree.map(lambda each: each[row], views), (n,) * axes)  # noqa: B023
        points.append(np.array(places)[:, np.asarray(waves.recorded)])
    z, x, *y = np.concatenate(points, 1) / n * MICROMETRE / fine.pixel
    edge = 2.1 * microscope.medium_index / microscope.wavelength * MICROMETRE
    shown = min(edge, 1.5 * abs(x).max())
    for panel, name, along, across in zip(sections, "xy", (x, *y), (*y, x) if y else (0 * x,), strict=False):
        within = abs(across) < edge / n
        panel.plot(*(np.r_[each[within], -each[within]] for each in (along, z)), ".", markersize=1.5)
        panel.set(title="the spectrum that is seen", xlabel=f"{name} (1/µm)", ylabel="z (1/µm)", aspect=1)
        panel.set(xlim=(-shown, shown), ylim=(-shown, shown))
    sections[1].set_visible(bool(y))
