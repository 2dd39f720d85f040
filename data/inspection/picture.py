"""The antennas around the imaged square, and the data at up to three frequencies."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from matplotlib.ticker import MaxNLocator

from hpscnn.data.scans.gains import unit_field
from hpscnn.data.scans.scan import points
from hpscnn.data.scans.units import spell_frequencies
from hpscnn.physics.measurements import CORNER, Acquisition, Measurements

FARTHEST_DRAWN = 12  # sides; antennas beyond it are drawn nearer, in their directions
MOST_NUMBERED = 16


def draw(measurements: Measurements, facts: dict[str, Any]) -> Figure:
    """Draw one sample. Grey marks what was not measured."""
    acquisition = measurements.acquisition
    shown = np.unique(np.linspace(0, len(acquisition.kbar) - 1, 3).round().astype(int))
    figure = Figure(figsize=(4.4 + 3.5 * len(shown), 7), layout="constrained")
    (layout, levels), *columns = figure.subplots(2, 1 + len(shown), width_ratios=[1.3] + [1] * len(shown)).T
    _draw_layout(layout, acquisition)
    _draw_levels(levels, facts)
    in_kbar = acquisition.hertz is None
    frequencies = acquisition.kbar if acquisition.hertz is None else acquisition.hertz
    for index, (upper, lower) in zip(shown, columns, strict=True):
        d, at = measurements.d[0, index], spell_frequencies(frequencies[[index]], in_kbar)
        if acquisition.magnitudes:
            change = d.real / abs(unit_field(acquisition)[index]) - 1
            peak = np.nanmax(abs(change), initial=1e-6)
            _draw_matrix(upper, d.real, f"|total| at {at}", "viridis", 0, None)
            _draw_matrix(lower, change, "|total| / |incident| − 1", "RdBu_r", -peak, peak)
        else:
            _draw_matrix(upper, abs(d), f"|scattered| at {at}", "viridis", 0, None)
            _draw_matrix(lower, np.angle(d, deg=True), "its phase, in degrees", "twilight", -180, 180)
    return figure


def _draw_layout(axes: Axes, acquisition: Acquisition) -> None:
    antennas, side = acquisition.antennas, acquisition.side or 1.0
    far = antennas.nearest > FARTHEST_DRAWN
    shrink = 1.5 / antennas.nearest if far else 1.0
    receivers = side * shrink * points(antennas.receiver_angles, antennas.receiver_radii)
    axes.add_patch(Rectangle((-side / 2, -side / 2), side, side, color="0.88"))
    if antennas.reach < CORNER:
        axes.add_patch(Circle((0, 0), side * antennas.reach, fill=False, linestyle="--", color="0.4"))
    axes.plot(receivers.real, receivers.imag, ".", markersize=5, label="receivers", zorder=3)
    if antennas.source_radii is None:
        travel = np.exp(1j * antennas.source_angles)
        start = -1.25 * abs(receivers).max() * travel
        axes.quiver(start.real, start.imag, travel.real, travel.imag, color="C1", scale=18, label="plane waves")
    else:
        sources = side * shrink * points(antennas.source_angles, antennas.source_radii)
        axes.plot(sources.real, sources.imag, "o", fillstyle="none", markersize=8, label="sources")
    for number, place in list(enumerate(receivers, 1))[:: -(-len(receivers) // MOST_NUMBERED)]:
        inwards = -12 * place / abs(place)
        offset: dict = {"xytext": (inwards.real, inwards.imag), "textcoords": "offset points"}
        axes.annotate(str(number), (place.real, place.imag), ha="center", va="center", fontsize=7, **offset)
    unit = "sides" if acquisition.side is None else "m"
    title = "antennas, drawn nearer than they are" if far else "antennas and the imaged square"
    axes.set(title=title, xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    axes.set_aspect("equal", "datalim")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, fontsize=8, frameon=False)


def _draw_levels(axes: Axes, facts: dict[str, Any]) -> None:
    for key, label in (("strength", "scattered / incident"), ("reciprocity_error", "reciprocity error")):
        values = 100 * np.array(facts[key], float)
        if np.isfinite(values).any():
            axes.plot(facts["hertz"] or facts["kbar"], values, "o-", label=label)
    axes.set(xlabel="frequency (Hz)" if facts["hertz"] else "kbar", ylabel="%", ylim=(0, None))
    if axes.lines:
        axes.legend(fontsize=8)


def _draw_matrix(axes: Axes, values: np.ndarray, title: str, colours: str, low: float, high: float | None) -> None:
    if high is None and np.isfinite(values).any():
        high = float(np.nanquantile(values, 0.995)) or None  # one wild reading must not darken the rest
    extent = (0.5, values.shape[1] + 0.5, 0.5, len(values) + 0.5)  # ports count from 1
    style: dict = {"origin": "lower", "aspect": "auto", "extent": extent, "interpolation": "nearest"}
    axes.figure.colorbar(axes.imshow(values, colormaps[colours].with_extremes(bad="0.6"), vmin=low, vmax=high, **style))
    axes.set(title=title, xlabel="source", ylabel="receiver")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True))
