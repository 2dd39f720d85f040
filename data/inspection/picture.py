"""The antennas around the imaged square, and the data at up to three frequencies."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from matplotlib.ticker import MaxNLocator

from hpscnn.data.inspection.space import draw_rig
from hpscnn.data.scans.clear_paths import passing_distances
from hpscnn.data.scans.gains import unit_field
from hpscnn.data.scans.layout import points
from hpscnn.data.scans.units import spell_frequencies
from hpscnn.physics.antennas import CORNER
from hpscnn.physics.known import Known
from hpscnn.physics.measurements import Acquisition, Measurements

FARTHEST_DRAWN = 12  # sides; antennas beyond it are drawn nearer, in their directions
MOST_NUMBERED = 16
MOST_FANS = 32  # sources whose clear paths are drawn


def draw(measurements: Measurements, facts: dict[str, Any]) -> Figure:
    """Draw one sample. Grey marks what was not measured."""
    acquisition = measurements.acquisition
    shown = np.unique(np.linspace(0, len(acquisition.kbar) - 1, 3).round().astype(int))
    figure = Figure(figsize=(4.4 + 3.5 * len(shown), 7), layout="constrained")
    (layout, levels), *columns = figure.subplots(2, 1 + len(shown), width_ratios=[1.3] + [1] * len(shown)).T
    if acquisition.dimensions == 3:
        draw_rig(acquisition, layout)
    else:
        _draw_layout(layout, measurements)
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
            _draw_matrix(
                upper, abs(d), f"|{'change' if measurements.known else 'scattered'}| at {at}", "viridis", 0, None
            )
            _draw_matrix(lower, np.angle(d, deg=True), "its phase, in degrees", "twilight", -180, 180)
    return figure


def _draw_layout(axes: Axes, measurements: Measurements) -> None:
    acquisition, gains = measurements.acquisition, measurements.gains or {}
    antennas, side, centre = acquisition.antennas, acquisition.side or 1.0, complex(*acquisition.centre)
    far = antennas.nearest > FARTHEST_DRAWN
    shrink = 1.5 / antennas.nearest if far else 1.0
    receivers = centre + side * shrink * points(antennas.receiver_angles, antennas.receiver_radii)
    axes.add_patch(Rectangle((centre.real - side / 2, centre.imag - side / 2), side, side, color="0.88", zorder=0))
    if measurements.base is not None:
        _draw_known(axes, measurements.base, acquisition, "known" if measurements.start is None else "start")
    if "clear_paths" in gains and antennas.source_radii is not None and not far:
        _draw_clear_paths(axes, acquisition, gains["clear_paths"]["nearest"])
    if "moved" in gains:
        _draw_moves(axes, receivers, np.array(gains["moved"]["receivers"]) @ [1, 1j], centre)
    if antennas.reach < CORNER:
        x, y = acquisition.centre
        axes.add_patch(Circle((x, y), side * antennas.reach, fill=False, linestyle="--", color="0.4"))
    axes.plot(
        receivers.real, receivers.imag, ".", markersize=5 if len(receivers) <= 64 else 2, label="receivers", zorder=3
    )
    if antennas.source_radii is None:
        travel = np.exp(1j * antennas.source_angles)
        start = centre - 1.25 * abs(receivers - centre).max() * travel
        axes.quiver(start.real, start.imag, travel.real, travel.imag, color="C1", scale=18, label="plane waves")
    else:
        sources = centre + side * shrink * points(antennas.source_angles, antennas.source_radii)
        size = 8 if len(sources) <= 64 else 3
        axes.plot(sources.real, sources.imag, "o", fillstyle="none", markersize=size, color="C1", label="sources")
    for number, place in list(enumerate(receivers, 1))[:: -(-len(receivers) // MOST_NUMBERED)]:
        inwards = -12 * np.exp(1j * np.angle(place - centre))
        offset: dict = {"xytext": (inwards.real, inwards.imag), "textcoords": "offset points"}
        axes.annotate(str(number), (place.real, place.imag), ha="center", va="center", fontsize=7, **offset)
    unit = "sides" if acquisition.side is None else "m"
    title = "antennas, drawn nearer than they are" if far else "antennas and the imaged square"
    axes.set(title=title, xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    axes.set_aspect("equal", "datalim")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, fontsize=8, frameon=False)


def _draw_known(axes: Axes, known: Known, acquisition: Acquisition, label: str) -> None:
    """Darker where it differs more from the background, and red where it is fixed."""
    whole, n = known.on_square(factor := 1.02 * known.extent), 256
    medium, bath = whole.medium(n, acquisition.background_loss), acquisition.background_loss
    excess = abs(medium.q) + sum(
        abs(image - usual) for image, usual in ((medium.loss, bath), (medium.density, 1)) if image is not None
    )
    colours = np.where(whole.fixed(n)[..., None], to_rgba("C3"), to_rgba("C2"))
    colours[..., 3] = np.sqrt(np.log1p(excess) / (np.log1p(excess).max() or 1))
    edges = factor * (acquisition.side or 1) * (np.array([-0.5, 0.5]) - 0.5 / n)
    x, y = (middle + edges for middle in acquisition.centre)
    axes.imshow(colours, origin="lower", extent=(*x, *y), zorder=1)
    axes.use_sticky_edges = False
    axes.plot([], [], "s", color="C2", label=label)
    if whole.fixed(n).any():
        axes.plot([], [], "s", color="C3", label="known and fixed")


def _draw_clear_paths(axes: Axes, acquisition: Acquisition, nearest: list[float | None]) -> None:
    """The innermost clear path on each side of some sources. Together they outline what may hold the object."""
    side, centre = acquisition.side or 1.0, complex(*acquisition.centre)
    receivers, sources = (side * places for places in acquisition.antennas.places)
    distances, lines = side * passing_distances(acquisition.antennas), []
    for index in range(0, len(sources), -(-len(sources) // MOST_FANS)):
        clear = distances[:, index] >= (nearest[index] or np.inf) * (1 - 1e-4)
        left = (receivers * sources[index].conj()).imag > 0
        for half in (half for half in (clear & left, clear & ~left) if half.any()):
            end = receivers[half][distances[half, index].argmin()]
            lines += [centre + sources[index], centre + end, complex(np.nan, np.nan)]
    axes.plot(np.real(lines), np.imag(lines), color="C9", linewidth=0.5, label="innermost clear paths", zorder=2)


def _draw_moves(axes: Axes, places: np.ndarray, moves: np.ndarray, centre: complex) -> None:
    """A line back towards where each receiver was said to stand, magnified to be seen."""
    scale = max(float(f"{0.15 * abs(places - centre).max() / (abs(moves).max() or 1):.1g}"), 1)
    lines = np.stack([places, places - scale * moves, np.full(len(places), complex(np.nan, np.nan))], axis=1).ravel()
    axes.plot(lines.real, lines.imag, color="k", linewidth=0.8, label=f"moved from (× {scale:g})", zorder=4)


def _draw_levels(axes: Axes, facts: dict[str, Any]) -> None:
    for key, label in (("strength", "scattered / incident"), ("reciprocity_error", "reciprocity error")):
        values = 100 * np.array(facts[key], float)
        if np.isfinite(values).any():
            axes.plot(facts["hertz"] or facts["kbar"], values, "o-", label=label)
    axes.set(xlabel="frequency (Hz)" if facts["hertz"] else "kbar", ylabel="%", ylim=(0, None))
    axes.locator_params(axis="x", nbins=4)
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
